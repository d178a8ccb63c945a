"""The pictures of a tuning and of a gradient check."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from ..results.plots.solutions import new_axes
from .differences import Slope
from .tuning.objective import Named
from .tuning.search import Evaluation, Judgement

MOST_PATHS = 20


def plot_tuning(
    history: Sequence[Evaluation], judged: Sequence[Judgement], values: Named, ax: Axes | None
) -> Axes | np.ndarray:
    names = [name for name, value in values.items() if np.ndim(value) == 0][:MOST_PATHS]
    first, *rest = new_axes(ax, 2 if names else 1)
    steps, losses = np.arange(len(history)) + (not judged), np.array([e.loss for e in history])
    ok, whole = np.isfinite(losses), np.array([point.loss for point in judged])
    doubtful = ok & ~np.array([entry.reliable for entry in history], bool)

    def mark(panel: Axes, x: np.ndarray, y: np.ndarray, best: tuple[float, float]) -> None:
        if doubtful.any():
            panel.plot(x[doubtful], y[doubtful], "rx", label="unreliable derivative")
        panel.plot(*best, "*", color="gold", mec="black", ms=13, label="best")
        panel.legend(fontsize="small")

    first.plot(steps, losses, ".", color="0.6", label="batch" if judged else "loss")
    if not ok.all():
        foot = first.get_xaxis_transform()
        first.vlines(steps[~ok], 0, 0.04, "0.3", transform=foot, label="a run broke down")
    if judged:  # batches scatter, so their running mean and the judged points show the progress
        if (width := ok.sum() // 10) > 1:
            x, y = (np.convolve(a[ok], np.ones(width) / width, "valid") for a in (steps, losses))
            first.plot(x, y, label="running mean")
        first.plot([point.step for point in judged], whole, "ko", label="all runs")
        step, loss = next((p.step, p.loss) for p in judged if p.values is values)
    else:
        first.plot(steps, np.fmin.accumulate(losses), drawstyle="steps-post", label="best so far")
        step, loss = steps[np.nanargmin(losses)], np.nanmin(losses)
    mark(first, steps, losses, (step, loss))
    scale = "log" if np.fmin.reduce([*losses, *whole]) > 0 else "linear"
    first.set(xlabel="step" if judged else "evaluation", ylabel="loss", yscale=scale)
    if not rest or not names:
        return first

    second, points = rest[0], [e.values for e in history] + [p.values for p in judged[-1:]]
    paths = {name: np.array([point[name] for point in points]) for name in names}
    if judged:
        for k, (name, path) in enumerate(paths.items()):
            second.plot(path, "-" if k < 10 else "--", label=name)
        second.axvline(step, color="gold", zorder=0)
        second.set(xlabel="step", ylabel="value", yscale=_scale(np.array([*paths.values()])))
        second.legend(fontsize="x-small", ncols=1 + len(names) // 7)
    else:
        (x_name, x), (y_name, y) = [*paths.items(), ("loss", losses)][:2]
        second.plot(x, y, ".-", color="0.35", linewidth=0.7, label="path")
        second.plot(x[0], y[0], "o", color="white", mec="black", label="start")
        mark(second, x, y, (x[step - 1], y[step - 1]))
        second.set(xlabel=x_name, ylabel=y_name, xscale=_scale(x))
    return np.array([first, *rest])


def _scale(values: np.ndarray) -> str:
    return "log" if values.min() > 0 and values.max() > 5 * values.min() else "linear"


def plot_slope(slope: Slope, ax: Axes | None) -> Axes | np.ndarray:
    axes, ends = new_axes(ax, 2), slope.steps[0]
    axes[0].plot(slope.steps.ravel(), slope.changes.ravel(), "o", color="0.3", ms=4, label="values")
    axes[0].plot(ends, slope.trend * ends, "--", color="tab:green", label="trend")
    axes[0].set_ylim(axes[0].get_ylim())  # a wild tangent must not flatten the values
    axes[0].plot(ends, slope.derivative * ends, color="tab:red", label="derivative")
    axes[0].set(xlabel=f"step in {slope.name}", ylabel="change of f", title=slope.reason)
    axes[0].locator_params(axis="x", nbins=5)
    axes[0].legend(fontsize="small")
    if len(axes) == 1:
        return axes[0]

    secants = slope.changes / slope.steps
    sizes = np.abs([*secants.ravel(), slope.derivative])
    usual = np.fmax.reduce(np.abs(secants[0]))
    if np.fmax.reduce(sizes) > 30 * usual > 0:
        axes[1].set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(usual)))
        axes[1].locator_params(axis="y", numticks=9)
    for side, style, label in zip(secants.T, ("<-", ">-"), ("left", "right"), strict=True):
        axes[1].plot(slope.steps[:, 1], side, style, linewidth=0.8, label=f"to the {label}")
    axes[1].axhline(slope.trend, linestyle="--", color="tab:green", label="trend")
    if np.isfinite(slope.derivative):
        axes[1].axhline(slope.derivative, color="tab:red", label="derivative")
    axes[1].set_xlim(slope.steps[-1, 1] / 2, 2 * ends[1])
    axes[1].set(xlabel="size of the step", ylabel="difference quotient", xscale="log")
    axes[1].legend(fontsize="small")
    return np.array(axes)
