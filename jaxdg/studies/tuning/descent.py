"""Stochastic gradient descent over batches of runs.

A batch's loss says more about its runs than about the point. So batches only steer, and the result
is chosen among a few points that are judged on all runs.
"""

import collections
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float, Int

from .lengths import PerRun, RecentLengths, lengths_of
from .objective import Objective, Vector
from .optimizers import update
from .search import LONGEST_STEP, Evaluation

RATE = 0.08  # of the default optimizer at its first step, in strides
# In usual lengths, a run's gradient is cut to the first, is called unreliable beyond the second,
# and is left out beyond the third.
LONGEST, DOUBTFUL, ABSURD = 4.0, 1e2, 1e4
SAMPLE = 16  # gradients at the start, with which the first batches are compared
LOST = 4  # runs that break down in a row before the point is blamed, and not the runs
BETWEEN = (0.5, 0.75, 0.25)  # the shares of the way at which points may be judged
WORTH = 4  # the steps take so many passes over all runs for each such point


class Judgement(NamedTuple):
    """One point that `tune` with a `batch` judged on all runs.

    Attributes:
        step: How many steps led to it.
        values: The tuned parameters by name.
        loss: Over all runs; NaN if one broke down.
        losses: Each run's loss, or NaN, with the shape (problems, schemes).
    """

    step: int
    values: dict[str, Any]
    loss: float
    losses: Float[np.ndarray, "problems schemes"]


def batches(count: int, size: int) -> Iterator[Int[np.ndarray, " size"]]:
    """Shuffled epochs. A batch that spans two of them still holds no run twice."""
    random, waiting = np.random.default_rng(0), np.zeros(0, int)
    while True:
        if len(waiting) < size:
            epoch = random.permutation(count)
            first = epoch[~np.isin(epoch, waiting)][: size - len(waiting)]
            waiting = np.concatenate([waiting, first, epoch[~np.isin(epoch, first)]])
        yield waiting[:size]
        waiting = waiting[size:]


