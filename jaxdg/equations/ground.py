"""What the ground does to water at one point: it gathers rain, soaks water up, and brakes it.

In thin water the last two are far faster than the waves. So each stage of a step takes them
implicitly where they are fast, and as the Runge-Kutta method prescribes where they are slow. Both
ways keep a steady state, whatever the step.
"""

import jax.numpy as jnp

from .base import TwoPointFlux
from .shallow_water import ShallowWater, celerity, per_depth
from .states import Field, Fields, Real, State, each, fields, quotient
from .vectors import dot

STIFF = 0.5  # a term that would change the water by this share in one stage is wholly implicit
# The least Froude number in `braked_flux`. A film at rest would else turn on its slightest motion.
CREEPING = 1e-3


def friction(roughness: Real, w: Fields, dimensions: int) -> list[Field]:
    """Manning's force on each momentum, -g n^2 |q| q / h^(7/3). `roughness` is g n^2."""
    momenta = w[1 : 1 + dimensions]
    rate = roughness * _inverse_power(w[0]) * _size(momenta)
    return [-rate * q for q in momenta]


def braking(roughness: Real, before: Fields, trial: Fields, dimensions: int) -> list[Field]:
    """The change that friction makes to the momenta of a stage's `trial` value.

    The stage's slope was taken at `before`. `roughness` is g n^2 times the time for which it acts.
    """
    old, new = before[1 : 1 + dimensions], trial[1 : 1 + dimensions]
    early = roughness * _inverse_power(before[0]) * _size(old)
    drag = roughness * _inverse_power(trial[0])
    implicit = _implicit_share(early + drag * _size(new))
    explicit = [-(1 - implicit) * early * q for q in old]
    # q + z |q| q / |m| = m has the root q = 2 m / (1 + sqrt(1 + 4 z)).
    momenta = each(jnp.add, new, explicit)
    z = implicit * drag * _size(momenta)
    root = 1 + jnp.sqrt(1 + 4 * z)
    lost = 4 * z / root / root
    return each(lambda change, m: change - lost * m, explicit, momenta)


def braked_flux(
    flux: TwoPointFlux,
    water: ShallowWater,
    spacing: Field,
    normal: Fields,
    left: State,
    right: State,
    axis: int,
) -> State:
    """`flux`, less the damping by those waves that friction kills within a node's `spacing`.

    The mass flux then tends to the upwind discharge, as a kinematic wave's is. The damping would
    else carry more water than a slow sheet does, and be unstable at the waves' own step.
    """
    value, d = fields(flux(left, right, axis)), len(normal)
    sides = fields(left), fields(right)
    depth, *others = each(lambda a, b: 0.5 * (a + b), *sides)
    n, waves = water.manning, celerity(depth, water.gravity)
    froude = [quotient(per_depth(q, depth), waves) for q in others[:d]]
    # The rate at which friction damps a wave, times the time in which that passes a node.
    slowness = 2 * water.gravity * n * n * spacing * _inverse_power(depth, 4 / 3)
    decay = slowness * jnp.sqrt(dot(froude, froude) + CREEPING**2)
    from_left, from_right = (dot(w[1 : 1 + d], normal) for w in sides)
    upwind = jnp.maximum(from_left, 0) + jnp.minimum(from_right, 0)
    change = decay / (1 + decay) * (upwind - value[0])
    carried = each(lambda f, a: f + change * per_depth(a, depth), value[1 + d :], others[d:])
    return jnp.stack([value[0] + change, *value[1 : 1 + d], *carried])


def rainfall(gain: Field, before: Fields, trial: Fields) -> list[Field]:
    """The change to each variable of a stage's `trial` value, if rain adds the depth `gain`.

    Rain brings no momentum. What soaks away takes its own along, and is at most what is there.
    """
    depth = trial[0]
    # A method that reuses earlier slopes may have taken too much, and gets it back here.
    loss = jnp.where(gain < 0, jnp.minimum(-gain, jnp.maximum(depth, gain)), 0)
    share = jnp.minimum(per_depth(loss, depth), 1)
    implicit = _implicit_share(share)

    def taken(old: Field, new: Field) -> Field:
        return implicit * share * new + (1 - implicit) * loss * per_depth(old, before[0])

    return [jnp.where(gain < 0, -loss, gain), *(-a for a in each(taken, before[1:], trial[1:]))]


def _implicit_share(change: Field) -> Field:
    """It begins with the fourth power, so that every method keeps its order."""
    x = jnp.minimum(change * (1 / STIFF), 1)
    return x**4 * (5 - 4 * x)


def _inverse_power(depth: Field, power: float = 7 / 3) -> Field:
    """h^(-power). The least depth is one at which that and its derivative are still finite."""
    least = jnp.finfo(depth.dtype).tiny ** 0.25
    return jnp.exp(-power * jnp.log(jnp.where(depth > least, depth, least)))


def _size(vector: Fields) -> Field:
    if len(vector) == 1:
        return jnp.maximum(vector[0], -vector[0])
    square = dot(vector, vector)
    moves = square > jnp.finfo(square.dtype).tiny ** 0.8
    return jnp.where(moves, jnp.sqrt(jnp.where(moves, square, 1)), 0)
