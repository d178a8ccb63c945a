"""The kinds of cell: where their nodes lie, in Gmsh's order, and their shape functions."""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Shape(NamedTuple):
    """A reference cell. Its edges and faces are listed as Gmsh counts their nodes."""

    corners: tuple[str, ...]  # each as the digits of its coordinates
    edges: tuple[str, ...]  # each as the digits of its corners
    faces: tuple[str, ...] = ()


SHAPES = {
    "line": Shape(("0", "1"), ("01",)),
    "triangle": Shape(("00", "10", "01"), ("01", "12", "20")),
    "quadrilateral": Shape(("00", "10", "11", "01"), ("01", "12", "23", "30")),
    "tetrahedron": Shape(
        ("000", "100", "010", "001"),
        ("01", "12", "20", "30", "32", "31"),
        ("021", "013", "032", "312"),
    ),
    "hexahedron": Shape(
        ("000", "100", "110", "010", "001", "101", "111", "011"),
        ("01", "03", "04", "12", "15", "23", "26", "37", "45", "47", "56", "67"),
        ("0321", "0154", "0473", "1265", "2376", "4567"),
    ),
}
MOST_ORDER = 10


def digits(words: tuple[str, ...]) -> Int[np.ndarray, "words digits"]:
    return np.array([[int(digit) for digit in word] for word in words])


class Kind(NamedTuple):
    shape: str
    order: int = 1
    is_complete: bool = True  # a serendipity cell has nodes on its edges alone

    @property
    def corners(self) -> Int[np.ndarray, "corners dimensions"]:
        return digits(SHAPES[self.shape].corners)

    @property
    def dimensions(self) -> int:
        return len(SHAPES[self.shape].corners[0])

    @property
    def is_simplex(self) -> bool:
        return len(SHAPES[self.shape].corners) == self.dimensions + 1

    @property
    def node_count(self) -> int:
        if not self.is_complete:
            return len(self.corners) + len(SHAPES[self.shape].edges) * (self.order - 1)
        d = self.dimensions
        return math.comb(self.order + d, d) if self.is_simplex else (self.order + 1) ** d


def kind_with(count: int, dimensions: int) -> Kind | None:
    """The kind with so many nodes, of the lowest order if there are several."""
    kinds = (
        Kind(shape, order, is_complete)
        for order in range(1, MOST_ORDER + 1)
        for is_complete in (True, False)
        for shape in SHAPES
    )
    fitting = [k for k in kinds if k.dimensions == dimensions and k.node_count == count]
    # Complete cells are far more common, but for the two quadratic serendipity cells.
    return min(fitting, key=lambda k: not k.is_complete and k.order > 2, default=None)


@functools.cache
def lattice(shape: str, order: int) -> Int[np.ndarray, "nodes dimensions"]:
    """A complete cell's nodes, times `order`: corners, edges, faces, and a smaller cell within."""
    corners = Kind(shape).corners
    if order <= 0:
        return corners[: order + 1] if order == 0 else corners[:0]
    steps = np.arange(1, order)[:, None]
    nodes = [order * corners]
    nodes += [(order - steps) * a + steps * b for a, b in corners[digits(SHAPES[shape].edges)]]
    for face in SHAPES[shape].faces:
        first, second, *_, last = corners[digits((face,))[0]]
        within = _within("triangle" if len(face) == 3 else "quadrilateral", order)
        nodes.append(order * first + within @ np.stack([second - first, last - first]))
    return np.concatenate(nodes if shape == "line" else [*nodes, _within(shape, order)])


def _within(shape: str, order: int) -> Int[np.ndarray, "nodes dimensions"]:
    kind = Kind(shape)
    return 1 + lattice(shape, order - (kind.dimensions + 1 if kind.is_simplex else 2))


def shape_functions(
    kind: Kind, points: Float[np.ndarray, "points dimensions"]
) -> Float[np.ndarray, "points nodes"]:
    """Each node's share in the position of these points of the reference cell."""
    if not kind.is_complete:
        return _blended(kind, points)
    nodes, scaled = lattice(kind.shape, kind.order), kind.order * points
    if kind.is_simplex:  # in barycentric coordinates (Silvester 1969)
        nodes, scaled = (np.column_stack([a, kind.order - a.sum(1)]) for a in (nodes, scaled))
    ticks = np.arange(kind.order + 1)
    table = [_one_at(i, ticks[:i] if kind.is_simplex else ticks, scaled) for i in ticks]
    return np.stack(table, -1)[:, np.arange(nodes.shape[1]), nodes].prod(-1)


def _one_at(node: int | np.integer, zeros: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The polynomial that is 1 at `node`, and 0 at the other `zeros`."""
    zeros = zeros[zeros != node]
    return ((x[..., None] - zeros) / (node - zeros)).prod(-1)


def _blended(kind: Kind, points: np.ndarray) -> np.ndarray:
    """The straight cell, plus each edge's bulge, which fades towards the other edges."""
    straight, order, corners = Kind(kind.shape), kind.order, kind.corners
    weights, ticks, bulges = shape_functions(straight, points), np.arange(1, order), []
    for a, b in digits(SHAPES[kind.shape].edges):
        if kind.is_simplex:
            t, bubble = (1 + weights[:, b] - weights[:, a]) / 2, weights[:, a] * weights[:, b]
        else:
            t = (points - corners[a]) @ (corners[b] - corners[a])
            bubble = t * (1 - t) * (weights[:, a] + weights[:, b])
        bulges += [
            bubble * order**2 / (i * (order - i)) * _one_at(i, ticks, order * t) for i in ticks
        ]
    on_edges = lattice(kind.shape, order)[len(corners) : kind.node_count] / order
    shares = np.stack(bulges, 1)
    return np.hstack([weights - shares @ shape_functions(straight, on_edges), shares])
