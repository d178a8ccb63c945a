"""The time loop: save times, retries and the detection of breakdowns."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..autodiff.extrema import largest, overall
from ..capturing.limiters.positivity import inadmissible
from ..compiling.kernels import stored
from ..compiling.loop import loop
from ..equations.base import viscous_owner
from ..equations.states import Parts, join, parts
from ..meshes.soundness import folded, too_far, unlike_ends
from ..support.magnitudes import is_extreme
from ..support.trees import select
from ..support.user_code import is_users
from .causes import Cause
from .control import Attempt, Controller, Proposal
from .point import Point
from .stepper import Rates, Scalar, Stepper

HOPELESS_STEPS = 2**30  # a run with more steps than this ahead of it has stalled
# A source may be fast for a moment only. It gets this many steps to show that.
PATIENCE = 2**14


class Budget(NamedTuple):
    """Counts of steps since the start of the whole run."""

    most: Int[Array, ""]  # the run fails rather than take more
    pause: Int[Array, ""]  # the march stops short of its target, and may be taken up again


class Run(NamedTuple):
    """The state of the time loop.

    A step that lands on a save time is cut short. The run goes on from the point `before` it,
    so neither saving nor stopping and resuming changes the steps that follow.
    """

    now: Point
    before: Point
    strength: Float[Array, "*elements"]
    cause: Int[Array, ""]
    trouble: Bool[Array, "*elements"]  # where the last attempted step went wrong
    retries: Int[Array, ""]


def start(stepper: Stepper, point: Point, valid: Bool[Array, ""], end: Scalar) -> Run:
    _, trouble = _survey(stepper, parts(point.u), point.t)
    bad = stepper.mesh.per_slab(trouble.any()).any()
    cases = [(~valid, Cause.BAD_PARAMETER)]
    if point.u.dtype == jnp.float32:
        cases.append((too_far(stepper.mesh), Cause.TOO_FAR))
    if (mesh := stepper.mesh).positions is not None:
        folds, unlike = folded(mesh), unlike_ends(mesh, stepper.sides.periodic)
        is_folded = mesh.per_slab(folds.any()).any()
        trouble = jnp.where(is_folded, folds, trouble)
        cases += [(is_folded, Cause.FOLDED_MESH), (unlike.any(), Cause.UNLIKE_ENDS)]
    cases.append((bad, Cause.BAD_INITIAL))
    # jaxdg's own viscosities have a range, which `valid` has tested.
    if is_users(viscous_owner(stepper.medium.equation)):
        cases.append((_diffuses_backwards(stepper, lax.stop_gradient(point)), Cause.ANTI_DIFFUSION))
    if point.u.dtype == jnp.float32:
        cases.append((_beyond_float32(stepper, lax.stop_gradient(point), end), Cause.BAD_UNITS))
    cause = _first_cause(*cases)
    return Run(point, point, jnp.zeros(trouble.shape, point.u.dtype), cause, trouble, jnp.int32(0))


def march(
    stepper: Stepper,
    controller: Controller,
    run: Run,
    targets: Float[Array, " times"],
    budget: Budget,
    keep: Callable[[Run], Any],
) -> tuple[Run, tuple[Any, Array]]:
    """Advance to each target in turn, and collect what to `keep` of the run there, and success."""

    def advance(run: Run, target: Scalar) -> tuple[Run, Any]:
        healthy = run.cause == Cause.NONE.value
        run = run._replace(now=select(healthy, run.before, run.now))
        # The first estimate of the steps to come: waves cross the mesh about once.
        guess = max(stepper.mesh.elements) * (stepper.mesh.degree + 1)
        run = loop(
            lambda run: _attempt(stepper, controller, run, target, budget),
            _with_states(lambda u: stored(parts(u)), run),
            jnp.where(healthy & (target > run.now.t), jnp.int32(guess), 0),
            share=len(targets),
        )
        run = _with_states(join, run)
        return run, (keep(run), run.cause == Cause.NONE.value)

    if len(targets) > 1:
        return lax.scan(advance, run, targets)
    run, frame = advance(run, targets[0])  # XLA is slow to find that such a scan is no loop
    return run, jax.tree.map(lambda array: array[None], frame)


def _with_states(convert: Callable, run: Run) -> Run:
    return run._replace(now=run.now.with_states(convert), before=run.before.with_states(convert))


def _survey(stepper: Stepper, u: Parts, t: Scalar) -> tuple[Rates, Bool[Array, "*elements"]]:
    """Each element's crossing rates, and whether its state is inadmissible."""
    bad = inadmissible(stepper.medium.local, join(u)).astype(u[0].dtype)
    bad = largest(lax.stop_gradient(bad), tuple(range(stepper.mesh.dimensions)))
    rates, bad = stored((list(stepper.crossing_rates(u, t)), bad))
    return jnp.stack(rates), bad > 0


def _diffuses_backwards(stepper: Stepper, point: Point) -> Bool[Array, ""]:
    """Whether the diffusivity is negative wherever there is any. A closure's may be in places."""
    assert stepper.viscous is not None
    total = lax.stop_gradient(stepper.viscous.total_diffusivity(parts(point.u), point.t))
    signs = stepper.mesh.per_slab(jnp.stack([(total < 0).any(), (total > 0).any()])).any(0)
    return signs[0] & ~signs[1]


