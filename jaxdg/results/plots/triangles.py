"""A curved or unstructured mesh, or a plane through it, as small triangles within each element."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.tri import Triangulation
from matplotlib.typing import ColorType

from ...equations.states import AXES
from ...meshes.basis import interpolation_matrix
from ...meshes.drawing import Window, in_window, outlines

Move = Callable[[Any], np.ndarray]  # from a state to its values at the drawn points
Edges = Callable[[], Float[np.ndarray, "lines points 2"]]  # of the elements

POINTS = {2: 100_000, 3: 400_000}  # about so many in the shown elements, but at least their nodes
MOST_PIECES = 64  # along each axis of an element
EDGE_PIECES = 3  # for each degree of an element's curved edge

# The cuts through a tetrahedron that has its first 1, 2 or 3 corners below a plane: triangles,
# whose corners lie on these edges.
CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


class Triangles(NamedTuple):
    """Elements share no point, so that the jumps between them stay."""

    move: Move
    triangulation: Triangulation
    elements: Int[np.ndarray, " points"]
    edges: Edges
    window: Window | None
    labels: tuple[str, ...] = AXES
    caption: str = ""

    def spread(self, values: np.ndarray) -> np.ndarray:
        return values.ravel()[self.elements]

    def show(self, ax: Axes, values: np.ndarray, **style: Any) -> Collection:
        ax.set_aspect(style.pop("aspect", "equal"))
        style = {"shading": "gouraud", "rasterized": True, **style}
        image = ax.tripcolor(self.triangulation, values, **style)
        x = self.triangulation.x, self.triangulation.y
        ends = [(a.min(), a.max()) for a in x] if self.window is None else self.window
        ax.set(xlim=ends[0], ylim=ends[1])
        return image

    def shade(self, ax: Axes, flags: np.ndarray, colour: ColorType) -> None:
        triangles = self.triangulation.triangles
        flagged = triangles[self.spread(flags)[triangles[:, 0]]]
        corners = np.stack([self.triangulation.x[flagged], self.triangulation.y[flagged]], -1)
        # As one path, or triangles that share a pixel would each tint it. They must then all go
        # round one way, or they cancel.
        is_clockwise = np.linalg.det(np.diff(corners, axis=1)) < 0
        corners[is_clockwise] = corners[is_clockwise, ::-1]
        path = Path.make_compound_path_from_polys(corners)
        ax.add_artist(PathPatch(path, facecolor=colour, linewidth=0, rasterized=True))

    def contour(self, ax: Axes, values: np.ndarray, **style: Any) -> None:
        ax.tricontour(self.triangulation, values, **style)


def resampled(u: np.ndarray, reference: np.ndarray, dimensions: int) -> np.ndarray:
    """Polynomials at other `reference` points along each of their last axes."""
    matrix = interpolation_matrix(u.shape[-1] - 1, reference)
    for _ in range(dimensions):
        u = np.tensordot(u, matrix, (-dimensions, 1))
    return u


def whole(x: Float[np.ndarray, "2 *elements n n"], window: Window | None) -> Triangles:
    sample, elements, triangles = _split(x, window)
    across, up = sample(x)
    triangulation = Triangulation(across, up, triangles)
    return Triangles(sample, triangulation, elements, lambda: edges_of(x, window), window)


def edges_of(
    x: Float[np.ndarray, "2 *elements n n"], window: Window | None
) -> Float[np.ndarray, "lines points 2"]:
    x = x.reshape(2, -1, *x.shape[-2:])
    reference = np.linspace(-1, 1, EDGE_PIECES * (x.shape[-1] - 1) + 1)
    return outlines(resampled(x[:, in_window(x, window)], reference, 2))


def sliced(
    x: Float[np.ndarray, "3 *elements n n n"], across: int, level: float, window: Window | None
) -> Triangles | None:
    """By marching tetrahedra; `None` if the plane misses the mesh."""
    low, high = x[across].min(), x[across].max()
    # A plane along faces then cuts the elements on one side of them, whatever the round-off.
    nudge = 64 * np.finfo(x.dtype).eps * max(abs(low), abs(high))
    level += nudge if level < (low + high) / 2 + nudge else -nudge
    shown = [axis for axis in range(3) if axis != across]
    ranges = np.array([(-np.inf, np.inf)] * 3)
    ranges[across] = level
    if not low < level < high:
        return None
    if window is not None:
        ranges[shown] = window
    sample, elements, tetrahedra = _split(x, ranges)
    height = sample(x)[across] - level
    below = (height < 0)[tetrahedra].sum(1)
    edges = []
    for count, cuts in CUTS.items():
        corners = tetrahedra[below == count]
        edges.append(np.take_along_axis(corners, height[corners].argsort(1), 1)[:, cuts])
    first, second = np.concatenate([edge.reshape(-1, 2) for edge in edges]).T
    if not len(first):
        return None
    share = height[first] / (height[first] - height[second])

    def move(u: np.ndarray) -> np.ndarray:
        values = sample(u)
        return values[:, first] + share * (values[:, second] - values[:, first])

    along, up = move(x[shown])
    triangulation = Triangulation(along, up, np.arange(len(first)).reshape(-1, 3))
    lattice = (round(np.count_nonzero(elements == elements[0]) ** (1 / 3)),) * 3

    def on_faces() -> np.ndarray:
        """The sides of triangles whose two ends lie on one face of their element."""
        places = np.array(np.unravel_index(np.stack([first, second]) % np.prod(lattice), lattice))
        is_on: Any = np.concatenate([places == 0, places == lattice[0] - 1]).all(1)
        sides = triangulation.triangles[:, [(0, 1), (1, 2), (2, 0)]].reshape(-1, 2)
        return np.stack([along, up], -1)[sides[is_on[:, sides].all(-1).any(0)]]

    return Triangles(move, triangulation, elements[first], on_faces, window)


def _split(x: np.ndarray, window: Window | None) -> tuple[Move, np.ndarray, np.ndarray]:
    """A lattice in each element that shows: its sampler, each point's element, its simplices.

    A state may have spare slots after the elements of `x`.
    """
    d = len(x)
    elements = -1, *x.shape[-d:]  # on one axis
    chosen = np.flatnonzero(in_window(x.reshape(d, *elements), window))
    pieces = max(x.shape[-1] - 1, min(int((POINTS[d] / len(chosen)) ** (1 / d)), MOST_PIECES))
    reference = np.linspace(-1, 1, pieces + 1)

    def sample(u: np.ndarray) -> np.ndarray:
        shown = np.asarray(u).reshape(len(u), *elements)[:, chosen]
        return resampled(shown, reference, d).reshape(len(u), -1)

    points = np.arange(len(chosen) * len(reference) ** d).reshape(-1, *reference.shape * d)
    first = points[(slice(None),) + (slice(-1),) * d].reshape(-1, 1, 1)
    # Each path along edges from a cube's first corner to its last spans one simplex.
    strides = itertools.permutations(len(reference) ** np.arange(d))
    paths = np.array([np.cumsum([0, *steps]) for steps in strides])
    return sample, chosen.repeat(points[0].size), (first + paths).reshape(-1, d + 1)
