"""Solve a problem with a scheme."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .driver import drive
from .failure import SolverError
from .parts import initial_state, make_mesh, make_stepper
from .problem import Problem
from .scheme import Scheme
from .solution import Solution
from .space.mesh import SLABS, Mesh
from .stepping.march import Point, first_point
from .support.checks import is_traced, whole
from .support.progress import progress_bar
from .support.trees import cast

DEFAULT_MAX_STEPS = 1_000_000
PROGRESS_PAUSES = 100


def solve(
    problem: Problem,
    scheme: Scheme,
    *,
    save_at: ArrayLike | Sequence[float] | None = None,
    max_steps: int | None = None,
    progress: bool = False,
    throw: bool = True,
    resume: Solution | None = None,
    devices: Sequence[Any] | None = None,
) -> Solution:
    """Solve `problem` up to its `t_final`. Works under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        problem: What to solve.
        scheme: How to solve it.
        save_at: Sorted times at which to keep the state, or an integer for that many equally
            spaced ones. Saving does not change the steps of the run.
        max_steps: The most time steps to take, by default a million. It costs nothing unused.
        progress: Show a progress bar. Has no effect under `jit`, `grad` or `vmap`.
        throw: Raise `SolverError` if the run fails. If false, and under `jit`, `grad` or
            `vmap`, the solution has `ok` false, `u` NaN, and the facts in `failure`.
        resume: An earlier solution on the same mesh to go on from, instead of from time 0.
        devices: Split the mesh along x over these devices, such as `jax.devices()`.
    """
    mesh = make_mesh(problem, scheme)
    budget = DEFAULT_MAX_STEPS if max_steps is None else whole("max_steps", max_steps)
    point = first_point(initial_state(problem, scheme)) if resume is None else resume._restart
    if resume is not None:
        _check_resumable(resume, problem, mesh)
    dtype = point.u.dtype
    stepper = make_stepper(problem, scheme, len(point.u), dtype)
    end = cast(problem.t_final, dtype).reshape(1)
    ts = end if save_at is None else _save_times(save_at, problem, resume, dtype)
    targets = end if save_at is None else _join(ts, end)
    placement = _placement(devices, mesh)

    def run(point: Point, targets: Any) -> dict[str, Any]:
        return drive(stepper, point, targets, np.int32(min(budget, 2**31 - 1)), placement)

    if progress and not is_traced((stepper, point, targets)):
        fields = _run_with_progress(run, point, np.asarray(targets))
    else:
        fields = run(point, targets)
    if save_at is not None:
        fields |= {name: fields[name][:-1] for name in ("us", "strength")}
    if resume is not None:
        fields["initial_mass"] = resume.initial_mass
    solution = Solution(problem=problem, scheme=scheme, ts=jnp.asarray(ts), **fields)
    if throw and not is_traced((stepper, point, targets, solution.u)) and not solution.ok:
        raise SolverError(solution._failure)
    return solution


def _join(*arrays: Any) -> Any:
    return (jnp if is_traced(arrays) else np).concatenate(arrays)


def _save_times(save_at: Any, problem: Problem, resume: Solution | None, dtype: Any) -> Any:
    first, last = 0.0 if resume is None else resume.t, problem.t_final
    traced = is_traced((save_at, first, last))
    xp: Any = jnp if traced else np
    if isinstance(save_at, numbers.Integral):
        save_at = xp.linspace(first, last, whole("save_at", save_at, least=2))
    times = xp.asarray(save_at)
    if times.ndim != 1 or times.dtype.kind not in "fiu":
        raise ValueError(f"save_at must be a list of times, or their number, not {save_at!r}.")
    # Times that miss an end by round-off, as those of a float32 linspace do, count as that end.
    precision = max(jnp.finfo(kind).eps for kind in (dtype, jnp.result_type(times, 1.0)))
    slack = 4 * float(precision) * last
    inside = (times >= first - slack) & (times <= last + slack)
    if not traced and not inside.all():
        raise ValueError(
            f"save_at holds {times[~inside][0]:g}, outside the run, which goes from "
            f"{float(first):g} to t_final = {float(last):g}."
        )
    if not is_traced(save_at) and (np.diff(np.asarray(save_at)) < 0).any():
        raise ValueError("save_at must be sorted, earliest time first.")
    return xp.where(inside, xp.clip(times, first, last), np.nan).astype(dtype)


def _check_resumable(earlier: Solution, problem: Problem, mesh: Mesh) -> None:
    if earlier._mesh.shape != mesh.shape or earlier.names != _names(earlier, problem):
        raise ValueError(
            f"resume holds {', '.join(earlier.names)} with degree {earlier.scheme.degree} on "
            f"{earlier.scheme.elements} elements. Go on with the same variables and mesh."
        )
    if is_traced((earlier.t, problem.t_final, problem.domain, earlier.problem.domain)):
        return
    if not np.allclose(problem.domain, earlier.problem.domain, rtol=1e-6, atol=0):
        raise ValueError("resume was computed on another domain. Go on with the same one.")
    if cast(problem.t_final, earlier.t.dtype) < earlier.t:
        raise ValueError(
            f"resume is at t = {float(earlier.t):g}, past t_final = {float(problem.t_final):g}. "
            "Give a later one: problem.replace(t_final=...)."
        )


def _names(earlier: Solution, problem: Problem) -> tuple[str, ...]:
    return problem.equation.variable_names(problem.dimensions) or earlier.names


def _placement(devices: Sequence[Any] | None, mesh: Mesh) -> jax.sharding.Mesh | None:
    if devices is None:
        return None
    if len(devices) == 0 or mesh.elements[0] % len(devices):
        raise ValueError(
            f"{mesh.elements[0]} elements along x do not split evenly over {len(devices)} "
            "devices. Choose a multiple of the number of devices."
        )
    return jax.sharding.Mesh(np.array(devices), (SLABS,))


def _run_with_progress(run: Any, point: Point, targets: np.ndarray) -> dict[str, Any]:
    """Pause at many times to move the bar. Pausing changes no step, and needs no callback."""
    begin = float(point.t)
    pauses = np.linspace(begin, targets[-1], PROGRESS_PAUSES, endpoint=False).astype(targets.dtype)
    kept, initial_mass, failed = {}, None, False
    layout = "{l_bar}{bar}| [{elapsed}<{remaining}]"
    with progress_bar("solve", float(targets[-1]) - begin, bar_format=layout) as bar:
        for time in np.union1d(pauses, targets):
            if not failed:
                fields = run(point, time.reshape(1))
                point, failed = fields["_restart"], not fields["ok"]
                initial_mass = fields["initial_mass"] if initial_mass is None else initial_mass
                bar.update(float(time) - begin - bar.n)
            if time in targets:
                kept[time] = fields["us"], fields["strength"]
    us, strength = map(jnp.concatenate, zip(*(kept[time] for time in targets), strict=True))
    return fields | {"us": us, "strength": strength, "initial_mass": initial_mass}
