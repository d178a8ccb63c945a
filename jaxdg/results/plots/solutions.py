"""Pictures of a solution."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D

from ..._internal.checks import as_state
from ..._internal.paths import atomic
from ..._internal.trees import with_attributes
from ...discretization.initial.functions import call_at
from ...equations.shallow_water import ShallowWater
from ...equations.states import AXES, State
from ...meshes.drawing import draw_lines
from ..fields import VORTICITIES, Names, values_of
from ..frames import still
from ..solution import Solution
from .triangles import Triangles
from .views import Line, Pixels, View, view_of

PICTURES = (".png", ".pdf", ".svg", ".jpg")
FLAG_COLOUR, GROUND_COLOUR = "tab:orange", "tan"
IN_A_ROW = 4  # panels, at most
DRY = 1e-3  # of the largest depth; polynomials stray by as much between the nodes of a shore
BLACK, SATURATED = 1.5, 5  # where schlieren's and vorticity's scales end, in root mean squares

Panels = Axes | Sequence[Axes] | np.ndarray


def new_axes(ax: Panels | None, count: int, size: tuple[float, float] = (4.6, 3.4)) -> list[Axes]:
    """The given axes as a list, or `count` new ones in as few rows as fit a page."""
    if ax is not None:
        return list(np.ravel(np.asarray(ax)))
    rows = math.ceil(count / IN_A_ROW)
    columns = math.ceil(count / rows)
    figure = plt.figure(figsize=(size[0] * columns + 0.8, size[1] * rows), layout="compressed")
    places = figure.add_gridspec(rows, columns)
    return [figure.add_subplot(places[k]) for k in range(count)]


def write_figure(axes: Panels | Figure, path: Path) -> None:
    figure = axes if isinstance(axes, Figure) else np.ravel(np.asarray(axes))[0].figure
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=130)
    plt.close(figure)


def _has_bottom(solution: Solution) -> bool:
    return isinstance(solution.problem.equation, ShallowWater) and "bottom" in solution.fields


def usual_variables(solution: Solution) -> list[str]:
    first, *others = solution.names
    return ["surface" if _has_bottom(solution) else first, *others]


def drawable(solution: Solution, view: View, u: State, name: str) -> np.ndarray:
    """A field of the state `u`: a curve with gaps between the elements, or an image."""
    solution = with_attributes(solution, u=u)
    first, values = values_of(
        solution, [solution.names[0], name], lambda nodal: view.move(np.asarray(nodal))
    )
    shown = _where_wet(solution, name, first, values)
    return with_gaps(shown) if isinstance(view, Line) else shown


def _where_wet(solution: Solution, name: str, depth: Any, values: Any) -> np.ndarray:
    """Dry ground has neither surface nor velocity."""
    if not _has_bottom(solution) or name in (*solution.names, *solution.fields):
        return np.asarray(values)
    return np.where(depth > DRY * np.nanmax(depth), values, np.nan)


def with_gaps(values: np.ndarray) -> np.ndarray:
    return np.pad(values, ((0, 0), (0, 1)), constant_values=np.nan).ravel()


def exact_curve(
    solution: Solution, view: Line, t: Array, name: str
) -> tuple[np.ndarray, np.ndarray] | None:
    exact = solution.problem.exact
    if exact is None or not np.isclose(getattr(exact, "only_at", t), t):
        return None
    given = call_at("exact", exact, [jnp.asarray(view.x)], t)
    u = as_state("exact", given, view.x.shape, len(solution.u))
    fields = {key: view.move(np.asarray(f)[None])[0] for key, f in solution.fields.items()}
    if name not in solution.names and name in Names.of(solution).slopes:
        return None
    (values,) = values_of(with_attributes(solution, u=u, fields=fields), [name])
    return view.x.ravel(), _where_wet(solution, name, np.asarray(u)[0], values).ravel()


def _frame(solution: Solution, index: int | None) -> tuple[State, Array, np.ndarray | None]:
    """The state, the time and the strength to draw."""
    times = solution._times
    if index is not None:
        if not -len(times) <= index < len(times):
            raise ValueError(f"index is {index}, but {len(times)} times were saved.")
        return solution.us[index], times[index], np.asarray(solution.strength[index])
    if not solution.ok:
        return solution._failure.u, solution.t, None
    saved_end = len(times) and times[-1] == solution.t
    return solution.u, solution.t, np.asarray(solution.strength[-1]) if saved_end else None


def on_mesh_of(solution: Solution, index: int | None) -> Solution:
    """With the mesh and the fields that `us[index]` lies on."""
    if index is None or solution._frames is None:
        return solution
    if not np.isfinite(solution.us[index]).all():  # a failed run made no mesh for that time
        return solution
    return still(solution, index)


def plot_solution(
    solution: Solution,
    ax: Panels | None = None,
    variable: str | int | Sequence[str | int] | None = None,
    index: int | None = None,
    exact: bool = True,
    flagged: bool | None = None,
    mesh: bool = False,
    **style: Any,
) -> Axes | np.ndarray:
    flat = solution.problem.dimensions == 1
    if variable is None:
        count = np.size(np.asarray(ax)) if ax is not None else len(solution.names) if flat else 1
        variable = usual_variables(solution)[:count]
    if not (names := Names.of(solution).checked(variable)):
        raise ValueError("variable names nothing to draw. Leave it out, or name a field.")
    u, t, strength = _frame(solution, index)
    failed, solution = index is None and not solution.ok, on_mesh_of(solution, index)
    view = view_of(solution, **{k: style.pop(k) for k in (*AXES, "zoom") if k in style})
    drawn = [(name, drawable(solution, view, u, name)) for name in names]
    axes = new_axes(ax, len(drawn), (4.6, 3.4) if flat else (4.8, 4.4))
    if len(axes) < len(drawn):
        raise ValueError(f"{len(drawn)} variables need as many axes, but ax holds {len(axes)}.")
    flags = (
        strength > 0 if strength is not None and (flagged or (flat and flagged is None)) else None
    )
    for panel, (name, values) in zip(axes, drawn, strict=False):
        if isinstance(view, Line):
            draw_curve(panel, solution, view, name, values, **style)
            _annotate(panel, view, exact_curve(solution, view, t, name) if exact else None, flags)
        else:
            own = {} if "norm" in style else colours(solution, name, values)
            draw_image(panel, solution, view, name, values, **own | style)
            if flags is not None:
                view.shade(panel, flags, (1.0, 0.5, 0.05, 0.5))
        if mesh:
            draw_mesh(panel, view)
        when = f"t = {float(t):.4g}" if solution.residuals is None or failed else "steady"
        panel.set_title(f"{'last good state, ' * failed}{view.caption}{when}")
    if flat:
        axes[0].legend(fontsize="small")
    return axes[0] if len(axes) == 1 else np.array(axes)


def draw_curve(
    ax: Axes, solution: Solution, view: Line, name: str, values: np.ndarray, **style: Any
) -> Line2D:
    capturing = solution.scheme.capturing
    label = "plain DG" if capturing is None else type(capturing).__name__
    x = with_gaps(view.x)
    ax.set(xlabel=view.labels[0], ylabel=name)
    curve = ax.plot(x, values, **{"label": label, **style})[0]
    bottom = _bottom_under(solution, view, name)
    if bottom is not None and "bottom" not in ax.get_legend_handles_labels()[1]:
        x, bottom = x[~np.isnan(x)], bottom[~np.isnan(x)]
        ax.plot(x, bottom, color=GROUND_COLOUR, label="bottom")
        ax.fill_between(x, bottom, bottom.min(), color=GROUND_COLOUR, alpha=0.5, linewidth=0)
    return curve


def _bottom_under(solution: Solution, view: View, name: str) -> np.ndarray | None:
    if name != "surface" or not _has_bottom(solution):
        return None
    return drawable(solution, view, solution.u, "bottom")


def colours(solution: Solution, name: str, values: np.ndarray) -> dict[str, Any]:
    """Slopes are so large at shocks and walls that a scale up to those would hide all else."""
    if name not in ("schlieren", "vorticity", *VORTICITIES) or name in solution.names:
        return {}
    sizes = np.abs(values[np.isfinite(values)], dtype=float)
    if not sizes.size:
        return {}
    top = min(
        sizes.max(), (BLACK if name == "schlieren" else SATURATED) * np.sqrt(np.mean(sizes**2))
    )
    if name == "schlieren":  # of a uniform state it is round-off, which must stay white
        slope = np.nanmax(np.abs(solution.u[0])) / np.ptp(np.asarray(solution.x))
        top = max(top, np.finfo(values.dtype).eps ** 0.5 * float(slope))
        return {"cmap": "gray_r", "vmin": 0, "vmax": top}
    if name == "vorticity" and solution.problem.dimensions == 3:
        return {"vmin": 0, "vmax": top}
    return {"cmap": "RdBu_r", "vmin": -top, "vmax": top}


def draw_image(
    ax: Axes,
    solution: Solution,
    view: Pixels | Triangles,
    name: str,
    values: np.ndarray,
    **style: Any,
) -> AxesImage | Collection:
    image = view.show(ax, values, **style)
    if (bottom := _bottom_under(solution, view, name)) is not None and np.ptp(bottom) > 0:
        ax.set_facecolor(GROUND_COLOUR)
        view.contour(ax, bottom, levels=6, colors="black", linewidths=0.5)
    ax.set(xlabel=view.labels[0], ylabel=view.labels[1])
    beyond = (values < image.norm.vmin).any() + 2 * (values > image.norm.vmax).any()
    extend = ("neither", "min", "max", "both")[beyond]
    ax.figure.colorbar(image, ax=ax, label=name, shrink=0.85, extend=extend)
    return image


def draw_mesh(ax: Axes, view: View) -> Artist:
    """The elements' edges; in 1D, a mark at the foot of the axes for each face."""
    style: dict[str, Any] = {"color": "black", "linewidth": 0.3, "alpha": 0.6}
    if isinstance(view, Line):
        faces = np.append(view.x[:, 0], view.x[-1, -1])
        lines = np.stack(np.broadcast_arrays(faces[:, None], [0, 0.04]), -1)
        style |= {"linewidth": 0.5, "transform": ax.get_xaxis_transform()}
    else:
        lines = view.edges()
    return draw_lines(ax, lines, **style)


