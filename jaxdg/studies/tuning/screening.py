"""One gradient to follow from those of several runs, of which some may have exploded.

With all runs at hand, a trial step tells a wild gradient from one that is steep with good reason.
A minibatch is too small and too cheap for that, so its gradients are clipped.
"""

from collections import deque
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .objective import Objective, PerRun, Slopes, Vector

QUANTILE = 0.4  # a little below the median, so that one wild run of two cannot set the usual length
# Over one stride, a believable slope changes the loss by no more than this many times its size.
STEEPEST = 10.0
# Nor is it this many times both the other runs' slopes and the change of its own run's loss.
OUTLYING = 1e3
TRIAL = 0.05  # the step, in strides, over which that change is measured
# In usual lengths, a gradient in a minibatch is cut to the first, is called unreliable beyond the
# second, and is left out beyond the third.
LONGEST, DOUBTFUL, ABSURD = 4.0, 1e2, 1e4
REMEMBERED = 48  # gradients, since one minibatch may be too small to tell the usual length


class Iterate(NamedTuple):
    vector: Vector
    loss: float  # the one whose slope this is; infinite if there is none
    slope: Vector
    unit: float  # of the slope's length, so that no steep spell silences Adam for long
    can_steer: bool
    reliable: Bool[np.ndarray, " runs"]


class Trials:
    def __init__(self, objective: Objective) -> None:
        self.objective, self.strides = objective, objective.strides
        self.size = 0.0  # of the first finite loss
        self.trends = np.zeros(objective.count)  # the slopes that runs' losses have borne out
        self.refuted = np.zeros(objective.count, bool)

    def __call__(self, vector: Vector, losses: PerRun, slopes: Slopes) -> Iterate:
        mean, shares = self.objective.mean(losses)
        if not np.isfinite(loss := float(mean)):
            return Iterate(vector, np.inf, 0 * vector, 1.0, False, np.isfinite(losses))
        # Losses of either sign may cancel in their mean.
        self.size = self.size or (
            loss if self.objective.is_geometric else float(abs(losses).mean())
        )
        slopes = slopes * shares[:, None]
        steepness = np.abs(slopes * self.strides).max(1) * len(slopes)
        reliable = steepness <= STEEPEST * (max(abs(loss), self.size) or np.inf)
        reliable &= np.isfinite(steepness)
        if reliable.sum() > 1:
            sound = np.where(reliable[:, None], slopes * self.strides, 0.0)
            reliable &= ~self._outlying(vector, losses, shares, sound)
        slope = slopes[reliable].sum(0)  # one chaotic run must not drown the trend of the others
        unit = float(np.linalg.norm(slope * self.strides)) or 1.0
        return Iterate(vector, loss, slope, unit, bool(reliable.mean() > 0.5), reliable)

    def _outlying(self, vector: Vector, losses: PerRun, shares: PerRun, slopes: Slopes) -> PerRun:
        """Which runs have a wild slope, in strides, that a large loss would hide."""
        lengths = _lengths(slopes)
        others = _usual(_telling(lengths, shares * losses))

        def stands_out() -> np.ndarray:
            return lengths > OUTLYING * np.maximum(others, self.trends)

        if (untried := stands_out() & ~self.refuted).any():
            way = (slopes[untried] / lengths[untried, None]).sum(0)
            way = way if _lengths(way) > 0.5 else slopes[untried][0]
            values = self.objective.chart(vector + TRIAL * self.strides * way / _lengths(way))[0]
            changes = self.objective(values, np.arange(len(losses)))[0] - losses
            self.trends = np.fmax(self.trends, np.abs(shares * changes) / TRIAL)
            self.refuted |= stands_out() & np.isfinite(changes)
        return stands_out()


class Clipping:
    def __init__(self, objective: Objective, batch: int) -> None:
        self.objective = objective
        self.recent: deque[float] = deque(maxlen=max(REMEMBERED, batch))

    def __call__(self, vector: Vector, losses: PerRun, slopes: Slopes) -> Iterate:
        if self.objective.is_geometric:  # such a mean would weigh a batch by the units of its runs
            losses = losses + np.finfo(float).tiny
            losses, slopes = np.log(losses), slopes / losses[:, None]
        lengths = np.where(np.isfinite(losses), _lengths(slopes * self.objective.strides), np.inf)
        self.recent.extend(_telling(lengths, losses))
        usual = _usual(np.array(self.recent))
        sizes = np.where(np.isfinite(lengths), lengths / usual, np.inf)
        if not (kept := sizes <= ABSURD).any():
            return Iterate(vector, np.inf, 0 * vector, 1.0, False, kept)
        slope = (slopes[kept] / np.maximum(1, sizes[kept, None] / LONGEST)).mean(0)
        return Iterate(vector, float(losses[kept].mean()), slope, usual, True, sizes <= DOUBTFUL)


def _lengths(slopes: Float[np.ndarray, "... unknowns"]) -> Float[np.ndarray, "..."]:
    """Infinite for a gradient that is not finite."""
    lengths = np.hypot.reduce(slopes, axis=-1, initial=0.0)
    return np.where(np.isfinite(lengths), lengths, np.inf)


def _usual(lengths: PerRun) -> float:
    """Infinite if there is nothing to compare with."""
    return float(np.quantile(lengths, QUANTILE, method="lower")) if len(lengths) else np.inf


def _telling(lengths: PerRun, losses: PerRun) -> PerRun:
    """Without runs that failed, and those that the parameters move only by round-off."""
    noise = float(jnp.finfo(float).eps) ** 0.75 * np.abs(losses)
    return lengths[np.isfinite(lengths) & (lengths > noise)]
