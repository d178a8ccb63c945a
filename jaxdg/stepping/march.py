"""The time loop: step sizes, save times and the detection of breakdowns."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..capturing.positivity import inadmissible
from ..equations.base import State
from ..support.extrema import largest, minimum
from ..support.loop import loop
from ..support.magnitudes import is_extreme
from ..support.trees import select
from .stepper import Scalar, Stepper

MOST_HALVINGS = 8  # of a default step that broke down
# A jump in the initial data sends out waves faster than its two sides show. The default step
# therefore grows to its full length over so many steps.
WARM_UP_STEPS = 8
HOPELESS_STEPS = 2**30  # a run with more steps than this ahead of it has stalled


class Cause(enum.IntEnum):
    """Why a run ended early."""

    NONE = 0
    BREAKDOWN = 1
    MAX_STEPS = 2
    STALLED = 3
    BAD_INITIAL = 4
    BAD_PARAMETER = 5
    BAD_UNITS = 6


class Point(NamedTuple):
    """A point of the run, with all that is needed to go on from it. `u` is in the inner layout."""

    u: State
    t: Scalar
    t_error: Scalar  # what rounding has added to t, for Kahan's summation
    flagged: Scalar  # the share of flagged elements, summed over the steps
    steps: Int[Array, ""]
    capped: Int[Array, ""]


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
    halvings: Int[Array, ""]


def first_point(u: State) -> Point:
    zero: Any = np.zeros((), u.dtype)
    none: Any = np.zeros((), np.int32)
    return Point(u, zero, zero, zero, none, none)


def start(stepper: Stepper, point: Point, valid: Bool[Array, ""], end: Scalar) -> Run:
    trouble = _trouble(stepper, point.u)
    bad = stepper.mesh.per_slab(trouble.any()).any()
    cases = [(~valid, Cause.BAD_PARAMETER), (bad, Cause.BAD_INITIAL)]
    if point.u.dtype == jnp.float32:
        cases.append((_beyond_float32(stepper, lax.stop_gradient(point), end), Cause.BAD_UNITS))
    cause = _first_cause(*cases)
    return Run(point, point, jnp.zeros(trouble.shape, point.u.dtype), cause, trouble, jnp.int32(0))


def march(
    stepper: Stepper, run: Run, targets: Float[Array, " times"], max_steps: Int[Array, ""]
) -> tuple[Run, tuple[Array, Array, Array]]:
    """Advance to each target in turn, and collect the state, the strength and success there."""

    def advance(run: Run, target: Scalar) -> tuple[Run, Any]:
        healthy = run.cause == Cause.NONE.value
        run = run._replace(now=select(healthy, run.before, run.now), halvings=jnp.int32(0))
        # The first estimate of the steps to come: waves cross the mesh about once.
        guess = max(stepper.mesh.elements) * (stepper.mesh.degree + 1)
        run = loop(
            lambda run: _attempt(stepper, run, target, max_steps),
            run,
            jnp.where(healthy & (target > run.now.t), jnp.int32(guess), 0),
            share=len(targets),
        )
        return run, (run.now.u, run.strength, run.cause == Cause.NONE.value)

    return lax.scan(advance, run, targets)


def _trouble(stepper: Stepper, u: State) -> Bool[Array, "*elements"]:
    return inadmissible(stepper.equation, u).any(tuple(range(stepper.mesh.dimensions)))


def _beyond_float32(stepper: Stepper, point: Point, end: Scalar) -> Bool[Array, ""]:
    """Whether the state moves, and it or its flux is too small or too large to compute with."""
    mesh, u = stepper.mesh, point.u
    rates = stepper.crossing_rates(u, point.t).reshape(mesh.dimensions, -1).max(1)
    speeds = rates * jnp.stack([mesh.width(axis) for axis in range(mesh.dimensions)])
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


def _full_step(stepper: Stepper, rates: Array, run: Run, left: Scalar) -> Scalar:
    if stepper.dt is not None:
        return stepper.dt
    rate = largest(stepper.mesh.per_slab(largest(rates.sum(0)))) * (stepper.mesh.degree + 1)
    moving = rate != 0
    at_rest = left if stepper.forced_step is None else stepper.forced_step
    cfl = stepper.cfl
    if stepper.automatic:
        cfl *= jnp.minimum(run.now.steps + 1, WARM_UP_STEPS).astype(rate.dtype) / WARM_UP_STEPS
    dt = jnp.where(moving, cfl / jnp.where(moving, rate, 1), at_rest)
    if stepper.automatic and stepper.forced_step is not None:
        dt = minimum(dt, stepper.forced_step)
    return dt / (1 << run.halvings).astype(dt.dtype)


def _attempt(
    stepper: Stepper, run: Run, target: Scalar, max_steps: Int[Array, ""]
) -> tuple[Run, Bool[Array, ""], Int[Array, ""]]:
    """Try one step: the new run, whether the step counts, and an estimate of the steps to come."""
    now, mesh = run.now, stepper.mesh
    rates = stepper.crossing_rates(now.u, now.t)
    left = (target - now.t) + now.t_error
    full = _full_step(stepper, rates, run, left)
    lands = left <= full + 4 * jnp.finfo(left.dtype).eps * target
    dt = jnp.where(lands, left, full)
    u, strength, capped = stepper.step(now.u, now.t, dt, rates, now.steps + 1)
    assert strength is not None

    trouble = _trouble(stepper, u)
    broke = mesh.per_slab(trouble.any()).any()
    ahead = lax.stop_gradient(left / full)
    cause = _first_cause(
        (now.steps >= max_steps, Cause.MAX_STEPS),
        (broke & ~(stepper.automatic & (run.halvings < MOST_HALVINGS)), Cause.BREAKDOWN),
        (~broke & ~((ahead < HOPELESS_STEPS) & (full > 0)), Cause.STALLED),
    )
    accepted = ~broke & (cause == Cause.NONE.value)

    increment = dt - now.t_error
    t = now.t + increment
    flagged = mesh.per_slab((strength > 0).astype(u.dtype).mean()).mean()
    counted = accepted.astype(jnp.int32)
    new = Point(
        u,
        jnp.where(lands, target, t),
        lax.stop_gradient((t - now.t) - increment),
        now.flagged + flagged,
        now.steps + counted,
        now.capped + counted * mesh.per_slab(jnp.int32(capped)).sum(dtype=jnp.int32),
    )
    halvings = jnp.where(broke, run.halvings + 1, jnp.maximum(run.halvings - 1, 0))
    done = (cause != Cause.NONE.value) | (lands & accepted)
    remaining = jnp.where(done, 0, jnp.clip(ahead.astype(jnp.int32), 1, HOPELESS_STEPS))
    return Run(new, now, strength, cause, trouble, halvings), accepted, remaining
