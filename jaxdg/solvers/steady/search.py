"""The iteration towards a steady state: relax, judge, and correct at a low degree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._internal.trees import select
from ..._internal.xla.host import either, has_values
from ...equations.states import Scalar, State
from ...results.failure import Cause
from ..control import MOST_HALVINGS
from ..run import first_cause
from .correction import Correction
from .forecast import Forecast
from .pseudo_time import PseudoTime, Relaxed, relaxed, stretch

# The default tolerances, by the bytes of a number. Both lie a little above round-off.
TOLERANCES = {8: 1e-12, 4: 1e-8}
LONGEST_SPANS = {8: 1e8, 4: 1e6}  # in steps. Slower decay is lost in the Jacobian's round-off.
SLOW = 0.45  # of the residual. As the span doubles, a good correction leaves less.
PATIENCE = 10  # iterations in which the residual should halve
# Shock capturing may keep a state trembling. Up to this share of its variation, that is at rest.
TREMOR = 3e-3
# Higher waves are followed, since they may carry water over a ridge. Lasting ones have done so.
CALM = 3e-3
MEMORY = 0.1  # A flow that keeps this share of a disturbance depends on its past.


class Stall(NamedTuple):
    """The iterations since the residual last halved."""

    residual: Scalar
    u: State  # where they began
    lost: State  # what rounding has taken since
    path: Scalar  # the sum of their moves
    length: Int[Array, ""]


class Search(NamedTuple):
    start: State  # of the next iteration
    u: State  # the end of the last good one
    change: State  # in a step of that
    sizes: Float[Array, "variables ..."]
    strength: Float[Array, " elements"]
    trouble: Bool[Array, " elements"]  # where it broke down, or else changed most
    residual: Scalar
    residuals: Float[Array, " iterations"]
    iterations: Int[Array, ""]
    age: Int[Array, ""]  # the iterations since it last left the initial state
    span: Scalar  # of a correction, in steps
    share: Scalar  # of the stable step
    keeps_time: Bool[Array, ""]
    waits: Bool[Array, ""]  # with corrections, until the waves have died down
    has_spilt: Bool[Array, ""]  # it conserves something now that it did not on the way
    corrects: Bool[Array, ""]  # as a rule
    stall: Stall
    cause: Int[Array, ""]
    is_over: Bool[Array, ""]


class Question(NamedTuple):
    """What an iteration asks of the forecast."""

    is_due: Bool[Array, ""]
    change: State
    span: Scalar
    is_slow: Bool[Array, ""]  # a correction at the low degree has done too little
    may_end: Bool[Array, ""]  # if the remaining error is small enough
    trembles: Bool[Array, ""]
    allowed: Scalar  # that error


def search(
    flow: PseudoTime,
    correction: Correction | None,
    u: State,
    cause: Int[Array, ""],
    tolerance: Scalar | None,
    most: int,
    show: Callable[[Search], None],
) -> Search:
    """From `u`, unless there is a `cause` not to begin. `show` sees iterations that have values."""
    steps: Any = np.int32(stretch(flow.stepper.mesh.degree))
    first = now = _first(u, cause, flow.keeps_time, most, steps)
    nothing = Forecast(u, *[jnp.zeros((), u.dtype)] * 6)

    def iterate(now: Search) -> Search:
        current = flow.timed(now.keeps_time).shortened(now.share)
        result = relaxed(current, now.start, now.age * steps, steps)
        new, asked = _judged(now, result, tolerance, steps)

        def forecast() -> Forecast:
            if correction is None:
                return nothing
            return correction.forecast(current, u, result, asked.change, asked.span, asked.is_slow)

        found = either(asked.is_due, forecast, lambda: nothing)
        return _concluded(first, new, asked, found, tolerance, steps)

    if not has_values((flow, now, tolerance)):
        return lax.while_loop(lambda now: ~now.is_over, iterate, now)
    while not now.is_over:
        show(now := iterate(now))
    return now


@eqx.filter_jit
def _first(
    u: State, cause: Int[Array, ""], keeps_time: Bool[Array, ""], most: int, steps: Int[Array, ""]
) -> Search:
    one, none, zeros = jnp.ones((), u.dtype), jnp.int32(0), jnp.zeros(u.shape[-1], u.dtype)
    return Search(
        start=u,
        u=u,
        change=jnp.zeros_like(u),
        sizes=jnp.ones((len(u), *(1,) * (u.ndim - 1)), u.dtype),
        strength=zeros,
        trouble=zeros > 0,
        residual=one * jnp.inf,
        residuals=jnp.full(most, jnp.nan, u.dtype),
        iterations=none,
        age=none,
        span=one * steps,
        share=one,
        keeps_time=keeps_time,
        waits=jnp.bool_(False),
        has_spilt=jnp.bool_(False),
        corrects=jnp.bool_(True),
        stall=Stall(one * jnp.inf, u, 0 * u, 0 * one, none),
        cause=cause,
        is_over=cause != Cause.NONE.value,
    )


def _goal(u: State, tolerance: Scalar | None) -> Scalar | float:
    return TOLERANCES[u.dtype.itemsize] if tolerance is None else tolerance


@eqx.filter_jit
def _judged(
    now: Search, result: Relaxed, tolerance: Scalar | None, steps: Int[Array, ""]
) -> tuple[Search, Question]:
    u, eps, goal = result.u, jnp.finfo(now.u.dtype).eps, _goal(now.u, tolerance)
    steps, longest = jnp.asarray(steps, u.dtype), LONGEST_SPANS[u.dtype.itemsize]

    def size(change: State) -> Scalar:
        return jnp.sqrt(((change / result.sizes) ** 2).mean())

    residual, move = size(result.change), size(u - now.u)
    # A wave may come round just once in the steps that are averaged.
    activity = jnp.maximum(move, size(result.last_change))
    is_still = (residual <= goal) & (activity <= jnp.sqrt(goal)) & (now.age > 0)

    # A tremor whose period nearly divides the steps hardly shows in `move`.
    way = jnp.maximum(move, residual * steps / 2)
    stall = now.stall._replace(path=now.stall.path + way, length=now.stall.length + 1)
    stall = stall._replace(lost=stall.lost + result.lost)
    trend = (u - stall.u + stall.lost) / (steps * stall.length)
    goes_nowhere = size(u - stall.u) <= stall.path / 2
    has_halved = residual < stall.residual / 2
    # The wait grows, so that in the end it outlasts a slow tremor's period.
    is_stuck = ~has_halved & (stall.length >= jnp.maximum(PATIENCE, now.age // 4))
    variation = size(u - u.mean(range(1, u.ndim), keepdims=True))
    is_slight = jnp.maximum(activity, stall.path / PATIENCE) <= TREMOR * variation + 8 * eps
    # A correction may be undone by the steps, again and again. So only a stall without any tells.
    trembles = is_stuck & ~now.corrects & is_slight & goes_nowhere
    allowed = jnp.where(trembles, TREMOR, jnp.sqrt(goal)) * variation + 100 * goal
    # The forecast sees no rough error. The moves of that shrink as a geometric series does.
    shrinking = size(result.change - now.change)
    is_near = (residual * steps - 2 * eps) * residual <= allowed * shrinking

    is_calm = ~now.waits | (size(u - result.mean) <= CALM * jnp.maximum(now.age / 100, 1))
    # What has not helped may be what hinders; but a shock on its way keeps the residual up too.
    corrects = jnp.where(is_stuck, ~(now.corrects & goes_nowhere), now.corrects) | ~is_calm
    is_due = (corrects & is_calm) | (residual <= goal)
    is_tame = (residual < now.residual) | (shrinking < residual / 4)  # as a reservoir that fills
    span = now.span * jnp.where(is_due, jnp.where(is_tame, 2, 1 / 2), 1)
    changes = abs(result.change / result.sizes).max(range(u.ndim - 1))
    good = now._replace(
        start=u,
        u=u,
        change=result.change,
        sizes=result.sizes,
        strength=result.strength,
        trouble=changes == changes.max(),
        residual=residual,
        span=span.astype(u.dtype),
        corrects=corrects,
        stall=select(
            has_halved | is_stuck, Stall(residual, u, 0 * u, 0 * move, jnp.int32(0)), stall
        ),
    )
    # After a breakdown it goes back, and blames the correction if there was one, else the step.
    was_corrected = (now.start != now.u).any()
    back = now._replace(
        start=now.u,
        trouble=result.trouble,
        span=now.span / 4,
        share=jnp.where(was_corrected, now.share, now.share / 2),
    )
    broke = result.trouble.any()
    new = select(broke, back, good)
    new = new._replace(
        residuals=now.residuals.at[now.iterations].set(new.residual),
        iterations=now.iterations + 1,
        age=now.age + 1,
        span=jnp.clip(new.span, steps / 2, longest),
    )
    may_end = ((is_still & is_near) | trembles) & ~broke
    return new, Question(
        is_due=may_end | (is_due & ~broke),
        change=jnp.where(trembles, trend, result.change),
        span=jnp.where(may_end, longest, new.span),
        is_slow=residual > SLOW * now.residual,
        may_end=may_end,
        trembles=trembles & ~is_still & ~broke,
        allowed=allowed,
    )


@eqx.filter_jit
def _concluded(
    first: Search,
    now: Search,
    asked: Question,
    found: Forecast,
    tolerance: Scalar | None,
    steps: Int[Array, ""],
) -> Search:
    # Local steps conserve nothing, so a flow that remembers its past has to begin anew.
    waits = now.waits | ~(found.detail < MEMORY)
    keeps_time = now.keeps_time | waits | (found.memory >= MEMORY)
    begins = asked.may_end & ((keeps_time != now.keeps_time) | (waits != now.waits))
    is_far = (found.error > asked.allowed) | (found.drift > 100 * _goal(now.u, tolerance))
    ends = asked.may_end & ~is_far & ~begins
    moves = (found.span >= steps / 2) & jnp.isfinite(found.step).all() & ~ends
    new = now._replace(
        start=jnp.where(moves, found.step, now.start),
        has_spilt=found.spilt > asked.allowed,
        span=jnp.where(asked.is_due, jnp.clip(found.span, steps / 2, now.span), now.span),
    )
    again = first._replace(
        residuals=now.residuals, iterations=now.iterations, keeps_time=keeps_time, waits=waits
    )
    cause = first_cause(
        (now.share < 0.5**MOST_HALVINGS, Cause.BREAKDOWN),
        (ends & asked.trembles & (tolerance is not None), Cause.TREMBLING),
        (~ends & (now.iterations >= len(now.residuals)), Cause.UNSETTLED),
    )
    is_over = ends | (cause != Cause.NONE.value)
    return select(begins & ~is_over, again, new)._replace(cause=cause, is_over=is_over)
