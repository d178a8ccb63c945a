"""Abaqus input files.

They have no boundaries as such, and their sets often overlap. A face belongs to the first of these
that has it: a surface, a set of elements on the boundary, a set of nodes (the smallest), and the
set that an *ELEMENT line names.
"""

import re
from typing import NamedTuple

import numpy as np

from ...support.checks import warn
from ..building.cells import digits
from ..building.draft import Cells, Draft, Group, unsupported
from .abaqus_cards import FACES, ORDERS, Card, cards, described, kind_of
from .numbers import Labels, Lines, floats, integers, truncated

SPARE = 32  # unused nodes that may end a whole file


class Set(NamedTuple):
    name: str  # as it was first spelt
    members: np.ndarray
    is_implied: bool  # by a *NODE or *ELEMENT line


class Sets(dict[str, Set]):
    """By their names in capitals, since case does not count."""

    def add(self, name: str | None, members: np.ndarray, is_implied: bool = False) -> None:
        if name:
            old = self.get(name.upper(), Set(name, members[:0], True))
            members = np.union1d(old.members, members)
            self[name.upper()] = Set(old.name, members, is_implied and old.is_implied)

    def members(self, entry: str, where: str) -> np.ndarray:
        """Of a set's name, or of a single number. Either may follow an instance's name."""
        for name in (entry.upper(), entry.upper().rpartition(".")[2]):
            if name in self:
                return self[name].members
            if re.fullmatch("[0-9]{1,15}", name):
                return np.array([int(name)])
        known = [own.name for own in self.values()]
        raise ValueError(f"There is no set {entry[:40]!r} for {where}. The sets are {known[:20]}.")


def parse(content: bytes) -> Draft:
    deck, node_sets, element_sets = list(cards(content)), Sets(), Sets()
    _check_supported(deck)
    if re.fullmatch(rb"(?i)\*(?!\*|END).*", content[content.rfind(b"\n") + 1 :]) and deck:
        raise truncated(deck[-1].where, "nothing follows")
    if b"HOHQMesh boundary information" in content:
        warn("The curves and names in HOHQMesh's comments are not read. The cells are straight.")

    def of(keyword: str) -> list[Card]:
        return [card for card in deck if card.keyword == keyword]

    if not of("NODE"):
        raise truncated("its list of keywords", "there is no *NODE")
    parts = [_nodes(card, node_sets) for card in of("NODE")]
    numbers, points = map(np.concatenate, zip(*parts, strict=True))
    nodes = Labels(numbers, "node")
    blocks = [_elements(c, element_sets, nodes, points) for c in of("ELEMENT") if c.body.strip()]
    if (d := max((block.kind.dimensions for block in blocks), default=0)) < 2:
        raise truncated("its list of keywords", "there is no *ELEMENT in two or three dimensions")
    if deck[-1].keyword == "ELEMENT":
        _check_whole(blocks, len(points))
    elements = Elements(blocks, d)
    for card in of("ELSET"):
        element_sets.add(card.options.get("ELSET"), _listed(card, element_sets, elements.labels))
    for card in of("NSET"):
        node_sets.add(card.options.get("NSET"), _listed(card, node_sets, nodes))

    groups = [_surface(card, elements, element_sets, nodes, node_sets) for card in of("SURFACE")]
    given, implied = (
        [
            Group(own.name, elements.faces(own.members, f"the set {own.name!r}"), is_loose=True)
            for own in element_sets.values()
            if own.is_implied == is_implied
        ]
        for is_implied in (False, True)
    )
    cells = [block for block in blocks if block.kind.dimensions == d]
    for own in sorted(node_sets.values(), key=lambda own: len(own.members)):
        rows = nodes.rows(own.members, f"the set {own.name!r}")
        if not (own.is_implied and len(rows) == len(points)):
            given.append(Group(own.name, points=rows, is_loose=True))
    return Draft(points, cells, groups + given + implied)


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
    lines = Lines.of(card.body.replace(b",", b" "), card.where)
    table, has_z = np.pad(lines.columns(3), ((0, 0), (0, 1))), lines.lengths > 3
    table[has_z] = lines.columns(4, has_z)
    labels = integers(table[:, 0], card.where)
    sets.add(card.options.get("NSET"), labels, is_implied=True)
    return labels, table[:, 1:]


