"""Where a plot takes its values: along a line, over the mesh, or in a plane through it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

from ..._internal.checks import real
from ...equations.states import AXES
from ...meshes.box import Mesh
from ...meshes.drawing import Window, window_of
from ...meshes.places import at_places, locate
from ..record import Record, mesh_of
from ..surfaces import surface
from . import triangles

PIXELS = 400  # at least, along the longer side
MAPPED_SLICE_PIXELS = 200  # each has to be found in the mesh


class View(NamedTuple):
    move: Callable[[Any], Any]  # from a state to its values at the drawn points
    x: list[np.ndarray]  # of a curve's points, or of the corners of an image's pixels
    spread: Callable[[np.ndarray], np.ndarray] = np.asarray  # from the elements to an image
    labels: tuple[str, ...] = AXES
    caption: str = ""
    window: Window | None = None

    def show(self, ax: Axes, values: np.ndarray, **style: Any) -> Any:
        """Draw an image. Its corners are one row for each axis, or whole grids if it is curved."""
        x, y = self.x
        if self.window is not None:
            ax.set(xlim=self.window[0], ylim=self.window[1])
        if x.ndim == 1:
            extent: Any = x[0], x[-1], y[0], y[-1]
            return ax.imshow(values, **{"origin": "lower", "extent": extent, **style})
        ax.set_aspect(style.pop("aspect", "equal"))
        return ax.pcolormesh(x, y, values, **{"rasterized": True, **style})

    def shade(self, ax: Axes, flags: np.ndarray, colour: Any) -> None:
        tint = np.where(self.spread(flags)[..., None] > 0, colour, 0.0)
        self.show(ax, tint, aspect=ax.get_aspect())

    def contour(self, ax: Axes, values: np.ndarray, **style: Any) -> None:
        ax.clabel(ax.contour(*self.centres(), values, **style), fontsize="x-small")

    def centres(self) -> list[np.ndarray]:
        return [
            (x[1:] + x[:-1]) / 2 if x.ndim == 1 else (x[1:, 1:] + x[:-1, :-1]) / 2 for x in self.x
        ]


def view_of(solution: Record, zoom: Any = None, **plane: Any) -> Any:
    """A `View`, or `Triangles` of a `dg.Mesh`. `plane` chooses a slice in 3D, as `z=0.5` does."""
    mesh = mesh_of(solution)
    if others := plane.keys() - set(AXES):
        raise TypeError(f"Unexpected option {min(others)!r}. In 3D, x, y or z chooses a slice.")
    if len(plane) > (mesh.dimensions == 3):
        raise ValueError(
            f"{' and '.join(plane)} cannot choose a slice of a {mesh.dimensions}D solution. "
            "Give one of x, y and z, and only in 3D."
        )
    if mesh.dimensions == 1 and zoom is not None:
        raise ValueError("zoom is for 2D and 3D. In 1D, call set_xlim on the axes.")
    if mesh.dimensions == 1:  # on to each element's ends
        reference = np.linspace(-1, 1, max(2 * mesh.degree + 1, 1000 // mesh.elements[0]))
        move = functools.partial(mesh.resample, reference=reference)
        return View(move, [np.asarray(mesh.points(reference)[0])])
    window = functools.partial(window_of, zoom, lambda name: surface(solution, name).positions)
    if mesh.dimensions == 3:
        return _slice(mesh, plane, window)
    if mesh.cells is None:
        return _whole(mesh)._replace(window=window([0, 1]))
    return triangles.whole(np.asarray(mesh.positions), window([0, 1]))


def _whole(mesh: Mesh) -> View:
    count = max(mesh.degree + 1, PIXELS // max(mesh.elements))
    edges = np.linspace(-1, 1, count + 1)

    def move(u: Any) -> Any:
        values = mesh.resample(u, (edges[1:] + edges[:-1]) / 2)
        return values.transpose(0, 2, 4, 1, 3).reshape(len(u), mesh.elements[1] * count, -1)

    def spread(values: np.ndarray) -> np.ndarray:
        return values.T.repeat(count, 0).repeat(count, 1)

    places = [np.linspace(0, n, n * count + 1) for n in mesh.elements]
    if mesh.positions is None:
        return View(move, [np.linspace(*mesh.domain[k], len(places[k])) for k in range(2)], spread)
    corners = at_places(mesh, mesh.positions, jnp.stack(jnp.meshgrid(*places)))
    return View(move, list(np.asarray(corners)), spread)


def _slice(mesh: Mesh, plane: dict[str, Any], window: Callable) -> Any:
    spans: Any = mesh.domain
    if mesh.positions is not None:
        spans = [(x.min(), x.max()) for x in np.asarray(mesh.positions)]
    name, level = next(iter(plane.items()), ("z", sum(spans[2]) / 2))
    across, level = AXES.index(name), real(name, level)
    shown = [axis for axis in range(3) if axis != across]
    view: Any
    if mesh.cells is not None:
        view = triangles.sliced(np.asarray(mesh.positions), across, level, window(shown))
    elif (ends := window(shown)) is not None:
        view = _pixels(mesh, across, level, ends)
    else:
        view = _pixels(mesh, across, level, [spans[k] for k in shown])
    if view is None:
        low, high = spans[across]
        raise ValueError(f"The plane {name} = {level:g} misses the mesh, from {low:g} to {high:g}.")
    labels = tuple(AXES[axis] for axis in shown)
    return view._replace(labels=labels, caption=f"{name} = {round(level, 12) + 0:.3g}, ")


def _pixels(mesh: Mesh, across: int, level: float, spans: Any) -> View | None:
    """`None` if the plane misses the mesh."""
    count = PIXELS if mesh.positions is None else MAPPED_SLICE_PIXELS
    view = View(np.asarray, [np.linspace(low, high, count + 1) for low, high in spans])
    points = list(jnp.meshgrid(*view.centres()))
    points.insert(across, jnp.full_like(points[0], level))
    places = locate(mesh, points)
    is_inside = np.isfinite(places).all(0)
    if not is_inside.any():
        return None
    last = np.reshape(mesh.elements, (3, 1, 1)) - 1
    elements = tuple(np.clip(np.nan_to_num(np.asarray(places)), 0, last).astype(int))
    return view._replace(
        move=lambda u: at_places(mesh, u, places),
        spread=lambda values: np.where(is_inside, values[elements], np.nan),
    )
