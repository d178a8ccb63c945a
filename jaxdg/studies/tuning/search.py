"""Gradient descent that survives breakdowns and exploding derivatives.

The optimizer leads while that goes well, and then starts again from a safe point at half its pace.
On all runs, that point is the best so far, and between descents the search probes round it by
values alone. A minibatch's loss says more about its runs than about the point. So minibatches only
steer, and the result is chosen among a few points that are judged on all runs.
"""

import collections
import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int
from tqdm import tqdm

from .objective import Named, Objective, Vector
from .screening import Clipping, Iterate, Trials

Optimizer: TypeAlias = optax.GradientTransformation


def update(
    optimizer: Optimizer,
    function: Callable,
    slope: Array,
    state: optax.OptState,
    vector: Array,
    loss: Array,
) -> tuple[Array, optax.OptState]:
    """One move, with the extras that a line search needs."""
    extras = {"value": loss, "grad": slope, "value_fn": function}
    return optax.with_extra_args_support(optimizer).update(slope, state, vector, **extras)


def check_optimizer(optimizer: Optimizer | None, size: int, in_batches: bool) -> None:
    """Refuse, before anything is compiled, what cannot move a vector of this size."""
    if optimizer is None:
        return
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        name = optimizer if isinstance(optimizer, str) else getattr(optimizer, "__name__", "")
        example = f"optax.{name if hasattr(optax, name) else 'adam'}(...)"
        given = f"the function {name}" if callable(optimizer) and name else repr(optimizer)
        raise TypeError(f"optimizer is {given}, but must be what a call returns, as {example}.")

    calls = []

    def function(vector: Array) -> Array:
        calls.append(True)
        return jnp.sum(vector)

    def rehearse(vector: Array) -> Array:
        state = optimizer.init(vector)
        return vector + update(optimizer, function, vector, state, vector, vector[0])[0]

    try:
        jax.eval_shape(rehearse, jax.ShapeDtypeStruct((size,), jnp.result_type(float)))
    except Exception as error:
        name = getattr(optimizer.update, "__qualname__", "").partition(".")[0]
        raise TypeError(
            f"optimizer {name or type(optimizer).__name__} needs more than tune gives it, which is "
            "a plain vector, its gradient, and the loss's value and function. Use another, such "
            f"as optax.adam(0.1) or optax.lbfgs(). It raised: {error}"
        ) from error
    if calls and in_batches:
        raise ValueError(
            "optimizer searches along a line, which needs the same loss at every step, but batch "
            "changes the runs. Leave batch out, or use another, such as optax.adam(0.05)."
        )


LONGEST_STEP = 2.0  # in strides
PATIENCE = 5  # steps without a new best point, after which the default optimizer gives way
MOST_PROBED = 6  # with more unknowns than this, probes take random directions
SAMPLE = 16  # gradients at the start, with which the first minibatches are compared
LOST = 4  # runs that break down in a row before the point is blamed, and not the runs
BETWEEN = (0.5, 0.75, 0.25)  # the shares of the way at which points may be judged
WORTH = 4  # the steps take so many passes over all runs for each such point


class Evaluation(NamedTuple):
    """One point that `tune` tried.

    Attributes:
        values: The tuned parameters by name.
        loss: NaN if a run broke down. With a `batch`, it is over that step's runs.
        gradient: The derivative of that loss in each parameter.
        reliable: False if a run's derivative was too large to describe the trend, or not finite.
    """

    values: Named
    loss: float
    gradient: Named
    reliable: bool


class Judgement(NamedTuple):
    """One point that `tune` with a `batch` judged on all runs.

    Attributes:
        step: How many steps led to it.
        values: The tuned parameters by name.
        loss: Over all runs; NaN if one broke down.
        losses: Each run's loss, or NaN, with the shape (problems, schemes).
    """

    step: int
    values: Named
    loss: float
    losses: Float[np.ndarray, "problems schemes"]


class _Spent(Exception):
    """The budget of evaluations is used up."""


