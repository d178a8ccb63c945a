"""Friction and rain on a mesh, for states in the flat layout."""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from ..._internal.data import number_at
from ..._internal.origin import called_at
from ..._internal.xla.kernels import kernel
from ...equations.ground import braking, friction, rainfall
from ...equations.shallow_water import ShallowWater, per_depth
from ...equations.states import Field, Parts, Real, Scalar, State, each, fields, join, parts
from ...meshes.flat import FlatMesh


class Ground(NamedTuple):
    water: ShallowWater  # at the nodes
    mesh: FlatMesh

    def rain(self, t: Scalar) -> Field:
        mesh, rain = self.mesh, self.water.rain
        if callable(rain):
            rate = functools.partial(number_at, "rain", rain)
            return mesh.flatten(called_at(rate, mesh.public_points(inward=True), t, mesh.origin))
        return rain

    def rates(self, u: Parts, t: Scalar) -> Parts:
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

    def change(self, before: Parts, trial: Parts, t: Scalar, tau: Scalar) -> Parts:
        """What they add in the time `tau` to a stage's `trial` value, which left `before`."""
        d = self.mesh.dimensions

        @kernel
        def added(
            before: Parts, trial: Parts, gain: State | None, roughness: State | None
        ) -> Parts:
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

    def _roughness(self) -> Real | None:
        n = self.water.manning
        return None if n is None else self.water.gravity * n * n
