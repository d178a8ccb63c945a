"""Solve a problem with a scheme."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .driver import drive
from .failure import SolverError
from .legs import in_legs
from .parts import initial_state, make_mesh, make_stepper
from .problem import Problem
from .scheme import Scheme
from .solution import Solution
from .space.mesh import SLABS, Mesh
from .stepping.march import Point, first_point
from .support.checks import is_traced, whole
from .support.trees import cast

DEFAULT_MAX_STEPS = 1_000_000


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
    on_pause: Callable[[Solution], None] | None = None,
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
        on_pause: Called about 100 times with the solution so far, to save it, say. Like
            `progress` it changes no step, and has no effect under `jit`, `grad` or `vmap`.
    """
    mesh = make_mesh(problem, scheme)
    budget: Any = DEFAULT_MAX_STEPS if max_steps is None else max_steps
    if not is_traced(budget):
        budget = np.int32(min(whole("max_steps", budget), 2**31 - 1))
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
        return drive(stepper, point, targets, budget, placement)

    def collect(fields: dict[str, Any], problem: Problem, ts: Any) -> Solution:
        if save_at is not None:
            fields = fields | {name: fields[name][: len(ts)] for name in ("us", "strength")}
        if resume is not None:
            fields = fields | {"initial_mass": resume.initial_mass}
        return Solution(problem=problem, scheme=scheme, ts=jnp.asarray(ts), **fields)

    if (progress or on_pause) and not is_traced((stepper, point, targets, budget, jnp.zeros(()))):
        for time, fields in in_legs(run, point, np.asarray(targets), progress):
            if on_pause is not None and fields["ok"] and time < end[0]:
                so_far = time.reshape(1) if save_at is None else ts[ts <= time]
                on_pause(collect(fields, problem.replace(t_final=time), so_far))
    else:
        fields = run(point, targets)
    solution = collect(fields, problem, ts)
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
    if jnp.asarray(earlier.t).dtype != earlier.t.dtype:
        raise ValueError(
            "resume was computed in float64, which is off. Switch it on first: "
            'jax.config.update("jax_enable_x64", True).'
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
