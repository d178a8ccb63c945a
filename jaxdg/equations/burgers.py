"""Burgers' equation."""

import jax.numpy as jnp

from .base import Equation, Field, State, TwoPointFlux


class Burgers(Equation):
    """The inviscid Burgers equation, with the flux u^2 / 2 along every axis."""

    def flux(self, u: State, axis: int) -> State:
        return 0.5 * u * u

    def max_speed(self, u: State, axis: int) -> Field:
        return jnp.abs(u[0])

    def variable_names(self, dimensions: int) -> tuple[str, ...]:
        return ("u",)

    def own_fluxes(self) -> dict[str, TwoPointFlux]:
        return {"entropy_conservative": TwoPointFlux(_entropy_conservative)}

    def default_fluxes(self, variables: int) -> tuple[str, str]:
        return "llf", "entropy_conservative"


def _entropy_conservative(left: State, right: State, axis: int) -> State:
    return (left * left + right * right + left * right) * (1 / 6)
