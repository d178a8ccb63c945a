"""The picture of a tuning run."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...results.plots.solutions import new_axes
from .descent import Judgement
from .search import Evaluation

MOST_PATHS = 20


def plot_search(history: Sequence[Evaluation], values: dict[str, Any], ax: Any) -> Any:
    losses = np.array([entry.loss for entry in history])
    ok, count = np.isfinite(losses), np.arange(1, len(history) + 1)
    doubtful = ok & ~np.array([entry.reliable for entry in history])
    names = [name for name, value in values.items() if np.ndim(value) == 0][:2]
    axes = new_axes(ax, 2 if names else 1)

    def mark(panel: Any, x: np.ndarray, y: np.ndarray) -> None:
        if doubtful.any():
            panel.plot(
                x[doubtful], y[doubtful], "x", color="tab:red", label="unreliable derivative"
            )
        best = np.nanargmin(losses)
        _star(panel, x[best], y[best])

    axes[0].plot(count, losses, ".", label="loss")
    axes[0].plot(count, np.fmin.accumulate(losses), drawstyle="steps-post", label="best so far")
    mark(axes[0], count, losses)
    for k, failed in enumerate(count[~ok]):
        axes[0].axvline(failed, color="0.8", zorder=0, label=None if k else "broke down")
    scale = "log" if np.nanmin(losses) > 0 else "linear"
    axes[0].set(xlabel="evaluation", ylabel="loss", yscale=scale)
    axes[0].legend(fontsize="small")
    if len(axes) == 1 or not names:
        return axes[0]

    path = {name: np.array([entry.values[name] for entry in history]) for name in names}
    (x_name, x), (y_name, y) = [*path.items(), ("loss", losses)][:2]
    axes[1].plot(x, y, ".-", color="0.35", linewidth=0.7, label="path")
    axes[1].plot(x[0], y[0], "o", color="white", mec="black", label="start")
    mark(axes[1], x, y)
    axes[1].set(xlabel=x_name, ylabel=y_name)
    if x.min() > 0 and x.max() > 5 * x.min():
        axes[1].set_xscale("log")
    axes[1].legend(fontsize="small")
    return np.array(axes)


def _star(panel: Any, x: Any, y: Any) -> None:
    panel.plot(x, y, "*", color="gold", mec="black", ms=13, label="best")


def plot_descent(
    history: Sequence[Evaluation], judged: Sequence[Judgement], values: dict[str, Any], ax: Any
) -> Any:
    """Batches scatter, so their running mean and the judged points show the progress."""
    names = [name for name, value in values.items() if np.ndim(value) == 0][:MOST_PATHS]
    axes = new_axes(ax, 2 if names else 1)
    steps, losses = np.arange(len(history)), np.array([entry.loss for entry in history])
    ok, whole = np.isfinite(losses), np.array([point.loss for point in judged])
    doubtful = ok & ~np.array([entry.reliable for entry in history], bool)
    shown = np.concatenate([losses[ok], whole[np.isfinite(whole)]])
    is_log = len(shown) > 0 and shown.min() > 0
    axes[0].plot(steps, losses, ".", color="0.7", ms=3, label="batch")
    if doubtful.any():
        label = "unreliable derivative"
        axes[0].plot(steps[doubtful], losses[doubtful], "x", color="tab:red", ms=4, label=label)
    if (width := ok.sum() // 10) > 1:
        x, y = (np.convolve(a[ok], np.ones(width) / width, "valid") for a in (steps, losses))
        axes[0].plot(x, y, label="running mean")
    if not ok.all():
        foot: Any = {"transform": axes[0].get_xaxis_transform(), "label": "a run broke down"}
        axes[0].plot(steps[~ok], np.full((~ok).sum(), 0.02), "|", color="0.3", **foot)
    axes[0].plot([point.step for point in judged], whole, "o", color="black", label="all runs")
    best = next(point for point in judged if point.values is values)
    _star(axes[0], best.step, best.loss)
    axes[0].set(xlabel="step", ylabel="loss", yscale="log" if is_log else "linear")
    axes[0].legend(fontsize="small")
    if len(axes) == 1 or not names:
        return axes[0]

    points = [entry.values for entry in history] + [judged[-1].values]
    paths = np.array([[point[name] for point in points] for name in names])
    for k, (name, path) in enumerate(zip(names, paths, strict=True)):
        axes[1].plot(path, "-" if k < 10 else "--", label=name)
    axes[1].axvline(best.step, color="gold", zorder=0)
    is_wide = paths.min() > 0 and paths.max() > 5 * paths.min()
    axes[1].set(xlabel="step", ylabel="value", yscale="log" if is_wide else "linear")
    axes[1].legend(fontsize="x-small", ncols=1 + len(names) // 7)
    return np.array(axes)
