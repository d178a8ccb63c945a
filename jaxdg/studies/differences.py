"""Differences of a function along a line, from wide to narrow, and what they say of a derivative.

A derivative is of use if it lies among the wide differences. Curvature and kinks part those on the
left from those on the right, and so leave room for it; ripples and chaos do not.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# Shares of the width. They are uneven, so that no period of a ripple divides them all.
WIDE = np.array([1.0, 0.5903417, 0.3119573, 0.1031729])
NARROWER = 0.0973
NARROWEST = 1e-11  # or a few times the precision
SLACK = 0.5  # how far a derivative may lie outside the wide differences, over their size
MISMATCH = 0.05  # and outside narrow ones that agree with each other
# Derivatives this many times the wide differences are no ripples: if uneven, and in any case.
GROWTH, SURE_GROWTH = 1e2, 1e6

Table = Float[np.ndarray, "steps 2"]  # to the left and to the right; NaN where there is no value


class Slope(NamedTuple):
    """One direction that `check_gradient` tried.

    Attributes:
        name: The number that moved; or the arrays, whose entries each moved by their own size.
        derivative: From the gradient.
        narrow: The narrow difference that is best settled.
        trend: The slope of a line through the widest values.
        reason: `"ok"`, or the fault.
        steps: The moves, to either side.
        changes: The change of `f` for each; NaN where it failed.
    """

    name: str
    derivative: float
    narrow: float
    trend: float
    reason: str
    steps: Float[np.ndarray, "steps 2"]
    changes: Float[np.ndarray, "steps 2"]


def ladder(width: float, eps: float) -> Table:
    steps = list(width * WIDE)
    while steps[-1] * NARROWER > max(NARROWEST, 4 * eps) or len(steps) < len(WIDE) + 2:
        steps.append(steps[-1] * NARROWER)
    return np.outer(steps, [-1, 1])


class Differences:
    """The `changes` of a function over `steps`, beside its derivative `slope`."""

    def __init__(
        self, steps: Table, changes: Table, slope: float, value: float, eps: float
    ) -> None:
        known = np.isfinite(changes).any(1)
        self.steps, self.changes, self.slope = steps[known], changes[known], slope
        self.secants, self.reach = self.changes / self.steps, np.abs(self.steps[:, 1])
        self.eps = eps
        self.is_empty = len(self.steps) < 2
        if self.is_empty:
            return
        # The argument is rounded too, and passes that on by the function's slope.
        self.rounding = 2 * eps * (abs(value) + np.nanmax(np.abs(self.secants[0])))
        # A long computation rounds by far more than its result's last digit.
        bend = np.abs(self.secants[-1] - self.secants[-2]) * self.reach[-1]
        self.noise = float(np.fmax.reduce([self.rounding, *bend]))
        self.central = np.nanmean(self.secants, 1)
        self.wide = _finite(self.secants[: len(WIDE)])
        self.size = float(np.median(np.abs(self.wide)))

    def trend(self) -> float:
        """The slope of the line through the wide values; on both sides, where there are such."""
        if self.is_empty:
            return np.nan
        wide = slice(len(WIDE))
        paired = np.isfinite(self.secants[wide]).all(1)
        weights = self.reach[wide] ** 2 * (paired if paired.any() else 1)
        return float(np.average(self.central[wide], weights=weights))

    def narrow(self) -> float:
        """The narrow difference that is best settled, as seen without the derivative."""
        if self.is_empty:
            return np.nan
        doubt = np.abs(np.diff(self.central)) + self.rounding / self.reach[1:]
        sizes = np.abs(self.central[1:])
        # Wide differences settle too, on the trend.
        narrow = np.arange(len(doubt))[min(len(WIDE), len(doubt)) - 1 :]
        settled = narrow[doubt[narrow] < 0.2 * sizes[narrow]]
        if len(settled):
            last = settled[-1]
            narrow = narrow[
                np.abs(self.central[1 + narrow] - self.central[1 + last]) <= doubt[last]
            ]
        best = narrow[np.argmin(doubt[narrow])]
        return float(self.central[1 + best])

    def fault(self, slope_at: Callable[[float], float]) -> str | None:
        """Why the derivative is of no use, or None. `slope_at` gives it a step away."""
        if self.is_empty:
            return "nan"
        if not np.isfinite(self.slope):
            return "growth" if self._scatters() else "nan"  # chaos overflows in the end
        if self._is_rounding():
            return None
        if self._is_contradicted():
            return "mismatch"
        is_off = self._outside(self.slope, SLACK)
        resolved = np.abs(self.changes) > 10 * self.noise
        if not (is_off or self._outside(self.secants[resolved], 2 * SLACK).any()):
            return None
        # A derivative may hit the trend by luck, or miss it at one sharp bend. Others nearby tell.
        steps = self.steps[1 : len(WIDE)][np.isfinite(self.changes[1 : len(WIDE)])]
        nearby = np.array([slope_at(step) for step in steps])
        is_rough = self._outside(nearby, 2 * SLACK).mean() > 0.6
        is_rough |= np.sum(np.abs(nearby) > GROWTH * np.abs(self.wide).max() + self.noise) > 1
        if not is_rough and (not is_off or self._is_one_bend()):
            return None
        # Ripples have slopes of one size. Those of chaos differ by orders of magnitude.
        sizes = np.abs(np.nan_to_num([self.slope, *nearby]))
        bound = GROWTH if sizes.max() / 4 > np.median(sizes) else SURE_GROWTH
        if sizes.max() > bound * self.size > 0:
            return "growth"
        if np.ptp([self.slope, *nearby]) < SLACK * self.size and self._keeps_its_trend():
            return "mismatch"  # a jump whose time is found by search moves in very fine steps
        return "ripples" if is_rough or self._is_approached() else "mismatch"

    def _outside(self, slopes: np.ndarray | float, slack: float) -> np.ndarray:
        room = slack * self.size + self.noise / self.reach[: len(WIDE)][-1]
        return (slopes < self.wide.min() - room) | (slopes > self.wide.max() + room)

    def _is_rounding(self) -> bool:
        """Whether all is a last digit or two, as when terms cancel that are far larger than f."""
        sizes = _finite(np.abs(self.changes))
        digit = sizes[sizes > 0].min() if sizes.any() else self.eps
        largest = max(sizes.max(), abs(self.slope) * self.reach[0])
        return bool(largest <= 10 * min(digit, 100 * self.eps))

    def _scatters(self) -> bool:
        """Whether the narrowest steps change the value as much as far wider ones, and at random."""
        last, before = (np.nanmax(np.abs(part)) for part in (self.changes[-1], self.changes[-3:]))
        return bool(self.noise > 100 * self.rounding and last > 0.05 * before and self._turns() > 2)

    def _turns(self) -> int:
        """How often the values change between rising and falling."""
        values = _finite(np.concatenate([self.changes[:, 0], [0], self.changes[::-1, 1]]))
        rises = np.diff(values)
        signs = np.sign(rises[np.abs(rises) > 10 * self.rounding])
        return int(np.count_nonzero(np.diff(signs)))

    def _is_approached(self) -> bool:
        """Whether the differences come much nearer to the derivative as they narrow."""
        misses = np.nanmin(np.abs(self.secants - self.slope), 1)
        return bool(misses.min() <= 0.3 * misses[0])

    def _keeps_its_trend(self) -> bool:
        """Whether the differences stay at the trend for two decades below the wide ones."""
        trend = self.trend()
        return bool((np.abs(self.central[: len(WIDE) + 2] - trend) < 0.2 * abs(trend)).all())

    def _is_one_bend(self) -> bool:
        """Whether a steep front or a peak lies here, and not a wrinkle on a steady trend."""
        central = self.central[: len(WIDE)]
        is_steady = np.ptp(central) < 0.3 * np.abs(central).max()
        return not is_steady and self._turns() <= 2 and self._is_approached()

    def _is_contradicted(self) -> bool:
        """Whether the differences settle on another slope, and keep it down to the rounding."""
        for k in reversed(range(1, len(self.steps))):
            pair = self.secants[k - 1 : k + 1]
            drifts = _finite(np.abs(pair[0] - pair[1]))
            size = max(np.nanmax(np.abs(pair)), abs(self.slope))
            blur = self.noise / self.reach[k]
            if len(drifts) and max(drifts.max(), blur) < 0.02 * size:
                break
        else:
            return False
        own = np.nanmax(np.abs(pair))
        # Where noise hides all narrow steps, ripples may hide there too.
        is_sharp = self.reach[k] < 1e-6
        if abs(self.slope) > 10 * own > 0 and not (is_sharp and self.noise < 30 * self.rounding):
            return False
        if own == 0 and self.size > 0 and not self._outside(self.slope, MISMATCH):
            return False  # a part of the function is computed with fewer digits
        strays = np.abs(self.secants[k:] - pair[1]) - 3 * self.noise / self.reach[k:, None]
        if (strays > MISMATCH * size).any():
            return False
        room = size * (MISMATCH if is_sharp else 0.3) + 3 * drifts.max()
        return not np.nanmin(pair) - room <= self.slope <= np.nanmax(pair) + room


def _finite(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]