def _annotate(ax: Axes, view: Line, exact: tuple | None, flags: np.ndarray | None) -> None:
    labels = ax.get_legend_handles_labels()[1]
    if exact is not None and "exact" not in labels:
        ax.plot(*exact, color="black", linewidth=0.8, label="exact", zorder=1.5)
    if flags is not None and flags.any():
        ax.broken_barh(
            [(x[0], x[-1] - x[0]) for x in view.x[flags[: len(view.x)]]],
            (0, 1),
            transform=ax.get_xaxis_transform(),
            facecolor=FLAG_COLOUR,
            alpha=0.2,
            label=None if "flagged" in labels else "flagged",
        )


def _on_one_mesh(solution: Solution) -> Solution:
    """With the strengths of all times on the mesh that is everywhere as fine as any of theirs."""
    if solution._frames is None:
        return solution
    reached = np.isfinite(np.asarray(solution.us)).reshape(len(solution.us), -1).all(1)
    frames = np.where(reached[:, None], solution._frames.levels, solution._levels)  # type: ignore[arg-type]
    d, top = solution.problem.dimensions, int(frames.max())
    # Leaves follow one curve, along which each takes up as much as it has of the finest elements.
    ends = [np.cumsum(1 << d * (top - row[row >= 0].astype(np.int64))) for row in frames]
    joint = np.unique(np.concatenate(ends))
    levels = top - np.log2(np.diff(joint, prepend=0)).round().astype(np.int32) // d
    rows = zip(np.asarray(solution.strength), ends, strict=True)
    strength = np.stack([row[own.searchsorted(joint)] for row, own in rows])
    return with_attributes(solution, _levels=levels, strength=strength)


