"""The curves and names that HOHQMesh puts in comments at the end of an Abaqus file.

For each cell they list its corners, a flag for each side, and the points of the flagged sides.
Then comes a line of names for each cell.
"""

import re

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from ..building.cells import MOST_ORDER, Kind, lattice, shape_functions
from ..building.draft import FARTHEST, Cells, Draft, Group
from ..building.patches import Patches, extents, face_nodes, mapped
from .numbers import NumberRows, count_in, truncated, words

MARK, WHERE = b"HOHQMesh boundary information", "HOHQMesh's comments"
# By dimension, the face of each flag. The names come in the order of the faces.
FLAGGED = {2: (2, 1, 3, 0), 3: (2, 3, 4, 1, 5, 0)}
MOST_DEGREE = {2: 2 * MOST_ORDER, 3: MOST_ORDER}
MISS = 1e-3  # the share of its cell's extent by which a side may miss its corners


def with_comments(draft: Draft, content: bytes) -> Draft:
    (kind, nodes, numbers), *others = draft.cells
    if others or kind.is_simplex or kind.order > 1:
        raise truncated(WHERE, "they need one list of linear quadrilaterals or hexahedra")
    d, count = kind.dimensions, len(nodes)
    # A number that fills its 18 columns runs into the one before.
    text = re.sub(rb"(\.\d{13})(?=-|\d+\.)", rb"\1 ", content.partition(MARK)[2])
    rows = [row.strip(b"* \t") for row in text.splitlines()[1:] if row.strip()] or [b""]
    if not 0 < (degree := count_in(rows[0].partition(b"=")[2], WHERE)) <= MOST_DEGREE[d]:
        raise ValueError(
            f"Its curves have the degree {degree}, but may have 1 to {MOST_DEGREE[d]}. Set "
            "HOHQMesh's polynomial order to one of those."
        )
    size, at, flags, sides = (degree + 1) ** (d - 1), 1, [], []
    for number in numbers:
        own = b"".join(rows[at + 1 : at + 2]).split()
        if len(own) != 2 * d or set(own) - {b"0", b"1"}:
            raise truncated(WHERE, f"element {number} lacks the flags of its sides")
        flags.append([flag == b"1" for flag in own])
        sides += rows[at + 2 : (at := at + 2 + size * sum(flags[-1]))]
    names = [words(row).split() for row in rows[at : at + count]]
    if len(names) < count or any(len(row) != 2 * d for row in names):
        raise truncated(WHERE, f"not every element has {2 * d} names for its sides")

    binary = np.lexsort(kind.corners.T[::-1])  # the corners, with the last axis fastest
    faces, table = nodes[:, binary[face_nodes(d, 2)]], np.array(names)
    keys = [key for key in dict.fromkeys(table.ravel().tolist()) if key != "---"]
    draft = draft._replace(groups=[*(Group(k, [faces[table == k]]) for k in keys), *draft.groups])
    if not sides:
        return draft
    listed = NumberRows.of(b"\n".join(sides), WHERE).columns(3)
    if len(listed) != len(sides) or not (abs(np.vstack([listed, draft.points])) < FARTHEST).all():
        raise truncated(WHERE, "a point is missing or out of range")
    x = _blended(draft.points, draft.cells[0], np.array(flags), listed, degree)
    added = x[..., *lattice(kind.shape, degree)[2**d :].T].reshape(3, -1).T
    nodes = np.hstack([nodes, len(draft.points) + np.arange(len(added)).reshape(count, -1)])
    cells = [Cells(Kind(kind.shape, degree), nodes, numbers)]
    return draft._replace(points=np.concatenate([draft.points, added]), cells=cells)


def _blended(
    points: Float[np.ndarray, "points 3"],
    cells: Cells,
    flags: np.ndarray,
    listed: Float[np.ndarray, "listed 3"],
    degree: int,
) -> Patches:
    """The cells at equal steps: straight, plus the bulges of their sides (Gordon and Hall 1973)."""
    d, n = cells.kind.dimensions, degree + 1
    steps, faces = np.indices((n,) * d).reshape(d, -1).T / degree, face_nodes(d, n)
    straight = points.T[:, cells.nodes] @ shape_functions(cells.kind, steps).T
    # A side is listed at Chebyshev points, with its first axis fastest.
    given, wanted = chebyshev.chebpts2(n), np.linspace(-1, 1, n)
    matrix = chebyshev.chebvander(wanted, degree) @ np.linalg.inv(
        chebyshev.chebvander(given, degree)
    )
    sides = listed.T.reshape(3, -1, *(n,) * (d - 1)).swapaxes(2, -1)
    sides = mapped([matrix] * (d - 1), sides).reshape(3, flags.sum(), -1)

    bulges, (cell, flag) = np.zeros_like(straight), np.nonzero(flags)
    there = slice(None), cell[:, None], faces[np.take(FLAGGED[d], flag)]
    bulges[there] = sides - straight[there]
    misses = abs(bulges[..., (steps % 1 == 0).all(1)]).max((0, 2))
    if (bad := np.flatnonzero(misses > MISS * extents(straight))).size:
        raise truncated(WHERE, f"a curve of element {cells.numbers[bad[0]]} misses its corners")
    # In 3D, a face that is not listed follows those of its edges that are.
    for is_listed, face in zip(flags.T, FLAGGED[d], strict=True):
        there = slice(None), np.flatnonzero(~is_listed)[:, None], faces[face]
        own = bulges[there]
        bulges[there] = _filled(own.reshape(*own.shape[:2], *(n,) * (d - 1))).reshape(own.shape)
    return _filled((straight + bulges).reshape(3, -1, *(n,) * d))


def _filled(x: Patches) -> Patches:
    """With the inner nodes interpolated from the outer ones."""
    t = np.linspace(0, 1, x.shape[-1])
    beyond_linear = np.eye(len(t))
    beyond_linear[:, [0, -1]] -= np.stack([1 - t, t], 1)
    return x - mapped([beyond_linear] * (x.ndim - 2), x)
