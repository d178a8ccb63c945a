"""The time loop: steps up to a save time, retries, and the detection of breakdowns."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._internal.xla.kernels import stored
from .._internal.xla.loop import loop
from .._internal.xla.programs import Compiled
from ..discretization.stepper import Stepper
from ..equations.states import Scalar, join, parts, quotient
from ..meshes.flat import FlatMesh
from ..results.failure import Cause
from ..results.point import Point
from .adapting import changed
from .control import Attempt, Controller, Proposal, Verdict
from .devices import Devices, on_each_device
from .run import Run, first_cause, in_trouble

HOPELESS_STEPS = 2**30  # a run with more steps than this ahead of it has stalled
# A source may be fast for a moment only. It gets this many steps to show that.
PATIENCE = 2**14


class Budget(NamedTuple):
    """Counts of steps since the start of the whole run."""

    most: Int[Array, ""]  # the run fails rather than take more
    pause: Int[Array, ""]  # the march stops short of its target, and may be taken up again


class _Choice(NamedTuple):
    dt: Scalar
    left: Scalar  # the time to the target
    lands: Bool[Array, ""]
    proposal: Proposal


@Compiled
def march(
    count: Int[Array, ""] | None,
    run: Run,
    target: Scalar,
    stepper: Stepper,
    controller: Controller,
    budget: Budget,
    devices: Devices,
    share: int,
) -> tuple[Run, Int[Array, ""]]:
    """The run at `target`, and its number of attempts. `count` and `share` are those of `loop`."""

    @on_each_device(devices)
    def advance(stepper: Stepper, run: Run, given: tuple) -> Run:
        (count, controller, target, budget), mesh = given, stepper.mesh
        run = run._replace(now=run.restart, attempts=jnp.int32(0))
        # The first estimate of the steps to come: waves cross the mesh about once.
        guess = mesh.shapes.counts.max() * (mesh.degree + 1)
        remaining = jnp.where(run.ok & (target > run.now.t), guess, 0)
        if stepper.adaptor is None:
            body = functools.partial(_attempt, stepper.measured(), controller, target, budget)
        else:
            body = functools.partial(_stretch, stepper, controller, target, budget)
        run = run.with_states(stored(parts))
        return loop(body, run, remaining, count=count, share=share).with_states(join)

    run = advance(stepper, run, (count, controller, target, budget))
    return run, run.attempts


def _stretch(
    stepper: Stepper, controller: Controller, target: Scalar, budget: Budget, run: Run
) -> tuple[Run, Bool[Array, ""], Int[Array, ""]]:
    """Like `_attempt`, for all steps on one mesh, and then the change of that.

    The mesh changes by the count of steps, and so just as often however the run is saved.
    """
    mesh = run.now.mesh
    assert stepper.adaptor is not None and mesh is not None
    interval, first = stepper.adaptor.interval, run.now._replace(mesh=None)
    stepper = stepper.on(mesh._replace(initial=mesh.initial and join(mesh.initial))).measured()  # type: ignore[arg-type]
    end = first.steps - first.steps % interval + interval
    attempt = functools.partial(
        _attempt, stepper, controller, target, budget._replace(pause=jnp.minimum(budget.pause, end))
    )
    remaining = jnp.where(run.ok & (target > first.t), end - first.steps, 0)
    last = loop(attempt, run._replace(now=first, before=first), remaining, checkpoints=interval + 4)

    now, before = (point._replace(mesh=mesh) for point in (last.now, last.before))
    goes_on = last.ok & ~last.landed
    last = last._replace(now=now, before=before, attempts=run.attempts + 1)
    ahead = lax.stop_gradient(quotient(target - now.t, now.t - first.t))
    ahead = jnp.clip(ahead, 1, HOPELESS_STEPS).astype(jnp.int32)
    remaining = jnp.where(goes_on & (now.steps < budget.pause), ahead, 0)
    return changed(stepper, last, goes_on & (now.steps == end)), jnp.bool_(True), remaining


def _attempt(
    stepper: Stepper, controller: Controller, target: Scalar, budget: Budget, run: Run
) -> tuple[Run, Bool[Array, ""], Int[Array, ""]]:
    """Try one step: the new run, whether the step counts, and an estimate of the steps to come.

    The run's states are in parts.
    """
    u: Any = run.now.u
    mesh, now = stepper.mesh, run.now._replace(u=join(u))
    rates = jnp.stack(stored(stepper.crossing_rates)(u, now.t))
    step = _choose(controller, now, controller.propose(stepper, now, rates, run.retries), target)
    result = stepper.step(u, now.t, step.dt, rates, now.steps + 1, now.u_error)  # type: ignore[arg-type]

    trouble = stored(in_trouble)(stepper, lax.stop_gradient(result.u))
    broke = mesh.anywhere(trouble)
    attempt = Attempt(now, rates, run.retries, step.dt, join(result.u), broke)
    verdict = lax.stop_gradient(controller.judge(stepper, attempt))
    cause = _cause(controller, now, step, broke & ~verdict.retry, broke, budget.most)
    accepted = ~verdict.retry & (cause == Cause.NONE.value)

    new, landed = _moved(mesh, now, step, target, result, verdict, accepted), accepted & step.lands
    done = (cause != Cause.NONE.value) | landed | (accepted & (new.steps >= budget.pause))
    ahead = jnp.minimum(lax.stop_gradient(step.left / step.proposal.dt), HOPELESS_STEPS)
    ahead = jnp.minimum(ahead.astype(jnp.int32), budget.pause - new.steps)
    remaining = jnp.where(done, 0, jnp.maximum(ahead, 1))
    retries = jnp.where(verdict.retry, run.retries + 1, 0)
    run = Run(new, run.now, result.strength, trouble, cause, landed, retries, run.attempts + 1)
    return run, accepted, remaining


@stored
def _choose(controller: Controller, now: Point, proposal: Proposal, target: Scalar) -> _Choice:
    """The proposed step, cut short where it reaches `target`."""
    left = (target - now.t) + now.t_error
    round_off = 4 * jnp.finfo(left.dtype).eps * jnp.maximum(abs(target), abs(controller.begin))
    lands = left <= proposal.dt + round_off
    return _Choice(jnp.where(lands, left, proposal.dt), left, lands, proposal)


def _cause(
    controller: Controller, now: Point, step: _Choice, is_lost: Array, broke: Array, most: Array
) -> Int[Array, ""]:
    """Why the run ends with this step, if it does."""
    proposal = step.proposal
    moves_on = (step.left < HOPELESS_STEPS * proposal.wave_dt) & (proposal.dt > 0)
    cause = first_cause(
        (now.steps >= most, Cause.MAX_STEPS),
        (is_lost, Cause.BREAKDOWN),
        (~broke & ~step.lands & ~moves_on, Cause.STALLED),
    )
    if proposal.hindrance is None:
        return cause
    is_stuck = (cause == Cause.STALLED.value) | _is_out_of_reach(controller, now, proposal, most)
    return jnp.where((proposal.hindrance != Cause.NONE.value) & is_stuck, proposal.hindrance, cause)


def _is_out_of_reach(
    controller: Controller, now: Point, proposal: Proposal, most: Int[Array, ""]
) -> Bool[Array, ""]:
    """Whether the steps run out before the end, both at this pace and at the mean one so far."""
    steps, spare = now.steps.astype(now.t.dtype), (most - now.steps).astype(now.t.dtype)
    pace = jnp.maximum(proposal.dt, (now.t - controller.begin) / steps)
    return (now.steps >= jnp.minimum(PATIENCE, most)) & (pace * spare < controller.end - now.t)


def _moved(
    mesh: FlatMesh,
    now: Point,
    step: _Choice,
    target: Scalar,
    result: Any,
    verdict: Verdict,
    accepted: Bool[Array, ""],
) -> Point:
    """The point after the step. `loop` keeps the old real numbers unless that is `accepted`."""
    increment, counted = step.dt - now.t_error, accepted.astype(jnp.int32)
    t, flagged = now.t + increment, mesh.total((result.strength > 0).astype(now.t.dtype))
    return Point(
        result.u,
        jnp.where(step.lands, target, t),
        lax.stop_gradient((t - now.t) - increment),
        now.flagged + flagged / mesh.count.astype(t.dtype),
        now.steps + counted,
        now.capped + counted * mesh.per_device(jnp.int32(result.capped)).sum(dtype=jnp.int32),
        verdict.overstep,
        verdict.peak,
        result.lost,
    )
