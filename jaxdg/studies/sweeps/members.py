"""The members of a sweep: their runs, a chunk at a time, and what is kept of each."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._internal.checks import whole
from ..._internal.memory import TooLargeError, available, require
from ..._internal.parameters import Path, assign
from ..._internal.trees import cast
from ...discretization.initial.state import initial_state
from ...discretization.limits import run_bytes
from ...discretization.meshing import sized_grid
from ...equations.states import State
from ...results.measure import NORMS
from ...results.reference import REPRODUCIBLE, Reference
from ...solvers.solve import solve
from ..losses import Loss, checked_loss
from ..numpy_data import all_traceable
from ..spread import Case, Runner
from .grid import ParameterGrid
from .trajectories import Trajectories

Chunk = dict[str, np.ndarray]  # results by name, with the members first

# The unknowns that one core or device takes: few enough for a cache, or enough to fill a GPU.
CPU_UNKNOWNS, ACCELERATOR_UNKNOWNS = 2**15, 2**21
# The bytes of saved states that one device takes. A chunk's results are copied several times.
CPU_FRAMES, ACCELERATOR_FRAMES = 2**26, 2**30
HEADROOM = 0.8  # the share of the free memory that a chunk of our own choosing may take
MESHES_PER_THREAD = 4  # in a chunk. More would save no time, and an interruption would lose them.
NUDGE = 16  # units in the last place
MARGIN = 1000  # a result may differ by so many times what a nudge does to it
_SMALLER_CHUNK = "Use a smaller chunk_size, or fewer elements."


class Request(NamedTuple):
    """What all members share."""

    case: Case
    paths: dict[str, frozenset[Path]]  # of each parameter's copies in `case`
    loss: Loss | None
    gradients: bool
    states: bool
    max_steps: int | None
    trajectories: Trajectories | None
    nudge: np.ndarray | None = None  # a share of each entry, to add to the initial state


class Members:
    """`request` has the largest mesh, and `u` is the initial state on that."""

    def __init__(
        self,
        request: Request,
        grid: ParameterGrid,
        u: State,
        chunk: int | None,
        devices: list[jax.Device],
    ) -> None:
        (problem, largest), self.request, self.grid, self.u = request.case, request, grid, u
        self.runner = Runner(_results, _forward, devices, _SMALLER_CHUNK)
        problem = problem.replace(initial=u) if "initial" in grid.values else problem
        cases = [(problem, scheme) for scheme in grid.schemes(largest)]
        self.frames = request.trajectories.frames if request.trajectories else 0
        if "elements" in grid.values:
            self.runner.across(cases, self.frames, request.gradients)
        self.may_shrink, self.chunk = chunk is None, self._chunk_size(chunk)
        self.states = [
            u if s.elements == largest.elements else initial_state(p, s) for p, s in cases
        ]
        self.cases = cast(all_traceable(cases, self.states, grid.moved), float)

    def _chunk_size(self, given: int | None) -> int:
        """A first choice, before the compiled program tells what it needs."""
        request, devices, threads = self.request, self.runner.devices, self.runner.threads
        kept = request.trajectories.bytes_each(self.u) if request.trajectories else 0
        box = sized_grid(*request.case)
        least = run_bytes(request.case[0], box, self.frames, request.gradients) + 2 * kept
        if given is not None:
            chunk = min(whole("chunk_size", given), self.grid.size)
            needed = math.ceil(chunk / len(devices)) * least
            require(needed, f"A chunk of {chunk:,} runs", _SMALLER_CHUNK, devices)
            return chunk
        is_cpu, unknowns = devices[0].platform == "cpu", self.u.size * (1 + 3 * request.gradients)
        wanted = max(1, (CPU_UNKNOWNS if is_cpu else ACCELERATOR_UNKNOWNS) // unknowns) * threads
        if self.frames:
            room = CPU_FRAMES if is_cpu else ACCELERATOR_FRAMES
            wanted = min(wanted, max(threads, room // (self.frames * self.u.nbytes + kept)))
        if self.runner.meshes:
            wanted = min(wanted, MESHES_PER_THREAD * threads)
        fitting = int(HEADROOM * available(devices)[0] / least)
        chunks = math.ceil(self.grid.size / (max(1, min(wanted, fitting)) * len(devices)))
        return math.ceil(self.grid.size / chunks)

    def run(
        self,
        members: Sequence[int],
        nudged: bool = False,
        report: Callable[[int], object] = lambda finished: None,
    ) -> Chunk:
        """The results of as many of these members as make a chunk."""
        grid, taken, devices = self.grid, members[: self.chunk], len(self.runner.devices)

        def on_mesh(k: int) -> Request:
            request = self.request._replace(case=self.cases[k])
            return _nudged(request, self.states[k]) if nudged else request

        if self.runner.meshes:
            meshes = zip(grid.places(taken)["elements"], taken, strict=True)
            batches = [(on_mesh(k), grid.members([member])) for k, member in meshes]
        else:  # always as many at once, so that one program serves them all
            padded = np.pad(taken, (0, self.chunk - len(taken)), "edge")
            batches = [(on_mesh(0), grid.members(padded))]
        try:
            chunk = self.runner.map(batches, report=report)
        except TooLargeError as error:
            if not self.may_shrink or self.chunk <= devices:
                raise
            self.chunk = max(1, int(HEADROOM * error.share * self.chunk / devices)) * devices
            return self.run(members, nudged, report)
        return {name: part[: len(taken)] for name, part in chunk.items()}


def _results(request: Request, member: dict[str, Array]) -> dict[str, Array]:
    def run(numbers: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
        changes = {k: numbers[name] for name in numbers for k in request.paths[name]}
        problem, scheme = assign(request.case, changes)
        if "initial" in member:
            problem = problem.replace(initial=member["initial"])
        save_at = request.trajectories.save_at if request.trajectories else None
        begun = problem
        if request.nudge is not None and not scheme._adapts:
            begun = problem.replace(initial=initial_state(problem, scheme) * (1 + request.nudge))
        solution = solve(begun, scheme, save_at=save_at, max_steps=request.max_steps, throw=False)
        solution = dataclasses.replace(solution, problem=problem)
        names = ("ok", "stable", "steps", "flagged", "capped", "mass_drift")
        found = {name: getattr(solution, name) for name in names}
        found["failure_code"] = solution._failure.code
        if problem.exact is not None:
            found |= {f"{norm}_error": solution.error(norm) for norm in NORMS}
        if scheme.refine is not None and (
            request.states or (request.trajectories and request.trajectories.cells is None)
        ):
            raise ValueError(
                "A sweep cannot keep nodal states on a refined mesh. Keep their means over equal "
                "cells, with cells=, or measure them in the loss."
            )
        if request.states:
            found["u"] = solution.u
        if request.trajectories:
            found |= request.trajectories.of(solution)
        if request.loss is not None:
            found["loss"] = checked_loss(request.loss, solution)
        return found.get("loss", jnp.zeros(())), found

    numbers = {name: member[name] for name in request.paths}
    if not request.gradients:
        return run(numbers)[1]
    slopes, found = jax.grad(run, has_aux=True)(numbers)
    return found | {f"dloss_d{k}": jnp.where(found["ok"], v, jnp.nan) for k, v in slopes.items()}


def _forward(request: Request, member: dict[str, Array]) -> dict[str, Array]:
    return _results(request._replace(gradients=False), member)


def _nudged(request: Request, u: State) -> Request:
    """With other last bits in its data. Places and times stay, or a jump might cross a node."""
    random = np.random.default_rng(0)

    def shares(like: Array, most: float = 0.0) -> np.ndarray:
        most = max(most, NUDGE * float(np.finfo(like.dtype).eps))
        return np.asarray(random.uniform(0, most, like.shape), like.dtype)

    def nudge(leaf: Array, most: float = 0.0) -> Array:
        return leaf * (1 + shares(leaf, most)) if eqx.is_inexact_array(leaf) else leaf

    problem, scheme = request.case
    problem = eqx.tree_at(lambda p: p.equation, problem, jax.tree.map(nudge, problem.equation))
    if isinstance(problem.exact, Reference):
        truth = nudge(problem.exact.u, REPRODUCIBLE / MARGIN)
        problem = eqx.tree_at(lambda p: p.exact.u, problem, truth)
    return request._replace(case=(problem, scheme), nudge=shares(u))
