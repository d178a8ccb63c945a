"""A loss over several runs, as a function of one unconstrained vector."""

import math
from collections.abc import Callable, Hashable, Sequence
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._internal.checks import Range, is_traced
from ..._internal.parameters import Path, assign, find, find_number, parameters, short_name
from ..._internal.trees import cast, shape_of
from ...discretization.meshing import bare_grid
from ...solvers.preflight import frame_count
from ...solvers.solve import DEFAULT_MAX_STEPS, solve
from ..losses import Loss, checked_loss, l1_error
from ..spread import Case, Runner, take

Vector = Float[np.ndarray, " unknowns"]
PerRun = Float[np.ndarray, " runs"]
Slopes = Float[np.ndarray, "runs unknowns"]
Named = dict[str, float | np.ndarray]

# A run that needs this many times the steps of the first good one has blown up.
STEP_ALLOWANCE = 20


class Unknown(NamedTuple):
    """One tuned number or array, and the paths at which a case holds it."""

    name: str
    paths: frozenset[Path]
    start: np.ndarray
    allowed: Range

    def free(self) -> Vector:
        """The start's unconstrained coordinate. One on a bound is moved a little inside."""
        value, low, high = self.start.ravel(), self.allowed.low, self.allowed.high
        if high < math.inf:
            share = np.clip((value - low) / (high - low), 1e-2, 1 - 1e-2)
            return np.log(share / (1 - share))
        return value if low == -math.inf else np.log(np.where(value > low, value - low, 1e-3))

    def chart(self, free: np.ndarray, xp: ModuleType) -> tuple[Vector, Vector]:
        """The value at an unconstrained coordinate, and its derivative in that."""
        low, high = self.allowed.low, self.allowed.high
        if high < math.inf:
            share = 1 / (1 + xp.exp(-xp.clip(free, -12, 12)))
            rate = (high - low) * share * (1 - share) * (abs(free) <= 12)
            return low + (high - low) * share, rate
        return (
            (free, xp.ones_like(free)) if low == -math.inf else (low + xp.exp(free), xp.exp(free))
        )

    def stride(self) -> float:
        """How far the coordinate may move before much has changed."""
        if self.allowed.low > -math.inf:
            return 1.0
        return max(1.0, float(np.abs(self.start).max())) * (0.1 if self.start.ndim else 0.3)


def find_unknowns(case: Case, names: Sequence[str]) -> list[Unknown]:
    def own_name(path: Path) -> str:
        """An inlet's pressure is no copy of the outlet's, so a named side's goes by its path."""
        is_named = path[1] == "boundary" and isinstance(case[0].boundary, dict)
        return ".".join(path[1:]) if is_named else short_name(path)

    unknowns: dict[frozenset[Path], Unknown] = {}
    for name in names:
        found = find(case, name)
        groups = [[p] for p in found]
        if all(p.path[0] == "0" and np.ndim(p.value) == 0 for p in found):
            is_module = all(p.path[-1] != name.split(".")[-1] for p in found)
            members = dict.fromkeys(own_name(p.path) for p in found) if is_module else [name]
            # A problem's number has copies, which move as one.
            groups = [find_number(case, member) for member in members]
        for first, *rest in groups:
            paths = frozenset(p.path for p in (first, *rest))
            label = name if len(groups) == 1 else short_name(first.path)
            if any(label == other.name for key, other in unknowns.items() if key != paths):
                label = ".".join(first.path[1:])
            unknowns[paths] = Unknown(label, paths, np.asarray(first.value, float), first.allowed)
    return list(unknowns.values())


class Candidate(NamedTuple):
    """What all runs at one point share."""

    values: list[np.ndarray]
    paths: list[frozenset[Path]]
    loss: Loss
    save_at: int | np.ndarray | None
    max_steps: np.int32

    def applied_to(self, case: Case) -> Case:
        pairs = zip(self.paths, self.values, strict=True)
        return assign(case, {path: value for paths, value in pairs for path in paths})


