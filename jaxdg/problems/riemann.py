"""Exact solutions of Riemann problems, after Toro, differentiable in all their data."""

from typing import Any

import jax.numpy as jnp

from .._internal.checks import POSITIVE, real_field
from .._internal.trees import Settings
from ..equations.euler import Euler
from ..equations.shallow_water import ShallowWater
from ..equations.states import Field, State
from .roots import bisect


class Gas(Settings):
    density: Any = real_field("density", POSITIVE)
    velocity: Any = real_field("velocity")
    pressure: Any = real_field("pressure", POSITIVE)


class Water(Settings):
    depth: Any = real_field("depth", POSITIVE)
    velocity: Any = real_field("velocity")


def similarity(x: Field, position: Any, t: Any) -> Field:
    """(x - position) / t, and a speed beyond all waves at t = 0."""
    far = jnp.where(x < position, -1e15, 1e15)
    return jnp.where(t > 0, (x - position) / jnp.where(t > 0, t, 1), far)


def _star_value(mismatch: Any, scale: Any) -> Any:
    """The positive root of `mismatch`, sought over 40 decades; the least of them for a vacuum."""
    centre = jnp.log(scale)
    return jnp.exp(bisect(lambda log: mismatch(jnp.exp(log)), centre - 60, centre + 32))


class GasRiemann(Settings):
    """Two gases that meet at `position`."""

    left: Gas
    right: Gas
    position: Any = real_field("position")
    equation: Euler = Euler()

    def __call__(self, x: Field, t: Any = None) -> State:
        if t is None:
            is_left = jnp.asarray(x < self.position)
            left = (self.left.density, self.left.velocity, self.left.pressure)
            right: Any = (self.right.density, self.right.velocity, self.right.pressure)
        else:
            speed, (p, v) = similarity(x, self.position, t), self.star()
            is_left = speed < v
            left, right = self._side(self.left, 1, speed, p), self._side(self.right, -1, speed, p)
        return self.equation.from_primitive(
            *(jnp.where(is_left, a, b) for a, b in zip(left, right, strict=True))
        )

    def star(self) -> tuple[Any, Any]:
        """The pressure and the velocity between the two outer waves."""
        left, right = self.left, self.right
        p = _star_value(
            lambda p: self._kick(left, p) + self._kick(right, p) + right.velocity - left.velocity,
            left.pressure + right.pressure,
        )
        return p, (left.velocity + right.velocity + self._kick(right, p) - self._kick(left, p)) / 2

    def _kick(self, gas: Gas, p: Any) -> Any:
        """The change of velocity across the wave that takes `gas` to the pressure `p`."""
        gamma = self.equation.gamma
        sound = jnp.sqrt(gamma * gas.pressure / gas.density)
        mass_flux = jnp.sqrt(gas.density * ((gamma + 1) * p + (gamma - 1) * gas.pressure) / 2)
        fan = 2 * sound / (gamma - 1) * ((p / gas.pressure) ** ((gamma - 1) / (2 * gamma)) - 1)
        return jnp.where(p > gas.pressure, (p - gas.pressure) / mass_flux, fan)

    def _side(self, gas: Gas, sign: int, speed: Field, p: Any) -> tuple[Field, Field, Field]:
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
    position: Any = real_field("position")
    equation: ShallowWater = ShallowWater()

    def __call__(self, x: Field, t: Any = None) -> State:
        if t is None:  # a wave of no strength would blur the derivatives of the two states
            is_left = jnp.asarray(x < self.position)
            left, right = ((water.depth, water.velocity) for water in (self.left, self.right))
        else:
            speed, (h, v) = similarity(x, self.position, t), self.star()
            is_left = speed < v
            left, right = self._side(self.left, 1, speed, h), self._side(self.right, -1, speed, h)
        return self.equation.from_primitive(
            *(jnp.where(is_left, a, b) for a, b in zip(left, right, strict=True))
        )

    def star(self) -> tuple[Any, Any]:
        """The depth and the velocity between the two waves."""
        left, right = self.left, self.right
        h = _star_value(
            lambda h: self._kick(left, h) + self._kick(right, h) + right.velocity - left.velocity,
            left.depth + right.depth,
        )
        return h, (left.velocity + right.velocity + self._kick(right, h) - self._kick(left, h)) / 2

    def _kick(self, water: Water, h: Any) -> Any:
        g, depth = self.equation.gravity, water.depth
        bore = (h - depth) * jnp.sqrt(g * (1 / h + 1 / depth) / 2)
        return jnp.where(h > depth, bore, 2 * (jnp.sqrt(g * h) - jnp.sqrt(g * depth)))

    def _side(self, water: Water, sign: int, speed: Field, h: Any) -> tuple[Field, Field]:
        g, depth, v = self.equation.gravity, water.depth, sign * water.velocity
        celerity, ratio = jnp.sqrt(g * depth), h / depth
        behind = sign * speed > v - celerity * jnp.sqrt(ratio * (ratio + 1) / 2)
        bore = (jnp.where(behind, ratio, 1), jnp.where(behind, v - self._kick(water, h), v))
        share = jnp.minimum((v - sign * speed) / (3 * celerity) + 2 / 3, 1)
        share = jnp.maximum(share, jnp.sqrt(ratio))
        fan = (share**2, v + 2 * celerity * (1 - share))
        relative, v = (jnp.where(ratio > 1, a, b) for a, b in zip(bore, fan, strict=True))
        return depth * relative, sign * v
