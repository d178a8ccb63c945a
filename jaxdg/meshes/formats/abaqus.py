"""Abaqus input files.

They have no boundaries as such, and their sets often overlap. A face belongs to the first of these
that has it: a surface, a set of elements on the boundary, a set of nodes (the smallest), a surface
of all free faces, and the set that an *ELEMENT line names.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..building.cells import Kind, digits, kind_with
from ..building.draft import Cells, Draft, Group, too_curved, unsupported, without_cells
from . import hohqmesh
from .numbers import Labels, NumberRows, floats, integers, truncated, words

# For each node in Gmsh's order, its place in Abaqus's, where the two differ.
_TWENTY = (*range(8), 8, 11, 16, 9, 17, 10, 18, 19, 12, 15, 13, 14)
ORDERS = {
    Kind("line", 2): (0, 2, 1),
    Kind("tetrahedron", 2): (*range(8), 9, 8),
    Kind("hexahedron", 2, False): _TWENTY,
    Kind("hexahedron", 2): (*_TWENTY, 21, 23, 26, 24, 25, 22, 20),
}
# The corners of the faces S1, S2, ...
FACES = {
    "triangle": ("01", "12", "20"),
    "quadrilateral": ("01", "12", "23", "30"),
    "tetrahedron": ("012", "031", "132", "230"),
    "hexahedron": ("0123", "4765", "0451", "1562", "2673", "3740"),
}
# By dimension, the names of element types up to their number of nodes.
FAMILIES = {
    1: r"(?:T[23]D|R2D|DC1D)([23])(?!\d)",
    2: r"(?:CP[SE]G?|[AD]?CAX|[AD]C2D|M3D|SFM3D|R3D|D?S|STRI)([34689])",
    3: r"[ADEF]?C3D(4|8|10|20|27)(?!\d)",
}
REFUSED = {r"\w*3D(6|15)": "a prism", r"\w*3D5": "a pyramid"}


class Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    body: bytes  # the lines of data below
    line: int
    is_in_part: bool  # or in its instance, whose names are apart from the assembly's

    @property
    def where(self) -> str:
        return f"the *{self.keyword} of line {self.line}"

    def numbers(self) -> NumberRows:
        """An empty field means 0."""
        filled = re.sub(rb",(?=[ \t]*,[ \t,]*[^\s,])", b",0", self.body)
        return NumberRows.of(filled.replace(b",", b" "), self.where)

    def rows(self) -> list[list[str]]:
        rows = (line.rstrip(", \t").split(",") for line in words(self.body).splitlines())
        return [[entry.replace('"', "").strip() for entry in row] for row in rows if row != [""]]


def cards(content: bytes) -> Iterator[Card]:
    text = b"\n" + content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    text = re.sub(rb"\n[ \t]*\*\*[^\n]*", b"\n", text)
    # After a comma, a keyword's options may go on in the next line.
    before, *parts = re.split(rb"\n[ \t]*\*((?:[^\n]*,[ \t]*\n(?=[^\n*=]*=))*[^\n]*)", text)
    line, is_in_part = before.count(b"\n") + 1, False
    for head, body in zip(parts[::2], parts[1::2], strict=True):
        keyword, *entries = words(head).split(",")
        pairs = (entry.partition("=") for entry in entries)
        options = {name.strip().upper(): value.strip().strip('"') for name, _, value in pairs}
        keyword = " ".join(keyword.upper().split())
        if keyword.removeprefix("END").strip() in ("PART", "INSTANCE"):
            is_in_part = not keyword.startswith("END")
        yield Card(keyword, options, body[1:], line, is_in_part)
        line += 1 + head.count(b"\n") + body.count(b"\n")


def kind_of(name: str) -> Kind | None:
    if match := re.match(r"B[23]([123])", name):  # a cubic beam has only its two ends
        return Kind("line", 2 if match[1] == "2" else 1)
    for dimensions, pattern in FAMILIES.items():
        if match := re.match(pattern, name):
            return kind_with(int(match[1]), dimensions)
    return None


def described(name: str) -> str:
    known = (f"{what} ({name})" for pattern, what in REFUSED.items() if re.match(pattern, name))
    return next(known, f"of type {name!r}")


class Set(NamedTuple):
    name: str  # as it was first spelt
    members: np.ndarray
    is_implied: bool  # by a *NODE or *ELEMENT line
    is_in_part: bool


def full_name(card: Card, option: str, deck: list[Card]) -> str:
    """A part's name that the assembly uses too follows the instance's, as it does in Abaqus."""
    name = card.options.get(option, "")
    others = (a for a in deck if card.is_in_part and not a.is_in_part and a.keyword == card.keyword)
    if name and any(other.options.get(option, "").upper() == name.upper() for other in others):
        instances = (a.options.get("NAME") for a in deck if a.keyword == "INSTANCE")
        return f"{next(instances, 'Part')}.{name}"
    return name


class Sets(dict[tuple[bool, str], Set]):
    """By whether they are a part's, and by their names in capitals, since case does not count."""

    def __init__(self, option: str, deck: list[Card]) -> None:
        self.option, self.deck = option, deck

    def add(self, card: Card, members: np.ndarray) -> None:
        if name := card.options.get(self.option):
            key = card.is_in_part, name.upper()
            new = Set(full_name(card, self.option, self.deck), members[:0], True, card.is_in_part)
            old = self.get(key, new)
            is_implied = old.is_implied and card.keyword != self.option
            self[key] = old._replace(
                members=np.union1d(old.members, members), is_implied=is_implied
            )

    def members(self, entry: str, card: Card) -> np.ndarray:
        """Of a set's name, or of a single number. Either may follow an instance's name."""
        name, own = entry.upper(), entry.upper().rpartition(".")[2]
        is_in_part = card.is_in_part or "INSTANCE" in card.options
        for key in (is_in_part, name), (True, name), (True, own), (False, own):
            if key in self:
                return self[key].members
        if re.fullmatch("[0-9]{1,15}", own):
            return np.array([int(own)])
        known = [own.name for own in self.values()]
        raise ValueError(
            f"There is no set {entry[:40]!r} for {card.where}. The sets are {known[:20]}."
        )

    def listed(self, card: Card, known: Labels) -> np.ndarray:
        """The members that the lines of `card` give."""
        if "GENERATE" in card.options:
            lines, members = card.numbers(), [known.sorted[:0]]
            for row in np.split(integers(lines.values, card.where), lines.starts)[1:]:
                if len(row) not in (2, 3) or (step := [*row, 1][2]) < 1:
                    raise truncated(card.where, f"{row.tolist()} is no first, last and step")
                within = known.sorted[slice(*np.searchsorted(known.sorted, [row[0], row[1] + 1]))]
                members.append(within[(within - row[0]) % step == 0])
            return np.concatenate(members)
        if not re.search(rb"[^\d\s,]", card.body):
            return integers(floats(card.body.replace(b",", b" "), card.where), card.where)
        entries = dict.fromkeys(entry for row in card.rows() for entry in row if entry)
        return np.concatenate([known.sorted[:0], *(self.members(a, card) for a in entries)])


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
