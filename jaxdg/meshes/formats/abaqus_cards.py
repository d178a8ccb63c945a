"""The keywords of an Abaqus input file, and its element types."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ..building.cells import Kind, kind_with
from .numbers import NumberRows, words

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
