"""Linear advection."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..support.checks import real
from .base import Equation, Field, State, TwoPointFlux


class Advection(Equation):
    """u_t + a . grad u = 0. `velocity` is one number for all axes, or one per axis."""

    velocity: Any

    def __init__(self, velocity: Any = 1.0) -> None:
        if isinstance(velocity, tuple | list) or np.ndim(velocity) == 1:
            self.velocity = tuple(real("velocity", entry) for entry in velocity)
        else:
            self.velocity = real("velocity", velocity)

    def along(self, axis: int) -> Any:
        """The velocity along `axis`."""
        return self.velocity[axis] if isinstance(self.velocity, tuple) else self.velocity

    def flux(self, u: State, axis: int) -> State:
        return u * self.along(axis)

    def max_speed(self, u: State, axis: int) -> Field:
        return jnp.full_like(u[0], jnp.abs(self.along(axis)))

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
