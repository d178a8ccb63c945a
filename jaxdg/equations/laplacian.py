"""What `Advection` and `Burgers` share: an optional Laplacian of every variable."""

import abc
import functools
from typing import Any

import jax.numpy as jnp

from .._internal.additions import added_field
from .._internal.checks import NON_NEGATIVE
from .base import Equation, viscous_owner
from .states import Field, Gradient, State
from .varying import coefficient


def laplacian_field(name: str) -> Any:
    return added_field(functools.partial(coefficient, name, allowed=NON_NEGATIVE), NON_NEGATIVE)


class WithLaplacian(Equation):
    @abc.abstractmethod
    def _laplacian_factor(self) -> Any: ...

    def _has_other_viscous_flux(self) -> bool:
        return viscous_owner(self) is not WithLaplacian

    def has_viscous_flux(self) -> bool:
        return self._laplacian_factor() is not None or self._has_other_viscous_flux()

    def viscous_flux(self, u: State, gradient: Gradient, axis: int) -> State:
        factor = self._laplacian_factor()
        return jnp.zeros_like(u) if factor is None else gradient[axis] * for_all(factor, u)

    def reflect(self, u: State, axis: int) -> State:
        return u if self.seals_walls() else super().reflect(u, axis)

    def seals_walls(self) -> bool:
        return self.has_viscous_flux() and type(self).reflect is WithLaplacian.reflect

    def max_diffusivity(self, u: State, gradient: Gradient, axis: int) -> Field:
        if self._has_other_viscous_flux():
            return super().max_diffusivity(u, gradient, axis)
        return WithLaplacian.viscous_flux(self, u, jnp.ones_like(gradient), axis)[0]


def for_all(factor: Any, u: State) -> Any:
    """A number or a field, shaped to multiply every variable of `u`."""
    return factor if jnp.ndim(factor) == 0 else jnp.broadcast_to(factor, u.shape)
