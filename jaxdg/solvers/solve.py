"""Solve a problem with a scheme."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._internal.checks import is_traced, whole
from .._internal.memory import require
from .._internal.trees import cast
from .._internal.xla.host import has_values, rearranged
from ..discretization import limits
from ..discretization.initial.state import state_on
from ..discretization.meshing import make_box, make_mesh
from ..discretization.scheme import Scheme
from ..equations.varying import varying_fields
from ..meshes.box import Mesh
from ..problem import Problem
from ..results.failure import SolverError
from ..results.point import Point, first_point
from ..results.solution import Solution, solution_at
from . import preflight
from .assembly import make_controller, make_setup, with_compensation, with_start
from .data import check_data, data_of
from .devices import Devices, agreed, placement
from .march import Budget
from .observing import Observer
from .overstep import warn_of_cfl, warn_of_overstep
from .pausing import Pauses, in_segments, series
from .placing import placed
from .program import Fields, Program, drive
from .setup import Setup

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
        devices: Split the elements over these devices, such as `jax.devices()`. If they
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
    frames = 0 if save_at is None or observe is not None else preflight.frame_count(save_at)
    most, spread = _step_budget(max_steps), placement(devices)
    limits.require_run(problem, make_box(problem, scheme), frames, devices=devices)
    job = Job.of(problem, scheme, save_at, resume, most, spread, observe)
    warned = warn_of_cfl(scheme)
    is_plain = not is_traced((job.program, job.point, job.targets, most, jnp.zeros(())))
    is_plain &= not job.program.hides_tracer
    if is_plain:
        job.require_memory(frames, devices or limits.default_devices())
    if is_plain and (progress or on_pause is not None):
        fields = job.in_segments(progress, pauses, on_pause)
    else:
        fields = drive(job.program, job.point, job.targets, job.budget)
    solution = job.solution(fields, problem, job.ts)
    if not warned and (scheme.dt is not None or resume is not None):
        warn_of_overstep(solution, resume)
    return solution


def _step_budget(max_steps: Any) -> Any:
    most = DEFAULT_MAX_STEPS if max_steps is None else max_steps
    return most if is_traced(most) else np.int32(min(whole("max_steps", most), MOST_STEPS))


def _first_point(problem: Problem, scheme: Scheme, mesh: Mesh, resume: Solution | None) -> Point:
    if resume is not None:
        preflight.check_resumable(resume, problem, mesh)
        return resume._restart
    u = state_on(problem, scheme, mesh)
    return first_point(u, cast(problem.t_initial, u.dtype))


class Job(NamedTuple):
    """A call of `solve`, checked and ready to run."""

    problem: Problem
    scheme: Scheme
    program: Program
    point: Point
    ts: Any  # the save times; `None` without `save_at`
    targets: Any  # those, and the end
    budget: Budget
    resume: Solution | None
    known: Fields  # those of the solution that the run does not change

    @classmethod
    def of(
        cls,
        problem: Problem,
        scheme: Scheme,
        save_at: Any,
        resume: Solution | None,
        most: Any,
        devices: Devices,
        observe: Callable | None,
        may_pad: bool = True,
    ) -> "Job":
        mesh = make_mesh(problem, scheme)
        point = _first_point(problem, scheme, mesh, resume)
        variables, dtype = len(point.u), point.u.dtype
        preflight.check_clock(problem, dtype)
        setup = make_setup(problem, scheme, mesh, variables, dtype)
        point, data = with_compensation(point, setup), data_of(setup)
        check_data(setup, data, problem, dtype)
        controller = make_controller(problem, scheme, setup, dtype)
        ts, targets = None, cast(problem.t_final, dtype).reshape(1)
        if save_at is not None:
            ts = preflight.save_times(save_at, problem, resume, dtype)
            targets = (jnp if is_traced((ts, targets)) else np).concatenate([ts, targets])
        known = {"fields": _named_fields(problem, setup), "_positions": mesh.positions}
        if resume is not None:
            known["initial_mass"] = resume.initial_mass
        observer = None
        if observe is not None:
            given: Fields = {"initial_mass": mesh.integrate(point.u)} | known
            at = functools.partial(solution_at, problem, scheme, **given)
            observer = Observer.of(observe, at, point, jnp.zeros(mesh.elements, dtype))
        may_pad &= has_values((setup, controller, point, targets, most, observer))
        stepper, layout = placed(setup, variables, dtype, may_pad, devices.size if devices else 1)
        if setup.remembers_start:
            first = point.u if resume is None else state_on(problem, scheme, mesh)
            stepper = with_start(stepper, layout, problem, first, dtype)
        program = Program(stepper, controller, observer, data, setup.mesh.domain, layout, devices)
        budget = Budget(most, np.int32(MOST_STEPS))  # type: ignore[arg-type]
        return cls(problem, scheme, program, point, ts, targets, budget, resume, known)

    def require_memory(self, frames: int, devices: Sequence[Any]) -> None:
        floor = limits.run_bytes(self.problem, make_box(self.problem, self.scheme), frames)
        if limits.is_near_limit(floor, devices):
            needed = self.program.bytes_needed(self.point, self.targets, self.budget)
            # The frames, their stack, its public layout, and the run's own states in that.
            needed += (3 * frames + 5) * self.point.u.nbytes // len(devices)
            require(needed, "This run", limits.SMALLER_RUN, devices)

    def in_segments(self, progress: bool, pauses: Pauses, on_pause: Callable | None) -> Fields:
        def segment(point: Point, target: Any, steps: int) -> Fields:
            most = self.budget.most
            pause = min(int(point.steps) + agreed(steps, self.program.devices), int(most))
            return drive(self.program, point, target, Budget(most, np.int32(pause)))  # type: ignore[arg-type]

        def hand_over(fields: Fields) -> None:
            time = np.asarray(fields["t"])
            so_far = None if self.ts is None else self.ts[self.ts <= time]
            on_pause(self.solution(fields, self.problem.replace(t_final=time), so_far))  # type: ignore[misc]

        begin, targets = float((self.resume or self.point).t), np.asarray(self.targets)
        receiver = hand_over if on_pause else None
        return in_segments(segment, self.point, begin, targets, progress, pauses, receiver)

    def solution(self, fields: Fields, problem: Problem, ts: Any) -> Solution:
        if ts is None:
            ts = cast(problem.t_final, self.point.u.dtype).reshape(1)
        else:
            first = functools.partial(rearranged, lambda _, frames: frames[: len(ts)])
            fields = fields | jax.tree.map(first, series(fields))
        return Solution(
            problem, self.scheme, ts=rearranged(lambda _, ts: ts, ts), **fields | self.known
        )


def _named_fields(problem: Problem, setup: Setup) -> dict[str, Any]:
    """The nodal values of the problem's own fields; the medium may have added a flat bottom."""
    values = dict(zip(varying_fields(setup.medium.equation), setup.medium.fields, strict=True))
    return {
        name: rearranged(lambda _, field: field[0], values[name])
        for name in varying_fields(problem.equation)
    }
