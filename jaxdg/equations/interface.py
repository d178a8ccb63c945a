"""The flux between two states whose equations differ, since a `Varying` field jumps there.

The flux is continuous at such a place, and the state is not. Damping the state's jump, as the usual
fluxes do, would therefore disturb even a steady flow.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .base import Equation, jacobian_columns, pointwise_speed
from .states import Field, State, quotient

# The usual flux gives way by the time that the two laws' fluxes differ by this share.
FULL_JUMP = 1e-3
# A little less than full upwinding keeps the system solvable where all waves run into the face.
UPWINDING = 0.999

Laws = tuple[Equation, Equation]


def across_jump(usual: State, laws: Laws, left: State, right: State, axis: int) -> State:
    """`usual` where the `laws` on the two sides agree, and a flux for their jump elsewhere."""
    pairs = [[law.flux(u, axis) for law in laws] for u in (left, right)]
    gap = jnp.add(*(jnp.abs(a - b) for a, b in pairs))
    size = jnp.add(*(jnp.abs(a) + jnp.abs(b) for a, b in pairs))
    share = jnp.minimum(quotient(gap, FULL_JUMP * size).max(0, keepdims=True) ** 2, 1)
    special = (_demand_and_supply if len(left) == 1 else _by_waves)(laws, left, right, axis)
    return usual + share * (special - usual)


def _demand_and_supply(laws: Laws, left: State, right: State, axis: int) -> State:
    """Godunov's flux for a scalar: the lesser of what one side sends and the other can take.

    A side's capacity is the extremum of its flux's parabola at the state. That is exact where it
    binds, since the state there is sonic.
    """
    (f, slope_f, bend_f), (g, slope_g, bend_g) = map(_parabola, laws, (left, right), (axis, axis))
    sign = jnp.where(bend_f + bend_g > 0, -1, 1).astype(left.dtype)  # makes the flux concave

    def offer(flux: State, towards_face: State, bend: State) -> tuple[State, Array]:
        reserve = quotient(towards_face**2, -2 * sign * bend)
        is_finite = (towards_face >= 0) | (reserve > 0)
        return sign * flux + jnp.where(towards_face >= 0, 0, reserve), is_finite

    (demand, has_demand), (supply, has_supply) = (
        offer(f, slope_f, bend_f),
        offer(g, -slope_g, bend_g),
    )
    # Straight fluxes that both lead to the face pile up on their own sides.
    meeting = jnp.where(f * g > 0, jnp.where(jnp.abs(f) < jnp.abs(g), f, g), 0)
    both = jnp.where((bend_f == 0) & (bend_g == 0), meeting, sign * jnp.minimum(demand, supply))
    # Those that both lead away from it give the flux at which they cross.
    crossing = slope_g * f - slope_f * g + slope_f * slope_g * (right - left)
    neither = quotient(crossing, slope_g - slope_f)
    return jnp.where(
        has_demand,
        jnp.where(has_supply, both, sign * demand),
        jnp.where(has_supply, sign * supply, neither),
    )


def _parabola(law: Equation, u: State, axis: int) -> tuple[State, State, State]:
    def with_slope(u: State) -> tuple[State, State]:
        return jax.jvp(lambda u: law.flux(u, axis), (u,), (jnp.ones_like(u),))

    (flux, slope), (_, bend) = jax.jvp(with_slope, (u,), (jnp.ones_like(u),))
    return flux, slope, bend


def _by_waves(laws: Laws, left: State, right: State, axis: int) -> State:
    """Splits the flux's jump into waves that leave to either side, each in its own medium.

    The Jacobian over the largest speed stands for its sign, which is exact for sound and light.
    """

    def sign(law: Equation, u: State) -> Float[Array, "*points variables variables"]:
        columns = jacobian_columns(lambda u: law.flux(u, axis), u, 1)
        slowness: Field = quotient(jnp.ones_like(u[0]), pointwise_speed(law, u, axis))
        return jnp.moveaxis(columns * slowness[None, None], (0, 1), (-1, -2)) * UPWINDING

    before, after = sign(laws[0], left), sign(laws[1], right)
    flux, identity = laws[0].flux(left, axis), jnp.eye(len(left), dtype=left.dtype)
    jump = jnp.moveaxis(laws[1].flux(right, axis) - flux, 0, -1)[..., None]
    waves = jnp.linalg.solve(
        jnp.broadcast_to(identity, before.shape) + 0.5 * (after - before), jump
    )
    leftward = 0.5 * (waves - jnp.matmul(before, waves, precision="highest"))
    return flux + jnp.moveaxis(leftward[..., 0], -1, 0)
