"""Scalar laws whose flux is not convex."""

import itertools

import jax.numpy as jnp
import numpy as np

from .._internal.checks import real_field
from .._internal.parameters import Real
from .._internal.trees import Settings
from ..boundaries.base import Outflow
from ..equations.base import Equation
from ..equations.states import Field, State
from ..problem import Problem
from .riemann import similarity
from .roots import bisect


class BuckleyLeverett(Equation):
    """Water of saturation u that drives out an oil a quarter as mobile."""

    def flux(self, u: State, axis: int) -> State:
        return u * u / (u * u + 0.25 * (1 - u) ** 2)

    def max_speed(self, u: State, axis: int) -> Field:
        return jnp.full_like(u[0], 2.34)  # the steepest slope, which any jump may straddle


class KPP(Equation):
    """The flux (sin u, cos u) of Kurganov, Petrova and Popov."""

    def flux(self, u: State, axis: int) -> State:
        return jnp.cos(u) if axis else jnp.sin(u)

    def max_speed(self, u: State, axis: int) -> Field:
        return jnp.ones_like(u[0])


def _slope(u: Field) -> Field:
    return 8 * u * (1 - u) / (5 * u * u - 2 * u + 1) ** 2


class OilRiemann(Settings):
    """Buckley-Leverett from two states that meet at 0."""

    left: Real = real_field("left")
    right: Real = real_field("right")

    def __call__(self, x: Field, t: Real | None = None) -> Field:
        if t is None:
            return jnp.where(x < 0, self.left, self.right)
        # Osher's formula: of the states between the two, that with the least `cost`. It is one of
        # the two, or has the speed x / t, at most once between two inflections of the flux.
        speed = similarity(jnp.asarray(x), 0.0, t)
        left, right = (jnp.full_like(speed, end) for end in (self.left, self.right))
        low, high = jnp.minimum(left, right), jnp.maximum(left, right)

        def cost(u: Field) -> Field:
            return jnp.sign(right - left) * (BuckleyLeverett().flux(u, 0) - speed * u)

        best = jnp.where(cost(left) < cost(right), left, right)
        inflections = np.sort(np.roots([10, -15, 0, 1]).real).tolist()
        edges = [low, *(jnp.clip(point, low, high) for point in inflections), high]
        for sign, (a, b) in zip((-1, 1, -1, 1), itertools.pairwise(edges), strict=True):

            def lead(u: Field, sign: int = sign) -> Field:
                return sign * (_slope(u) - speed)

            u = bisect(lead, a, b)
            best = jnp.where((lead(a) < 0) & (lead(b) > 0) & (cost(u) < cost(best)), u, best)
        return best


class Disc(Settings):
    def __call__(self, x: Field, y: Field) -> Field:
        return jnp.where(x**2 + y**2 < 1, 3.5 * jnp.pi, 0.25 * jnp.pi)


def buckley_leverett(left: Real = 1.0, right: Real = 0.0, t_final: Real = 0.4) -> Problem:
    """Water drives out oil: a fan with a shock attached."""
    flow = OilRiemann(left, right)
    return Problem(BuckleyLeverett(), (-1, 1), flow, t_final, Outflow(), exact=flow)


def kpp(t_final: Real = 1.0) -> Problem:
    """Kurganov, Petrova and Popov's rotating wave: a disc winds up into one spiral."""
    return Problem(KPP(), ((-2, 2), (-2.5, 1.5)), Disc(), t_final, Outflow())
