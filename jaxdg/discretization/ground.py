"""Friction and rain on a mesh, for states in the inner layout."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._internal.data import number_at
from .._internal.wide import called_at
from .._internal.xla.kernels import kernel
from ..equations.ground import braking, friction, rainfall
from ..equations.shallow_water import per_depth
from ..equations.states import Field, Parts, State, each, fields, join, parts
from ..equations.varying import Medium
from ..meshes.flat import FlatMesh

Time = Float[Array, ""]


class Ground(NamedTuple):
    medium: Medium
    mesh: FlatMesh

    @classmethod
    def of(cls, medium: Medium, mesh: FlatMesh) -> "Ground | None":
        law = medium.equation
        is_used = law.friction_under_water() is not None or law.rain_on_water() is not None
        return cls(medium, mesh) if is_used else None

    def rain(self, t: Time) -> Field | None:
        mesh, rain = self.mesh, self.medium.local.rain_on_water()
        if callable(rain):
            rate = functools.partial(number_at, "rain", rain)
            return mesh.inner(called_at(rate, mesh.public_points(inward=True), t, mesh.origin))
        return rain

    def rates(self, u: Parts, t: Time) -> Parts:
        """What friction and rain add to du/dt."""
        w, rates = fields(join(u)), self.drag(join(u))
        if (rain := self.rain(t)) is not None:
            soaks = jnp.where((rain < 0) & (w[0] > 0), rain, 0)
            carried = [soaks * per_depth(entry, w[0]) for entry in w[1:]]
            rates += jnp.stack([jnp.where(rain < 0, soaks, rain), *carried])
        return parts(rates)

    def drag(self, u: State) -> State:
        """What friction alone adds."""
        w, d = fields(u), self.mesh.dimensions
        rates = [jnp.zeros_like(entry) for entry in w]
        if (roughness := self._roughness()) is not None:
            rates[1 : 1 + d] = friction(roughness, w, d)
        return jnp.stack(rates)

    def change(self, before: Parts, trial: Parts, t: Time, tau: Time) -> Parts:
        """What they add in the time `tau` to a stage's `trial` value, which left `before`."""
        d = self.mesh.dimensions

        @kernel
        def added(before: Parts, trial: Parts, gain: Any, roughness: Any) -> Parts:
            old, new = fields(join(before)), fields(join(trial))
            change = [jnp.zeros_like(entry) for entry in new]
            if gain is not None:
                change = rainfall(gain[0], old, new)
                new = each(jnp.add, new, change)
            if roughness is not None:
                slowed = braking(roughness[0], old, new, d)
                change[1 : 1 + d] = each(jnp.add, change[1 : 1 + d], slowed)
            return parts(jnp.stack(change))

        gain, roughness = (
            None if rate is None else jnp.broadcast_to(tau * rate, trial[0].shape[1:])[None]
            for rate in (self.rain(t), self._roughness())
        )
        return added(before, trial, gain, roughness)

    def _roughness(self) -> Any:
        water: Any = self.medium.local
        n = water.friction_under_water()
        return None if n is None else water.gravity * n * n
