"""Riemann problems, with exact solutions after Toro that are differentiable in all their data."""

import dataclasses
from collections.abc import Callable, Sequence

import jax.numpy as jnp

from .._internal.checks import POSITIVE, real_field
from .._internal.parameters import Real
from .._internal.trees import Settings
from ..boundaries.base import Outflow
from ..equations.euler import Euler
from ..equations.shallow_water import ShallowWater
from ..equations.states import Field, State
from ..problem import Problem
from .roots import bisect


class Gas(Settings):
    density: Real = real_field("density", POSITIVE)
    velocity: Real = real_field("velocity")
    pressure: Real = real_field("pressure", POSITIVE)


class Water(Settings):
    depth: Real = real_field("depth", POSITIVE)
    velocity: Real = real_field("velocity")


def similarity(x: Field, position: Real, t: Real) -> Field:
    """(x - position) / t, and a speed beyond all waves at t = 0."""
    far = jnp.where(x < position, -1e15, 1e15)
    return jnp.where(t > 0, (x - position) / jnp.where(t > 0, t, 1), far)


def _state(flow: "GasRiemann | WaterRiemann", x: Field, t: Real | None) -> State:
    sides: list = [flow.left, flow.right]
    if t is None:  # a wave of no strength would blur the derivatives of the two states
        is_left = jnp.asarray(x < flow.position)
        left, right = ([getattr(s, f.name) for f in dataclasses.fields(s)] for s in sides)
    else:
        speed, (middle, v) = similarity(x, flow.position, t), flow.star()
        is_left = speed < v
        left, right = (list(flow._side(sides[k], (-1) ** k, speed, middle)) for k in (0, 1))
    pairs = zip(left, right, strict=True)
    return flow.equation.from_primitive(*(jnp.where(is_left, a, b) for a, b in pairs))


def star_state(
    kick: Callable, left: Gas | Water, right: Gas | Water, scale: Real
) -> tuple[Real, Real]:
    """Where the two waves' kicks meet, sought over 40 decades; the least of them for a vacuum."""

    def mismatch(log: Field) -> Field:
        return kick(left, jnp.exp(log)) + kick(right, jnp.exp(log)) + right.velocity - left.velocity

    middle = jnp.exp(bisect(mismatch, jnp.log(scale) - 60, jnp.log(scale) + 32))
    return middle, (left.velocity + right.velocity + kick(right, middle) - kick(left, middle)) / 2


class GasRiemann(Settings):
    """Two gases that meet at `position`."""

    left: Gas
    right: Gas
    position: Real = real_field("position")
    equation: Euler = Euler()

    def __call__(self, x: Field, t: Real | None = None) -> State:
        return _state(self, x, t)

    def star(self) -> tuple[Real, Real]:
        """The pressure and the velocity between the two outer waves."""
        return star_state(
            self._kick, self.left, self.right, self.left.pressure + self.right.pressure
        )

    def _kick(self, gas: Gas, p: Real) -> Real:
        """The change of velocity across the wave that takes `gas` to the pressure `p`."""
        gamma = self.equation.gamma
        sound = jnp.sqrt(gamma * gas.pressure / gas.density)
        mass_flux = jnp.sqrt(gas.density * ((gamma + 1) * p + (gamma - 1) * gas.pressure) / 2)
        fan = 2 * sound / (gamma - 1) * ((p / gas.pressure) ** ((gamma - 1) / (2 * gamma)) - 1)
        return jnp.where(p > gas.pressure, (p - gas.pressure) / mass_flux, fan)

    def _side(self, gas: Gas, sign: int, speed: Field, p: Real) -> tuple[Field, Field, Field]:
        """The flow left of the contact; with `sign` -1, its mirror image on the right."""
        gamma, v, speed = self.equation.gamma, sign * gas.velocity, sign * speed
        sound, ratio = jnp.sqrt(gamma * gas.pressure / gas.density), p / gas.pressure
        mu = (gamma - 1) / (gamma + 1)
        behind = speed > v - sound * jnp.sqrt(((gamma + 1) * ratio + gamma - 1) / (2 * gamma))
        shock = (
            jnp.where(behind, (ratio + mu) / (mu * ratio + 1), 1),
            jnp.where(behind, v - self._kick(gas, p), v),
            jnp.where(behind, ratio, 1),
        )
        # The local sound speed over that of `gas` fixes the whole state in a fan.
        least = ratio ** ((gamma - 1) / (2 * gamma))
        share = jnp.maximum(jnp.minimum(1 - mu + mu * (v - speed) / sound, 1), least)
        power = 2 / (gamma - 1)
        fan = (share**power, v + power * sound * (1 - share), share ** (gamma * power))
        rho, v, p = (jnp.where(ratio > 1, a, b) for a, b in zip(shock, fan, strict=True))
        return gas.density * rho, sign * v, gas.pressure * p


