"""Gradient descent that survives breakdowns and exploding derivatives.

The optimizer leads while it makes progress. When a run breaks down, a derivative explodes or
progress stops, the search returns to the best point and probes around it by values alone.
"""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .lengths import PerRun, lengths_of, telling, usual
from .objective import Objective, Vector
from .optimizers import update

# Over one stride, a believable slope changes the loss by no more than this many times its size.
STEEPEST = 10.0
# Nor is it this many times both the other runs' slopes and the change of its own run's loss.
OUTLYING = 1e3
TRIAL = 0.05  # the step, in strides, over which that change is measured
PATIENCE = 5  # steps without a new best point, after which the default optimizer gives way
MOST_PROBED = 6  # with more unknowns than this, probes take random directions
LONGEST_STEP = 2.0  # in strides


class Evaluation(NamedTuple):
    """One point that `tune` tried.

    Attributes:
        values: The tuned parameters by name.
        loss: NaN if a run broke down. With a `batch`, it is over that step's runs.
        gradient: The derivative of that loss in each parameter.
        reliable: False if a run's derivative was too large to describe the trend, or not finite.
    """

    values: dict[str, Any]
    loss: float
    gradient: dict[str, Any]
    reliable: bool


class _Point(NamedTuple):
    vector: Vector
    loss: float  # infinite if a run broke down
    slope: Vector  # of the runs whose derivatives are believable
    reliable: bool  # most are


class _Spent(Exception):
    """The budget of evaluations is used up."""


