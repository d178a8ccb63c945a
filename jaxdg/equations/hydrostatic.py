"""The flux of water across a step in the bottom, and the force that the step exerts."""

from typing import NamedTuple

import jax.numpy as jnp

from .base import TwoPointFlux
from .shallow_water import per_depth
from .states import Field, Real, State, fields, quotient

# A rise below this share of the depths is always a step, so that a flat bottom has a derivative.
LEDGE = 2e-5


class Crossing(NamedTuple):
    """The side on the left sees `flux` plus `on_left` in its normal momentum, and so on."""

    flux: State
    on_left: Field
    on_right: Field


def far_share(flux: TwoPointFlux, gravity: Real, like: State, axis: int) -> Field:
    """The weight that the other node's depth needs in g h db, to balance this flux's pressure.

    It is read from water at rest: 0 for a pressure g h_1 h_2 / 2, and 1/2 for the mean pressure.
    """
    unit = jnp.stack([jnp.full_like(like[0], k == 0) for k in range(len(like))])
    pressures = flux(unit, 2 * unit, axis) + flux(2 * unit, unit, axis)
    return pressures[1 + axis] / gravity - 2


def upwind_crossing(
    flux: TwoPointFlux, gravity: Real, left: State, right: State, rise: Field, axis: int
) -> Crossing:
    """The hydrostatic reconstruction of Audusse et al. (2004): only water above the step passes.

    Where the lower side does not reach the step's top, the upper one feels the whole drop (Chen
    and Noelle 2017). A film would else cling to a slope.
    """
    tops = _above_step(left, rise), _above_step(right, -rise)

    def push(own: State, top: State, drop: Field) -> Field:
        return gravity * (
            0.5 * (own[0] - top[0]) * (own[0] + top[0]) - own[0] * jnp.maximum(drop, 0)
        )

    on_left, on_right = push(left, tops[0], -rise - right[0]), push(right, tops[1], rise - left[0])
    return Crossing(flux(*tops, axis), on_left, on_right)


def sloping_crossing(
    share: Real,
    flux: TwoPointFlux,
    gravity: Real,
    left: State,
    right: State,
    rise: Field,
    axis: int,
) -> Crossing:
    """Between two nodes of an element, of whose distance this `share` belongs to the left one.

    Only the part of the rise that the depths mirror, as a lake's do, is a step. The rest is a
    slope. A thin sheet would else fall down a staircase, at a rate that no friction could change.
    """
    height = jnp.maximum(rise, -rise)
    mirrored = jnp.maximum(jnp.sign(rise) * (left[0] - right[0]), 0) + LEDGE * (left[0] + right[0])
    x = jnp.where(mirrored < height, quotient(mirrored, height), 1)
    step = rise * x * (1 + x * (1 - x))  # smooth where it meets the whole rise, at a lake at rest
    value, on_left, on_right = upwind_crossing(flux, gravity, left, right, step, axis)
    tops, force = (_above_step(left, step), _above_step(right, -step)), gravity * (rise - step)
    return Crossing(
        value, on_left + share * force * tops[0][0], on_right - (1 - share) * force * tops[1][0]
    )


def centred_crossing(
    far: Field, flux: TwoPointFlux, gravity: Real, left: State, right: State, rise: Field, axis: int
) -> Crossing:
    """For a flux that may conserve energy, which reconstruction would spoil.

    Only its damping, the part that changes sign with the order of the states, sees the water above
    the step. A lake at rest then feels none. `far` is the flux's `far_share`.
    """
    tops = _above_step(left, rise), _above_step(right, -rise)
    twice = flux(left, right, axis) + flux(right, left, axis)
    twice += flux(*tops, axis) - flux(*tops[::-1], axis)
    lean, force = far * (right[0] - left[0]), 0.5 * gravity * rise
    return Crossing(0.5 * twice, force * (left[0] + lean), -force * (right[0] - lean))


def _above_step(u: State, rise: Field) -> State:
    depth, *others = fields(u)
    # In this form a rise of round-off is a tie, and gets the mean of the two derivatives.
    top = jnp.maximum(jnp.minimum(depth, depth - rise), 0)
    share = per_depth(top, depth)
    return jnp.stack([top, *(share * entry for entry in others)])
