"""The picture of a gradient check."""

from typing import Any

import numpy as np

from ..results.plots.solutions import new_axes
from .differences import Slope


def plot_slope(slope: Slope, ax: Any) -> Any:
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
