"""Supersonic flow along a wedge, on a mapped mesh."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._internal.checks import Range, is_traced, real_field
from .._internal.trees import Settings
from ..boundaries.base import Dirichlet, Outflow, Wall
from ..equations.euler import Euler
from ..equations.states import Field, State
from ..problem import Problem

ANGLES = Range(0, 45, open_high=True)  # at 45 degrees the wall would meet the top


class Ramp(Settings):
    """Lifts the bottom of the unit square by `angle` degrees."""

    angle: Any = real_field("angle", ANGLES)

    def __call__(self, x: Field, y: Field) -> tuple[Field, Field]:
        return x, y + (1 - y) * x * jnp.tan(jnp.radians(self.angle))


class Stream(Settings):
    """Density and pressure 1, along x."""

    equation: Euler
    mach: Any = real_field("mach", Range(1, open_low=True))

    def __call__(self, x: Field, y: Field, t: Any = 0.0) -> State:
        speed = self.mach * jnp.sqrt(self.equation.gamma)
        return self.equation.from_primitive(jnp.ones_like(x), speed, 0.0, 1.0)


class AttachedShock(Settings):
    """The steady flow: `stream`, turned by the weaker of the two oblique shocks."""

    stream: Stream
    angle: Any = real_field("angle", ANGLES)

    def slope(self) -> Any:
        """The shock's, as a root of its cubic (Emanuel 2001); NaN if the shock detaches."""
        gamma, square = self.stream.equation.gamma, self.stream.mach**2
        turn = jnp.tan(jnp.radians(self.angle))
        a, b = 1 + (gamma - 1) / 2 * square, 1 + (gamma + 1) / 2 * square
        # In the cotangent the cubic stays regular as the angle goes to 0.
        shift, linear, constant = b * turn / 3, 1 - square, a * turn
        radius = jnp.sqrt(shift**2 - linear / 3)
        cosine = -(shift**3 - shift * linear / 2 + constant / 2) / radius**3
        return 1 / (2 * radius * jnp.cos(jnp.arccos(cosine) / 3) - shift)

    def __call__(self, x: Field, y: Field, t: Any = 0.0) -> State:
        gas, mach, slope = self.stream.equation, self.stream.mach, self.slope()
        shock, wall, gamma = jnp.arctan(slope), jnp.radians(self.angle), gas.gamma
        square = (mach * jnp.sin(shock)) ** 2
        speed = mach * jnp.sqrt(gamma) * jnp.cos(shock) / jnp.cos(shock - wall)
        behind = gas.from_primitive(
            jnp.ones_like(x) * (gamma + 1) * square / ((gamma - 1) * square + 2),
            speed * jnp.cos(wall),
            speed * jnp.sin(wall),
            1 + 2 * gamma / (gamma + 1) * (square - 1),
        )
        return jnp.where((y >= slope * x)[None], self.stream(x, y), behind)


def wedge(angle: Any = 10.0, mach: Any = 2.0, gamma: Any = 1.4, t_final: Any = 2.0) -> Problem:
    """A supersonic stream meets a wedge of `angle` degrees, and settles to an oblique shock."""
    stream = Stream(Euler(gamma), mach)
    steady = AttachedShock(stream, angle)
    if not is_traced(slope := steady.slope()) and np.isnan(slope):
        raise ValueError(
            f"At Mach {mach:g} the shock detaches from a wedge of {angle:g} degrees. "
            "Lower angle, or raise mach."
        )
    sides = (Dirichlet(stream), Outflow()), (Wall(), Dirichlet(stream))
    square = (0, 1), (0, 1)
    return Problem(
        stream.equation, square, stream, t_final, sides, exact=steady, mapping=Ramp(angle)
    )
