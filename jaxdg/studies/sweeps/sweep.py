"""Runs over a grid of parameters."""

import os
from collections.abc import Sequence

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._internal.checks import warn
from ..._internal.memory import require
from ..._internal.paths import writable
from ..._internal.progress import progress_bar
from ..._internal.signals import interruptions
from ...discretization.initial.state import initial_state
from ...discretization.limits import require_run
from ...discretization.meshing import bare_grid
from ...discretization.scheme import Scheme
from ...problem import Problem
from ..losses import Loss, l1_error
from ..spread import all_devices
from .grid import BYTES_PER_MEMBER, parse, require_members
from .members import Members, Request
from .results import Results
from .trajectories import Trajectories


def sweep(
    problem: Problem,
    scheme: Scheme,
    *,
    loss: Loss | None = None,
    gradients: bool = False,
    states: bool = False,
    save_at: ArrayLike | None = None,
    cells: int | Sequence[int] | None = None,
    chunk_size: int | None = None,
    max_steps: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = True,
    **values: ArrayLike,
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
            One that holds another sweep is refused. Trajectories go to disk chunk by chunk, so they
            need not fit in memory, and the result reads them from the file lazily.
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
    if "elements" in grid.values and (states or (save_at is not None and cells is None)):
        raise ValueError(
            f"{'states' if states else 'save_at'} keeps values at the nodes, which differ from "
            "mesh to mesh when elements is swept. Keep means over equal cells "
            f"{'in its place' if states else 'at those times'}, as with cells=100, or run one "
            "sweep for each mesh."
        )
    require_run(problem, bare_grid(problem, scheme), gradients=gradients)
    u = grid.values["initial"][0] if "initial" in grid.values else initial_state(problem, scheme)
    history = Trajectories.checked(problem, scheme, grid, save_at, cells)
    if history is None or path is None:
        require_members(grid.size, BYTES_PER_MEMBER + 2 * states * u.nbytes)
        kept = grid.size * history.bytes_each(u) if history else 0
        remedy = 'Give checkpoint="data.nc", which keeps them on disk.'
        require(kept, f"Keeping {grid.size:,} trajectories", remedy)

    request = Request((problem, scheme), grid.paths, loss, gradients, states, max_steps, history)
    members = Members(request, grid, u, chunk_size, all_devices(devices))
    results = Results(members, path)
    with (
        progress_bar("sweep", grid.size, progress, initial=results.finished) as bar,
        interruptions(path is not None) as signals,
    ):

        def heed_signals(_: int = 0) -> None:
            if signals.pending:
                results.save()
                signals.deliver()

        try:
            while results.finished < grid.size:
                chunk = members.run(range(results.finished, grid.size), report=heed_signals)
                results.add(chunk)
                bar.update(len(chunk["ok"]))
                heed_signals()
        finally:
            results.save()
    dataset = results.dataset()
    if unstable := np.count_nonzero(~dataset["stable"].values):
        warn(
            f"In {unstable} of {grid.size} runs dt or cfl was past the stable limit. They have "
            "`stable` false, and may be wrong even where `ok` is true."
        )
    return dataset