class Descent:
    def __init__(
        self, objective: Objective, optimizer: Any, steps: int, batch: int, schemes: int, bar: Any
    ) -> None:
        self.objective, self.steps, self.schemes, self.bar = objective, steps, schemes, bar
        self.batch = min(batch, objective.count)
        self.history: list[Evaluation] = []
        self.judged: list[Judgement] = []
        self.tally: collections.Counter[str] = collections.Counter()
        self.interrupted = False
        self.path = [objective.start()]
        self.strides, self.recent = objective.strides(), RecentLengths(self.batch)
        self.is_default = optimizer is None
        self.optimizer = optax.adam(RATE, b2=0.99) if optimizer is None else optimizer
        self.update, self.chart = jax.jit(self._update), jax.jit(self._chart)

    def run(self) -> None:
        self.judge(0)
        if np.isnan(self.judged[0].losses).all():
            return
        try:
            self.descend()
        except KeyboardInterrupt:
            self.interrupted = True
        try:
            self.conclude()
        except KeyboardInterrupt:
            self.interrupted = True
        self.judged.sort(key=lambda point: point.step)

    @property
    def best(self) -> Judgement:
        """Of the points at which the fewest runs broke down, the one with the least loss."""
        fewest = min(np.isnan(point.losses).sum() for point in self.judged)
        points = [point for point in self.judged if np.isnan(point.losses).sum() == fewest]
        common = np.isfinite([point.losses for point in points]).all(0)
        if not common.any():
            return points[0]
        return min(points, key=lambda point: self.objective.mean(point.losses[common])[0])

    def judge(self, step: int) -> None:
        count, done = self.objective.count, itertools.count(1)
        values = self.chart(self.path[step])[0]
        sample = np.zeros(count, bool)
        if step == 0:
            values = [unknown.start for unknown in self.objective.unknowns]
            sample[next(batches(count, min(SAMPLE, count)))] = True

        def report() -> None:
            self.bar.set_postfix_str(f"judging step {step} on all runs: {next(done)}/{count}")

        losses, parts = self.objective.of_runs(values, np.arange(count), sample, report)
        slopes = self._slopes(self.path[step], losses[sample], [part[sample] for part in parts])
        self._lengths(losses[sample], slopes)
        loss, table = float(self.objective.mean(losses)[0]), losses.reshape(-1, self.schemes)
        self.judged.append(Judgement(step, self.objective.named(values), loss, table))

    def conclude(self) -> None:
        """Judge the end, and points on the way if that is cheap or the end is of no use."""
        end, count = len(self.path) - 1, self.objective.count
        if end == 0:
            return
        self.judge(end)
        if self.interrupted:
            return
        steps = [round(share * end) for share in BETWEEN]
        if self.batch == count:  # then no batch is lucky
            steps = [int(np.argmin([np.nan_to_num(e.loss, nan=np.inf) for e in self.history]))]
        elif self.best.step == end and np.isfinite(self.best.loss):
            steps = steps[: min(2, end * self.batch // (WORTH * count))]
        for step in sorted(set(steps) - {0, end}):
            self.judge(step)

    def descend(self) -> None:
        vector = safe = self.path[0]
        state = fresh = self.optimizer.init(jnp.asarray(vector))
        sound = np.isfinite(self.judged[0].losses).ravel()
        pace, lost = 1.0, 0
        for step, runs in zip(range(self.steps), batches(len(sound), self.batch), strict=False):
            losses, slope, loss = self.evaluate(vector, runs)
            if np.isfinite(losses).any():
                safe, lost = vector, 0
            else:
                lost += sound[runs].sum()
            if lost >= LOST:
                vector, state, pace, lost = safe, fresh, pace / 2, 0
                self.tally["retreats"] += 1
            elif slope is not None:
                move, state = self.update(slope, state, vector, loss)
                move = pace * np.nan_to_num(move, posinf=0, neginf=0)
                if self.is_default:
                    move = move * self.strides * (1 + math.cos(math.pi * step / self.steps)) / 2
                vector = vector + move / max(1.0, np.abs(move / self.strides).max() / LONGEST_STEP)
            self.path.append(vector)
            self._report()

    def evaluate(self, vector: Vector, runs: np.ndarray) -> tuple[PerRun, Vector | None, float]:
        """Each run's loss, and the gradient and the loss to follow, if any run can be followed."""
        values = self.chart(vector)[0]
        losses, parts = self.objective.of_runs(values, runs, np.ones(len(runs), bool))
        slopes = self._slopes(vector, losses, parts)
        lengths, usual = self._lengths(losses, slopes)
        finished, sizes = np.isfinite(losses), np.full(len(runs), np.inf)
        known = np.isfinite(lengths)
        with np.errstate(over="ignore", invalid="ignore"):
            sizes[known] = lengths[known] / usual
            loss, shares = self.objective.mean(losses)
            gradient = self.objective.named([np.tensordot(shares, part, 1) for part in parts])
        reliable = bool((sizes <= DOUBTFUL).all())
        self.history.append(
            Evaluation(self.objective.named(values), float(loss), gradient, reliable)
        )
        self.tally["broken"] += int((~finished).sum())
        self.tally["wild"] += int((finished & (sizes > DOUBTFUL)).sum())
        if not (kept := sizes <= ABSURD).any():
            return losses, None, np.nan
        slope = (slopes[kept] / np.maximum(1, sizes[kept, None] / LONGEST)).mean(0)
        # In usual lengths, no spell of steep gradients silences Adam for long.
        slope = slope * self.strides / usual if self.is_default else slope
        return losses, slope, float(self._terms(losses)[kept].mean())

    def _terms(self, losses: PerRun) -> PerRun:
        """What is averaged. A batch's geometric mean would weigh it by the units of its runs."""
        return np.log(losses + np.finfo(float).tiny) if self.objective.is_geometric else losses

    def _slopes(self, vector: Vector, losses: PerRun, parts: list[np.ndarray]) -> np.ndarray:
        """The gradient of each of the `_terms` in the unconstrained coordinates."""
        slopes = np.concatenate([p.reshape(len(p), math.prod(p.shape[1:])) for p in parts], 1)
        with np.errstate(over="ignore", invalid="ignore"):
            slopes = slopes * np.asarray(self.chart(vector)[1], float)
            if self.objective.is_geometric:
                slopes = slopes / (losses[:, None] + np.finfo(float).tiny)
        return np.where(np.isfinite(losses)[:, None], slopes, np.nan)

    def _lengths(self, losses: PerRun, slopes: np.ndarray) -> tuple[PerRun, float]:
        lengths = lengths_of(slopes * self.strides)
        return lengths, self.recent.add(lengths, self._terms(losses))

    def _chart(self, vector: Any) -> tuple[list[Any], Any]:
        """The parameters, and the derivative of each in its own coordinate."""
        values, rates = jax.jvp(self.objective.values, (vector,), (jnp.ones_like(vector),))
        return values, jnp.concatenate([rate.ravel() for rate in rates])

    def _update(self, slope: Any, state: Any, vector: Any, loss: Any) -> Any:
        return update(self.optimizer, slope, state, vector, loss, None)

    def _report(self) -> None:
        last = np.array([entry.loss for entry in self.history[-20:]])
        last = last[np.isfinite(last)]
        recent = self.objective.mean(last)[0] if len(last) else np.nan
        text = f"start={self.judged[0].loss:.4g}, recent batches={recent:.4g}"
        self.bar.set_postfix_str(text, refresh=False)
        self.bar.update()
