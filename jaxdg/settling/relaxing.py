"""A stretch of steps in pseudo-time, and what it shows of the flow."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..compiling.options import Compiled
from ..compiling.steering import steered
from ..equations.states import Parts, State, each, join, parts
from ..stepping.control import WARM_UP_STEPS
from ..stepping.run import in_trouble
from ..stepping.stepper import Scalar
from .pseudo_time import PseudoTime


class Relaxed(NamedTuple):
    """The means are over the second half of the steps, when the fast waves have died down."""

    u: State  # at the end
    mean: State
    change: State  # the mean one in a step
    last_change: State
    strength: Float[Array, " elements"]
    sizes: Float[Array, "variables ..."]
    trouble: Bool[Array, " elements"]  # where it broke down, if it did


def stretch(degree: int) -> int:
    """The number of steps. In so many, a wave crosses about thirty elements at degree 3."""
    return 16 * (degree + 1) ** 2


@Compiled
@steered
def relaxed(flow: PseudoTime, u: State, before: Int[Array, ""], steps: Int[Array, ""]) -> Relaxed:
    """`steps` from `u`, or up to a breakdown. `before` counts the steps that led to `u`."""
    flow, half = flow.measured(), steps // 2
    stepper = flow.stepper

    def advance(carry: Any) -> Any:
        k, u, previous, middle, total, *_ = carry
        number = before + k + 1
        warmth = jnp.minimum(number, WARM_UP_STEPS).astype(flow.t.dtype) / WARM_UP_STEPS
        v, strength = flow.shortened(warmth).step(u, previous, number)
        middle = each(lambda old, new: jnp.where(k <= half, new, old), middle, u)
        # Summing differences keeps their digits.
        total = each(lambda sum, now, then: sum + (now - then), total, u, middle)
        return k + 1, v, u, middle, total, strength, in_trouble(stepper, v)

    def goes_on(carry: Any) -> Bool[Array, ""]:
        return (carry[0] < steps) & ~carry[-1].any()

    state: Parts = parts(u)
    none = jnp.zeros(stepper.mesh.capacity, u.dtype)
    first = jnp.int32(0), state, state, state, each(jnp.zeros_like, state), none, none > 0
    _, *states, strength, trouble = lax.while_loop(goes_on, advance, first)
    u, previous, middle, total = map(join, states)
    count: Scalar = (steps - half).astype(u.dtype)
    sizes = jnp.expand_dims(flow.sizes(u), range(1, u.ndim))
    return Relaxed(
        u, middle + total / count, (u - middle) / count, u - previous, strength, sizes, trouble
    )