def minibatches(count: int, size: int) -> Iterator[Int[np.ndarray, " size"]]:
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
        self,
        objective: Objective,
        optimizer: Optimizer | None,
        budget: int,
        batch: int | None,
        bar: tqdm,
    ) -> None:
        self.objective, self.budget, self.batch, self.bar = objective, budget, batch, bar
        self.strides, count = objective.strides, objective.count
        self.history: list[Evaluation] = []
        self.judged: list[Judgement] = []
        self.path: list[Vector] = []
        self.tally: collections.Counter[str] = collections.Counter()
        self.interrupted, self.is_default = False, optimizer is None
        self.runs = minibatches(count, batch) if batch else itertools.repeat(np.arange(count))
        self.screen = Clipping(objective, batch) if batch else Trials(objective)
        # The point to go back to, and how many runs have broken down since.
        self.safe = Iterate(
            objective.start, np.inf, 0 * self.strides, 1.0, False, np.zeros(0, bool)
        )
        self.lost, self.random = 0, np.random.default_rng(0)
        usual = optax.adam(0.08, b2=0.99) if batch else optax.adam(0.35, b1=0.5, b2=0.8)
        self.optimizer = usual if optimizer is None else optimizer
        self.update = jax.jit(functools.partial(update, self.optimizer, objective.traced))

    def run(self) -> Evaluation | Judgement | None:
        """The best point, if any run finished. Ctrl-C ends a stage, once there is one."""
        for stage in (self.follow_batches, self.conclude) if self.batch else (self.explore,):
            try:
                with contextlib.suppress(_Spent):
                    stage()
            except KeyboardInterrupt:
                if self.best() is None:
                    raise
                self.interrupted = True
        self.judged.sort(key=lambda point: point.step)
        return self.best()

    def best(self) -> Evaluation | Judgement | None:
        """Of the points at which the fewest runs broke down, the one with the least loss."""
        if not self.batch:
            finite = (entry for entry in self.history if np.isfinite(entry.loss))
            return min(finite, key=lambda entry: entry.loss, default=None)
        if not (most := max((np.isfinite(p.losses).sum() for p in self.judged), default=0)):
            return None
        points = [point for point in self.judged if np.isfinite(point.losses).sum() == most]
        if not (common := np.isfinite([point.losses for point in points]).all(0)).any():
            return points[0]
        return min(points, key=lambda point: self.objective.mean(point.losses[common])[0])

    def evaluate(self, vector: Vector, values: Vector | None = None) -> Iterate:
        self.path.append(vector)
        if len(self.history) >= self.budget:
            raise _Spent
        objective, runs = self.objective, next(self.runs)
        bounded, rates = objective.chart(vector)
        values = bounded if values is None else values
        losses, slopes = objective(values, runs)
        with np.errstate(over="ignore", invalid="ignore"):
            point = self.screen(vector, losses, slopes * rates)
            loss, shares = objective.mean(losses)
            gradient = objective.named(shares @ slopes)
        reliable = bool(point.reliable.all() and np.isfinite(loss))
        self.history.append(Evaluation(objective.named(values), float(loss), gradient, reliable))
        finished = np.isfinite(losses)
        self.tally.update(broken=sum(~finished), wild=sum(finished & ~point.reliable))
        if finished.any() if self.batch else point.loss < self.safe.loss:
            self.safe, self.lost = point, 0
        elif self.batch:
            self.lost += np.isfinite(self.judged[0].losses).ravel()[runs].sum()
        best = self.judged[0] if self.batch else self.safe
        self.bar.set_postfix(best=f"{best.loss:.4g}", last=f"{loss:.4g}", refresh=False)
        self.bar.update()
        return point

    def descend(self, point: Iterate, pace: float, goes_on: Callable[[Iterate, int], bool]) -> None:
        """Follow the optimizer. `goes_on` gets each point, and the steps since one was better."""
        state, idle = self.optimizer.init(jnp.asarray(point.vector)), 0
        while goes_on(point, idle):
            move, record = 0 * self.strides, self.safe.loss
            if point.can_steer:
                scale = self.strides if self.is_default else 1.0
                slope = point.slope * scale / (point.unit if self.is_default else 1.0)
                move, state = self.update(slope, state, point.vector, point.loss)
                move = pace * scale * np.nan_to_num(move, posinf=0, neginf=0)
            if self.is_default and self.batch:
                move *= (1 + math.cos(math.pi * (len(self.history) - 1) / self.budget)) / 2
            move = move / max(1.0, np.abs(move / self.strides).max() / LONGEST_STEP)
            point = self.evaluate(point.vector + move)
            idle = 0 if point.loss < record - 1e-3 * abs(record) else idle + 1

    def explore(self) -> None:
        self.evaluate(self.objective.start, self.objective.given)
        radius = 2.0
        while self.safe.loss == np.inf:  # look farther and farther for a run that finishes
            self.probe(radius)
            radius = min(2 * radius, 30.0)
        # A short search must not spend all of its budget in one ripple of the loss.
        patience = min(PATIENCE, self.budget // 2) if self.is_default else math.inf
        start, pace, radius = self.safe, 1.0, 1.5
        for round_ in itertools.count():
            if self.safe.can_steer:
                self.descend(self.safe, pace, lambda p, idle: p.can_steer and idle < patience)
                pace /= 2
            if round_ == 0:
                pace = 1.0 if self.survey(start) else 0.5
            elif not self.probe(radius):
                radius /= 2

    def survey(self, start: Iterate) -> bool:
        """Scale each positive unknown up and down from `start`. True if that found a better point.

        Far too much regularization gives a plateau, on which slopes and small steps tell nothing.
        """
        count, record = len(self.strides), self.safe.loss
        axes = np.eye(count)[self.objective.is_scale] if count <= MOST_PROBED else ()
        for axis, sign in itertools.product(axes, (-1, 1)):
            for distance in (2, 4, 6):
                loss = self.evaluate(start.vector + sign * distance * axis).loss
                if loss > start.loss + 0.1 * abs(start.loss):
                    break
        return self.safe.loss < record

    def probe(self, radius: float) -> bool:
        """Try a stride each way along each axis, and go on while that pays. True if it did."""
        count, record = len(self.strides), self.safe.loss
        few = count <= MOST_PROBED
        for axis in np.eye(count) if few else self.random.choice([-0.3, 0.3], (1, count)):
            downhill = -1.0 if self.safe.slope @ axis > 0 or not self.safe.can_steer else 1.0
            for sign in (downhill, -downhill):
                move, before = sign * radius * axis * self.strides, self.safe
                while self.evaluate(self.safe.vector + move) is self.safe:
                    pass
                if self.safe is not before:
                    break
        return self.safe.loss < record

    def follow_batches(self) -> None:
        self.judge(0)
        while self.best() is not None:
            pace, self.lost = 0.5 ** self.tally["retreats"], 0
            self.descend(self.evaluate(self.safe.vector), pace, lambda *_: self.lost < LOST)
            self.tally["retreats"] += 1

    def conclude(self) -> None:
        """Judge the end, and points on the way if that is cheap or the end is of no use."""
        end, count = len(self.path) - 1, self.objective.count
        if end <= 0:
            return
        self.judge(end)
        steps = [] if self.interrupted else [round(share * end) for share in BETWEEN]
        if steps and self.batch == count:  # then no batch is lucky
            steps = [int(np.argmin([np.nan_to_num(e.loss, nan=np.inf) for e in self.history]))]
        elif self.best() is self.judged[-1] and np.isfinite(self.judged[-1].loss):
            steps = steps[: min(2, end * (self.batch or 0) // (WORTH * count))]
        for step in sorted(set(steps) - {0, end}):
            self.judge(step)

    def judge(self, step: int) -> None:
        objective, count = self.objective, self.objective.count
        vector, sample = self.path[step] if step else objective.start, np.zeros(count, bool)
        values, rates = objective.chart(vector)
        if step == 0:
            values, sample[next(minibatches(count, min(SAMPLE, count)))] = objective.given, True

        def report(finished: int) -> None:
            self.bar.set_postfix_str(f"judging step {step} on all runs: {finished}/{count}")

        losses, slopes = objective(values, np.arange(count), sample, report)
        with np.errstate(over="ignore", invalid="ignore"):
            self.screen(vector, losses[sample], slopes[sample] * rates)
        loss, table = float(objective.mean(losses)[0]), losses.reshape(-1, objective.schemes)
        self.judged.append(Judgement(step, objective.named(values), loss, table))
