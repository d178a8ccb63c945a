"""How long the gradients of runs usually are, so that a wild one stands out."""

from collections import deque

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

PerRun = Float[np.ndarray, " runs"]

REMEMBERED = 48  # gradients
QUANTILE = 0.4  # a little below the median, so that one wild run of two cannot set it


def lengths_of(slopes: Float[np.ndarray, "runs unknowns"]) -> PerRun:
    """Infinite for a gradient that is not finite."""
    with np.errstate(over="ignore", invalid="ignore"):
        lengths = np.hypot.reduce(np.asarray(slopes, float), axis=1, initial=0.0)
    return np.where(np.isfinite(lengths), lengths, np.inf)


def usual(lengths: PerRun) -> float:
    """Infinite if there is nothing to compare with."""
    return float(np.quantile(lengths, QUANTILE, method="lower")) if len(lengths) else np.inf


def telling(lengths: PerRun, losses: PerRun) -> PerRun:
    """Without runs that failed, and those that the parameters move only by round-off."""
    noise = float(jnp.finfo(float).eps) ** 0.75 * np.abs(losses)
    return lengths[np.isfinite(lengths) & (lengths > noise)]


class RecentLengths:
    """The usual length over the last few batches, since one batch may be too small to tell."""

    def __init__(self, batch: int) -> None:
        self.lengths: deque[float] = deque(maxlen=max(REMEMBERED, batch))

    def add(self, lengths: PerRun, losses: PerRun) -> float:
        self.lengths.extend(telling(lengths, losses))
        return usual(np.array(self.lengths))
