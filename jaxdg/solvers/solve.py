"""Solve a problem with a scheme."""

from collections.abc import Callable, Sequence

import numpy as np
from jax import Device
from jaxtyping import ArrayLike, PyTree

from .._internal.checks import is_traced, warn, whole
from .._internal.xla.host import constant
from ..discretization import limits
from ..discretization.meshing import sized_grid
from ..discretization.runge_kutta import largest_stable_cfl
from ..discretization.scheme import Scheme
from ..problem import Problem
from ..results.failure import SolverError
from ..results.solution import Solution
from . import preflight
from .devices import committed_devices, following, placement
from .job import MOST_STEPS, Job
from .pausing import in_segments

DEFAULT_MAX_STEPS = 1_000_000
_ADVICE = "The result may be wrong, even if it is finite. Lower it, or leave out dt and cfl."


def solve(
    problem: Problem,
    scheme: Scheme,
    *,
    save_at: ArrayLike | Sequence[float] | None = None,
    max_steps: int | None = None,
    progress: bool = False,
    throw: bool = True,
    resume: Solution | None = None,
    devices: Sequence[Device] | None = None,
    on_pause: Callable[[Solution], None] | None = None,
    observe: Callable[[Solution], PyTree] | None = None,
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
        devices: Split the elements over these devices, such as `jax.devices()`. If they
            belong to several processes, each makes the same call, and gets the whole solution.
        on_pause: Called with the solution so far, to save it, say: at each hundredth of the run,
            after ten seconds without a call, and before Ctrl-C, SIGTERM or a failure ends it. Like
            `progress` it changes no step, and has no effect under `jit`, `grad` or `vmap`.
        observe: A function of the solution at one time, such as `lambda now: now.evaluate(0.5)`.
            Its arrays at `save_at` are kept as `observed`, in place of the states.
    """
    frames = 0 if save_at is None or observe is not None else preflight.frame_count(save_at)
    most = DEFAULT_MAX_STEPS if max_steps is None else max_steps
    steps = most if is_traced(most) else np.int32(min(whole("max_steps", most), MOST_STEPS))
    split = placement(devices)
    with following(devices or committed_devices((problem, scheme, resume))):
        limits.require_run(problem, sized_grid(problem, scheme), frames, devices=devices)
        job = Job.of(problem, scheme, save_at, resume, steps, split, observe, may_split=not split)
        warned = warn_of_cfl(scheme)
        if job.is_plain:
            job.require_memory(frames)
        pauses = job.is_plain and (progress or on_pause is not None)
        report = in_segments(job, resume, progress, on_pause) if pauses else job.drive()
        solution = job.solution(report)
    if not warned and (scheme.dt is not None or resume is not None):
        _warn_of_overstep(solution, resume)
    _warn_if_starved(solution)
    if throw and not is_traced(solution) and not solution.ok:
        raise SolverError(solution._failure)
    return solution


def warn_of_cfl(scheme: Scheme) -> bool:
    """Warn before the run, if `cfl` is known and too large. True if it is."""
    if scheme.cfl is None or is_traced(scheme.cfl):
        return False
    limit = largest_stable_cfl(scheme.degree, scheme.integrator)
    if scheme.cfl > limit:
        warn(
            f"cfl = {float(scheme.cfl):g} is past the stable limit, {limit:.3g} for degree "
            f"{scheme.degree} and {scheme.integrator}. {_ADVICE}"
        )
    return bool(scheme.cfl > limit)


def _warn_if_starved(solution: Solution) -> None:
    """A user who has set `max_elements` knows of it."""
    refine, count = solution.scheme.refine, constant(solution._restart.mesh and solution.starved)
    if refine and refine.max_elements is None and not is_traced(count) and count:
        warn(
            f"The flow needs more than the {len(solution.levels):,} elements that there is room "
            "for, so some stayed coarse. Give Refinement a larger max_elements or tolerance."
        )


def _warn_of_overstep(solution: Solution, resume: Solution | None) -> None:
    """Warn after the run, since the limit of `dt` depends on the speeds that it met."""
    if is_traced(solution) or solution.stable:
        return
    if resume is not None and not resume.stable:
        warn("This run resumes one whose step was past the stable limit, so it may be wrong.")
    elif solution.scheme.dt is not None:
        dt = float(solution.scheme.dt)
        warn(
            f"dt = {dt:g} is past the stable limit, which was "
            f"{dt / float(solution._overstep):.3g} when it was first passed. {_ADVICE}"
        )
