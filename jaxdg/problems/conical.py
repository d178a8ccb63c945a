"""A cone in a supersonic stream, with Taylor and Maccoll's (1933) solution."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._internal.checks import is_traced, real_field
from .._internal.trees import Settings
from ..boundaries.base import Dirichlet, Outflow, Wall
from ..equations.euler import Euler
from ..equations.states import Field, Real, Scalar, State
from ..problem import Problem
from .bodies import ANGLES, Ramp, Stream
from .roots import bisect

# From the shock to the cone. The steps crowd at both, where a slender cone's flow is singular.
WAY = (1 - np.cos(np.linspace(0, np.pi, 257))) / 2
Polar = Float[Array, "2"]  # the velocity along a ray from the tip, and across it


class ConicalShock(Settings):
    stream: Stream
    angle: Real = real_field("angle", ANGLES)

    def _sound_squared(self, velocity: Array) -> Array:
        gamma, mach = self.stream.equation.gamma, self.stream.mach
        return gamma + 0.5 * (gamma - 1) * (gamma * mach**2 - (velocity**2).sum(0))

    def _compression(self, shock: Scalar) -> Scalar:
        gamma, square = self.stream.equation.gamma, (self.stream.mach * jnp.sin(shock)) ** 2
        return (gamma + 1) * square / ((gamma - 1) * square + 2)

    def _rays(self, shock: Scalar) -> tuple[Array, Array]:
        """Their angles, and their velocities, behind a shock at this angle."""

        def slope(theta: Scalar, v: Polar) -> Polar:
            (along, across), square = v, self._sound_squared(v)
            bend = along * across**2 - square * (2 * along + across / jnp.tan(theta))
            return jnp.stack([across, bend / (square - across**2)])

        def step(v: Polar, at: tuple[Scalar, Scalar]) -> tuple[Polar, Polar]:
            theta, h = at
            a = slope(theta, v)
            b = slope(theta + h / 2, v + h / 2 * a)
            c = slope(theta + h / 2, v + h / 2 * b)
            v += h / 6 * (a + 2 * b + 2 * c + slope(theta + h, v + h * c))
            return v, v

        speed = self.stream.mach * jnp.sqrt(self.stream.equation.gamma)
        first = speed * jnp.stack([jnp.cos(shock), -jnp.sin(shock) / self._compression(shock)])
        angles = shock + (jnp.radians(self.angle) - shock) * WAY
        _, later = lax.scan(step, first, (angles[:-1], jnp.diff(angles)))
        return angles, jnp.concatenate([first[None], later]).T

    def _into_cone(self, shock: Scalar) -> Scalar:
        return self._rays(shock)[1][1, -1]

    def _steepest(self) -> Scalar:
        """The shock that turns the flow most."""
        gamma, square = self.stream.equation.gamma, self.stream.mach**2
        root = jnp.sqrt((gamma + 1) * ((gamma + 1) * square**2 + 8 * (gamma - 1) * square + 16))
        return jnp.arcsin(jnp.sqrt(((gamma + 1) * square - 4 + root) / (4 * gamma * square)))

    def detaches(self) -> Array:
        return (self.stream.mach <= 1) | (self._into_cone(self._steepest()) < 0)

    def __call__(self, x: Field, y: Field, t: Real = 0.0) -> State:
        gas, mach = self.stream.equation, self.stream.mach
        flattest = jnp.maximum(jnp.arcsin(1 / mach), jnp.radians(self.angle))
        shock = bisect(lambda shock: self._into_cone(shock), flattest, self._steepest())
        (angles, table), theta = self._rays(shock), jnp.arctan2(y, jnp.where(y == 0, 1, x))
        along, across = v = jnp.stack([jnp.interp(-theta, -angles, row) for row in table])
        # Behind the shock the entropy is uniform.
        square = self._sound_squared(v)
        rho = (square / self._sound_squared(table[:, 0])) ** (1 / (gas.gamma - 1))
        rho *= self._compression(shock)
        cos, sin = jnp.cos(theta), jnp.sin(theta)
        velocity = along * cos - across * sin, along * sin + across * cos
        behind = gas.from_primitive(rho, *velocity, rho * square / gas.gamma)
        return jnp.where((theta >= shock)[None], self.stream(x, y), behind)


def cone(angle: Real = 15.0, mach: Real = 2.0, gamma: Real = 1.4, t_final: Real = 2.0) -> Problem:
    """A supersonic stream meets a cone, of half-angle `angle` degrees, along its axis."""
    stream = Stream(Euler(gamma), mach)
    steady = ConicalShock(stream, angle)
    if not is_traced(detaches := steady.detaches()) and detaches:
        raise ValueError(
            f"At Mach {mach:g} the shock detaches from a cone of {angle:g} degrees. "
            "Lower angle, or raise mach."
        )
    sides = (Dirichlet(stream), Outflow()), (Wall(), Dirichlet(stream))
    options: dict = {"exact": steady, "mapping": Ramp(angle), "symmetry": "cylindrical"}
    return Problem(stream.equation, ((0, 1), (0, 1)), stream, t_final, sides, **options)
