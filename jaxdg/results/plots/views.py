"""Where a plot takes its values: along a line, over the mesh, or in a plane through it.

The nodes' coordinates are all that a view knows of the mesh.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.typing import ColorType

from ..._internal.checks import real
from ...equations.states import AXES
from ...meshes.basis import interpolation_matrix
from ...meshes.drawing import Window, Zoom, window_of
from ...problem import is_curved
from ..solution import Solution
from ..surfaces import outline
from .triangles import Edges, Move, Triangles, edges_of, resampled, sliced, whole

PIXELS = 400  # at least, along the longer side
CLOSEST = 4  # a zoom gets up to so many times as many
CURVE_POINTS = 1000


class Line(NamedTuple):
    move: Move
    x: Float[np.ndarray, "elements points"]  # on to each element's ends
    labels: tuple[str, ...] = AXES
    caption: str = ""


class Pixels(NamedTuple):
    """A box, or a plane through it, as an image."""

    move: Move
    spread: Callable[[np.ndarray], np.ndarray]  # from the elements to the pixels
    extent: tuple[float, float, float, float]
    edges: Edges
    window: Window | None
    labels: tuple[str, ...] = AXES
    caption: str = ""

    def show(self, ax: Axes, values: np.ndarray, **style: Any) -> AxesImage:
        if self.window is not None:
            ax.set(xlim=self.window[0], ylim=self.window[1])
        return ax.imshow(values, **{"origin": "lower", "extent": self.extent, **style})

    def shade(self, ax: Axes, flags: np.ndarray, colour: ColorType) -> None:
        tint = np.where(self.spread(flags)[..., None] > 0, colour, 0.0)
        self.show(ax, tint, aspect=ax.get_aspect())

    def contour(self, ax: Axes, values: np.ndarray, **style: Any) -> None:
        lines = ax.contour(values, origin="lower", extent=self.extent, **style)
        ax.clabel(lines, fontsize="x-small")


View = Line | Pixels | Triangles


def view_of(solution: Solution, zoom: Zoom = None, **plane: float) -> View:
    """`plane` chooses a slice in 3D, as `z=0.5` does."""
    d = solution.problem.dimensions
    if others := plane.keys() - set(AXES):
        raise TypeError(f"Unexpected option {min(others)!r}. In 3D, x, y or z chooses a slice.")
    if len(plane) > (d == 3):
        raise ValueError(
            f"{' and '.join(plane)} cannot choose a slice of a {d}D solution. "
            "Give one of x, y and z, and only in 3D."
        )
    if d == 1 and zoom is not None:
        raise ValueError("zoom is for 2D and 3D. In 1D, call set_xlim on the axes.")
    x = np.asarray(solution.x)
    labels = AXES if solution.problem.symmetry is None else (*AXES[: d - 1], "r")
    if solution._levels is not None:
        x = x.take(np.flatnonzero(np.asarray(solution._levels) >= 0), -d - 1)
    if d == 1:
        reference = np.linspace(-1, 1, max(2 * x.shape[1] - 1, CURVE_POINTS // len(x)))

        def move(u: np.ndarray) -> np.ndarray:
            return resampled(u[..., : len(x), :], reference, 1)

        return Line(move, move(x), labels)
    is_box = solution._levels is None and not is_curved(solution.problem)
    window = functools.partial(window_of, zoom, functools.partial(outline, solution))
    if d == 2:
        return (_image if is_box else whole)(x, window([0, 1]))._replace(labels=labels)
    name, level = next(iter(plane.items()), ("z", (x[2].min() + x[2].max()) / 2))
    across, level = AXES.index(name), real(name, level)
    shown = [axis for axis in range(3) if axis != across]
    view = (_sliced_box if is_box else sliced)(x, across, level, window(shown))
    if view is None:
        low, high = x[across].min(), x[across].max()
        raise ValueError(f"The plane {name} = {level:g} misses the mesh, from {low:g} to {high:g}.")
    labels = tuple(AXES[axis] for axis in shown)
    return view._replace(labels=labels, caption=f"{name} = {round(level, 12) + 0:.3g}, ")


def _image(x: Float[np.ndarray, "2 ex ey n n"], window: Window | None) -> Pixels:
    size = np.ptp(x.reshape(2, -1), axis=1).max()
    closer = 1 if window is None else np.clip(size / np.ptp(window, axis=1).max(), 1, CLOSEST)
    count = max(x.shape[-1], int(PIXELS * closer) // max(x.shape[1:3]))
    centres = (2 * np.arange(count) + 1) / count - 1

    def move(u: np.ndarray) -> np.ndarray:
        values = resampled(u, centres, 2).transpose(0, 2, 4, 1, 3)
        return values.reshape(len(u), x.shape[2] * count, -1)

    def spread(values: np.ndarray) -> np.ndarray:
        return values.T.repeat(count, 0).repeat(count, 1)

    extent = x[0].min(), x[0].max(), x[1].min(), x[1].max()
    return Pixels(move, spread, extent, lambda: edges_of(x, None), window)


def _sliced_box(
    x: Float[np.ndarray, "3 ex ey ez n n n"], across: int, level: float, window: Window | None
) -> Pixels | None:
    """`None` if the plane misses the box."""
    low, high, count = x[across].min(), x[across].max(), x.shape[1 + across]
    place = count * (level - low) / (high - low)
    if not -1e-6 <= place / count <= 1 + 1e-6:
        return None
    layer = min(max(int(place), 0), count - 1)
    (weights,) = interpolation_matrix(x.shape[-1] - 1, np.array([2 * (place - layer) - 1]))

    def cut(u: np.ndarray) -> np.ndarray:
        return np.tensordot(np.take(np.asarray(u), layer, 1 + across), weights, (3 + across, 0))

    image = _image(np.delete(cut(x), across, 0), window)
    return image._replace(
        move=lambda u: image.move(cut(u)),
        spread=lambda values: image.spread(values.take(layer, across)),
    )
