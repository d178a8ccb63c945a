"""Flows of two materials."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from .._internal.checks import POSITIVE, real_field
from .._internal.parameters import Real
from .._internal.trees import Settings
from ..boundaries.base import Outflow, Wall
from ..equations.euler import Euler
from ..equations.mixture import Mixture
from ..equations.states import Field, State
from ..problem import Problem
from .riemann import Gas, GasRiemann, similarity, star_state


class MaterialRiemann(Settings):
    """The first material of the `equation` meets the second at `position`."""

    left: Gas
    right: Gas
    position: Real = real_field("position")
    equation: Mixture = Mixture((1.4, 1.6))

    def __call__(self, x: Field, t: Real | None = None) -> State:
        if t is None:
            is_left = jnp.asarray(x < self.position)
            sides = [(gas.density, gas.velocity, gas.pressure) for gas in (self.left, self.right)]
        else:
            speed, (p, v) = similarity(x, self.position, t), self.star()
            is_left, sides = speed < v, [self._side(k, speed, p) for k in (0, 1)]
        densities, *flow = zip(*sides, strict=True)
        flow = [jnp.where(is_left, *pair) for pair in flow]
        return self.equation.from_primitive(densities, *flow, fractions=(is_left, ~is_left))

    def star(self) -> tuple[Real, Real]:
        """The pressure and the velocity between the two outer waves."""
        (left, first), (right, second) = map(self._as_ideal, (0, 1))
        least = jnp.minimum(first, second)  # no tension is greater

        def kick(gas: Gas, p: Real) -> Real:
            flow, p_inf = (left, first) if gas is left.left else (right, second)
            return flow._kick(gas, p + (p_inf - least))

        p, v = star_state(kick, left.left, right.left, left.left.pressure + right.left.pressure)
        return p - least, v

    def _as_ideal(self, k: int) -> tuple[GasRiemann, Real]:
        """In p + p_inf, a stiffened gas has an ideal one's waves. Also p_inf."""
        gas, p_inf = (self.left, self.right)[k], (self.equation.stiffness or (0.0, 0.0))[k]
        gas = gas.replace(pressure=gas.pressure + p_inf)
        return GasRiemann(gas, gas, self.position, Euler(self.equation.gamma[k])), p_inf

    def _side(self, k: int, speed: Field, p: Real) -> tuple[Real, Real, Real]:
        flow, p_inf = self._as_ideal(k)
        rho, v, stiffened = flow._side(flow.left, (-1) ** k, speed, p + p_inf)
        return rho, v, stiffened - p_inf


def material_tube(
    left: Sequence[Real] = (1, 0, 1),
    right: Sequence[Real] = (0.125, 0, 0.1),
    t_final: Real = 0.2,
    *,
    domain: tuple[Real, Real] = (0, 1),
    position: Real = 0.5,
    gamma: tuple[Real, ...] = (1.4, 1.6),
    stiffness: Any = None,
) -> Problem:
    """Any two materials `(rho, v, p)` that meet at `position`, with the exact solution."""
    if len(left) != 3 or len(right) != 3:
        raise ValueError("left and right must each be (density, velocity, pressure).")
    if len((equation := Mixture(gamma, stiffness)).gamma) != 2:
        raise ValueError("gamma must have two entries: for the left material, and for the right.")
    flow = MaterialRiemann(Gas(*left), Gas(*right), position, equation)
    return Problem(equation, domain, flow, t_final, Outflow(), exact=flow)


class ShockAndBubble(Settings):
    """A shock at x = `shock` runs right through air at rest, towards a disc at the origin."""

    mach: Real = real_field("mach", POSITIVE)
    shock: Real = real_field("shock")
    radius: Real = real_field("radius", POSITIVE)
    sound: tuple[Real, ...] = real_field("sound", POSITIVE, default=(344.0, 872.0))
    pressure: Real = real_field("pressure", POSITIVE, default=101325.0)
    equation: Mixture = Mixture((1.4, 1.648))

    def __call__(self, x: Field, y: Field) -> State:
        gamma, square, is_behind = self.equation.gamma[0], self.mach**2, x < self.shock
        pairs = zip(self.equation.gamma, self.sound, strict=True)
        air, inside = (index * self.pressure / sound**2 for index, sound in pairs)
        compression = jnp.where(is_behind, (gamma + 1) * square / ((gamma - 1) * square + 2), 1)
        p = self.pressure * jnp.where(is_behind, (2 * gamma * square - gamma + 1) / (gamma + 1), 1)
        v, is_inside = (
            self.mach * self.sound[0] * (1 - 1 / compression),
            x**2 + y**2 < self.radius**2,
        )
        fractions = ~is_inside, is_inside
        return self.equation.from_primitive(
            (air * compression, inside), v, 0, p, fractions=fractions
        )


def helium_cylinder(mach: Real = 1.22, t_final: Real = 4e-4) -> Problem:
    """Haas and Sturtevant's shock and cylinder of helium, in SI units: the channel's upper half."""
    flow = ShockAndBubble(mach, -0.03, 0.025)
    sides = {"x.low": Outflow(), "x.high": Outflow(), "y.low": Wall(), "y.high": Wall()}
    return Problem(flow.equation, ((-0.06, 0.118), (0, 0.0445)), flow, t_final, sides)
