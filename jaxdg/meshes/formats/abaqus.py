"""Abaqus input files.

They have no boundaries as such, and their sets often overlap. A face belongs to the first of these
that has it: a surface, a set of elements on the boundary, a set of nodes (the smallest), a surface
of all free faces, and the set that an *ELEMENT line names.
"""

import re
from collections.abc import Iterator

import numpy as np

from ..building.cells import Kind, digits
from ..building.draft import Cells, Draft, Group, too_curved, unsupported, without_cells
from . import hohqmesh
from .abaqus_cards import FACES, ORDERS, Card, cards, described, kind_of
from .abaqus_sets import Sets, full_name
from .numbers import Labels, integers, truncated

SPARE = 32  # unused nodes that may end a whole file


def parse(content: bytes) -> Draft:
    deck = list(cards(content))
    node_sets, element_sets = Sets("NSET", deck), Sets("ELSET", deck)
    _check_supported(deck)
    if re.fullmatch(rb"(?i)\*(?!\*|END).*", content[content.rfind(b"\n") + 1 :]) and deck:
        raise truncated(deck[-1].where, "nothing follows")

    def of(keyword: str) -> list[Card]:
        return [card for card in deck if card.keyword == keyword]

    if not of("NODE"):
        raise truncated("its list of keywords", "there is no *NODE")
    parts = [_nodes(card, node_sets) for card in of("NODE")]
    numbers, points = map(np.concatenate, zip(*parts, strict=True))
    nodes = Labels(numbers, "node")
    blocks = [_elements(c, element_sets, nodes, points) for c in of("ELEMENT") if c.body.strip()]
    if (d := max((block.kind.dimensions for block in blocks), default=0)) < 2:
        raise without_cells()
    if deck[-1].keyword == "ELEMENT":
        _check_whole(blocks, len(points))
    elements = ElementTable(blocks, d)
    for card in of("ELSET"):
        element_sets.add(card, element_sets.listed(card, elements.labels))
    for card in of("NSET"):
        node_sets.add(card, node_sets.listed(card, nodes))
        if name := card.options.get("ELSET"):
            rows = elements.nodes(element_sets.members(name, card), card.where)
            node_sets.add(card, numbers[rows])

    surfaces = []
    for card in of("SURFACE"):
        if not (name := full_name(card, "NAME", deck)):
            raise truncated(card.where, "it has no NAME")
        if "COMBINE" not in card.options:  # its faces have the names of other surfaces
            surfaces.append(_surface(card, name, elements, element_sets, nodes, node_sets))
    given, implied = (
        [
            Group(own.name, elements.faces(own.members, f"the set {own.name!r}"), is_loose=True)
            for own in sorted(element_sets.values(), key=lambda own: own.is_in_part)
            if own.is_implied == is_implied
        ]
        for is_implied in (False, True)
    )
    cells = [block for block in blocks if block.kind.dimensions == d]
    for own in sorted(node_sets.values(), key=lambda own: (len(own.members), own.is_in_part)):
        rows = nodes.rows(own.members, f"the set {own.name!r}")
        if not (own.is_implied and len(rows) == len(points)):
            given.append(Group(own.name, points=rows, is_loose=True))
    listed, free = ([surface[k] for surface in surfaces] for k in (0, 1))
    draft = Draft(points, cells, listed + given + free + implied)
    return hohqmesh.with_comments(draft, content) if hohqmesh.MARK in content else draft


