"""Animations of the saved times."""

import os
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation, writers

from ..._internal.checks import POSITIVE, real
from ..._internal.paths import atomic, writable
from ..fields import Names, is_one
from ..solution import Solution
from .solutions import (
    Panels,
    colours,
    draw_curve,
    draw_image,
    draw_mesh,
    drawable,
    exact_curve,
    new_axes,
    on_mesh_of,
    usual_variables,
    with_gaps,
)
from .views import Line, view_of


class Animation(FuncAnimation):
    """Plays in a notebook without further set-up."""

    def _repr_html_(self) -> str:
        return self.to_jshtml()


def animation_path(path: str | os.PathLike) -> Path:
    target = writable(path, (".gif", ".mp4"))
    if target.suffix.lower() == ".mp4" and not writers.is_available("ffmpeg"):
        raise ValueError(
            f"Cannot write {target}: .mp4 needs ffmpeg, which is not installed. Install it, or "
            "write a .gif."
        )
    return target


def animate(
    solution: Solution,
    path: str | os.PathLike | None = None,
    variable: str | int | None = None,
    fps: int = 12,
    ax: Panels | None = None,
    mesh: bool = False,
    **plane: Any,
) -> Animation:
    target = None if path is None else animation_path(path)
    real("fps", fps, POSITIVE)
    if not is_one(variable):
        raise TypeError(f"An animation shows one variable, not {variable!r}.")
    (name,) = (
        usual_variables(solution)[:1] if variable is None else Names.of(solution).checked(variable)
    )
    good = [k for k, u in enumerate(np.asarray(solution.us)) if np.isfinite(u).all()]
    if len(good) < 2:
        raise ValueError("An animation needs several saved times. Solve with save_at=50, say.")
    adapts, stills = solution._frames is not None, [on_mesh_of(solution, k) for k in good]
    view = view_of(stills[0], **plane)
    views = [view, *(view_of(still, **plane) if adapts else view for still in stills[1:])]
    frames = [drawable(stills[k], views[k], solution.us[i], name) for k, i in enumerate(good)]
    values = np.concatenate(frames, axis=None)
    low, high = np.nanmin(values), np.nanmax(values)
    flat = isinstance(view, Line)
    (panel,) = new_axes(ax, 1, (4.6, 3.4) if flat else (4.0, 3.8))
    if isinstance(view, Line):
        curve = draw_curve(panel, stills[0], view, name, frames[0])
        (exact,) = panel.plot([], [], color="black", linewidth=0.8, zorder=1.5)
        margin = 0.06 * (high - low) or 1.0
        shown = panel.dataLim  # with a bottom
        panel.set_ylim(min(low, shown.ymin) - margin, max(high, shown.ymax) + margin)
    else:
        style = {"vmin": low, "vmax": high} | colours(solution, name, values)
        image = draw_image(panel, stills[0], view, name, frames[0], **style)
    edges = draw_mesh(panel, view) if mesh else None

    def show(k: int) -> list:
        nonlocal image, edges
        t, view = solution._times[good[k]], views[k]
        if isinstance(view, Line):
            curve.set_data(with_gaps(view.x), frames[k])
            exact.set_data(*(exact_curve(stills[k], view, t, name) or ([], [])))
        elif adapts:
            image.remove()
            image = view.show(panel, frames[k], norm=image.norm, cmap=image.cmap)
        else:
            image.set_array(frames[k])
        if adapts and edges is not None:
            edges.remove()
            edges = draw_mesh(panel, view)
        panel.set_title(f"{view.caption}t = {float(t):.3g}")
        return []  # all is drawn anew

    figure: Any = panel.figure
    animation = Animation(figure, show, len(frames), interval=1000 / fps)
    if target is not None:
        with atomic(target) as scratch:
            animation.save(scratch, "pillow" if scratch.suffix == ".gif" else "ffmpeg", fps=fps)
    if ax is None:
        plt.close(figure)  # or a notebook would show a still beside the animation
    return animation