def plot_strength(solution: Solution, ax: Panels | None = None, **plane: Any) -> Axes:
    if len(solution._times) < 2:
        raise ValueError("plot_strength needs several times. Solve with save_at=100, say.")
    if solution._frames is not None and "zoom" in plane:  # a boundary is found on the run's mesh
        plane["zoom"] = getattr(view_of(solution, **plane), "window", None)
    solution = _on_one_mesh(solution)
    view = view_of(solution, **plane)
    (panel,) = new_axes(ax, 1)
    strength = np.asarray(solution.strength)
    if not isinstance(view, Line):
        share = view.spread((strength > 0).mean(0))
        draw_image(panel, solution, view, "share of saved times flagged", share)
        panel.set_title(view.caption.rstrip(", "))
        return panel
    top = float(np.nanmax(strength)) or 1.0
    times = np.pad(np.asarray(solution._times), 1, "reflect", reflect_type="odd")
    mesh = panel.pcolormesh(
        np.append(view.x[:, 0], view.x[-1, -1]),
        (times[:-1] + times[1:]) / 2,
        np.ma.masked_less_equal(strength, 0),
        norm=LogNorm(1e-4 * top, top),
        cmap="inferno_r",
    )
    panel.set(xlabel=view.labels[0], ylabel="t")
    panel.figure.colorbar(mesh, ax=panel, label="regularization strength")
    return panel
