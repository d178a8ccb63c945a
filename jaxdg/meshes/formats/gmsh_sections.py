"""The sections of a Gmsh file, and the numbers in them, whether text or binary."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..building.cells import Kind
from .numbers import count_in, floats, integers, truncated, words

POINT = 15
# Gmsh's element types, by rising order. Those of incomplete cells end with the highest order too.
COMPLETE = {
    "line": (1, 8, 26, 27, 28, *range(62, 67)),
    "triangle": (2, 9, 21, 23, 25, *range(42, 47)),
    "quadrilateral": (3, 10, 36, 37, 38, *range(47, 52)),
    "tetrahedron": (4, 11, 29, 30, 31, *range(71, 76)),
    "hexahedron": (5, 12, *range(92, 99)),
}
INCOMPLETE = {
    "triangle": (20, 22, 24, *range(52, 57)),
    "quadrilateral": (16, 39, 40, 41, *range(57, 62)),
    "tetrahedron": (137, 32, 33, *range(79, 84)),
    "hexahedron": (17, *range(99, 106)),
}
KINDS = {
    number: Kind(shape, order, table is COMPLETE)
    for table in (COMPLETE, INCOMPLETE)
    for shape, numbers in table.items()
    for order, number in enumerate(numbers, 1 + len(COMPLETE[shape]) - len(numbers))
}
COUNTS = {POINT: 1} | {number: kind.node_count for number, kind in KINDS.items()}
REFUSED = dict.fromkeys((6, 13, 18, 90, 91, *range(106, 118)), "a prism") | dict.fromkeys(
    (7, 14, 19, *range(118, 132)), "a pyramid"
)


class Format(NamedTuple):
    version: int  # 2 or 4
    byte_order: str  # empty for text
    size_bytes: int


Entity = tuple[int, int]  # its dimension and its tag


class Nodes(NamedTuple):
    labels: Int[np.ndarray, " nodes"]
    points: Float[np.ndarray, "nodes 3"]
    within: dict[Entity, Int[np.ndarray, " own"]]  # their labels, where the format tells


class Block(NamedTuple):
    """Elements of one type."""

    number: int  # of the type
    labels: Int[np.ndarray, " elements"]
    nodes: Int[np.ndarray, "elements nodes"]
    entities: Int[np.ndarray, " elements"]
    groups: Int[np.ndarray, " elements"]  # 0 for none


class Link(NamedTuple):
    """An entity and its periodic copy."""

    dimensions: int
    entities: tuple[int, int]
    nodes: Int[np.ndarray, "pairs 2"]  # the copy's come first


class Unsupported(Exception):
    """Its arguments are an element's type, its label, and that of its first node."""


def sections(content: bytes) -> dict[str, list[bytes]]:
    found: dict[str, list[bytes]] = {}
    start, opening = 0, re.compile(rb"\$(\w*)[^\n]*\n?")
    while match := opening.search(content, start):
        name = words(match[1])
        if (end := content.find(b"$End" + match[1], match.end())) < 0:
            raise truncated(f"${name}", f"there is no $End{name}")
        found.setdefault(name, []).append(content[match.end() : end])
        start = end + 1
    return found


def format_of(body: bytes) -> Format:
    line, _, rest = body.lstrip().partition(b"\n")
    version, is_binary, size = [*words(line).split(), "", "", ""][:3]
    if not re.fullmatch(r"2(\.[012]0*)?|4\.10*", version):
        raise ValueError(
            f"Its Gmsh format is {version[:20]!r}, but only 2.2 and 4.1 are supported. Convert it "
            "with: gmsh FILE -save -format msh41 -o NEW.msh"
        )
    if is_binary == "0":
        return Format(int(version[0]), "", 8)
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(rest[:4])
    if is_binary != "1" or not order or size not in ("8", "4" if version[0] == "4" else "8"):
        raise truncated("$MeshFormat", f"{words(line)[:30]!r} is neither text nor known binary")
    return Format(int(version[0]), order, int(size))


class Stream:
    """Hands out a section's numbers in turn."""

    def __init__(self, name: str, body: bytes, form: Format) -> None:
        self.where, self.form, self.at = f"${name}", form, 0
        self.data = np.frombuffer(body, np.uint8) if form.byte_order else floats(body, self.where)

    @classmethod
    def counted(cls, name: str, body: bytes, form: Format) -> tuple[int, "Stream"]:
        """For a section of version 2, whose first line is a count in text."""
        line, _, rest = body.lstrip().partition(b"\n")
        return count_in(line, f"${name}"), cls(name, rest, form)

    def take(self, count: int, kind: str) -> np.ndarray:
        """So many items of a NumPy `kind`, which text does not tell apart."""
        dtype = np.dtype(self.form.byte_order + kind if self.form.byte_order else float)
        width = dtype.itemsize // self.data.itemsize
        left = (len(self.data) - self.at) // width
        if not 0 <= count <= left:
            raise truncated(self.where, f"it promises {count:,} more numbers, but holds {left:,}")
        self.at += count * width
        return self.data[self.at - count * width : self.at].view(dtype)

    def floats(self, count: int) -> np.ndarray:
        return self.take(count, "f8").astype(float)

    def ints(self, count: int) -> np.ndarray:
        return integers(self.take(count, "i4"), self.where)

    def sizes(self, count: int) -> np.ndarray:
        return integers(self.take(count, f"u{self.form.size_bytes}"), self.where)

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def promise(self, count: int, what: str) -> None:
        if not 0 <= count <= len(self.data):
            raise truncated(self.where, f"it promises {count:,} {what}, more than it can hold")

    def finish(self) -> None:
        rest = self.data[self.at :]
        if rest.tobytes().strip() if self.form.byte_order else len(rest):
            raise truncated(self.where, "it holds more than its header says")
