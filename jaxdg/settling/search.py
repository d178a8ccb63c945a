"""The iteration towards a steady state: relax, judge, and correct at a low degree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..compiling.host import has_values
from ..equations.states import State
from ..stepping.causes import Cause
from ..stepping.control import MOST_HALVINGS
from ..stepping.run import first_cause
from ..stepping.stepper import Scalar
from ..support.trees import select
from .coarse import Coarse
from .pseudo_time import PseudoTime
from .relaxing import Relaxed, relaxed, stretch

# The default tolerances, by the bytes of a number. Both lie a little above round-off.
TOLERANCES = {8: 1e-12, 4: 1e-8}
LONGEST_SPAN = 1e8
PATIENCE = 10  # iterations in which the residual should halve
# Shock capturing may keep a state trembling. Up to this share of its variation, that is at rest.
TREMOR = 3e-3


class Stall(NamedTuple):
    """The iterations since the residual last halved."""

    residual: Scalar
    u: State  # where they began
    path: Scalar  # the sum of their moves
    length: Int[Array, ""]


class Search(NamedTuple):
    start: State  # of the next iteration
    u: State  # the end of the last good one
    sizes: Float[Array, "variables ..."]
    strength: Float[Array, " elements"]
    trouble: Bool[Array, " elements"]  # where it broke down, or else changed most
    residual: Scalar
    residuals: Float[Array, " iterations"]
    iterations: Int[Array, ""]
    span: Scalar  # of a correction, in steps
    share: Scalar  # of the stable step
    corrects: Bool[Array, ""]  # as a rule
    is_due: Bool[Array, ""]  # a correction, between `u` and `start`
    stall: Stall
    cause: Int[Array, ""]
    is_over: Bool[Array, ""]


def search(
    flow: PseudoTime,
    coarse: Coarse | None,
    u: State,
    cause: Int[Array, ""],
    tolerance: Scalar | None,
    most: int,
    show: Callable[[Search], None],
) -> Search:
    """From `u`, unless there is a `cause` not to begin. `show` sees iterations that have values."""
    steps = np.int32(stretch(flow.stepper.mesh.degree))
    # A correction multiplies round-off by its span, and a closed domain would keep that as mass.
    eps = float(jnp.finfo(u.dtype).eps)
    longest = min(LONGEST_SPAN, 0.1 / eps) if flow.is_open else eps**-0.5

    def iterate(now: Search) -> Search:
        result = relaxed(flow.shortened(now.share), now.start, now.iterations * steps, steps)
        new = _judged(now, result, tolerance, steps, longest)
        if coarse is None:
            return new

        def corrected() -> State:
            v = coarse.corrected(
                flow.shortened(new.share), result.mean, result.change, result.sizes, new.span
            )
            return jnp.where(jnp.isfinite(v).all(), v, new.u)

        if has_values(new):
            return new._replace(start=corrected()) if new.is_due else new
        return new._replace(start=lax.cond(new.is_due, corrected, lambda: new.u))

    now = _first(u, cause, most, steps)
    if not has_values((flow, now, tolerance)):
        return lax.while_loop(lambda now: ~now.is_over, iterate, now)
    while not now.is_over:
        show(now := iterate(now))
    return now


@eqx.filter_jit
def _first(u: State, cause: Int[Array, ""], most: int, steps: Any) -> Search:
    one, none, zeros = jnp.ones((), u.dtype), jnp.int32(0), jnp.zeros(u.shape[-1], u.dtype)
    return Search(
        start=u,
        u=u,
        sizes=jnp.ones((len(u), *(1,) * (u.ndim - 1)), u.dtype),
        strength=zeros,
        trouble=zeros > 0,
        residual=one * jnp.inf,
        residuals=jnp.full(most, jnp.nan, u.dtype),
        iterations=none,
        span=one * steps,
        share=one,
        corrects=jnp.bool_(True),
        is_due=jnp.bool_(False),
        stall=Stall(one * jnp.inf, u, 0 * one, none),
        cause=cause,
        is_over=cause != Cause.NONE.value,
    )


@eqx.filter_jit
def _judged(
    now: Search, result: Relaxed, tolerance: Scalar | None, steps: Any, longest: float
) -> Search:
    u, eps = result.u, jnp.finfo(now.u.dtype).eps

    def size(change: State) -> Scalar:
        return jnp.sqrt(((change / result.sizes) ** 2).mean())

    residual, move = size(result.change), size(u - now.u)
    activity = jnp.maximum(move, size(result.last_change))
    # A state that grows for ever changes by an ever smaller share in a step, but not in a `span`.
    # And a wave may come round just once in the steps that are averaged.
    goal = TOLERANCES[u.dtype.itemsize] if tolerance is None else tolerance
    is_settled = (residual <= goal) & (activity <= jnp.sqrt(goal)) & now.is_due

    # A tremor whose period nearly divides the steps hardly shows in `move`.
    way = jnp.maximum(move, residual * jnp.asarray(steps, u.dtype) / 2)
    stall = now.stall._replace(path=now.stall.path + way, length=now.stall.length + 1)
    goes_nowhere = size(u - stall.u) <= stall.path / 2
    has_halved = residual < stall.residual / 2
    # The wait grows, so that in the end it outlasts a slow tremor's period.
    is_stuck = ~has_halved & (stall.length >= jnp.maximum(PATIENCE, now.iterations // 4))
    variation = size(u - u.mean(range(1, u.ndim), keepdims=True))
    is_slight = jnp.maximum(activity, stall.path / PATIENCE) <= TREMOR * variation + 8 * eps
    # A correction may be undone by the steps, again and again. So only a stall without any tells.
    trembles = is_stuck & ~now.corrects & is_slight & goes_nowhere
    is_settled |= trembles & (tolerance is None)
    stall = select(has_halved | is_stuck, Stall(residual, u, 0 * move, jnp.int32(0)), stall)

    factor = jnp.where(residual < now.residual, 2, 1 / 2).astype(u.dtype)
    changes = abs(result.change / result.sizes).max(range(u.ndim - 1))
    good = now._replace(
        start=u,
        u=u,
        sizes=result.sizes,
        strength=result.strength,
        trouble=changes == changes.max(),
        residual=residual,
        span=now.span * factor,
        # What has not helped may be what hinders; but a shock on its way keeps the residual up too.
        corrects=jnp.where(is_stuck, ~(now.corrects & goes_nowhere), now.corrects),
        stall=stall,
    )
    # After a breakdown it goes back, and blames the correction if there was one, else the step.
    was_corrected = (now.start != now.u).any()
    back = now._replace(
        start=now.u,
        trouble=result.trouble,
        span=now.span / 4,
        share=jnp.where(was_corrected, now.share, now.share / 2),
    )
    broke, count = result.trouble.any(), now.iterations + 1
    new, is_settled = select(broke, back, good), is_settled & ~broke
    cause = first_cause(
        (new.share < 0.5**MOST_HALVINGS, Cause.BREAKDOWN),
        (~is_settled & trembles & ~broke, Cause.TREMBLING),
        (~is_settled & (count >= len(now.residuals)), Cause.UNSETTLED),
    )
    is_over = is_settled | (cause != Cause.NONE.value)
    return new._replace(
        is_due=(new.corrects | (residual <= goal)) & ~broke & ~is_over,
        residuals=now.residuals.at[now.iterations].set(new.residual),
        iterations=count,
        span=jnp.clip(new.span, steps / 2, longest).astype(u.dtype),
        cause=cause,
        is_over=is_over,
    )
