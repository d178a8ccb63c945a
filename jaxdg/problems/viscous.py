"""Viscous flow: fronts that travel without changing their shape, and vortices that break up."""

import equinox as eqx
import jax
import jax.numpy as jnp

from .._internal.checks import POSITIVE, Range, real_field
from .._internal.parameters import Real
from .._internal.trees import Settings
from ..boundaries.base import Dirichlet
from ..equations.burgers import Burgers
from ..equations.euler import Euler
from ..equations.navier_stokes import NavierStokes
from ..equations.states import Field, State
from ..problem import Problem
from .roots import bisect


class ViscousFront(Settings):
    """Burgers' equation from 1 down to 0, with its middle at -1/4 + t/2."""

    viscosity: Real = real_field("viscosity", POSITIVE)

    def __call__(self, x: Field, t: Real = 0.0) -> Field:
        return jax.nn.sigmoid((0.5 * t - 0.25 - x) / (2 * self.viscosity))


class BeckerShock(Settings):
    """For a Prandtl number of 3/4. In the shock's frame, density 1 comes in at speed 1."""

    gas: Euler = eqx.field(repr=False)
    viscosity: Real = real_field("viscosity", POSITIVE)
    speed: Real = real_field("speed")
    mach: Real = real_field("mach", Range(1, open_low=True))

    def __call__(self, x: Field, t: Real = 0.0) -> State:
        gamma = self.gas.gamma
        behind = (gamma - 1 + 2 / self.mach**2) / (gamma + 1)
        sonic, fall = jnp.sqrt(behind), 1 - behind
        place = (x - self.speed * t) * (0.75 * (gamma + 1) / (2 * gamma * self.viscosity))

        # The velocity is behind + fall sigmoid(-z), so that both tails keep their digits.
        def position(z: Field) -> Field:
            ahead = jax.nn.log_sigmoid(z) - jnp.log((1 - sonic) / fall)
            return (
                ahead - behind * (jax.nn.log_sigmoid(-z) - jnp.log((sonic - behind) / fall))
            ) / fall

        limit = jnp.full_like(place, 40)
        place = jnp.clip(place, position(-limit), position(limit))
        v = behind + fall * jax.nn.sigmoid(-bisect(lambda z: position(z) - place, -limit, limit))
        pressure = ((gamma + 1) * behind - (gamma - 1) * v * v) / (2 * gamma * v)
        return self.gas.from_primitive(1 / v, v + self.speed, pressure)


class TaylorGreen(Settings):
    """Vortices of speed 1 in a gas of density 1."""

    gas: Euler = eqx.field(repr=False)
    mach: Real = real_field("mach", Range(0, 1, open_low=True))

    def __call__(self, x: Field, y: Field, z: Field) -> State:
        sin, cos = jnp.sin, jnp.cos
        pressure = 1 / (self.gas.gamma * self.mach**2)
        pressure += (cos(2 * x) + cos(2 * y)) * (cos(2 * z) + 2) / 16
        velocity = sin(x) * cos(y) * cos(z), -cos(x) * sin(y) * cos(z), 0.0
        return self.gas.from_primitive(1.0, *velocity, pressure)


def viscous_burgers(viscosity: Real = 0.05, t_final: Real = 1.0) -> Problem:
    """A viscous front from 1 down to 0, which crosses the middle of [-1, 1] at speed 1/2."""
    flow = ViscousFront(viscosity)
    return Problem(Burgers(viscosity), (-1, 1), flow, t_final, Dirichlet(flow), exact=flow)


def becker(viscosity: Real = 0.01, gamma: Real = 1.4, t_final: Real = 0.5) -> Problem:
    """Becker's viscous shock at Mach 3, moving at 0.2."""
    flow = BeckerShock(Euler(gamma), viscosity, 0.2, 3.0)
    gas = NavierStokes(gamma, viscosity, prandtl=0.75)
    return Problem(gas, (-0.2, 0.3), flow, t_final, Dirichlet(flow), exact=flow)


def taylor_green(
    viscosity: Real = 1 / 1600, mach: Real = 0.1, gamma: Real = 1.4, t_final: Real = 2.0
) -> Problem:
    """Taylor and Green's vortices in a periodic cube, at a Reynolds number of 1,600."""
    flow = TaylorGreen(Euler(gamma), mach)
    return Problem(NavierStokes(gamma, viscosity), ((-jnp.pi, jnp.pi),) * 3, flow, t_final)
