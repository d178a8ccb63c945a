"""Runs over a grid of parameters."""

import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import ArrayLike

from ..._internal.checks import warn, whole
from ..._internal.memory import TooLargeError, available, require
from ..._internal.paths import writable
from ..._internal.progress import progress_bar
from ..._internal.signals import interruptions
from ..._internal.trees import cast
from ...discretization import limits
from ...discretization.initial.state import state_on
from ...discretization.meshing import make_mesh
from ...discretization.scheme import Scheme
from ...problem import Problem
from ...results.solution import Solution
from ..losses import l1_error
from ..numpy_data import all_traceable
from ..spread import all_devices, own_device, revision_for, spread, threads_per_device
from .elements import refuse_nodal_results
from .grid import BYTES_PER_MEMBER, Grid, parse, require_members
from .growing import GrowingResults
from .keywords import giving_way
from .member import Job, record_of
from .mesh_runner import MeshRunner
from .recheck import recheck
from .results import Results
from .trajectories import Trajectories

# The unknowns that one core or device takes: few enough for a cache, or enough to fill a GPU.
CPU_UNKNOWNS, ACCELERATOR_UNKNOWNS = 2**15, 2**21
# The bytes of saved states that one device takes. A chunk's results are copied several times.
CPU_FRAMES, ACCELERATOR_FRAMES = 2**26, 2**30
HEADROOM = 0.8  # the share of the free memory that a chunk of our own choosing may take
_SMALLER_CHUNK = "Use a smaller chunk_size, or fewer elements."


class _Size(NamedTuple):
    """Of one member."""

    unknowns: int
    least_bytes: int
    frame_bytes: int


@giving_way
def sweep(
    problem: Problem,
    scheme: Scheme,
    *,
    loss: Callable[[Solution], Any] | None = None,
    gradients: bool = False,
    states: bool = False,
    save_at: ArrayLike | Sequence[float] | None = None,
    cells: int | Sequence[int] | None = None,
    chunk_size: int | None = None,
    max_steps: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
    **values: Any,
) -> xr.Dataset:
    """Solve for every combination of `values`, in chunks that are spread over all devices.

    Args:
        problem: What to solve.
        scheme: How to solve it.
        loss: A function of a `Solution` that returns one number, to record as `loss`.
        gradients: Also record the loss's derivative in each real parameter, such as
            `dloss_dkappa`. The default loss is the l1 error, summed over the variables.
        states: Also record each final state, as `u`.
        save_at: Also record each trajectory, as `us` with the times `ts`: at these times, or at
            so many equally spaced ones.
        cells: Record `us` as means over so many equal cells, instead of at the nodes.
        chunk_size: How many members run at once; by default as many as are quick and fit.
        max_steps: The most time steps of a member.
        checkpoint: A `.nc` file that is written as the sweep goes, and resumed if it exists.
            One that holds another sweep is refused. Trajectories go there chunk by chunk, so they
            need not fit in memory, and the result reads them from it lazily.
        devices: By default all of `jax.devices()`.
        progress: Show a progress bar.
        **values: A list of values for each real parameter of the problem or the scheme, such as
            `kappa`, `cfl`, `gamma` or `left__pressure` (`__` stands for a dot). `initial` takes
            an array of states. `elements` takes meshes, each as one count for all axes, or as one
            per axis, which is labelled like `"40x10"`. They share one compiled time loop, and
            members go one by one, a core each, on the first of `devices`. Nodal values fit one
            mesh alone: the problem must have functions, and `cells` takes the place of `states`.

    Returns:
        A Dataset over the grid with `ok`, `stable`, `done`, `failure_code`, `steps`, `flagged`,
        `capped`, `mass_drift` and, if the problem has `exact`, `l1_error`, `l2_error` and
        `linf_error`. A member that failed has `ok` false and NaN results. One whose `dt` or `cfl`
        was past the stable limit has `stable` false.
    """
    problem, scheme, grid = parse(problem, scheme, values)
    if gradients and loss is None:
        if problem.exact is None:
            raise ValueError(
                "gradients needs a loss, or an exact solution: "
                "problem.replace(exact=dg.reference(problem))."
            )
        loss = l1_error
    path = None if checkpoint is None else writable(checkpoint, (".nc",))
    devices, mesh = all_devices(devices), make_mesh(problem, scheme)
    if has_meshes := "elements" in grid.values:
        refuse_nodal_results(states, save_at, cells)
        devices = [own_device(devices)]
    limits.require_run(problem, mesh, gradients=gradients)
    ensemble = grid.values.get("initial")
    u = state_on(problem, scheme, mesh) if ensemble is None else ensemble[0]
    history = Trajectories.checked(problem, scheme, grid, save_at, cells)
    frames, kept = (history.frames, history.bytes_each(u)) if history else (0, 0)
    grows = history is not None and path is not None
    if not grows:
        require_members(grid.size, BYTES_PER_MEMBER + 2 * states * u.nbytes)
        remedy = 'Give checkpoint="data.nc", which keeps them on disk.'
        require(grid.size * kept, f"Keeping {grid.size:,} trajectories", remedy)
    each = limits.run_bytes(problem, mesh, frames, gradients) + 2 * kept
    size = _Size(u.size * (4 if gradients else 1), each, frames * u.nbytes + kept)
    chunk = _chunk_size(chunk_size, grid.size, size, devices)

    options = {"gradients": gradients, "states": states, "max_steps": max_steps}
    results = (GrowingResults if grows else Results)(
        problem, scheme, grid, u, loss, options, history
    )
    job = Job((problem, scheme), grid.paths, loss, gradients, states, max_steps, history)
    runner: _Runner | MeshRunner
    if has_meshes:
        runner = MeshRunner(job, u, grid, chunk, chunk_size is None, devices)
    else:
        first = problem if ensemble is None else problem.replace(initial=u)
        case = cast(all_traceable([(first, scheme)], [u], grid.moved)[0], float)
        runner = _Runner(job._replace(case=case), grid, chunk, chunk_size is None, devices)
    if path is not None:
        results.keep_in(path, functools.partial(recheck, runner.job, runner.first_of, runner.chunk))
    _run(runner, results, progress)
    dataset = results.dataset()
    if unstable := np.count_nonzero(~dataset["stable"].values):
        warn(
            f"In {unstable} of {grid.size} runs dt or cfl was past the stable limit. They have "
            "`stable` false, and may be wrong even where `ok` is true."
        )
    return dataset


