"""The force of a sloping bottom, g h grad b, as a non-conservative product.

Its path between two states follows a lake at rest, which therefore stays at rest.
"""

import functools
from collections.abc import Callable
from typing import cast

import jax.numpy as jnp

from ..._internal.xla.matrices import along
from ...equations.base import TwoPointFlux
from ...equations.fluxes import UPWIND_NAMES, resolve
from ...equations.ground import braked_flux
from ...equations.hydrostatic import centred_crossing, far_share, sloping_crossing, upwind_crossing
from ...equations.shallow_water import ShallowWater
from ...equations.states import Field, Parts, State, join, parts, quotient, smoothstep
from ...equations.vectors import ONE, Vector, is_exact, pointwise
from ...meshes.geometry import slope
from ...meshes.lines import ends_along, face_means
from ...meshes.stencils import stencils
from ..products import Interface, Product, with_force


class Bottom(Product):
    def in_volume(self, volume: Parts, u: Parts, vector: Vector, axis: int) -> Parts:
        """In each pair of nodes, the far depth has the weight that balances the flux's pressure."""
        water, mesh, depth = cast(ShallowWater, self.medium.local), self.mesh, u[0][:1]
        relief = water.bottom[None] - mesh.element_means(water.bottom[None])  # to keep the digits
        lean = river = None
        if water.manning is not None and not is_exact(vector):
            # How far the surface follows the bottom: 0 in a lake, and 1 in a uniform river.
            surface = relief + (depth - mesh.element_means(depth))
            river = smoothstep(quotient(*mesh.element_means([surface * relief, relief * relief])))
        if self.volume_flux != "entropy_conservative":
            flux = resolve(water, self.volume_flux, "volume_flux")
            lean = far_share(flux, water.gravity, join(u), axis)[None]

        def force(k: int) -> State:
            gradient = functools.partial(self._gradient, river, axis, k)
            own = depth * gradient(relief)
            if lean is not None:
                own += lean * (gradient(depth * relief) - relief * gradient(depth) - own)
            return water.gravity * own

        return with_force(super().in_volume(volume, u, vector, axis), force, vector)

    def _gradient(self, river: State | None, axis: int, k: int, values: State) -> State:
        """The share of the derivative along `k` that comes from `axis` of the reference element.

        The metric terms enter as they do in the volume flux, which balances a lake. By the share
        `river` they enter by the chain rule, which is exact for a plane slope.
        """
        if (metric := self.mesh.metrics.vectors[axis][k]) is ONE:
            return slope(values, axis)
        far = slope(metric * values, axis) - values * slope(metric, axis)
        chain = metric * slope(values, axis)
        split = far if self.volume_flux == "central" else 0.5 * (far + chain)
        return split if river is None else split + river * (chain - split)

    def across(self, flux: TwoPointFlux, at: Interface) -> tuple[State, ...]:
        water, left, right = cast(tuple[ShallowWater, ...], (at.between, *at.laws))
        unit, cross = at.normal.unit, cast(Callable, upwind_crossing)
        if self.surface_flux not in UPWIND_NAMES:
            own = resolve(water, self.surface_flux, "surface_flux").on_faces(at.face_axes)
            far = far_share(own, water.gravity, at.left, at.axis)
            cross = functools.partial(centred_crossing, far)
        else:
            if water.manning is not None:
                spacing = self._spacing(at)
                flux = TwoPointFlux(
                    functools.partial(braked_flux, flux, water, spacing, pointwise(unit))
                )
            if at.is_inside:
                shares = jnp.asarray(
                    along(stencils(self.mesh.degree).left_shares, at.left[0], at.axis)
                )
                cross = functools.partial(sloping_crossing, shares)
        rise = right.bottom - left.bottom
        value, *pushes = cross(flux, water.gravity, at.left, at.right, rise, at.axis)

        def pushed(share: State, push: Field) -> State:
            return join(with_force(parts(share), lambda k: push[None] * unit[k], unit))

        shared = self.shares(value, at) or [jnp.zeros_like(value)] * 2
        return value, *map(pushed, shared, pushes)

    def _spacing(self, at: Interface) -> Field:
        """The mean distance of the nodes across the interface."""
        mesh = self.mesh
        spacings = [1 / ((mesh.degree + 1) * h.per_width) for h in mesh.metrics.in_elements]
        if at.is_inside:
            return spacings[at.axis][0]
        own = [[ends_along(spacing, axis)] for axis, spacing in enumerate(spacings)]
        return face_means(own[at.axis], mesh.across(own)[at.axis])[0][0]
