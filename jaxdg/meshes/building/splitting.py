"""Cells as quadrilaterals or hexahedra.

A triangle or a tetrahedron gives one element at each corner, out to the middles of its edges, of
its faces and of itself. The same polynomial describes the pieces, so curves are kept exactly.
Quadrilaterals among triangles are split too, or else their neighbours' new corners would hang.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..basis import lobatto
from .cells import Kind, shape_functions
from .draft import Cells, place
from .patches import Patches, batches


class SplitCells(NamedTuple):
    """The elements of a mesh, and the cells that they come from."""

    x: Patches
    corners: Int[np.ndarray, "elements corners"]  # the last axis counts fastest
    numbers: Int[np.ndarray, " elements"]  # of the cells they come from
    listed: int  # corners below this are the listed points, and the others come from splitting
    split_faces: Int[np.ndarray, "faces corners"] | None  # the corners round each face's middle
    first_middle: int = 0  # the corner at the first of those

    def cell(self, element: int) -> str:
        """Words for the cell that an element comes from."""
        own = self.x[:, self.numbers == self.numbers[element]]
        return f"cell {self.numbers[element]} at {place(own.reshape(len(own), -1).mean(1))}"

    def listed_faces(self, corners: Int[np.ndarray, "faces corners"]) -> np.ndarray:
        """The cells' faces that these are part of."""
        if self.split_faces is None:
            return corners
        return self.split_faces[corners.max(1) - self.first_middle]


def numbered(rows: Int[np.ndarray, "rows corners"]) -> Int[np.ndarray, " rows"]:
    """Numbers from 0 that are equal for rows with the same entries, in whichever order."""
    rows = np.sort(rows, axis=1).astype(np.int64, copy=False)
    keys = [rows[:, k] << 32 | rows[:, k - 1] for k in range(0, rows.shape[1], 2)]
    order, is_new = np.lexsort(keys), np.zeros(len(rows), bool)
    for key in keys:
        is_new[1:] |= np.diff(key[order]) != 0
    numbers = np.empty(len(rows), np.int64)
    numbers[order] = np.cumsum(is_new)
    return numbers


def split(points: Float[np.ndarray, "points dimensions"], blocks: list[Cells]) -> SplitCells:
    d, order = points.shape[1], max(block.kind.order for block in blocks)
    is_split = any(block.kind.is_simplex for block in blocks)
    pieces = [_pieces(block.kind.shape, is_split) for block in blocks]
    numbers = [np.repeat(b.numbers, len(own)) for b, own in zip(blocks, pieces, strict=True)]
    x, start = np.empty((d, sum(map(len, numbers)), *(order + 1,) * d)), 0
    for block in blocks:
        shares = _shares(block.kind, order, is_split)
        for part in batches(len(block.nodes), len(shares)):
            own = np.tensordot(points.T[:, block.nodes[part]], shares, (2, 1))
            own = own.reshape(d, -1, *x.shape[2:])
            x[:, start : start + own.shape[1]] = own
            start += own.shape[1]
    corners, faces, first_middle = _corners(blocks, pieces, len(points))
    return SplitCells(x, corners, np.concatenate(numbers), len(points), faces, first_middle)


Piece = list[tuple[int, ...]]  # for each of its corners, those of the cell that it is the mean of


@functools.cache
def _pieces(shape: str, is_split: bool) -> list[Piece]:
    kind = Kind(shape)
    corners, bits = kind.corners, list(itertools.product((False, True), repeat=kind.dimensions))
    if not is_split:
        return [[(corners.tolist().index(list(bit)),) for bit in bits]]

    def reach(start: int, axes: tuple[bool, ...]) -> tuple[int, ...]:
        if kind.is_simplex:
            others = [k for k in range(len(corners)) if k != start]
            return tuple(sorted([start, *itertools.compress(others, axes)]))
        return tuple(np.flatnonzero(((corners == corners[start]) | axes).all(1)).tolist())

    return [[reach(start, bit) for bit in bits] for start in range(len(corners))]


@functools.cache
def _shares(kind: Kind, order: int, is_split: bool) -> Float[np.ndarray, "new nodes"]:
    """The matrix from a cell's nodes to the Lobatto nodes of all its pieces."""
    t = (1 + lobatto(order).nodes) / 2
    linear = functools.reduce(np.kron, [np.stack([1 - t, t], 1)] * kind.dimensions)
    pieces = _pieces(kind.shape, is_split)
    corners = [[kind.corners[list(among)].mean(0) for among in piece] for piece in pieces]
    shares = shape_functions(kind, np.concatenate(linear @ np.array(corners)))
    return np.where(abs(shares) < 1e-14, 0, shares)  # a face depends on its own nodes alone


def _corners(
    blocks: list[Cells], pieces: list[list[Piece]], count: int
) -> tuple[np.ndarray, np.ndarray | None, int]:
    """Gives one number to each middle of an edge, then of a face, then of a cell."""
    means = [sorted({among for piece in own for among in piece}) for own in pieces]
    wanted = [(b, among) for b, own in enumerate(means) for among in own]
    numbers: dict[tuple, np.ndarray] = {
        (b, among): blocks[b].nodes[:, among[0]] for b, among in wanted if len(among) == 1
    }
    levels = []
    for size in sorted({len(among) for _, among in wanted} - {1}):
        own = [(b, among) for b, among in wanted if len(among) == size]
        rows = np.concatenate([blocks[b].nodes[:, among] for b, among in own])
        new = numbered(rows)
        ends = np.cumsum([len(blocks[b].nodes) for b, _ in own])
        numbers.update(zip(own, np.split(count + new, ends[:-1]), strict=True))
        distinct = np.empty((new.max() + 1, size), rows.dtype)
        distinct[new] = rows
        levels.append((distinct, count))
        count += len(distinct)
    corners = [
        np.stack([numbers[b, among] for piece in own for among in piece], 1).reshape(
            -1, len(own[0])
        )
        for b, own in enumerate(pieces)
    ]
    faces, first_middle = levels[blocks[0].kind.dimensions - 2] if levels else (None, 0)
    return np.concatenate(corners), faces, first_middle
