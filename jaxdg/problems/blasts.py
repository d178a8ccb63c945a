"""Strong shocks in two and three dimensions."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from .._internal.checks import POSITIVE, real_field
from .._internal.trees import Settings
from ..boundaries.base import Boundary, Dirichlet, Outflow
from ..equations.base import Equation
from ..equations.euler import Euler
from ..equations.states import Field, State
from ..equations.vectors import inner
from ..problem import Problem

WEDGE = 1 / 6  # where the wall of the double Mach reflection starts


class Charge(Settings):
    """A bell of energy in cold gas. Unlike a disc, it keeps its integral when sampled at nodes."""

    equation: Euler
    energy: Any = real_field("energy", POSITIVE)
    radius: Any = real_field("radius", POSITIVE)

    def __call__(self, *x: Field) -> State:
        volume = (jnp.pi * self.radius**2) ** (len(x) / 2)
        bell = jnp.exp(-inner(x, x) / self.radius**2) / volume
        pressure = (self.equation.gamma - 1) * self.energy * (bell + 1e-5)
        return self.equation.from_primitive(1.0, *(0.0 for _ in x), pressure)


class ObliqueShock(Settings):
    """A Mach 10 shock in air, at 60 degrees to the x axis."""

    def __call__(self, x: Field, y: Field, t: Any = 0.0) -> State:
        behind = x < WEDGE + (y + 20 * t) / math.sqrt(3)
        states = (8, 1.4), (8.25 * math.sqrt(0.75), 0), (-8.25 / 2, 0), (116.5, 1)
        return Euler().from_primitive(*(jnp.where(behind, a, b) for a, b in states))


class InflowThenWall(Boundary):
    def outer_state(
        self, equation: Equation, inner: State, axis: int, x: Sequence[Field], t: Any
    ) -> State:
        inflow = ObliqueShock()(x[0], x[1], t)
        return jnp.where(x[0][None] < WEDGE, inflow, equation.reflect(inner, axis))


def sedov(
    gamma: Any = 1.4, t_final: Any = 1.0, energy: Any = 0.311357, radius: Any = 0.08
) -> Problem:
    """Sedov's blast, which reaches r = 0.75. Elements should be no wider than 1.5 `radius`."""
    charge = Charge(Euler(gamma), energy, radius)
    return Problem(charge.equation, ((-1, 1), (-1, 1)), charge, t_final, Outflow())


def sedov_3d(
    gamma: Any = 1.4, t_final: Any = 1.0, energy: Any = 0.851072, radius: Any = 0.15
) -> Problem:
    """Sedov's blast in 3D, to r = 1. Elements should be no wider than 1.5 `radius`."""
    charge = Charge(Euler(gamma), energy, radius)
    return Problem(charge.equation, ((-1.2, 1.2),) * 3, charge, t_final, Outflow())


def double_mach(t_final: Any = 0.2) -> Problem:
    """Woodward and Colella's double Mach reflection of a Mach 10 shock."""
    inflow = Dirichlet(ObliqueShock())
    sides = ((inflow, Outflow()), (InflowThenWall(), inflow))
    return Problem(Euler(), ((0, 4), (0, 1)), ObliqueShock(), t_final, sides)