class Objective:
    """The losses of all cases. Those of one shape share a program."""

    def __init__(
        self,
        cases: list[Case],
        schemes: int,  # for each problem among the cases
        unknowns: list[Unknown],
        loss: Loss | None,
        devices: list[jax.Device],
        max_steps: int | None,
        save_at: int | np.ndarray | None,
        in_batches: bool,
    ) -> None:
        self.unknowns, self.schemes, self.count = unknowns, schemes, len(cases)
        self.loss, self.max_steps, self.save_at = loss or l1_error, max_steps, save_at
        self.in_batches, self.sizes = in_batches, [u.start.size for u in unknowns]
        self.is_geometric = loss is None and self.count > 1  # errors have unlike units
        self.given = np.concatenate([u.start.ravel() for u in unknowns])
        self.start = np.concatenate([u.free() for u in unknowns])
        self.strides = np.repeat([u.stride() for u in unknowns], self.sizes)
        scales = [u.allowed.low > -math.inf and u.allowed.high == math.inf for u in unknowns]
        self.is_scale = np.repeat(scales, self.sizes)  # where the coordinate is a logarithm

        cases, alike = cast(cases, float), dict[Hashable, list[int]]()
        for run, case in enumerate(cases):
            alike.setdefault(shape_of(case), []).append(run)
        self.groups = [(runs, _stack([cases[run] for run in runs])) for runs in alike.values()]
        for run, *_ in alike.values():
            present = {parameter.path for parameter in parameters(cases[run])}
            if missing := [unknown.name for unknown in unknowns if not unknown.paths & present]:
                raise ValueError(f"{missing[0]} must be in every problem and scheme to be tuned.")
        self.runner = Runner(_with_slopes, _forward, devices, "Use fewer elements or problems.")
        meshes = {bare_grid(*case).elements for case in cases}
        if len(meshes) > len(set(map(len, meshes))):  # a 1D and a 2D mesh have nothing to share
            self.runner.across(cases, 0 if save_at is None else frame_count(save_at), True)

    def split(self, vector: Vector) -> list[np.ndarray]:
        ends = zip(self.unknowns, np.cumsum(self.sizes), strict=True)
        return [vector[end - u.start.size : end].reshape(u.start.shape) for u, end in ends]

    def named(self, vector: Vector) -> Named:
        pairs = zip(self.unknowns, self.split(vector), strict=True)
        return {unknown.name: array if array.ndim else float(array) for unknown, array in pairs}

    def chart(self, vector: Vector, xp: ModuleType = np) -> tuple[Vector, Vector]:
        """The parameters, and the derivative of each in its own coordinate."""
        pairs = zip(self.unknowns, self.split(vector), strict=True)
        with np.errstate(over="ignore"):
            values, rates = zip(*(u.chart(free.ravel(), xp) for u, free in pairs), strict=True)
        return xp.concatenate(values), xp.concatenate(rates)

    def candidate(self, values: list[np.ndarray]) -> Candidate:
        paths, budget = [u.paths for u in self.unknowns], self.max_steps or DEFAULT_MAX_STEPS
        return Candidate(values, paths, self.loss, self.save_at, np.int32(budget))

    def __call__(
        self,
        values: Vector,
        runs: Int[np.ndarray, " runs"],
        wanted: Bool[np.ndarray, " runs"] | None = None,
        report: Callable[[int], None] = lambda finished: None,
    ) -> tuple[PerRun, Slopes]:
        """The loss of each of `runs`, or NaN, and its gradient, if that is `wanted`."""
        shared, batches, order = self.candidate(self.split(values)), [], []
        wanted = np.ones(len(runs), bool) if wanted is None else wanted
        for members, cases in self.groups:
            if len(chosen := np.flatnonzero(np.isin(runs, members))):
                taken = take(cases, np.searchsorted(members, runs[chosen]))
                batches.append((shared, (taken, wanted[chosen] if self.in_batches else True)))
                order += chosen.tolist()
        found = self.runner.map(batches, self.in_batches, report)
        losses, steps, slopes = take(found, np.argsort(order))
        finished = np.isfinite(losses)
        if self.max_steps is None and (finished.any() if self.in_batches else finished.all()):
            self.max_steps = min(STEP_ALLOWANCE * int(steps[finished].max()) + 1000, 2**30)
        return np.where(finished, losses.astype(float), np.nan), slopes.astype(float)

    def traced(self, vector: Vector) -> Array:
        """The mean loss, for optimizers that search along a line by themselves."""
        shared = self.candidate(self.split(self.chart(vector, jnp)[0]))
        mapped = eqx.filter_vmap(_forward, in_axes=(None, eqx.if_array(0)))
        losses = jnp.concatenate([mapped(shared, (cases, False))[0] for _, cases in self.groups])
        return self.mean(losses, jnp)[0]

    def mean(self, losses: PerRun | Array, xp: ModuleType = np) -> tuple[Array, PerRun]:
        """The mean, and its derivative in each loss."""
        if not self.is_geometric:
            return xp.mean(losses), xp.full(len(losses), 1 / len(losses))
        losses = losses + xp.finfo(losses.dtype).tiny
        mean = xp.exp(xp.log(losses).mean())
        return mean, mean / losses / len(losses)


def _stack(cases: list[Case]) -> Case:
    return jax.tree.map(lambda *a: np.stack(a) if eqx.is_array(a[0]) else a[0], *cases)


def _forward(shared: Candidate, member: tuple[Case, bool]) -> tuple[Array, Array]:
    case = shared.applied_to(member[0])
    solution = solve(*case, save_at=shared.save_at, max_steps=shared.max_steps, throw=False)  # type: ignore[arg-type]
    return checked_loss(shared.loss, solution), solution.steps


def _with_slopes(shared: Candidate, member: tuple[Case, bool]) -> tuple[Array, Array, Array]:
    """One program serves for values too: they skip the backward pass, which is most of the cost."""
    loss, pull_back, steps = jax.vjp(
        lambda values: _forward(shared._replace(values=values), member), shared.values, has_aux=True
    )
    wanted, zeros = member[1], [jnp.zeros_like(value) for value in shared.values]
    branches = (lambda: pull_back(jnp.ones_like(loss))[0]), (lambda: zeros)
    # Outside jit, a cond would compile the backward pass anew each time.
    slopes = jax.lax.cond(wanted, *branches) if is_traced(wanted) else branches[not wanted]()
    return loss, steps, jnp.concatenate([slope.ravel() for slope in slopes])
