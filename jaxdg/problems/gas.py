"""Gas dynamics beyond the shock tube, in one and two dimensions."""

from typing import Any

import jax.numpy as jnp

from .._internal.trees import Settings
from ..boundaries.base import Outflow, Wall
from ..equations.euler import Euler
from ..equations.states import Field, State
from ..problem import Problem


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

    def __call__(self, x: Field, y: Field, t: Any = 0.0) -> State:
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


def shu_osher(gamma: Any = 1.4, t_final: Any = 1.8) -> Problem:
    """Shu and Osher's Mach 3 shock running into a density wave."""
    return Problem(Euler(gamma), (-5, 5), ShockAndSine(Euler(gamma)), t_final, Outflow())


def blast_waves(gamma: Any = 1.4, t_final: Any = 0.038) -> Problem:
    """Woodward and Colella's two blast waves colliding between walls."""
    return Problem(Euler(gamma), (0, 1), TwoBlasts(Euler(gamma)), t_final, Wall())


def vortex(gamma: Any = 1.4, t_final: Any = 20.0) -> Problem:
    """A smooth isentropic vortex, carried once across a periodic square."""
    flow = Vortex(Euler(gamma))
    return Problem(flow.equation, ((-10, 10), (-10, 10)), flow, t_final, exact=flow)


def quadrants(gamma: Any = 1.4, t_final: Any = 0.8) -> Problem:
    """Four shocks that meet in 2D: configuration 3 of Lax and Liu."""
    return Problem(Euler(gamma), ((0, 1), (0, 1)), FourGases(Euler(gamma)), t_final, Outflow())
