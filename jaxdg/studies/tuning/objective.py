"""A loss over several runs, as a function of one unconstrained vector."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._internal.checks import Range, is_traced
from ..._internal.parameters import Parameter, assign, find, find_number, parameters, short_name
from ..._internal.trees import cast, shape_of
from ...discretization.meshing import make_box
from ...discretization.scheme import Scheme
from ...problem import Problem
from ...solvers.preflight import frame_count
from ...solvers.solve import DEFAULT_MAX_STEPS, solve
from ..losses import checked_loss, l1_error
from ..singly import AcrossMeshes, Singly
from ..spread import own_device, revision_for, spread

Vector = Float[np.ndarray, " unknowns"]

# A run that needs this many times the steps of the first good one has blown up.
STEP_ALLOWANCE = 20


class Unknown(NamedTuple):
    """One tuned number or array, and the paths at which a (problem, scheme) pair holds it."""

    name: str
    paths: frozenset[tuple[str, ...]]
    start: np.ndarray
    allowed: Range

    @property
    def is_scale(self) -> bool:
        """Whether the unconstrained coordinate is a logarithm."""
        return self.allowed.low > -math.inf and self.allowed.high == math.inf

    def free(self, value: np.ndarray) -> np.ndarray:
        """The unconstrained coordinate; a value on a bound is moved a little inside."""
        low, high = self.allowed.low, self.allowed.high
        if high < math.inf:
            share = np.clip((value - low) / (high - low), 1e-2, 1 - 1e-2)
            return np.log(share / (1 - share))
        return value if low == -math.inf else np.log(np.where(value > low, value - low, 1e-3))

    def bounded(self, free: Any) -> Any:
        low, high = self.allowed.low, self.allowed.high
        if high < math.inf:
            return low + (high - low) * jax.nn.sigmoid(jnp.clip(free, -12, 12))
        return free if low == -math.inf else low + jnp.exp(free)

    def stride(self) -> np.ndarray:
        """How far the coordinate may move before much has changed."""
        if self.allowed.low > -math.inf:
            return np.ones(self.start.size)
        size = max(1.0, float(np.abs(self.start).max()))
        return np.full(self.start.size, size * (0.1 if self.start.ndim else 0.3))


def find_unknowns(case: tuple[Problem, Scheme], names: Sequence[str]) -> list[Unknown]:
    unknowns: dict[frozenset, Unknown] = {}
    for name in names:
        found = find(case, name)
        groups: list[list[Parameter]] = [[p] for p in found]
        if all(p.path[0] == "0" and np.ndim(p.value) == 0 for p in found):
            is_module = all(p.path[-1] != name.split(".")[-1] for p in found)
            members = dict.fromkeys(_member(case[0], p) for p in found) if is_module else [name]
            # A problem's number has copies, which move as one.
            groups = [find_number(case, member) for member in members]
        for first, *rest in groups:
            paths = frozenset(p.path for p in (first, *rest))
            label = name if len(groups) == 1 else short_name(first.path)
            if any(label == other.name for key, other in unknowns.items() if key != paths):
                label = ".".join(first.path[1:])
            unknowns[paths] = Unknown(label, paths, np.asarray(first.value, float), first.allowed)
    return list(unknowns.values())


def _member(problem: Problem, parameter: Parameter) -> str:
    """An inlet's pressure is no copy of the outlet's, so a named boundary's goes by its path."""
    is_named = parameter.path[1] == "boundary" and isinstance(problem.boundary, dict)
    return ".".join(parameter.path[1:]) if is_named else short_name(parameter.path)


class _Measure(NamedTuple):
    loss: Callable
    save_at: Any
    revision: str = ""


