"""Linear advection."""

from typing import Any

import jax.numpy as jnp

from .._internal.checks import one_or_several
from .base import TwoPointFlux
from .laplacian import WithLaplacian, for_all, laplacian_field
from .states import Field, Fields, Real, State
from .varying import coefficient
from .vectors import dot


class Advection(WithLaplacian):
    """u_t + div(a u) = div(diffusivity grad u). `velocity` is one a for all axes, or one per axis.

    Each of these numbers may be a `Varying`.
    """

    velocity: Any
    diffusivity: Real | None = laplacian_field("diffusivity")

    def __init__(self, velocity: Any = 1.0, diffusivity: Any = None) -> None:
        self.velocity = one_or_several("velocity", coefficient, velocity)
        self.diffusivity = diffusivity

    def _laplacian_factor(self) -> Real | None:
        return self.diffusivity

    def along(self, axis: int) -> Real:
        """The velocity along `axis`."""
        return self.velocity[axis] if isinstance(self.velocity, tuple) else self.velocity

    def flux(self, u: State, axis: int) -> State:
        return u * for_all(self.along(axis), u)

    def max_speed(self, u: State, axis: int) -> Field:
        return jnp.full_like(u[0], jnp.abs(self.along(axis)))

    def normal_speed(self, u: State, normal: Fields) -> Field:
        if type(self).flux is not Advection.flux:
            return super().normal_speed(u, normal)
        velocity = [self.along(axis) for axis in range(len(normal))]
        return jnp.full_like(u[0], jnp.abs(dot(velocity, normal)))

    def own_fluxes(self) -> dict[str, TwoPointFlux]:
        mean = TwoPointFlux(lambda left, right, axis: self.flux(0.5 * (left + right), axis))
        return {"entropy_conservative": mean}

    def default_fluxes(self, variables: int) -> tuple[str, str]:
        return "llf", "central"

    def check(self, dimensions: int) -> None:
        if isinstance(self.velocity, tuple) and len(self.velocity) != dimensions:
            raise ValueError(
                f"velocity has {len(self.velocity)} components, but the domain is {dimensions}D. "
                "Give one per axis."
            )
