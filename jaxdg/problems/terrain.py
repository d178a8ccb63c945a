"""Water over a bottom, as collected by Delestre et al. (2013)."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._internal.checks import POSITIVE, real_field, whole
from .._internal.parameters import Real
from .._internal.trees import Settings
from ..boundaries.base import Boundary, Wall
from ..equations.base import Equation
from ..equations.shallow_water import ShallowWater
from ..equations.states import Field, State, stack
from ..problem import Problem
from .roots import bisect

GRAVITY = 9.81
CREST, HALF_WIDTH = 10.0, 2.0
PERIOD = 2 * math.pi / math.sqrt(0.2 * GRAVITY)  # of the bowl


class Bump(Settings):
    height: Real = real_field("height", POSITIVE)

    def __call__(self, x: Field) -> Field:
        return self.height * jnp.maximum(1 - ((x - CREST) / HALF_WIDTH) ** 2, 0)


class Inlet(Boundary):
    discharge: Real = real_field("discharge", POSITIVE)

    def outer_state(
        self, equation: Equation, inner: State, axis: int, x: Sequence[Array], t: Array
    ) -> State:
        return stack(inner[0], jnp.asarray(self.discharge))


class Outlet(Boundary):
    depth: Real = real_field("depth", POSITIVE)

    def outer_state(
        self, equation: Equation, inner: State, axis: int, x: Sequence[Array], t: Array
    ) -> State:
        return stack(jnp.asarray(self.depth), inner[1])


class FlowOverBump(Settings):
    """At the start a lake; at any time the steady flow that it tends to."""

    bump: Bump
    discharge: Real = real_field("discharge", POSITIVE)
    depth: Real = real_field("depth", POSITIVE)
    gravity: Real = real_field("gravity", POSITIVE)

    def __call__(self, x: Field, t: Real | None = None) -> State:
        if t is None:
            return stack(jnp.maximum(self.depth - self.bump(x), 0), 0 * x)
        # In units of the critical depth, the head is h + 1 / (2 h^2) + b, and at least 3/2 + b.
        critical = (self.discharge**2 / self.gravity) ** (1 / 3)
        outlet = self.depth / critical
        below = outlet + 0.5 / outlet**2
        above = jnp.maximum(below, 1.5 + self.bump.height / critical)

        def root(head: Real, side: int) -> Field:
            """The deep (1) or the shallow (-1) flow with this head, where there is one."""
            room = jnp.maximum(head - self.bump(x) / critical, 1.5)
            ends = jnp.ones_like(room), room if side > 0 else jnp.zeros_like(room)
            return bisect(lambda h: side * (h + 0.5 / h**2 - room), *ends[::side])

        upstream, fast, downstream = root(above, 1), root(above, -1), root(below, 1)
        # The jump stands where the slow flow's momentum flux comes to exceed the fast one's.
        is_fast = (above > below) & (1 / fast + fast**2 / 2 > 1 / downstream + downstream**2 / 2)
        h = jnp.where(x < CREST, upstream, jnp.where(is_fast, fast, downstream))
        return stack(critical * h, jnp.asarray(self.discharge))


class Bowl(Settings):
    def __call__(self, *x: Field) -> Field:
        return 0.1 * (jnp.stack(x) ** 2).sum(0)


class Sloshing(Settings):
    """Thacker's flow with a plane surface."""

    gravity: Real = real_field("gravity", POSITIVE)
    dimensions: int = eqx.field(static=True, default=1)

    def __call__(self, *arguments: Real) -> State:
        x, t = arguments[: self.dimensions], sum(arguments[self.dimensions :])
        frequency = jnp.sqrt(0.2 * self.gravity)
        cos, sin = 0.5 * jnp.cos(frequency * t), 0.5 * jnp.sin(frequency * t)
        square = sum((entry - centre) ** 2 for entry, centre in zip(x, (cos, sin), strict=False))
        depth = 0.1 * jnp.maximum(1 - square, 0)
        return stack(depth, *(depth * frequency * v for v in (-sin, cos)[: len(x)]))


def bump(discharge: Real = 4.42, depth: Real = 2.0, t_final: Real = 500.0) -> Problem:
    """A river over a bump, started from rest; `exact` is the steady flow, which is subcritical."""
    flow = FlowOverBump(Bump(0.2), discharge, depth, GRAVITY)
    water, sides = ShallowWater(flow.gravity, flow.bump), (Inlet(discharge), Outlet(depth))
    return Problem(water, (0, 25), flow, t_final, sides, exact=flow)


def bump_with_jump(t_final: Real = 300.0) -> Problem:
    """A shallow river over the bump, which passes critical depth and ends in a hydraulic jump."""
    return bump(0.18, 0.33, t_final)


def thacker(dimensions: int = 1, t_final: Real = PERIOD) -> Problem:
    """Water that sloshes in a parabolic bowl with dry shores, for one period."""
    if whole("dimensions", dimensions) > 2:
        raise ValueError(f"dimensions must be 1 or 2, not {dimensions}.")
    flow = Sloshing(GRAVITY, dimensions)
    water = ShallowWater(flow.gravity, Bowl())
    return Problem(water, ((-2, 2),) * dimensions, flow, t_final, Wall(), exact=flow)


def thacker_2d(t_final: Real = PERIOD) -> Problem:
    """Thacker's bowl in two dimensions, where the water circles."""
    return thacker(2, t_final)
