"""SU2's text files. Their markers are the boundaries.

meshio is not used, since it replaces the markers' names by numbers.
"""

import re

import numpy as np

from ..building.cells import Kind
from ..building.draft import Cells, Draft, Group, too_curved, unsupported, without_cells
from .numbers import Labels, NumberRows, count_in, integers, truncated, words

SHAPES = {3: "line", 5: "triangle", 9: "quadrilateral", 10: "tetrahedron", 12: "hexahedron"}
REFUSED = {13: "a prism", 14: "a pyramid"}
CURVED = (*range(21, 38), *range(68, 75))  # VTK's types, which Gmsh writes but SU2 does not know
Section = tuple[str, bytes, bytes]  # the keyword, the rest of its line, and the lines below


def parse(content: bytes) -> Draft:
    text = b"\n" + re.sub(rb"%[^\n]*", b"", content.replace(b"\r\n", b"\n").replace(b"\r", b"\n"))
    _, *parts = re.split(rb"\n[ \t]*([A-Za-z]\w*)[ \t]*=([^\n]*)", text)
    names = [words(name).upper() for name in parts[::3]]
    sections = list(zip(names, parts[1::3], parts[2::3], strict=True))
    if names.count("NDIME") > 1:
        raise ValueError("It has several zones. Save the one you need in a file of its own.")

    def first(name: str) -> Section:
        if name not in names:
            raise truncated("its list of sections", f"there is no {name}=")
        return sections[names.index(name)]

    if (d := count_in(first("NDIME")[1], "NDIME")) not in (2, 3):
        raise ValueError(f"It has NDIME= {d}, but a mesh has 2 or 3 dimensions.")
    elements, listed = _lines(first("NELEM")), _lines(first("NPOIN"))
    points = listed.columns(d)
    labels = Labels(_numbering(listed, elements, d), "point")
    if not (cells := _cells(elements, d, labels, points)):
        raise without_cells()
    groups = []
    for k in (k for k, name in enumerate(names) if name == "MARKER_TAG"):
        tag = words(sections[k][1]).strip("\"'")
        if names[k + 1 : k + 2] != ["MARKER_ELEMS"]:
            raise truncated(f"the marker {tag!r}", "there is no MARKER_ELEMS=")
        faces = _cells(_lines(sections[k + 1], f"the marker {tag!r}"), d - 1, labels, points)
        groups.append(Group(tag, [block.nodes for block in faces]))
    # Without groups Gmsh writes no NMARK, so that only the last line shows a cut.
    has_none = "NMARK" not in names and re.search(rb"\n\s*\Z", text[-256:])
    if (count := 0 if has_none else count_in(first("NMARK")[1], "NMARK")) != len(groups):
        raise truncated("NMARK", f"it promises {count:,} markers, but holds {len(groups)}")
    return Draft(points, cells, groups)


def _lines(section: Section, where: str = "") -> NumberRows:
    name, rest, body = section
    count, where = count_in(rest, name), where or name
    if count > len(body):
        raise truncated(where, f"it promises {count:,} lines, more than it can hold")
    if len((lines := NumberRows.of(body, where)).starts) != count:
        raise truncated(where, f"it promises {count:,} lines, but holds {len(lines.starts):,}")
    return lines


def _numbering(points: NumberRows, elements: NumberRows, d: int) -> np.ndarray:
    """SU2 counts points by their line. The numbers after them serve if cells need those."""
    count = len(points.starts)
    if (points.lengths > d).all() and (elements.columns(d + 2)[:, 1:] >= count).any():
        return integers(points.columns(d + 1)[:, d], points.where)
    return np.arange(count)


def _cells(lines: NumberRows, dimensions: int, labels: Labels, points: np.ndarray) -> list[Cells]:
    types, blocks = integers(lines.columns(1)[:, 0], lines.where), []
    for number in np.unique(types).tolist():
        among = np.flatnonzero(types == number)
        if number in CURVED:
            raise too_curved(among[0], "straight")
        kind = Kind(SHAPES[number]) if number in SHAPES else None
        nodes = integers(lines.columns(1 + (kind.node_count if kind else 1), among), lines.where)
        rows = labels.rows(nodes[:, 1:], lines.where)
        if kind is None or kind.dimensions != dimensions:
            what = REFUSED.get(number, f"of type {number} in {lines.where}")
            raise unsupported(among[0], what, points[rows[0, 0]])
        blocks.append(Cells(kind, rows, among))
    return blocks
