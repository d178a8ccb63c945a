"""Gas dynamics beyond the shock tube: vortices, blasts and shocks that meet."""

import math
from collections.abc import Sequence

import jax.numpy as jnp

from .._internal.checks import POSITIVE, real_field
from .._internal.parameters import Real
from .._internal.trees import Settings
from ..boundaries.base import Boundary, Dirichlet, Outflow, Wall
from ..equations.base import Equation
from ..equations.euler import Euler
from ..equations.states import Field, State
from ..equations.vectors import dot
from ..problem import Problem

WEDGE = 1 / 6  # where the wall of the double Mach reflection starts


class ShockAndSine(Settings):
    equation: Euler

    def __call__(self, x: Field) -> State:
        behind = x < -4
        return self.equation.from_primitive(
            jnp.where(behind, 3.857143, 1 + 0.2 * jnp.sin(5 * x)),
            jnp.where(behind, 2.629369, 0),
            jnp.where(behind, 10.33333, 1),
        )


class TwoBlasts(Settings):
    equation: Euler

    def __call__(self, x: Field) -> State:
        pressure = jnp.where(x < 0.1, 1000, jnp.where(x > 0.9, 100, 0.01))
        return self.equation.from_primitive(1.0, 0.0, pressure)


class Vortex(Settings):
    equation: Euler

    def __call__(self, x: Field, y: Field, t: Real = 0.0) -> State:
        gamma = self.equation.gamma
        x, y = jnp.mod(x - t + 10, 20) - 10, jnp.mod(y - t + 10, 20) - 10
        swirl = 5 / (2 * jnp.pi) * jnp.exp((1 - x**2 - y**2) / 2)
        temperature = 1 - (gamma - 1) / (50 * gamma) * swirl**2
        density = temperature ** (1 / (gamma - 1))
        pressure = 25 * density * temperature
        return self.equation.from_primitive(density, 1 - swirl * y, 1 + swirl * x, pressure)


class FourGases(Settings):
    equation: Euler

    def __call__(self, x: Field, y: Field) -> State:
        left, low = x < 0.8, y < 0.8

        def by_quadrant(upper_right: float, beside: float, lower_left: float) -> Field:
            return jnp.where(left & low, lower_left, jnp.where(left | low, beside, upper_right))

        return self.equation.from_primitive(
            by_quadrant(1.5, 0.532258064516129, 0.137992831541219),
            jnp.where(left, 1.206045378311055, 0),
            jnp.where(low, 1.206045378311055, 0),
            by_quadrant(1.5, 0.3, 0.029032258064516),
        )


class Charge(Settings):
    """A bell of energy in cold gas. Unlike a disc, it keeps its integral when sampled at nodes."""

    equation: Euler
    energy: Real = real_field("energy", POSITIVE)
    radius: Real = real_field("radius", POSITIVE)

    def __call__(self, *x: Field) -> State:
        volume = (jnp.pi * self.radius**2) ** (len(x) / 2)
        bell = jnp.exp(-dot(x, x) / self.radius**2) / volume
        pressure = (self.equation.gamma - 1) * self.energy * (bell + 1e-5)
        return self.equation.from_primitive(1.0, *(0.0 for _ in x), pressure)


class ObliqueShock(Settings):
    """A Mach 10 shock in air, at 60 degrees to the x axis."""

    def __call__(self, x: Field, y: Field, t: Real = 0.0) -> State:
        behind = x < WEDGE + (y + 20 * t) / math.sqrt(3)
        states = (8, 1.4), (8.25 * math.sqrt(0.75), 0), (-8.25 / 2, 0), (116.5, 1)
        return Euler().from_primitive(*(jnp.where(behind, a, b) for a, b in states))


class InflowThenWall(Boundary):
    def outer_state(
        self, equation: Equation, inner: State, axis: int, x: Sequence[Field], t: Real
    ) -> State:
        inflow = ObliqueShock()(x[0], x[1], t)
        return jnp.where(x[0][None] < WEDGE, inflow, equation.reflect(inner, axis))


def shu_osher(gamma: Real = 1.4, t_final: Real = 1.8) -> Problem:
    """Shu and Osher's Mach 3 shock running into a density wave."""
    return Problem(Euler(gamma), (-5, 5), ShockAndSine(Euler(gamma)), t_final, Outflow())


def blast_waves(gamma: Real = 1.4, t_final: Real = 0.038) -> Problem:
    """Woodward and Colella's two blast waves colliding between walls."""
    return Problem(Euler(gamma), (0, 1), TwoBlasts(Euler(gamma)), t_final, Wall())


def vortex(gamma: Real = 1.4, t_final: Real = 20.0) -> Problem:
    """A smooth isentropic vortex, carried once across a periodic square."""
    flow = Vortex(Euler(gamma))
    return Problem(flow.equation, ((-10, 10), (-10, 10)), flow, t_final, exact=flow)


def quadrants(gamma: Real = 1.4, t_final: Real = 0.8) -> Problem:
    """Four shocks that meet in 2D: configuration 3 of Lax and Liu."""
    return Problem(Euler(gamma), ((0, 1), (0, 1)), FourGases(Euler(gamma)), t_final, Outflow())


def sedov(
    gamma: Real = 1.4, t_final: Real = 1.0, energy: Real = 0.311357, radius: Real = 0.08
) -> Problem:
    """Sedov's blast, which reaches r = 0.75. Elements should be no wider than 1.5 `radius`."""
    charge = Charge(Euler(gamma), energy, radius)
    return Problem(charge.equation, ((-1, 1), (-1, 1)), charge, t_final, Outflow())


def sedov_3d(
    gamma: Real = 1.4, t_final: Real = 1.0, energy: Real = 0.851072, radius: Real = 0.15
) -> Problem:
    """Sedov's blast in 3D, to r = 1. Elements should be no wider than 1.5 `radius`."""
    charge = Charge(Euler(gamma), energy, radius)
    return Problem(charge.equation, ((-1.2, 1.2),) * 3, charge, t_final, Outflow())


def double_mach(t_final: Real = 0.2) -> Problem:
    """Woodward and Colella's double Mach reflection of a Mach 10 shock."""
    inflow = Dirichlet(ObliqueShock())
    sides = ((inflow, Outflow()), (InflowThenWall(), inflow))
    return Problem(Euler(), ((0, 4), (0, 1)), ObliqueShock(), t_final, sides)
