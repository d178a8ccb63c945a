"""Burgers' equation."""

import jax.numpy as jnp

from .._internal.trees import also_by_position
from .base import TwoPointFlux
from .laplacian import WithLaplacian, laplacian_field
from .states import Field, Fields, Real, State


@also_by_position
class Burgers(WithLaplacian):
    """Burgers' equation, with the flux u^2 / 2 along every axis. `viscosity` may be a `Varying`."""

    viscosity: Real | None = laplacian_field("viscosity")

    def _laplacian_factor(self) -> Real | None:
        return self.viscosity

    def flux(self, u: State, axis: int) -> State:
        return 0.5 * u * u

    def max_speed(self, u: State, axis: int) -> Field:
        return jnp.abs(u[0])

    def normal_speed(self, u: State, normal: Fields) -> Field:
        if type(self).flux is not Burgers.flux:
            return super().normal_speed(u, normal)
        return jnp.abs(u[0] * sum(normal))

    def variable_names(self, dimensions: int) -> tuple[str, ...]:
        return ("u",)

    def own_fluxes(self) -> dict[str, TwoPointFlux]:
        return {"entropy_conservative": TwoPointFlux(_entropy_conservative)}

    def default_fluxes(self, variables: int) -> tuple[str, str]:
        return "llf", "entropy_conservative"


def _entropy_conservative(left: State, right: State, axis: int) -> State:
    return (left * left + right * right + left * right) * (1 / 6)
