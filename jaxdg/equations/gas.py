"""What all gases share: the order of their variables, and gravity."""

import abc
from typing import Any

import jax.numpy as jnp

from .._internal.magnitudes import moderated
from .._internal.trees import optional_field
from .base import Equation
from .states import Field, Fields, Real, State, fields, length, named_velocities, reverse_momentum
from .varying import Varying


class Gas(Equation):
    """The state has the density first, the momenta next, and the total energy last.

    That energy leaves the `potential`'s out.
    """

    potential: Any = optional_field(Varying)

    @abc.abstractmethod
    def pressure(self, u: State | Fields) -> Field:
        """The pressure of a conserved state."""

    @abc.abstractmethod
    def _sound_of(self, u: State | Fields) -> Field: ...

    @abc.abstractmethod
    def with_density_and_pressure(self, u: State, rho: Field, p: Field) -> State:
        # At the same velocity, and with all else that `u` has.
        ...

    @abc.abstractmethod
    def _velocity_of(self, u: State | Fields) -> list[Field]: ...

    # jaxdg calls neither of the next two, so that a user's subclass may give the names to its own.

    def sound_speed(self, u: State) -> Field:
        return self._sound_of(u)

    def velocity(self, u: State) -> list[Field]:
        return self._velocity_of(u)

    def density(self, u: State | Fields) -> Field:
        return u[0]

    def stiffening(self, u: State | Fields) -> Real:
        # The pressure may fall to minus this.
        return 0.0

    def max_speed(self, u: State, axis: int) -> Field:
        w = fields(u)
        return jnp.abs(self._velocity_of(w)[axis]) + self._sound_of(w)

    def speed_range(self, u: State, axis: int) -> tuple[Field, Field]:
        w = fields(u)
        normal, sound = self._velocity_of(w)[axis], self._sound_of(w)
        return normal - sound, normal + sound

    def reflect(self, u: State, axis: int) -> State:
        return reverse_momentum(u, axis)

    def indicator_variable(self, u: State) -> Field:
        return moderated(u[0]) * moderated(self.pressure(u) + self.stiffening(u))

    def derived_quantities(self, u: State) -> dict[str, Field]:
        return named_velocities(velocity := self._velocity_of(u)) | {
            "pressure": self.pressure(u),
            "temperature": self.pressure(u) / u[0],
            "mach": length(velocity) / self._sound_of(u),
        }

    def hoop_flux(self, u: State, axis: int) -> State:
        return jnp.zeros_like(u).at[1 + axis].set(-self.pressure(u))


def logarithmic_mean(a: Field, b: Field, log_ratio: Field) -> tuple[Field, Field]:
    """Numerator and denominator of (b - a) / ln(b / a), by a series where a is near b."""
    z = log_ratio * log_ratio
    near = z < (4e-4 if a.dtype == jnp.float64 else 4e-2)
    series = 2 + z * (1 / 6 - z * (1 / 360 - z * (1 / 15120)))  # of d coth(d / 2)
    return jnp.where(near, a + b, b - a), jnp.where(near, series, log_ratio)