def _elements(card: Card, sets: Sets, nodes: Labels, points: np.ndarray) -> Cells:
    name = card.options.get("TYPE", "").upper()
    lines = Lines.of(card.body.replace(b",", b" "), card.where)
    values, kind = integers(lines.values, card.where), kind_of(name)
    if kind is None and len(values) > 1:
        raise unsupported(
            values[0], described(name), points[nodes.rows(values[1:2], card.where)[0]]
        )
    # A long element goes on in the next line, but each starts a line.
    width = 1 + kind.node_count if kind else 2
    is_first = np.zeros(len(values) + width, bool)
    is_first[[*lines.starts, len(values)]] = True
    starts = np.arange(0, len(values), width)
    if (bad := starts[~is_first[starts + width]]).size or kind is None or not len(values):
        which = f"element {values[bad[0]]}" if bad.size else "an element"
        raise truncated(card.where, f"{which} does not have the nodes of a {name}")
    table = values.reshape(-1, width)
    sets.add(card.options.get("ELSET"), table[:, 0], is_implied=True)
    rows = nodes.rows(table[:, 1:], card.where)
    return Cells(kind, rows[:, ORDERS[kind]] if kind in ORDERS else rows, table[:, 0])


def _listed(card: Card, sets: Sets, known: Labels) -> np.ndarray:
    if "GENERATE" in card.options:
        lines, members = Lines.of(card.body.replace(b",", b" "), card.where), [known.sorted[:0]]
        for row in np.split(integers(lines.values, card.where), lines.starts)[1:]:
            if len(row) not in (2, 3) or (step := [*row, 1][2]) < 1:
                raise truncated(card.where, f"{row.tolist()} is no first, last and step")
            within = known.sorted[slice(*np.searchsorted(known.sorted, [row[0], row[1] + 1]))]
            members.append(within[(within - row[0]) % step == 0])
        return np.concatenate(members)
    if not re.search(rb"[^\d\s,]", card.body):
        return integers(floats(card.body.replace(b",", b" "), card.where), card.where)
    entries = dict.fromkeys(entry for row in card.rows() for entry in row if entry)
    return np.concatenate([known.sorted[:0], *(sets.members(a, card.where) for a in entries)])


class Elements:
    """All of a file's elements, found by their numbers."""

    def __init__(self, blocks: list[Cells], dimensions: int) -> None:
        self.blocks, self.dimensions = blocks, dimensions
        self.labels = Labels(np.concatenate([block.numbers for block in blocks]), "element")
        self.starts = np.cumsum([0, *(len(block.numbers) for block in blocks)])

    def faces(self, members: np.ndarray, where: str, side: str = "") -> list[np.ndarray]:
        """The corners of those that are faces themselves, and of this `side` of the cells."""
        rows, faces = self.labels.rows(members, where), []
        owners = np.searchsorted(self.starts, rows, "right") - 1
        for k in np.unique(owners):
            kind, nodes, _ = self.blocks[k]
            if kind.dimensions == self.dimensions - 1:
                corners = np.arange(len(kind.corners))
            elif kind.dimensions == self.dimensions and side:
                if not re.fullmatch(f"[SE][1-{len(FACES[kind.shape])}]", side):
                    raise ValueError(f"A {kind.shape} has no face {side[:20]!r}, as in {where}.")
                corners = digits(FACES[kind.shape])[int(side[1]) - 1]
            else:
                continue
            faces.append(nodes[rows[owners == k, None] - self.starts[k], corners])
        return faces


def _surface(card: Card, elements: Elements, sets: Sets, nodes: Labels, node_sets: Sets) -> Group:
    name, kind = card.options.get("NAME", ""), card.options.get("TYPE", "ELEMENT").upper()
    if not name:
        raise truncated(card.where, "it has no NAME")
    sides: dict[str, list[np.ndarray]] = {}
    for entry, side, *_ in ([*row, ""] for row in card.rows() if kind in ("NODE", "ELEMENT")):
        members = (node_sets if kind == "NODE" else sets).members(entry, card.where)
        sides.setdefault("" if kind == "NODE" else side.upper(), []).append(members)
    listed = {side: np.concatenate(members) for side, members in sides.items()}
    if kind == "NODE" and listed:
        return Group(name, points=nodes.rows(listed[""], card.where), is_loose=True)
    # SPOS and SNEG are the two sides of a shell, which is no face in a plane.
    listed = {"" if side in ("SPOS", "SNEG") else side: own for side, own in listed.items()}
    faces = [f for side, own in listed.items() for f in elements.faces(own, card.where, side)]
    return Group(name, faces)