class Objective:
    """The mean loss of all cases.

    On one mesh, cases of one shape are compiled once, and run as a batch. On several, they run one
    by one, and share their time loop.
    """

    def __init__(
        self,
        cases: list[tuple[Problem, Scheme]],
        unknowns: list[Unknown],
        loss: Callable | None,
        devices: list[Any],
        max_steps: int | None,
        save_at: Any,
    ) -> None:
        self.unknowns, self.loss, self.devices = unknowns, loss, devices
        self.max_steps, self.count = max_steps, len(cases)
        if save_at is not None:  # a count fixes shapes, and so must not become an array
            save_at = np.asarray(save_at) if np.ndim(save_at) else int(save_at)
        self.measure = _Measure(loss or l1_error, save_at)
        self.is_geometric = loss is None and self.count > 1  # errors have unlike units
        cases, alike = cast(cases, float), dict[Any, list[int]]()
        for run, case in enumerate(cases):
            alike.setdefault(shape_of(case), []).append(run)
        self.members = [np.array(runs) for runs in alike.values()]
        self.batches = [_stack([cases[run] for run in runs]) for runs in self.members]
        self.singly = Singly(_loss_and_wanted_slopes, devices, "Use fewer elements.")
        self.paths = [unknown.paths for unknown in unknowns]
        for run, *_ in self.members:
            present = {parameter.path for parameter in parameters(cases[run])}
            if missing := [unknown.name for unknown in unknowns if not unknown.paths & present]:
                raise ValueError(f"{missing[0]} must be in every problem and scheme to be tuned.")
        self.cases, self.across = cases, None
        sizes = {make_box(*case).elements for case in cases}
        if len(sizes) > len(set(map(len, sizes))):  # a 1D and a 2D mesh have nothing to share
            frames = 0 if save_at is None else frame_count(save_at)
            self.across = AcrossMeshes(_loss_and_wanted_slopes, cases, devices, frames, True)
        else:
            shared = self._shared([unknown.start for unknown in unknowns])
            revisions = (revision_for(_loss_alone, shared, batch) for batch in self.batches)
            self.measure = self.measure._replace(revision="".join(revisions))

    def _shared(self, values: list[Any]) -> tuple:
        budget = np.int32(self.max_steps or DEFAULT_MAX_STEPS)
        return [np.asarray(value, float) for value in values], self.measure, self.paths, budget

    def start(self) -> Vector:
        return np.concatenate([np.ravel(u.free(u.start)) for u in self.unknowns])

    def strides(self) -> Vector:
        return np.concatenate([unknown.stride() for unknown in self.unknowns])

    def split(self, vector: Any) -> list[Any]:
        ends = np.cumsum([unknown.start.size for unknown in self.unknowns])
        return [
            vector[end - unknown.start.size : end].reshape(unknown.start.shape)
            for unknown, end in zip(self.unknowns, ends, strict=True)
        ]

    def values(self, vector: Any) -> list[Any]:
        return [u.bounded(free) for u, free in zip(self.unknowns, self.split(vector), strict=True)]

    def named(self, arrays: list[Any]) -> dict[str, Any]:
        return {
            unknown.name: np.asarray(array) if np.ndim(array) else float(array)
            for unknown, array in zip(self.unknowns, arrays, strict=True)
        }

    def with_values(self, case: tuple[Problem, Scheme], values: list[Any]) -> Any:
        return _assign(case, self.paths, values)

    def __call__(self, values: list[Any]) -> tuple[float, np.ndarray, list[np.ndarray]]:
        """The loss, which is NaN if a run failed, and its derivative in each of `values`.

        Between them stands each run's loss. A derivative has each run's part on a first axis.
        """
        if self.across is None:
            parts = [self._of_batch(self._shared(values), batch) for batch in self.batches]
            (losses, steps), slopes = jax.tree.map(lambda *p: np.concatenate(p), *parts)
        else:
            runs = np.concatenate(self.members)
            (losses, steps), slopes = self._one_by_one(values, runs, np.ones(self.count, bool))
        if np.isfinite(losses).all():
            self._limit(steps)
        total, shares = self.mean(losses)
        with np.errstate(invalid="ignore", over="ignore"):
            return float(total), losses, [(slope.T * shares).T for slope in slopes]

    def _of_batch(self, shared: tuple, batch: Any) -> Any:
        lone = len(jax.tree.leaves(eqx.filter(batch, eqx.is_array))[0]) == 1
        devices = [own_device(self.devices)] if lone else self.devices
        return spread(_loss_and_slopes, shared, batch, devices, "Use fewer elements or problems.")

    def of_runs(
        self,
        values: list[Any],
        runs: Int[np.ndarray, " runs"],
        wanted: Bool[np.ndarray, " runs"],
        report: Callable[[], None] = lambda: None,
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The loss of each of `runs`, or NaN, and its derivatives where they are `wanted`."""
        (losses, steps), slopes = self._one_by_one(values, runs, wanted, report)
        if (finished := np.isfinite(losses)).any():
            self._limit(steps[finished])
        return np.where(finished, losses.astype(float), np.nan), slopes

    def _one_by_one(
        self,
        values: list[Any],
        runs: Int[np.ndarray, " runs"],
        wanted: Bool[np.ndarray, " runs"],
        report: Callable[[], None] = lambda: None,
    ) -> Any:
        shared, groups, order = self._shared(values), {}, []
        if self.across is None:
            for shape, (members, batch) in enumerate(zip(self.members, self.batches, strict=True)):
                if len(chosen := np.flatnonzero(np.isin(runs, members))):
                    taken = _take(batch, np.searchsorted(members, runs[chosen]))
                    groups[shape] = taken, wanted[chosen]
                    order += chosen.tolist()
            found = self.singly(shared, groups)
        else:
            order = list(range(len(runs)))
            found = self.across([(shared, (self.cases[runs[k]], wanted[k])) for k in order])
        results: list[Any] = [None] * len(runs)
        for place, result in zip(order, found, strict=True):
            results[place] = result
            report()
        return jax.tree.map(lambda *parts: np.stack(parts), *results)

    def _limit(self, steps: np.ndarray) -> None:
        if self.max_steps is None:
            self.max_steps = min(STEP_ALLOWANCE * int(steps.max()) + 1000, 2**30)

    def traced(self, vector: Array) -> Array:
        """The same loss for optimizers that search along a line by themselves."""
        budget = np.int32(self.max_steps or DEFAULT_MAX_STEPS)
        losses = [
            eqx.filter_vmap(_loss, in_axes=(None, None, None, None, eqx.if_array(0)))(
                self.values(vector), self.measure, self.paths, budget, batch
            )[0]
            for batch in self.batches
        ]
        return self.mean(jnp.concatenate(losses), jnp)[0]

    def mean(self, losses: Any, xp: Any = np) -> tuple[Any, Any]:
        """The mean, and its derivative in each loss."""
        if not self.is_geometric:
            return losses.mean(), xp.full(len(losses), 1 / len(losses))
        losses = losses + xp.finfo(losses.dtype).tiny
        mean = xp.exp(xp.log(losses).mean())
        return mean, mean / losses / len(losses)


def _stack(cases: list) -> Any:
    return jax.tree.map(lambda *a: np.stack(a) if eqx.is_array(a[0]) else a[0], *cases)


def _take(batch: Any, members: np.ndarray) -> Any:
    return jax.tree.map(lambda a: a[members] if eqx.is_array(a) else a, batch)


def _assign(case: Any, paths: list[frozenset], values: list[Any]) -> Any:
    return assign(case, {k: v for ks, v in zip(paths, values, strict=True) for k in ks})


def _loss(values: list, measure: _Measure, paths: list, budget: Any, case: Any) -> Any:
    solution = solve(
        *_assign(case, paths, values), save_at=measure.save_at, max_steps=budget, throw=False
    )
    return checked_loss(measure.loss, solution), solution.steps


def _loss_alone(shared: Any, case: Any) -> Any:
    return _loss(*shared, case)  # type: ignore[call-arg]


def _loss_and_slopes(shared: Any, case: Any) -> Any:
    return jax.value_and_grad(_loss, has_aux=True)(*shared, case)


def _loss_and_wanted_slopes(shared: Any, member: Any) -> Any:
    """One program serves for values too: they skip the backward pass, which is most of the cost."""
    (values, *rest), (case, wanted) = shared, member
    loss, pull_back, steps = jax.vjp(lambda v: _loss_alone((v, *rest), case), values, has_aux=True)
    zeros = [jnp.zeros_like(value) for value in values]
    branches = (lambda: pull_back(jnp.ones_like(loss))[0]), (lambda: zeros)
    # Outside jit, a cond would compile the backward pass anew each time.
    slopes = jax.lax.cond(wanted, *branches) if is_traced(wanted) else branches[not wanted]()
    return (loss, steps), slopes