class Search:
    def __init__(
        self, objective: Objective, optimizer: Any, budget: int, report: Callable[[], None]
    ) -> None:
        self.objective, self.budget, self.report = objective, budget, report
        self.history: list[Evaluation] = []
        self.strides = objective.strides()
        self.size = 0.0  # of the first finite loss
        self.trends = np.zeros(objective.count)  # the slopes that runs' losses have borne out
        self.refuted = np.zeros(objective.count, bool)
        self.best = _Point(objective.start(), np.inf, 0 * self.strides, False)
        self.is_default = optimizer is None
        self.optimizer = optax.adam(0.35, b1=0.5, b2=0.8) if optimizer is None else optimizer
        self.update = jax.jit(self._update)
        self.random = np.random.default_rng(0)

    def run(self) -> None:
        with contextlib.suppress(_Spent):
            self.evaluate(self.best.vector, [unknown.start for unknown in self.objective.unknowns])
            self.escape()
            start, pace, radius = self.best, 1.0, 1.5
            for round_ in itertools.count():
                if self.best.reliable:
                    self.descend(pace)
                    pace /= 2
                if round_ == 0:
                    pace = 1.0 if self.survey(start) else 0.5
                elif not self.probe(radius):
                    radius /= 2

    def evaluate(self, vector: Vector, values: list[Any] | None = None) -> _Point:
        if len(self.history) >= self.budget:
            raise _Spent
        bounded, pull_back = jax.vjp(self.objective.values, jnp.asarray(vector))
        values = bounded if values is None else values
        loss, losses, parts = self.objective(values)
        loss = loss if np.isfinite(loss) else np.nan
        if not self.size and np.isfinite(loss):
            # Losses of either sign may cancel in their mean.
            self.size = abs(loss) if self.objective.is_geometric else float(np.abs(losses).mean())
        cotangents = [np.asarray(part, b.dtype) for part, b in zip(parts, bounded, strict=True)]
        slopes = np.asarray(jax.vmap(pull_back)(cotangents)[0])
        steepness = np.abs(slopes * self.strides).max(1) * len(slopes)
        believable = steepness <= STEEPEST * (max(abs(loss), self.size) or np.inf)
        believable &= np.isfinite(steepness) & np.isfinite(loss)
        if believable.sum() > 1:
            believable[believable] = ~self.outlying(vector, losses, slopes, believable)
        # One chaotic run must not drown the trend of the others.
        slope, can_steer = slopes[believable].sum(0), bool(believable.mean() > 0.5)
        point = _Point(vector, np.nan_to_num(loss, nan=np.inf), slope, can_steer)
        if point.loss < self.best.loss:
            self.best = point
        gradient = self.objective.named([jnp.sum(part, 0) for part in parts])
        reliable = bool(believable.all())
        self.history.append(Evaluation(self.objective.named(values), loss, gradient, reliable))
        self.report()
        return point

    def outlying(
        self, vector: Vector, losses: PerRun, slopes: np.ndarray, among: np.ndarray
    ) -> np.ndarray:
        """Which of the runs `among` have a wild slope that a large loss would hide.

        A run may be far more sensitive than the others with good reason, so a trial step decides.
        """
        shares = self.objective.mean(losses)[1]
        lengths = np.where(among, lengths_of(slopes * self.strides), 0.0)
        others = usual(telling(lengths, shares * losses))

        def stands_out() -> np.ndarray:
            return lengths > OUTLYING * np.maximum(others, self.trends)

        if (untried := stands_out() & ~self.refuted).any():
            way = (slopes[untried] * self.strides / lengths[untried, None]).sum(0)
            way = way if lengths_of(way[None])[0] > 0.5 else slopes[untried][0] * self.strides
            trial = vector + TRIAL * self.strides * way / lengths_of(way[None])[0]
            changes = self.objective(self.objective.values(jnp.asarray(trial)))[1] - losses
            self.trends = np.fmax(self.trends, np.abs(shares * changes) / TRIAL)
            self.refuted |= stands_out() & np.isfinite(changes)
        return stands_out()[among]

    def escape(self) -> None:
        """From a start that breaks down, look farther and farther for a run that finishes."""
        radius = 2.0
        while self.best.loss == np.inf:
            self.probe(radius)
            radius = min(2 * radius, 30.0)

    def survey(self, start: _Point) -> bool:
        """Scale each positive unknown up and down from `start`. True if that found a better point.

        Far too much regularization gives a plateau, on which slopes and small steps tell nothing.
        """
        unknowns, record = self.objective.unknowns, self.best.loss
        if len(self.strides) > MOST_PROBED:
            return False
        scales = np.concatenate([np.full(u.start.size, u.is_scale) for u in unknowns])
        for axis in np.eye(len(scales))[scales]:
            for sign in (-1, 1):
                for distance in (2, 4, 6):
                    loss = self.evaluate(start.vector + sign * distance * axis).loss
                    if loss > start.loss + 0.1 * abs(start.loss):
                        break
        return self.best.loss < record

    def descend(self, pace: float) -> None:
        """Follow the optimizer from the best point, for as long as that goes well."""
        point, idle = self.best, 0
        # A short search must not spend all of its budget in one ripple of the loss.
        patience = min(PATIENCE, self.budget // 2)
        state = self.optimizer.init(jnp.asarray(point.vector))
        while point.reliable and not (self.is_default and idle >= patience):
            slope, record = point.slope, self.best.loss
            if self.is_default:
                # One steep slope must not silence Adam for many steps, whatever the loss's units.
                slope = slope * self.strides / (np.linalg.norm(slope * self.strides) or 1.0)
            move, state = self.update(slope, state, point.vector, point.loss)
            move = pace * np.nan_to_num(move) * (self.strides if self.is_default else 1.0)
            move /= max(1.0, np.abs(move / self.strides).max() / LONGEST_STEP)
            point = self.evaluate(point.vector + move)
            idle = 0 if point.loss < record - 1e-3 * abs(record) else idle + 1

    def _update(self, slope: Any, state: Any, vector: Any, loss: Any) -> Any:
        return update(self.optimizer, slope, state, vector, loss, self.objective.traced)

    def probe(self, radius: float) -> bool:
        """Try a stride each way along each axis, and go on while that pays. True if it did."""
        count, record = len(self.strides), self.best.loss
        few = count <= MOST_PROBED
        for axis in np.eye(count) if few else self.random.choice([-0.3, 0.3], (1, count)):
            downhill = -1.0 if self.best.slope @ axis > 0 or not self.best.reliable else 1.0
            for sign in (downhill, -downhill):
                move, before = sign * radius * axis * self.strides, self.best
                while self.evaluate(self.best.vector + move) is self.best:
                    pass
                if self.best is not before:
                    break
        return self.best.loss < record
