"""A loss over several runs, as a function of one unconstrained vector."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..problem import Problem
from ..scheme import Scheme
from ..solving.losses import checked_loss, l1_error
from ..solving.solve import DEFAULT_MAX_STEPS, solve
from ..solving.spread import revision_for, spread
from ..support.checks import Range
from ..support.parameters import Parameter, assign, find, find_number, parameters, short_name
from ..support.trees import cast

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
            members = dict.fromkeys(short_name(p.path) for p in found) if is_module else [name]
            # A problem's number has copies, which move as one.
            groups = [find_number(case, member) for member in members]
        for first, *rest in groups:
            paths = frozenset(p.path for p in (first, *rest))
            label = name if len(groups) == 1 else short_name(first.path)
            if any(label == other.name for key, other in unknowns.items() if key != paths):
                label = ".".join(first.path[1:])
            unknowns[paths] = Unknown(label, paths, np.asarray(first.value, float), first.allowed)
    return list(unknowns.values())


class _Measure(NamedTuple):
    loss: Callable
    save_at: Any
    revision: str = ""


class Objective:
    """The mean loss of all cases. Cases of one shape are compiled once, and run as a batch."""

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
        alike: dict[Any, list] = {}
        for case in cast(cases, float):
            leaves, structure = jax.tree.flatten(case)
            shapes = tuple(np.shape(leaf) if eqx.is_array(leaf) else id(leaf) for leaf in leaves)
            alike.setdefault((structure, shapes), []).append(case)
        self.batches = [_stack(group) for group in alike.values()]
        self.paths = [unknown.paths for unknown in unknowns]
        for case, *_ in alike.values():
            present = {parameter.path for parameter in parameters(case)}
            if missing := [unknown.name for unknown in unknowns if not unknown.paths & present]:
                raise ValueError(f"{missing[0]} must be in every problem and scheme to be tuned.")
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

    def with_values(self, case: tuple[Problem, Scheme], values: list[Any]) -> Any:
        return _assign(case, self.paths, values)

    def __call__(self, values: list[Any]) -> tuple[float, list[np.ndarray]]:
        """The loss, which is NaN if a run failed, and its derivative in each of `values`.

        A derivative has each run's part of it on a first axis.
        """
        shared, parts = self._shared(values), []
        for batch in self.batches:
            lone = len(jax.tree.leaves(eqx.filter(batch, eqx.is_array))[0]) == 1
            own = [d for d in self.devices if d.process_index == jax.process_index()][:1]
            devices, remedy = own if lone else self.devices, "Use fewer elements or problems."
            parts.append(spread(_loss_and_slopes, shared, batch, devices, remedy))
        (losses, steps), slopes = jax.tree.map(lambda *p: np.concatenate(p), *parts)
        if self.max_steps is None and np.isfinite(losses).all():
            self.max_steps = min(STEP_ALLOWANCE * int(steps.max()) + 1000, 2**30)
        total, shares = self._mean(losses, np)
        with np.errstate(invalid="ignore", over="ignore"):
            return float(total), [(slope.T * shares).T for slope in slopes]

    def traced(self, vector: Array) -> Array:
        """The same loss for optimizers that search along a line by themselves."""
        budget = np.int32(self.max_steps or DEFAULT_MAX_STEPS)
        losses = [
            eqx.filter_vmap(_loss, in_axes=(None, None, None, None, eqx.if_array(0)))(
                self.values(vector), self.measure, self.paths, budget, batch
            )[0]
            for batch in self.batches
        ]
        return self._mean(jnp.concatenate(losses), jnp)[0]

    def _mean(self, losses: Any, xp: Any) -> tuple[Any, Any]:
        """The mean, and its derivative in each loss. Errors have unlike units, so theirs is
        geometric."""
        if self.loss is not None or self.count == 1:
            return losses.mean(), xp.full(self.count, 1 / self.count)
        losses = losses + xp.finfo(losses.dtype).tiny
        mean = xp.exp(xp.log(losses).mean())
        return mean, mean / losses / self.count


def _stack(cases: list) -> Any:
    return jax.tree.map(lambda *a: np.stack(a) if eqx.is_array(a[0]) else a[0], *cases)


def _assign(case: Any, paths: list[frozenset], values: list[Any]) -> Any:
    return assign(case, {k: v for ks, v in zip(paths, values, strict=True) for k in ks})


def _loss(values: list, measure: _Measure, paths: list, budget: Any, case: Any) -> Any:
    solution = solve(*_assign(case, paths, values), save_at=measure.save_at, max_steps=budget)
    return checked_loss(measure.loss, solution), solution.steps


def _loss_alone(shared: Any, case: Any) -> Any:
    return _loss(*shared, case)  # type: ignore[call-arg]


def _loss_and_slopes(shared: Any, case: Any) -> Any:
    return jax.value_and_grad(_loss, has_aux=True)(*shared, case)
