"""Magnetised gases."""

from collections.abc import Sequence

import jax.numpy as jnp

from .._internal.checks import real_field
from .._internal.parameters import Real
from .._internal.trees import Settings
from ..boundaries.base import Outflow
from ..equations.mhd import MHD
from ..equations.states import Field, State
from ..problem import Problem


class TwoPlasmas(Settings):
    """Each side is `(rho, vx, vy, vz, p, Bx, By, Bz)`. They meet at x = 0."""

    equation: MHD
    left: Sequence[Real] = real_field("left", default=())
    right: Sequence[Real] = real_field("right", default=())

    def __call__(self, x: Field) -> State:
        pairs = zip(self.left, self.right, strict=True)
        return self.equation.from_primitive(*(jnp.where(x < 0, a, b) for a, b in pairs))


class CrossedVortices(Settings):
    equation: MHD

    def __call__(self, x: Field, y: Field) -> State:
        gamma, across = self.equation.gamma, -jnp.sin(y)
        velocity, field = (across, jnp.sin(x), 0), (across, jnp.sin(2 * x), 0)
        return self.equation.from_primitive(gamma**2, *velocity, gamma, *field)


def brio_wu(gamma: Real = 2.0, t_final: Real = 0.1) -> Problem:
    """Brio and Wu's magnetised shock tube, in which a shock and a fan form a compound wave."""
    tube = TwoPlasmas(MHD(gamma), (1, 0, 0, 0, 1, 0.75, 1, 0), (0.125, 0, 0, 0, 0.1, 0.75, -1, 0))
    return Problem(tube.equation, (-0.5, 0.5), tube, t_final, Outflow())


def orszag_tang(gamma: Real = 5 / 3, t_final: Real = jnp.pi) -> Problem:
    """Orszag and Tang's magnetised vortex, which steepens into shocks and sheets of current."""
    side = (0, 2 * jnp.pi)
    return Problem(MHD(gamma), (side, side), CrossedVortices(MHD(gamma)), t_final)