def _beyond_float32(stepper: Stepper, point: Point, end: Scalar) -> Bool[Array, ""]:
    """Whether the state moves, and it or its flux is too small or too large to compute with."""
    mesh, u = stepper.mesh, point.u
    rates = stepper.crossing_rates(parts(u), point.t)
    per_width = [mesh.per_width(axis, u.dtype) for axis in range(mesh.dimensions)]
    speeds = jnp.stack([(rates[k].ravel() / jnp.ravel(a)).max() for k, a in enumerate(per_width)])
    local = jnp.stack([jnp.abs(u[0]).max(), jnp.abs(u).max(), speeds.max(), rates.max()])
    first, largest_entry, speed, rate = mesh.per_slab(local).max(0)
    # A system's first variable is a density. Momentum and energy have a flux even at rest.
    density = jnp.where(first > 0, first, largest_entry)
    sizes = [density, largest_entry, largest_entry * speed, density * speed]
    for _ in range((len(u) > 1) + (len(u) > mesh.dimensions + 1)):
        sizes.append(sizes[-1] * speed)
    moves = (largest_entry > 0) & (rate * (end - point.t) > jnp.finfo(u.dtype).eps)
    # A state that has decayed on the way was right to do so.
    return moves & (point.steps == 0) & is_extreme(jnp.stack(sizes)).any()


def _first_cause(*cases: tuple[Bool[Array, ""], Cause]) -> Int[Array, ""]:
    code = jnp.int32(Cause.NONE)
    for holds, cause in reversed(cases):
        code = jnp.where(holds, cause.value, code)
    return code


def _is_out_of_reach(
    controller: Controller, now: Point, proposal: Proposal, most: Int[Array, ""]
) -> Bool[Array, ""]:
    """Whether the steps run out before the end, both at this pace and at the mean one so far."""
    steps, spare = now.steps.astype(now.t.dtype), (most - now.steps).astype(now.t.dtype)
    pace = jnp.maximum(proposal.dt, (now.t - controller.begin) / steps)
    return (now.steps >= jnp.minimum(PATIENCE, most)) & (pace * spare < controller.end - now.t)


def _attempt(
    stepper: Stepper, controller: Controller, run: Run, target: Scalar, budget: Budget
) -> tuple[Run, Bool[Array, ""], Int[Array, ""]]:
    """Try one step: the new run, whether the step counts, and an estimate of the steps to come.

    The run's states are in parts.
    """
    start: Any = run.now.u
    now, mesh, dtype = run.now._replace(u=join(start)), stepper.mesh, run.now.t.dtype
    rates, _ = _survey(stepper, start, now.t)
    proposal = controller.propose(stepper, now, rates, run.retries)
    left = (target - now.t) + now.t_error
    round_off = 4 * jnp.finfo(left.dtype).eps * jnp.maximum(abs(target), abs(controller.begin))
    lands = left <= proposal.dt + round_off
    dt = jnp.where(lands, left, proposal.dt)
    dt, lands, left, proposal = stored((dt, lands, left, proposal))
    u, strength, capped, lost = stepper.step(start, now.t, dt, rates, now.steps + 1, now.u_error)  # type: ignore[arg-type]

    produced, trouble = _survey(stepper, *lax.stop_gradient((u, now.t + dt)))
    totals = overall([produced.sum(0), trouble.astype(dtype)], [(strength > 0).astype(dtype)])
    fastest, bad, flagged = mesh.per_slab_each(totals)
    broke = bad.max() > 0
    attempt = Attempt(
        now, rates, run.retries, dt, join(u), broke, produced, fastest.max() * (mesh.degree + 1)
    )
    retry, overstep, peak = lax.stop_gradient(controller.judge(stepper, attempt))
    moves_on = (left < HOPELESS_STEPS * proposal.wave_dt) & (proposal.dt > 0)
    cause = _first_cause(
        (now.steps >= budget.most, Cause.MAX_STEPS),
        (broke & ~retry, Cause.BREAKDOWN),
        (~broke & ~lands & ~moves_on, Cause.STALLED),
    )
    if proposal.hindrance is not None:
        hindered = (proposal.hindrance != Cause.NONE.value) & (
            (cause == Cause.STALLED.value)
            | _is_out_of_reach(controller, now, proposal, budget.most)
        )
        cause = jnp.where(hindered, proposal.hindrance, cause)
    accepted = ~retry & (cause == Cause.NONE.value)

    increment = dt - now.t_error
    t = now.t + increment
    counted = accepted.astype(jnp.int32)
    new = Point(
        u,  # type: ignore[arg-type]
        jnp.where(lands, target, t),
        lax.stop_gradient((t - now.t) - increment),
        now.flagged + flagged.sum() * (1 / math.prod(mesh.elements)),
        now.steps + counted,
        now.capped + counted * mesh.per_slab(jnp.int32(capped)).sum(dtype=jnp.int32),
        overstep,
        peak,
        lost,  # type: ignore[arg-type]
    )
    done = (cause != Cause.NONE.value) | (accepted & (lands | (new.steps >= budget.pause)))
    ahead = jnp.minimum(lax.stop_gradient(left / proposal.dt), HOPELESS_STEPS).astype(jnp.int32)
    remaining = jnp.where(done, 0, jnp.maximum(ahead, 1))
    retries = jnp.where(retry, run.retries + 1, 0)
    return Run(new, run.now, strength, cause, trouble, retries), accepted, remaining
