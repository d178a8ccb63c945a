"""The DG operator, written once for all axes, on states in the inner layout."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..autodiff.extrema import anywhere, largest, maximum
from ..autodiff.kernels import kept, pointwise, stored, widened
from ..autodiff.schedule import if_needed
from ..equations.base import Equation, Parts, TwoPointFlux, each, join, parts, pointwise_speed
from ..equations.fluxes import UPWIND_NAMES, FluxFunction, resolve
from ..equations.hydrostatic import centred_crossing, far_share, upwind_crossing
from ..equations.interface import across_jump
from .bottom import added_to, slope_force
from .boundaries import brings_data
from .matrices import apply_matrix, product
from .sides import Sides, end_values
from .stencils import Pairs, stencils, with_faces

Pair = tuple[Parts, Parts]  # left and right


class Operator(NamedTuple):
    """All that the divergence of the inviscid flux depends on."""

    sides: Sides
    surface_flux: str | FluxFunction
    volume_flux: str | FluxFunction  # "central" is plain collocation

    def divergence(
        self, u: Parts, t: Float[Array, ""], blending: Float[Array, "*elements"] | None
    ) -> Parts:
        """div f, with a bottom's force; `blending` is each element's share of subcell volumes."""
        collocates = self.volume_flux == "central"
        prepared = None if collocates else self.in_volume(self.sides.medium.local).prepared(u)
        axes = range(self.sides.mesh.dimensions)
        terms = [self._along(axis, u, prepared, t, blending) for axis in axes]
        return each(lambda *entries: functools.reduce(jnp.add, entries), *terms)

    def in_volume(self, equation: Equation) -> TwoPointFlux:
        return resolve(equation, self.volume_flux, "volume_flux")

    def on_surface(self, equation: Equation, axis: int) -> TwoPointFlux:
        face = tuple(k for k in range(self.sides.mesh.dimensions) if k != axis)
        return resolve(equation, self.surface_flux, "surface_flux").on_faces(face)

    def _along(self, axis: int, u: Parts, prepared: Any, t: Array, blending: Any) -> Parts:
        sides = self.sides
        volume = self._volume(axis, u, prepared)

        def blended(volume: Parts) -> Parts:
            share = jnp.expand_dims(blending, range(u[0].ndim - blending.ndim))
            subcells = self._subcells(axis, u)
            return each(lambda high, low: high + share * (low - high), volume, subcells)

        if blending is not None and sides.medium.fields:  # most media never need it
            volume = if_needed(lambda _: anywhere(blending > 0), blended, volume)
        elif blending is not None:
            volume = blended(volume)
        states = stored(sides.face_states(*end_values(u, axis), t, axis))
        for_left, for_right = self._crossing(states, sides.face_fields(axis), axis)
        low, high = sides.at_both_faces(for_right, for_left, axis)
        if sealed := sides.sealed(axis):
            ones = [jnp.ones_like(low[0])]
            marks = sides.on_faces(ones, ones, axis, lambda one, side: one * (side not in sealed))
            (before,), (after,) = sides.at_both_faces(*marks, axis)
            low, high = [before * part for part in low], [after * part for part in high]
        return with_faces(sides.mesh, volume, low, high, axis)

    def _volume(self, axis: int, u: Parts, prepared: Any) -> Parts:
        medium, mesh = self.sides.medium, self.sides.mesh
        matrices = stencils(mesh.degree)
        if prepared is None:
            fluxes = stored(parts(medium.local.flux(join(u), axis)))
            volume = product(matrices.weak, fluxes, axis)
        else:
            pairs = matrices.all_pairs
            between = medium.at(product((pairs.left + pairs.right) / 2, medium.fields, axis))
            volume = _differences(self.in_volume(between), pairs, prepared, axis, u[0].ndim)
        if medium.bottom is None:
            return volume
        water: Any = medium.local
        lean = None
        if self.volume_flux != "entropy_conservative":
            lean = far_share(self.in_volume(water), water.gravity, join(u), axis)
        force = slope_force(mesh, medium.bottom, u[0][:1], lean, axis)
        return added_to(volume, 1 + axis, water.gravity * force)

    def _subcells(self, axis: int, u: Parts) -> Parts:
        medium, pairs = self.sides.medium, stencils(self.sides.mesh.degree).neighbours
        if not medium.fields:
            flux = self.on_surface(medium.equation, axis)
            return _differences(flux, pairs, flux.prepared(u), axis, u[0].ndim)
        states, fields = (
            (product(pairs.left, a, axis), product(pairs.right, a, axis))
            for a in (u, medium.fields)
        )
        for_left, for_right = self._crossing(states, fields, axis)
        leaving = product(np.maximum(pairs.spread, 0), for_left, axis)
        return each(jnp.add, leaving, product(np.minimum(pairs.spread, 0), for_right, axis))

    def _crossing(self, states: Pair, fields: Pair, axis: int) -> Pair:
        """The surface flux as the left side sees it, and the right. A step parts the two."""
        medium, (left, right) = self.sides.medium, map(join, states)
        between: Any = medium.at(each(lambda a, b: 0.5 * (a + b), *fields))
        flux, laws = self.on_surface(between, axis), (medium.at(fields[0]), medium.at(fields[1]))
        pushes: list[Array] = []
        if medium.bottom is None:
            value = flux(left, right, axis)
        else:
            cross = upwind_crossing if self.surface_flux in UPWIND_NAMES else centred_crossing
            rise = laws[1].bottom_under_water() - laws[0].bottom_under_water()
            value, *pushes = cross(flux, between.gravity, left, right, rise, axis)
        if medium.fields_in_flux(left, axis):
            value = across_jump(value, laws, left, right, axis)
        fluxes, pushes = stored((parts(value), [push[None] for push in pushes]))
        if not pushes:
            return fluxes, fluxes
        return added_to(fluxes, 1 + axis, pushes[0]), added_to(fluxes, 1 + axis, pushes[1])

    def speeds(self, u: Parts, t: Float[Array, ""], axis: int) -> Float[Array, "*elements"]:
        """Each element's largest wave speed along `axis`, counting waves that an inflow sends."""
        sides = self.sides
        medium, node_axes = sides.medium, tuple(range(sides.mesh.dimensions))

        def fastest(state: Parts, fields: Parts) -> Array:
            speed = pointwise(
                lambda u, at: pointwise_speed(medium.at(at), join(u), axis), state, fields
            )
            return largest(kept(speed), node_axes)

        if not any(brings_data(side) for side in sides.boundaries[axis]):
            return fastest(u, medium.fields)
        states = sides.face_states(*end_values(u, axis), t, axis)
        left, right = map(fastest, states, sides.face_fields(axis))
        before, after = sides.mesh.at_both_faces(left, right, axis)
        return maximum(fastest(u, medium.fields), maximum(before, after))


def _differences(flux: TwoPointFlux, pairs: Pairs, prepared: Any, axis: int, rank: int) -> Parts:
    """The flux between the nodes of each pair, spread back over them. A state has this `rank`."""

    def pick(matrix: np.ndarray) -> Any:
        return jax.tree.map(lambda x: apply_matrix(matrix, x, x.ndim - rank + 1 + axis), prepared)

    fluxes = stored(parts(flux.combine(*widened((pick(pairs.left), pick(pairs.right))), axis)))
    return product(pairs.spread, fluxes, axis)