def _chunk_size(given: int | None, total: int, size: _Size, devices: list[Any]) -> int:
    """A first choice, before the compiled program tells what it needs."""
    if given is not None:
        chunk = min(whole("chunk_size", given), total)
        needed = math.ceil(chunk / len(devices)) * size.least_bytes
        require(needed, f"A chunk of {chunk:,} runs", _SMALLER_CHUNK, devices)
        return chunk
    is_cpu, threads = devices[0].platform == "cpu", threads_per_device(devices)
    fitting = int(HEADROOM * available(devices)[0] / size.least_bytes)
    wanted = max(1, (CPU_UNKNOWNS if is_cpu else ACCELERATOR_UNKNOWNS) // size.unknowns) * threads
    if size.frame_bytes:
        frames = CPU_FRAMES if is_cpu else ACCELERATOR_FRAMES
        wanted = min(wanted, max(threads, frames // size.frame_bytes))
    chunks = math.ceil(total / (max(1, min(wanted, fitting)) * len(devices)))
    return math.ceil(total / chunks)


class _Runner:
    """Runs members, always as many at once, so that one program serves them all."""

    def __init__(self, job: Job, grid: Grid, chunk: int, may_shrink: bool, devices: list) -> None:
        plain = job._replace(gradients=False)  # which has the same code of a user's, and less else
        self.job = job._replace(revision=revision_for(record_of, plain, grid.members([0])))
        self.grid, self.chunk, self.may_shrink, self.devices = grid, chunk, may_shrink, devices

    def first_of(
        self, indices: Sequence[int], job: Job, while_waiting: Callable[[], None] | None = None
    ) -> dict[str, np.ndarray]:
        """The results of as many of these members as make a chunk."""
        while True:
            taken = indices[: self.chunk]
            members = self.grid.members(np.pad(taken, (0, self.chunk - len(taken)), "edge"))
            try:
                parts = spread(record_of, job, members, self.devices, _SMALLER_CHUNK, while_waiting)
            except TooLargeError as error:
                if not self.may_shrink or self.chunk <= len(self.devices):
                    raise
                share = int(HEADROOM * error.share * self.chunk / len(self.devices))
                self.chunk = max(1, share) * len(self.devices)
            else:
                return {name: part[: len(taken)] for name, part in parts.items()}


def _run(runner: _Runner | MeshRunner, results: Results, progress: bool) -> None:
    size = runner.grid.size
    with (
        progress_bar("sweep", size, progress, initial=results.finished) as bar,
        interruptions(results.claim is not None) as signals,
    ):

        def heed_signals() -> None:
            if signals.pending:
                results.save()
                signals.deliver()

        while_waiting = heed_signals if signals.kinds else None
        try:
            while results.finished < size:
                parts = runner.first_of(range(results.finished, size), runner.job, while_waiting)
                results.add(parts, len(parts["ok"]))
                bar.update(len(parts["ok"]))
                heed_signals()
        finally:
            results.save()