class WaterRiemann(Settings):
    """Two bodies of water that meet at `position`."""

    left: Water
    right: Water
    position: Real = real_field("position")
    equation: ShallowWater = ShallowWater()

    def __call__(self, x: Field, t: Real | None = None) -> State:
        return _state(self, x, t)

    def star(self) -> tuple[Real, Real]:
        """The depth and the velocity between the two waves."""
        return star_state(self._kick, self.left, self.right, self.left.depth + self.right.depth)

    def _kick(self, water: Water, h: Real) -> Real:
        g, depth = self.equation.gravity, water.depth
        bore = (h - depth) * jnp.sqrt(g * (1 / h + 1 / depth) / 2)
        return jnp.where(h > depth, bore, 2 * (jnp.sqrt(g * h) - jnp.sqrt(g * depth)))

    def _side(self, water: Water, sign: int, speed: Field, h: Real) -> tuple[Field, Field]:
        g, depth, v = self.equation.gravity, water.depth, sign * water.velocity
        celerity, ratio = jnp.sqrt(g * depth), h / depth
        behind = sign * speed > v - celerity * jnp.sqrt(ratio * (ratio + 1) / 2)
        bore = (jnp.where(behind, ratio, 1), jnp.where(behind, v - self._kick(water, h), v))
        share = jnp.minimum((v - sign * speed) / (3 * celerity) + 2 / 3, 1)
        share = jnp.maximum(share, jnp.sqrt(ratio))
        fan = (share**2, v + 2 * celerity * (1 - share))
        relative, v = (jnp.where(ratio > 1, a, b) for a, b in zip(bore, fan, strict=True))
        return depth * relative, sign * v


def shock_tube(
    left: Sequence[Real],
    right: Sequence[Real],
    t_final: Real,
    *,
    domain: tuple[Real, Real] = (0, 1),
    position: Real = 0.5,
    gamma: Real = 1.4,
) -> Problem:
    """Any two gases `(rho, v, p)` that meet at `position`, with the exact solution."""
    if len(left) != 3 or len(right) != 3:
        raise ValueError("left and right must each be (density, velocity, pressure).")
    flow = GasRiemann(Gas(*left), Gas(*right), position, Euler(gamma))
    return Problem(flow.equation, domain, flow, t_final, Outflow(), exact=flow)


def sod(gamma: Real = 1.4, t_final: Real = 0.2) -> Problem:
    """Sod's shock tube: a rarefaction, a contact and a shock."""
    return shock_tube((1, 0, 1), (0.125, 0, 0.1), t_final, gamma=gamma)


def lax(gamma: Real = 1.4, t_final: Real = 1.3) -> Problem:
    """Lax's shock tube, with a strong contact."""
    left, right = (0.445, 0.698, 3.528), (0.5, 0, 0.571)
    return shock_tube(left, right, t_final, domain=(-5, 5), position=0, gamma=gamma)


def double_rarefaction(gamma: Real = 1.4, t_final: Real = 0.15) -> Problem:
    """Einfeldt's 123 problem: two rarefactions leave a near vacuum."""
    return shock_tube((1, -2, 0.4), (1, 2, 0.4), t_final, gamma=gamma)


def strong_shock(gamma: Real = 1.4, t_final: Real = 0.012) -> Problem:
    """Toro's third test: a pressure ratio of 100,000."""
    return shock_tube((1, 0, 1000), (1, 0, 0.01), t_final, gamma=gamma)


def leblanc(gamma: Real = 5 / 3, t_final: Real = 6.0) -> Problem:
    """LeBlanc's shock tube: ratios of 1,000 in density and 1e9 in pressure."""
    left, right = (1, 0, 0.2 / 3), (1e-3, 0, 2e-10 / 3)
    return shock_tube(left, right, t_final, domain=(0, 9), position=3, gamma=gamma)


def dam_break(depths: Sequence[Real] = (3, 1), gravity: Real = 1.0, t_final: Real = 2.0) -> Problem:
    """Shallow water at rest with two depths: a rarefaction and a bore."""
    flow = WaterRiemann(Water(depths[0], 0), Water(depths[1], 0), 0, ShallowWater(gravity))
    return Problem(flow.equation, (-5, 5), flow, t_final, Outflow(), exact=flow)