def _check_supported(deck: list[Card]) -> None:
    for card in deck:
        is_moved = card.keyword in ("INSTANCE", "SYSTEM") and re.match(rb"[^1-9]*[1-9]", card.body)
        is_made = card.keyword in ("INCLUDE", "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
        is_indirect = "INPUT" in card.options or card.options.get("SYSTEM", "R").upper() != "R"
        if is_moved or is_made or (is_indirect and card.keyword in ("NODE", "ELEMENT")):
            raise ValueError(
                f"Nodes and elements must be listed in the file as they are, so {card.where} is "
                "not supported. Write the input file flat, without parts and assemblies."
            )
    for keyword in ("PART", "INSTANCE"):
        if sum(card.keyword == keyword for card in deck) > 1:
            raise ValueError(f"It has more than one *{keyword}. Merge them, or write it flat.")


def _check_whole(blocks: list[Cells], count: int) -> None:
    """Nothing marks the end of the file, but a cut leaves the last nodes without elements."""
    if (unused := count - 1 - max(block.nodes.max() for block in blocks)) > SPARE:
        raise ValueError(
            f"It ends among its elements, and none has any of the last {unused:,} nodes, so it "
            "seems truncated. If it is whole, add a last line *END."
        )


def _nodes(card: Card, sets: Sets) -> tuple[np.ndarray, np.ndarray]:
    lines, columns = card.numbers(), np.arange(4)
    table = lines.values.take(lines.starts[:, None] + columns, mode="clip")
    table[columns >= lines.lengths[:, None]] = 0  # coordinates that are left out
    labels = integers(table[:, 0], card.where)
    sets.add(card, labels)
    return labels, table[:, 1:]


def _elements(card: Card, sets: Sets, nodes: Labels, points: np.ndarray) -> Cells:
    name = card.options.get("TYPE", "").upper()
    lines, kind = card.numbers(), kind_of(name)
    values = integers(lines.values, card.where)
    if kind is None and len(values) > 1:
        raise unsupported(
            values[0], described(name), points[nodes.rows(values[1:2], card.where)[0]]
        )
    # A long element goes on in the next line, but each starts a line.
    width = 1 + kind.node_count if kind else 2
    if kind and name.startswith("B") and (lines.lengths == width + 1).all():
        width += 1  # a further node turns a beam about its axis
    if (curved := lines.starts[lines.lengths > width]).size:
        raise too_curved(values[curved[0]], "linear and quadratic")
    is_first = np.zeros(len(values) + width, bool)
    is_first[[*lines.starts, len(values)]] = True
    starts = np.arange(0, len(values), width)
    if (bad := starts[~is_first[starts + width]]).size or kind is None or not len(values):
        which = f"element {values[bad[0]]}" if bad.size else "an element"
        raise truncated(card.where, f"{which} does not have the nodes of a {name}")
    table = values.reshape(-1, width)[:, : 1 + kind.node_count]
    sets.add(card, table[:, 0])
    rows = nodes.rows(table[:, 1:], card.where)
    return Cells(kind, rows[:, ORDERS[kind]] if kind in ORDERS else rows, table[:, 0])


class ElementTable:
    """All of a file's elements, found by their numbers."""

    def __init__(self, blocks: list[Cells], dimensions: int) -> None:
        self.blocks, self.dimensions = blocks, dimensions
        self.labels = Labels(np.concatenate([block.numbers for block in blocks]), "element")
        self.starts = np.cumsum([0, *(len(block.numbers) for block in blocks)])

    def _chosen(self, members: np.ndarray, where: str) -> Iterator[tuple[Kind, np.ndarray]]:
        rows = self.labels.rows(members, where)
        owners = np.searchsorted(self.starts, rows, "right") - 1
        for k in np.unique(owners):
            yield self.blocks[k].kind, self.blocks[k].nodes[rows[owners == k] - self.starts[k]]

    def nodes(self, members: np.ndarray, where: str) -> np.ndarray:
        return np.concatenate([members[:0], *(a.ravel() for _, a in self._chosen(members, where))])

    def faces(self, members: np.ndarray, where: str, side: str = "") -> list[np.ndarray]:
        """The corners of those that are faces themselves, and of this `side` of cells, or "all"."""
        faces = []
        for kind, nodes in self._chosen(members, where):
            if kind.dimensions == self.dimensions - 1:
                faces.append(nodes[:, : len(kind.corners)])
            elif kind.dimensions == self.dimensions and side:
                if not re.fullmatch(f"all|[SE][1-{len(FACES[kind.shape])}]", side):
                    raise ValueError(f"A {kind.shape} has no face {side[:20]!r}, as in {where}.")
                sides = digits(FACES[kind.shape])
                faces += [
                    nodes[:, a] for a in (sides if side == "all" else [sides[int(side[1]) - 1]])
                ]
        return faces


def _surface(
    card: Card, name: str, elements: ElementTable, sets: Sets, nodes: Labels, node_sets: Sets
) -> tuple[Group, Group]:
    """The faces that it lists, and those of the cells that it lists without a face."""
    kind = card.options.get("TYPE", "ELEMENT").upper()
    sides: dict[str, list[np.ndarray]] = {}
    for entry, side, *_ in ([*row, ""] for row in card.rows() if kind in ("NODE", "ELEMENT")):
        members = (node_sets if kind == "NODE" else sets).members(entry, card)
        sides.setdefault("" if kind == "NODE" else side.upper(), []).append(members)
    listed = {side: np.concatenate(members) for side, members in sides.items()}
    if kind == "NODE" and listed:
        return Group(name, points=nodes.rows(listed[""], card.where), is_loose=True), Group(name)
    free = elements.faces(listed[""], card.where, "all") if "" in listed else []
    # SPOS and SNEG are the two sides of a shell, which is no face in a plane.
    labelled = (("" if side in ("SPOS", "SNEG") else side, own) for side, own in listed.items())
    faces = [f for side, own in labelled for f in elements.faces(own, card.where, side)]
    return Group(name, faces), Group(name, free, is_loose=True)
