"""The compressible Navier-Stokes equations."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .._internal.checks import NON_NEGATIVE, POSITIVE, real_field
from .._internal.user_code import overrides
from .base import checked_viscous_flux
from .euler import Euler
from .states import Field, Fields, Gradient, Real, State, fields
from .varying import coefficient


def _viscosity(value: Any) -> Any:
    if value is None:
        raise TypeError("NavierStokes needs a viscosity, as in NavierStokes(1.4, viscosity=0.01).")
    return coefficient("viscosity", value, NON_NEGATIVE)


class NavierStokes(Euler):
    """An `Euler` gas with Stokes's stress and heat conduction. The temperature is p / rho.

    Attributes:
        gamma: The adiabatic index.
        viscosity: The dynamic viscosity mu, a number or a `Varying`. In 1D the stress is
            4/3 mu dv/dx.
        prandtl: Sets the conductivity, mu gamma / ((gamma - 1) prandtl).
    """

    viscosity: Real = eqx.field(
        default=None, converter=_viscosity, metadata={"range": NON_NEGATIVE}
    )
    prandtl: Real = real_field("prandtl", POSITIVE, default=0.72)

    def has_viscous_flux(self) -> bool:
        return True

    def viscous_flux(self, u: State, gradient: Gradient, axis: int) -> State:
        w, axes = fields(u), range(len(gradient))
        volume, (_, *velocity, energy) = 1 / w[0], _specific(w)

        def slopes(slope: State) -> list[Field]:
            """Of the velocities, and of the internal energy per mass."""
            rho, *momenta, total = fields(slope)
            strain = [(m - v * rho) * volume for m, v in zip(momenta, velocity, strict=True)]
            kinetic = sum(
                v * (s + 0.5 * v * rho * volume) for v, s in zip(velocity, strain, strict=True)
            )
            return [*strain, (total - energy * rho) * volume - kinetic]

        along = [slopes(gradient[k]) for k in axes]
        stress = [along[axis][k] + along[k][axis] for k in axes]
        stress[axis] -= (2 / 3) * sum(along[k][k] for k in axes)
        work = sum(velocity[k] * stress[k] for k in axes)
        heat = self._conduction(w) * along[axis][-1]
        mu = jnp.asarray(self.viscosity, u.dtype)
        return jnp.stack([jnp.zeros_like(volume), *(mu * f for f in (*stress, work + heat))])

    def round_viscous_flux(
        self, u: State, gradient: Gradient, per_radius: Sequence[State], axis: int
    ) -> State:
        # It is the flux in space, where v_r / r stretches the gas along each angle.
        d, k = len(gradient), len(per_radius)

        def in_space(w: State) -> State:
            return jnp.concatenate([w[:-1], jnp.zeros((k, *w.shape[1:]), w.dtype), w[-1:]])

        state, stretch = in_space(u), u[0] * per_radius[0][d]
        around = [jnp.zeros_like(state).at[1 + d + j].set(stretch) for j in range(k)]
        slopes = jnp.stack([*map(in_space, gradient), *around])
        flux = checked_viscous_flux(self, state, slopes, axis)
        if axis == d:
            return jnp.zeros_like(u).at[d].set(-flux[1 + d])
        return jnp.concatenate([flux[: 1 + d], flux[-1:]])

    def _conduction(self, u: State | Fields) -> Field:
        """The diffusivity of heat over that of momentum."""
        return self._gamma(u) * (1 / jnp.asarray(self.prandtl, u[0].dtype))

    def max_diffusivity(self, u: State, gradient: Gradient, axis: int) -> Field:
        if overrides(self, "viscous_flux"):
            return super().max_diffusivity(u, gradient, axis)
        return jnp.maximum(self._conduction(u), 4 / 3) * self.viscosity * (1 / u[0])

    def gradient_variables(self, u: State) -> State:
        # With these, a jump in density alone causes neither stress nor friction.
        return jnp.stack(_specific(fields(u)))

    def state_slope(self, u: State, slope: State) -> State:
        (rho, *momenta, total), (d_rho, *strain, d_energy) = fields(u), fields(slope)
        growth, pairs = d_rho * (1 / rho), list(zip(momenta, strain, strict=True))
        d_total = total * growth + rho * d_energy + sum(m * s for m, s in pairs)
        return jnp.stack([d_rho, *(m * growth + rho * s for m, s in pairs), d_total])


def _specific(u: Fields) -> list[Field]:
    """Density, velocities, and the internal energy per mass."""
    volume = 1 / u[0]
    velocity = [momentum * volume for momentum in u[1:-1]]
    return [u[0], *velocity, u[-1] * volume - 0.5 * sum(v * v for v in velocity)]
