"""Animations of the saved times."""

import os
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation, writers

from ..._internal.checks import POSITIVE, real
from ..._internal.paths import atomic, writable
from ..solution import Solution
from .solutions import (
    Panels,
    draw_curve,
    draw_image,
    drawable,
    exact_curve,
    new_axes,
    usual_variables,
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
    **plane: Any,
) -> Animation:
    target = None if path is None else animation_path(path)
    real("fps", fps, POSITIVE)
    variable = usual_variables(solution)[0] if variable is None else variable
    good = [k for k, u in enumerate(np.asarray(solution.us)) if np.isfinite(u).all()]
    if len(good) < 2:
        raise ValueError("An animation needs several saved times. Solve with save_at=50, say.")
    view = view_of(solution, **plane)
    drawn = (drawable(solution, view, solution.us[k], variable) for k in good)
    names, frames = zip(*drawn, strict=True)
    low, high = np.nanmin(frames), np.nanmax(frames)
    flat = isinstance(view, Line)
    (panel,) = new_axes(ax, 1, (4.6, 3.4) if flat else (4.0, 3.8))
    if isinstance(view, Line):
        curve = draw_curve(panel, solution, view, names[0], frames[0])
        (exact,) = panel.plot([], [], color="black", linewidth=0.8, zorder=1.5)
        margin = 0.06 * (high - low) or 1.0
        shown = panel.dataLim  # with a bottom
        panel.set_ylim(min(low, shown.ymin) - margin, max(high, shown.ymax) + margin)
    else:
        image = draw_image(panel, solution, view, names[0], frames[0], vmin=low, vmax=high)

    def show(k: int) -> list:
        t = solution._times[good[k]]
        if isinstance(view, Line):
            curve.set_ydata(frames[k])
            exact.set_data(*(exact_curve(solution, view, t, variable) or ([], [])))
        else:
            image.set_array(frames[k])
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
