"""Solve a problem with a scheme."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..equations.varying import varying_fields
from ..problem import Problem
from ..results.failure import SolverError
from ..sampling import limits
from ..sampling.initial import checked_initial_state
from ..sampling.meshing import make_box, make_mesh
from ..scheme import Scheme
from ..solution import Solution, solution_at
from ..stepping.march import Budget
from ..stepping.point import Point, first_point
from ..support.checks import is_traced, whole
from ..support.memory import program_bytes, require
from ..support.trees import cast
from . import hosts, preflight
from .assembly import make_controller, make_stepper, with_compensation
from .data import check_data
from .observing import Observer
from .overstep import warn_of_cfl, warn_of_overstep
from .pausing import Fields, Pauses, in_legs, series
from .program import drive

DEFAULT_MAX_STEPS = 1_000_000
MOST_STEPS = 2**31 - 1
PAUSES = Pauses(spans=100, seconds=10.0)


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
    observe: Callable[[Solution], Any] | None = None,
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
        resume: An earlier solution on the same mesh to go on from, instead of from `t_initial`.
        devices: Split the mesh along x over these devices, such as `jax.devices()`. If they
            belong to several processes, each makes the same call, and gets the whole solution.
        on_pause: Called with the solution so far, to save it, say: at each hundredth of the run,
            after ten seconds without a call, and before Ctrl-C, SIGTERM or a failure ends it. Like
            `progress` it changes no step, and has no effect under `jit`, `grad` or `vmap`.
        observe: A function of the solution at one time, such as `lambda now: now.evaluate(0.5)`.
            Its arrays at `save_at` are kept as `observed`, in place of the states.
    """
    pauses = PAUSES if on_pause else PAUSES._replace(spans=1)
    solution = solve_with_pauses(
        problem, scheme, save_at, max_steps, progress, resume, devices, on_pause, pauses, observe
    )
    if throw and not is_traced(solution) and not solution.ok:
        raise SolverError(solution._failure)
    return solution


def solve_with_pauses(
    problem: Problem,
    scheme: Scheme,
    save_at: Any,
    max_steps: Any,
    progress: bool,
    resume: Solution | None,
    devices: Sequence[Any] | None,
    on_pause: Callable[[Solution], None] | None,
    pauses: Pauses,
    observe: Callable[[Solution], Any] | None = None,
) -> Solution:
    """`solve` that does not throw, with a choice of when to call `on_pause`."""
    box = make_box(problem, scheme)
    most = DEFAULT_MAX_STEPS if max_steps is None else max_steps
    if not is_traced(most):
        most = np.int32(min(whole("max_steps", most), MOST_STEPS))
    placement = preflight.placement(devices, box)
    frames = 0 if save_at is None or observe is not None else preflight.frame_count(save_at)
    limits.require_run(problem, box, frames, devices=devices)
    mesh = make_mesh(problem, scheme)
    if resume is None:
        u = checked_initial_state(problem, scheme, mesh)
        point = first_point(u, cast(problem.t_initial, u.dtype))
    else:
        preflight.check_resumable(resume, problem, mesh)
        point = resume._restart
    dtype = point.u.dtype
    preflight.check_clock(problem, dtype)
    stepper = make_stepper(problem, scheme, mesh, len(point.u), dtype)
    point = with_compensation(point, stepper)
    check_data(stepper, problem, len(point.u), dtype)
    controller = make_controller(problem, scheme, stepper, dtype)
    end = cast(problem.t_final, dtype).reshape(1)
    ts = end if save_at is None else preflight.save_times(save_at, problem, resume, dtype)
    targets = end if save_at is None else _join(ts, end)
    warned = warn_of_cfl(scheme)
    named = dict(zip(varying_fields(stepper.medium.equation), stepper.medium.fields, strict=True))
    varying = {name: mesh.swap(named[name])[0] for name in varying_fields(problem.equation)}
    known: dict[str, Any] = {"fields": varying, "_positions": mesh.positions}
    observer = None
    if observe is not None:
        mass = mesh.integrate(point.u) if resume is None else resume.initial_mass
        at = functools.partial(solution_at, problem, scheme, initial_mass=mass, **known)
        observer = Observer.of(observe, at, point, jnp.zeros(mesh.elements, dtype))

    def arguments(point: Point, targets: Any, pause: int = MOST_STEPS) -> tuple:
        budget = Budget(most, np.int32(pause))  # type: ignore[arg-type]
        return stepper, controller, point, targets, budget, placement, observer

    def leg(point: Point, target: Any, steps: int) -> Fields:
        pause = min(int(point.steps) + hosts.agreed(steps, placement), int(most))
        return hosts.local(drive(*arguments(point, target, pause)), placement)

    def collect(fields: Fields, problem: Problem, ts: Any) -> Solution:
        if save_at is not None:
            fields = fields | jax.tree.map(lambda a: a[: len(ts)], series(fields))
        if resume is not None:
            fields = fields | {"initial_mass": resume.initial_mass}
        return Solution(problem, scheme, ts=jnp.asarray(ts), **fields, **known)

    def hand_over(fields: Fields) -> None:
        time = np.asarray(fields["t"])
        so_far = time.reshape(1) if save_at is None else ts[ts <= time]
        on_pause(collect(fields, problem.replace(t_final=time), so_far))  # type: ignore[misc]

    is_eager = not is_traced((arguments(point, targets), jnp.zeros(())))
    has_legs = is_eager and (progress or on_pause is not None)
    used = devices or limits.default_devices()
    if is_eager and limits.is_near_limit(limits.run_bytes(problem, mesh, frames), used):
        lowered = drive.lower(*arguments(point, end if has_legs else targets))  # type: ignore[attr-defined]
        needed = program_bytes(lowered.compile())  # JAX keeps it for the run
        if has_legs:  # the frames on the host, their stack, and the leg before
            needed += (3 * frames + 5) * point.u.nbytes // len(used)
        require(needed, "This run", limits.SMALLER_RUN, used)
    if has_legs:
        begin = float((point if resume is None else resume).t)
        receiver = hand_over if on_pause else None
        fields = in_legs(leg, point, begin, np.asarray(targets), progress, pauses, receiver)
    else:
        fields = hosts.local(drive(*arguments(point, targets)), placement)
    solution = collect(fields, problem, ts)
    if not warned and (scheme.dt is not None or resume is not None):
        warn_of_overstep(solution, resume)
    return solution


def _join(*arrays: Any) -> Any:
    return (jnp if is_traced(arrays) else np).concatenate(arrays)
