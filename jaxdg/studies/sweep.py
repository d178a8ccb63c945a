"""Runs over a grid of parameters."""

import hashlib
import math
import os
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array

from ..equations.base import variable_names
from ..measure import NORMS
from ..output import netcdf
from ..output.dataset import state_dimensions
from ..output.paths import writable
from ..output.settings import encode
from ..parts import initial_state, make_mesh
from ..problem import Problem
from ..scheme import Scheme
from ..solution import Solution
from ..solve import solve
from ..support.checks import real, whole
from ..support.parameters import assign, find_number
from ..support.progress import progress_bar
from ..support.trees import cast
from .losses import checked_loss, l1_error
from .spread import all_devices, spread

FORMAT, VERSION = "jaxdg sweep", 1
# The unknowns in one device's chunk: few enough for a CPU's cache, enough to fill an accelerator.
CPU_UNKNOWNS, ACCELERATOR_UNKNOWNS = 2**15, 2**21
SECONDS_BETWEEN_SAVES = 1.0


class _Job(NamedTuple):
    """What all members share."""

    case: tuple[Problem, Scheme]
    positions: dict[str, tuple[int, ...]]  # of each parameter among the leaves of `case`
    loss: Callable | None
    gradients: bool
    states: bool
    max_steps: int | None


def sweep(
    problem: Problem,
    scheme: Scheme,
    *,
    loss: Callable[[Solution], Any] | None = None,
    gradients: bool = False,
    states: bool = False,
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
        chunk_size: How many members run at once; by default set from the size of a state.
        max_steps: The most time steps of a member.
        checkpoint: A `.nc` file that is written as the sweep goes, and resumed if it exists.
        devices: By default all of `jax.devices()`.
        progress: Show a progress bar.
        **values: A list of values for each real parameter of the problem or the scheme, such as
            `kappa`, `cfl`, `gamma` or `left__pressure` (`__` stands for a dot). `initial` takes
            an array of states.

    Returns:
        A Dataset over the grid with `ok`, `failure_code`, `steps`, `flagged`, `capped`,
        `mass_drift` and, if the problem has `exact`, `l1_error`, `l2_error` and `linf_error`.
        A member that failed has `ok` false and NaN results.
    """
    problem, scheme, grid, positions = _parse(problem, scheme, values)
    u = initial_state(problem, scheme) if "initial" not in grid else grid["initial"][0]
    if gradients and loss is None:
        if problem.exact is None:
            raise ValueError(
                "gradients needs a loss, or an exact solution: "
                "problem.replace(exact=dg.reference(problem))."
            )
        loss = l1_error
    job = _Job(cast((problem, scheme), float), positions, loss, gradients, states, max_steps)
    devices = all_devices(devices)
    shape = tuple(map(len, grid.values()))
    total = math.prod(shape)
    chunk = _chunk_size(chunk_size, total, u.size * (4 if gradients else 1), devices)

    path = None if checkpoint is None else writable(checkpoint, (".nc",))
    fingerprint = _fingerprint(job, grid, u)
    results, finished = _earlier_results(path, fingerprint, shape)

    def dataset() -> xr.Dataset:
        attrs = {"format": FORMAT, "format_version": VERSION, "fingerprint": fingerprint}
        attrs |= {"problem": repr(problem), "scheme": repr(scheme), "finished": finished}
        return _to_dataset(results, grid, problem, len(u)).assign_attrs(attrs)

    saved, saved_at = finished, -math.inf
    writes = path is not None and jax.process_index() == 0
    try:
        with progress_bar("sweep", total, progress, initial=finished) as bar:
            while finished < total:
                count = min(chunk, total - finished)
                # The last chunk is filled up with copies, so that it compiles nothing anew.
                index = np.unravel_index(np.minimum(finished + np.arange(chunk), total - 1), shape)
                members = {name: grid[name][k] for name, k in zip(grid, index, strict=True)}
                for name, part in spread(_member, job, members, devices).items():
                    if name not in results:
                        blank = np.nan if part.dtype.kind == "f" else 0
                        results[name] = np.full((total, *part.shape[1:]), blank, part.dtype)
                    results[name][finished : finished + count] = part[:count]
                finished += count
                bar.update(count)
                if path and writes and time.monotonic() - saved_at > SECONDS_BETWEEN_SAVES:
                    netcdf.write(dataset(), path)
                    saved, saved_at = finished, time.monotonic()
    finally:
        if path and writes and finished > saved:
            netcdf.write(dataset(), path)
    return dataset()


def _parse(
    problem: Problem, scheme: Scheme, values: dict[str, Any]
) -> tuple[Problem, Scheme, dict[str, np.ndarray], dict[str, tuple[int, ...]]]:
    mesh = make_mesh(problem, scheme)
    if not values:
        raise ValueError("sweep needs values to run, such as kappa=[0.5, 0.6, 0.7].")
    if "dt" in values or "cfl" in values:
        scheme = scheme.replace(**{name: 1.0 if name in values else None for name in ("dt", "cfl")})
    if "initial" in values:
        problem = problem.replace(exact=None)  # it belongs to other initial data
    grid, positions = {}, {}
    for name, given in values.items():
        if name in ("degree", "elements"):
            raise ValueError(f"{name} fixes the shape of a run. Use dg.convergence, or a loop.")
        entries = np.atleast_1d(np.asarray(given))
        if name == "initial":
            if (
                entries.size == 0
                or entries.shape[-len(mesh.shape) :] != mesh.shape
                or entries.ndim <= len(mesh.shape)
            ):
                raise ValueError(
                    f"initial has shape {entries.shape}, but must be a stack of states that each "
                    f"end in the shape {mesh.shape}."
                )
            entries = entries if entries.dtype.kind == "f" else entries.astype(float)
            grid[name] = entries.reshape(len(entries), -1, *mesh.shape)
            continue
        found = find_number((problem, scheme), name.replace("__", "."))
        if entries.ndim != 1 or len(entries) == 0:
            raise ValueError(f"{name} must be a list of one or more numbers, not {given!r}.")
        grid[name] = np.array([real(name, entry, found[0].allowed) for entry in entries.tolist()])
        positions[name] = tuple(parameter.position for parameter in found)
    return problem, scheme, grid, positions


def _chunk_size(given: int | None, total: int, unknowns: int, devices: list[Any]) -> int:
    if given is not None:
        return min(whole("chunk_size", given), total)
    budget = CPU_UNKNOWNS if devices[0].platform == "cpu" else ACCELERATOR_UNKNOWNS
    chunks = math.ceil(total / (max(1, budget // unknowns) * len(devices)))
    return math.ceil(total / chunks)


def _member(job: _Job, member: dict[str, Array]) -> dict[str, Array]:
    def run(numbers: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
        changes = {k: numbers[name] for name in numbers for k in job.positions[name]}
        problem, scheme = assign(job.case, changes)
        if "initial" in member:
            problem = problem.replace(initial=member["initial"])
        solution = solve(problem, scheme, max_steps=job.max_steps)
        record = {name: getattr(solution, name) for name in ("ok", "steps", "flagged", "capped")}
        record |= {"failure_code": solution._failure.code, "mass_drift": solution.mass_drift}
        if problem.exact is not None:
            record |= {f"{norm}_error": solution.error(norm) for norm in NORMS}
        if job.states:
            record["u"] = solution.u
        if job.loss is not None:
            record["loss"] = checked_loss(job.loss, solution)
        return record.get("loss", jnp.zeros(())), record

    numbers = {name: member[name] for name in job.positions}
    if not job.gradients:
        return run(numbers)[1]
    slopes, record = jax.grad(run, has_aux=True)(numbers)
    return record | {
        f"dloss_d{name}": jnp.where(record["ok"], slope, jnp.nan) for name, slope in slopes.items()
    }


def _fingerprint(job: _Job, grid: dict[str, np.ndarray], u: Any) -> str:
    """Tells this sweep from another one. Of a user's functions it sees the names alone."""
    options = (encode(job.case), encode(job.loss), *job[3:], list(grid), str(u.dtype))
    digest = hashlib.sha256(repr(options).encode())
    # Single precision hides the last bits, in which two machines may differ.
    for array in (*grid.values(), np.asarray(u, np.float32)):
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()[:16]


def _earlier_results(path: Any, fingerprint: str, shape: tuple) -> tuple[dict, int]:
    if path is None or not path.exists():
        return {}, 0
    earlier = netcdf.read(path, FORMAT, VERSION)
    if earlier.attrs["fingerprint"] != fingerprint:
        raise ValueError(
            f"{path} holds a different sweep. Repeat its settings to resume it, or choose "
            "another file."
        )
    flat = {
        str(name): array.values.reshape(-1, *array.shape[len(shape) :]).copy()
        for name, array in earlier.data_vars.items()
    }
    return flat, int(earlier.attrs["finished"])


def _to_dataset(
    results: dict[str, np.ndarray], grid: dict[str, np.ndarray], problem: Problem, variables: int
) -> xr.Dataset:
    shape = tuple(map(len, grid.values()))
    inner = ("variable", *state_dimensions(problem.dimensions))
    data = {
        name: ((*grid, *inner[: array.ndim - 1]), array.reshape(*shape, *array.shape[1:]))
        for name, array in results.items()
    }
    coords = {name: np.arange(len(v)) if name == "initial" else v for name, v in grid.items()}
    names = variable_names(problem.equation, problem.dimensions, variables)
    return xr.Dataset(data, coords={**coords, "variable": list(names)})
