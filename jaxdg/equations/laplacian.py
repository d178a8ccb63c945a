"""What `Advection` and `Burgers` share: an optional Laplacian of every variable."""

import abc
import functools
from typing import Any

import jax.numpy as jnp

from .._internal.checks import NON_NEGATIVE
from .._internal.trees import optional_field
from .._internal.user_code import overrides
from .base import Equation
from .states import Field, Gradient, Real, State
from .varying import coefficient


def laplacian_field(name: str) -> Any:
    return optional_field(functools.partial(coefficient, name, allowed=NON_NEGATIVE), NON_NEGATIVE)


class WithLaplacian(Equation):
    @abc.abstractmethod
    def _laplacian_factor(self) -> Real | None: ...

    def has_viscous_flux(self) -> bool:
        return self._laplacian_factor() is not None or super().has_viscous_flux()

    def viscous_flux(self, u: State, gradient: Gradient, axis: int) -> State:
        factor = self._laplacian_factor()
        return jnp.zeros_like(u) if factor is None else gradient[axis] * for_all(factor, u)

    def reflect(self, u: State, axis: int) -> State:
        return u if self.seals_walls() else super().reflect(u, axis)

    def seals_walls(self) -> bool:
        return self.has_viscous_flux() and type(self).reflect is WithLaplacian.reflect

    def max_diffusivity(self, u: State, gradient: Gradient, axis: int) -> Field:
        if overrides(self, "viscous_flux"):
            return super().max_diffusivity(u, gradient, axis)
        return self.viscous_flux(u, jnp.ones_like(gradient), axis)[0]


def for_all(factor: Real, u: State) -> Real:
    """A number or a field, shaped to multiply every variable of `u`."""
    return factor if jnp.ndim(factor) == 0 else jnp.broadcast_to(factor, u.shape)
