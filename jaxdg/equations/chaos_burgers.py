"""The two-equation system of Glaubitz and Gelb, section 4.3."""

import jax.numpy as jnp

from .base import Equation, TwoPointFlux
from .states import Field, State


class ChaosBurgers(Equation):
    """Burgers' equation with uncertain data, cut off after two polynomial-chaos modes.

    Flux differencing with its entropy-conservative flux is the paper's skew-symmetric form.
    """

    def flux(self, u: State, axis: int) -> State:
        return 0.5 * _galerkin_product(u, u)

    def max_speed(self, u: State, axis: int) -> Field:
        return jnp.abs(u[0]) + jnp.abs(u[1])

    def speed_range(self, u: State, axis: int) -> tuple[Field, Field]:
        return u[0] - jnp.abs(u[1]), u[0] + jnp.abs(u[1])

    def variable_names(self, dimensions: int) -> tuple[str, ...]:
        return ("u0", "u1")

    def own_fluxes(self) -> dict[str, TwoPointFlux]:
        return {"entropy_conservative": TwoPointFlux(_entropy_conservative)}

    def default_fluxes(self, variables: int) -> tuple[str, str]:
        return "entropy_stable", "entropy_conservative"


def _galerkin_product(a: State, b: State) -> State:
    """sum_ij <ijk> a_i b_j for the first two Hermite polynomials."""
    return jnp.stack([a[0] * b[0] + a[1] * b[1], a[0] * b[1] + a[1] * b[0]])


def _entropy_conservative(left: State, right: State, axis: int) -> State:
    squares = _galerkin_product(left, left) + _galerkin_product(right, right)
    return (squares + _galerkin_product(left, right)) * (1 / 6)
