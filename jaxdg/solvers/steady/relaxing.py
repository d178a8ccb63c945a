"""A stretch of steps in pseudo-time, and what it shows of the flow."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._internal.trees import select
from ..._internal.xla.options import Compiled
from ..._internal.xla.rewriting import rewritten
from ...equations.states import Parts, State, each, join, parts
from ..control import WARM_UP_STEPS
from ..run import in_trouble
from .pseudo_time import PseudoTime


class Relaxed(NamedTuple):
    """The means are over the second half of the steps, when the fast waves have died down."""

    u: State  # at the end
    lost: State  # what rounding has taken from that
    mean: State
    change: State  # the mean one in a step
    last_change: State
    strength: Float[Array, " elements"]
    sizes: Float[Array, "variables ..."]
    noise: Float[Array, " variables"]  # the drift in a step that round-off may cause
    trouble: Bool[Array, " elements"]  # where it broke down, if it did


class _Carry(NamedTuple):
    number: Int[Array, ""]
    u: Parts
    lost: Parts | None  # what rounding has taken from it
    previous: Parts
    middle: tuple[Parts, Any]  # `u` and `lost` after half of the steps
    total: Parts  # the sum of the differences from there
    strength: Float[Array, " elements"]
    trouble: Bool[Array, " elements"]


def stretch(degree: int) -> int:
    """The number of steps. In so many, a wave crosses about thirty elements at degree 3."""
    return 16 * (degree + 1) ** 2


@Compiled
@rewritten
def relaxed(flow: PseudoTime, u: State, before: Int[Array, ""], steps: Int[Array, ""]) -> Relaxed:
    """`steps` from `u`, or up to a breakdown. `before` counts the steps that led to `u`."""
    flow, half = flow.measured(), steps // 2
    stepper = flow.stepper

    def advance(now: _Carry) -> _Carry:
        number = before + now.number + 1
        warmth = jnp.minimum(number, WARM_UP_STEPS).astype(flow.t.dtype) / WARM_UP_STEPS
        v, strength, _, lost = flow.shortened(warmth).step(now.u, number, now.lost)
        middle = select(now.number <= half, (now.u, now.lost), now.middle)
        # Summing differences keeps their digits.
        total = each(lambda sum, a, b: sum + (a - b), now.total, now.u, middle[0])
        trouble = in_trouble(stepper, v)
        return _Carry(now.number + 1, v, lost, now.u, middle, total, strength, trouble)

    state, none = parts(u), jnp.zeros(stepper.mesh.capacity, u.dtype)
    zeros = each(jnp.zeros_like, state)
    lost = zeros if u.dtype == jnp.float32 else None  # else a slow change would pass for none
    first = _Carry(jnp.int32(0), state, lost, state, (state, lost), zeros, none, none > 0)
    end = lax.while_loop(lambda now: (now.number < steps) & ~now.trouble.any(), advance, first)

    u, middle, count = join(end.u), join(end.middle[0]), (steps - half).astype(u.dtype)
    rest, earlier = (join(lost or zeros) for lost in (end.lost, end.middle[1]))
    change = ((u - middle) + (rest - earlier)) / count
    mean, last_change = middle + join(end.total) / count, u - join(end.previous)
    sizes, carried = flow.sizes(u)
    # Compensated sums leave only the round-off of what passes through a node in a step.
    noise = jnp.finfo(u.dtype).eps * carried / sizes / (stepper.mesh.degree + 1) ** 2
    sizes, noise = jnp.expand_dims(sizes, range(1, u.ndim)), noise + jnp.finfo("float64").eps.item()
    return Relaxed(u, rest, mean, change, last_change, end.strength, sizes, noise, end.trouble)
