"""Whether a derivative can be trusted, and if not, why."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._internal.checks import Range, one_of, real
from .._internal.progress import progress_bar
from .differences import Differences, Slope, ladder
from .trial import Direction, Trial, directions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_SHOWN = 12
# The gravest first.
_ADVICE = {
    "nan": "The derivative in {} is not finite. Look for a root, a logarithm, a power or a "
    "quotient at 0, also in the branch of a jnp.where that is not taken: give it a safe argument "
    "there. jax_debug_nans finds the line.",
    "growth": "The derivative in {} is far steeper than the trend, here or close by: small "
    "changes grow, as in a chaotic run. Shorten the run, damp it more, or go by values, as "
    "dg.sweep does.",
    "mismatch": "Even the narrowest differences contradict the derivative in {}. Look for a "
    "stop_gradient, a wrong custom rule, or a jump that this moves, such as a switch in time: "
    "make it a smooth ramp.",
    "ripples": "The derivative in {} follows fine ripples or steps, and not the trend. Use a "
    "smoother loss, such as integrals over wide windows, average over several problems, or follow "
    "the trend. If so fine a scale is meant, give a smaller width.",
}
_NO_VALUE = "f is not finite at x. A run that fails gives NaN here: solve it alone to see why."
_NO_NEIGHBOURS = "f fails on both sides of {}, however near. Check at a point inside its domain."


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class GradientCheck:
    """What `check_gradient` returns. It is true if the gradient can be trusted.

    Attributes:
        value: `f(x)`.
        gradient: Shaped like `x`, with None for the leaves that are not real numbers.
        trusted: Whether no direction has a fault.
        reason: `"ok"`, or the gravest fault: `"nan"`, `"growth"`, `"mismatch"` or `"ripples"`.
        slopes: The figures for each direction, the gravest fault first.
    """

    value: float
    gradient: PyTree
    trusted: bool
    reason: str
    slopes: tuple[Slope, ...]

    def __bool__(self) -> bool:
        return self.trusted

    def plot(self, ax: "Axes | None" = None, name: str | None = None) -> "Axes | np.ndarray":
        """Draw the values with the tangent, and on a second axes the differences by their step.

        It shows the first of `slopes`, or the one with this `name`.
        """
        from .plots import plot_slope

        if not self.slopes:
            raise ValueError("f is not finite at x, so there is nothing to draw.")
        slopes = {slope.name: slope for slope in self.slopes}
        slope = self.slopes[0] if name is None else slopes[one_of("direction", name, slopes)]
        return plot_slope(slope, ax)

    def __repr__(self) -> str:
        verdict = "trusted" if self else f"not trusted ({self.reason})"
        lines = [f"GradientCheck: {verdict}, f = {self.value:.6g}"]
        if not self.slopes:
            return "\n  ".join([*lines, _NO_VALUE])
        shown = self.slopes[:MOST_SHOWN]
        room = max(len(slope.name) for slope in shown)
        lines.append(f"{'':{room}} {'derivative':>11} {'narrow':>11} {'trend':>11}")
        for s in shown:
            figures = f"{s.derivative:11.4g} {s.narrow:11.4g} {s.trend:11.4g}"
            lines.append(f"{s.name:{room}} {figures}  {s.reason}")
        if hidden := len(self.slopes) - len(shown):
            lines.append(f"and {hidden} more in .slopes")
        for reason, advice in _ADVICE.items():
            if faulty := [slope for slope in self.slopes if slope.reason == reason]:
                is_alone = reason == "nan" and np.isfinite(faulty[0].derivative)
                names = ", ".join(slope.name for slope in faulty[:3]) + ", ..." * (len(faulty) > 3)
                lines.append((_NO_NEIGHBOURS if is_alone else advice).format(names))
        return "\n  ".join(lines)


def check_gradient(
    f: Callable[[PyTree], ArrayLike], x: PyTree, *, width: float = 0.1, progress: bool = True
) -> GradientCheck:
    """Set the gradient of `f` at `x` beside narrow differences and beside the wide trend.

    Up to 16 numbers are moved one at a time, and the rest in at most 16 directions. Each takes
    about 25 values of `f`, and 6 gradients if there is doubt. Both are compiled once.

    Args:
        f: A function of `x` that returns one real number. It may fail on one side of `x`.
        x: Any pytree, such as a number, an array, a dict or a `Scheme`. Leaves that are not real
            numbers stay fixed.
        width: How far the trend reaches, as a share of each number's size, or of 1 if it is 0.
            What is finer than a tenth of this counts as a ripple.
        progress: Show a progress bar.
    """
    width = float(real("width", width, Range(0, open_low=True)))
    trial = Trial(f, x)
    gradient = trial.tree([slope if slope.ndim else slope[()] for slope in trial.slopes])
    if not np.isfinite(trial.value):
        return GradientCheck(trial.value, gradient, False, "nan", ())
    ways, slopes = list(directions(trial.leaves, trial.slopes)), []
    with progress_bar("check_gradient", len(ways), progress) as bar:
        for direction in ways:
            slopes.append(_along(trial, direction, width))
            bar.update()
    slopes.sort(key=lambda slope: [*_ADVICE, "ok"].index(slope.reason))
    reason = slopes[0].reason
    return GradientCheck(trial.value, gradient, reason == "ok", reason, tuple(slopes))


def _along(trial: Trial, direction: Direction, width: float) -> Slope:
    eps, unit = trial.eps(direction), direction.unit
    if width < 100 * eps:
        raise ValueError(
            f"width = {width:g} is lost in rounding. Give a larger one, or use float64."
        )
    steps = ladder(width, eps)
    changes = np.array([[trial.change(direction, step) for step in pair] for pair in steps])
    with np.errstate(over="ignore", invalid="ignore"):
        slope = trial.slope(direction)
        found = Differences(steps, changes, slope, trial.value, eps)
        reason = found.fault(functools.partial(trial.slope, direction)) or "ok"
        narrow, trend = found.narrow() / unit, found.trend() / unit
    return Slope(direction.name, slope / unit, narrow, trend, reason, steps * unit, changes)
