"""The shallow water equations over a flat bottom."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from ..support.checks import POSITIVE, real_field
from ..support.magnitudes import moderated
from .base import (
    Equation,
    Field,
    Frame,
    State,
    TwoPointFlux,
    momentum_names,
    named_velocities,
    reverse_momentum,
    shear_indices,
    stack,
)


class ShallowWater(Equation):
    """Shallow water in depth and momentum per axis. The depth must be positive everywhere."""

    gravity: Any = real_field("gravity", POSITIVE, default=9.81)

    def from_primitive(self, depth: Any, *velocity: Any) -> State:
        """The conserved state of `(h, v)`, or in 2D of `(h, vx, vy)`."""
        return stack(depth, *(depth * v for v in velocity)) * 1.0

    def to_primitive(self, u: State) -> State:
        """`(h, v)`, or in 2D `(h, vx, vy)`, stacked on the first axis."""
        return jnp.concatenate([u[:1], u[1:] / u[:1]])

    def flux(self, u: State, axis: int) -> State:
        return self._transport(u[1 + axis], u[1:] / u[:1], u[0] * u[0], axis)

    def _transport(self, mass: Field, velocity: State, depth_squared: Field, axis: int) -> State:
        momenta = [mass * v for v in velocity]
        momenta[axis] += 0.5 * depth_squared * self.gravity
        return jnp.stack([mass, *momenta])

    def max_speed(self, u: State, axis: int) -> Field:
        return jnp.abs(u[1 + axis] / u[0]) + jnp.sqrt(u[0] * self.gravity)

    def speed_range(self, u: State, axis: int) -> tuple[Field, Field]:
        normal, celerity = u[1 + axis] / u[0], jnp.sqrt(u[0] * self.gravity)
        return normal - celerity, normal + celerity

    def variable_names(self, dimensions: int) -> tuple[str, ...]:
        return ("depth", *momentum_names(dimensions))

    def entropy(self, u: State) -> Field:
        return 0.5 * (jnp.sum(u[1:] ** 2, axis=0) / u[0] + u[0] ** 2 * self.gravity)

    def derived_quantities(self, u: State) -> dict[str, Field]:
        return named_velocities(list(u[1:] / u[:1]))

    def positive_quantities(self) -> dict[str, Callable[[State], Field]]:
        return {"depth": lambda u: u[0]}

    def limited_quantities(self, mean: State) -> list[Callable[[State], Field]]:
        """Also bounds the velocity, which a small positive depth alone lets grow without limit.

        The bound is |v| + 2 sqrt(g h), the speed at which the mean would run onto dry ground.
        """
        front = 2 * jnp.sqrt(mean[0] * self.gravity)

        def headroom(k: int) -> Callable[[State], Field]:
            return lambda u: u[0] * (jnp.abs(mean[k] / mean[0]) + front) - jnp.abs(u[k])

        return [*super().limited_quantities(mean), *map(headroom, range(1, len(mean)))]

    def reflect(self, u: State, axis: int) -> State:
        return reverse_momentum(u, axis)

    def indicator_variable(self, u: State) -> Field:
        """Depth times hydrostatic pressure, the counterpart of density times pressure."""
        return 0.5 * moderated(u[0]) ** 3 * self.gravity

    def wave_frame(self, mean: State, dimensions: int) -> Frame | None:
        # The coordinates are the changes of depth over depth, and velocity over wave speed.
        if len(mean) != dimensions + 1:  # a subclass with further variables
            return None
        depth, drift = mean[:1], mean[1:] / mean[:1]
        impedance = depth * jnp.sqrt(depth * self.gravity)

        def into(change: State) -> State:
            kicks = (change[1:] - drift * change[:1]) * (1 / impedance)
            return jnp.concatenate([change[:1] * (1 / depth), kicks])

        def back(coordinates: State) -> State:
            rise = depth * coordinates[:1]
            return jnp.concatenate([rise, impedance * coordinates[1:] + drift * rise])

        return Frame(into, back, shear_indices(dimensions))

    def own_fluxes(self) -> dict[str, TwoPointFlux]:
        return {"entropy_conservative": TwoPointFlux(self._wintermeyer, self.to_primitive)}

    def default_fluxes(self, variables: int) -> tuple[str, str]:
        return "hll", "entropy_conservative"

    def _wintermeyer(self, left: State, right: State, axis: int) -> State:
        """The energy-conserving flux of Wintermeyer et al. (2017), on primitive states."""
        mass = 0.5 * (left[0] * left[1 + axis] + right[0] * right[1 + axis])
        return self._transport(mass, 0.5 * (left[1:] + right[1:]), left[0] * right[0], axis)
