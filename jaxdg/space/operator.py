"""The DG operator, written once for all axes, on states in the inner layout."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..autodiff.extrema import anywhere, largest, maximum
from ..compiling.kernels import anew, kept, pointwise, reciprocal, stored, widened
from ..compiling.schedule import if_needed
from ..equations.base import Equation, TwoPointFlux, pointwise_speed
from ..equations.fluxes import UPWIND_NAMES, FluxFunction, resolve
from ..equations.ground import braked_flux
from ..equations.hydrostatic import centred_crossing, far_share, sloping_crossing, upwind_crossing
from ..equations.interface import across_jump
from ..equations.oblique import facing, normal_part
from ..equations.states import Parts, State, each, fields, inner, join, parts
from ..meshes.geometry import Heading, Normal
from ..meshes.matrices import along, apply_matrix, end_values, product
from .bottom import added_to, slope_force, with_force
from .boundaries import brings_data
from .sides import Sides
from .stencils import Pairs, stencils, with_faces

Pair = tuple[Parts, Parts]  # left and right


class Operator(NamedTuple):
    """All that the divergence of the inviscid flux depends on."""

    sides: Sides
    surface_flux: str | FluxFunction
    volume_flux: str | FluxFunction  # "central" is plain collocation

    def divergence(
        self,
        u: Parts,
        t: Float[Array, ""],
        blending: Float[Array, "*elements"] | None,
        thin: Float[Array, "*elements"] | None = None,
    ) -> Parts:
        """div f, with a bottom's force.

        `blending` is each element's share of subcell volumes, and `thin` its share of thin water.
        """
        collocates = self.volume_flux == "central"
        prepared = None if collocates else self.in_volume(self.sides.medium.local).prepared(u)
        axes = range(self.sides.mesh.dimensions)
        terms = [self._along(axis, u, prepared, t, blending, thin) for axis in axes]
        return each(lambda *entries: functools.reduce(jnp.add, entries), *terms)

    def in_volume(self, equation: Equation) -> TwoPointFlux:
        return resolve(equation, self.volume_flux, "volume_flux")

    def on_surface(self, equation: Equation, axis: int) -> TwoPointFlux:
        face = tuple(k for k in range(self.sides.mesh.dimensions) if k != axis)
        return resolve(equation, self.surface_flux, "surface_flux").on_faces(face)

    def _along(
        self, axis: int, u: Parts, prepared: Any, t: Array, blending: Any, thin: Any
    ) -> Parts:
        sides = self.sides
        volume = self._volume(axis, u, prepared, t)

        def blended(volume: Parts) -> Parts:
            share = jnp.expand_dims(blending, range(u[0].ndim - blending.ndim))
            subcells = self._subcells(axis, u)
            return each(lambda high, low: high + share * (low - high), volume, subcells)

        if blending is not None and sides.medium.fields:  # most media never need it
            volume = if_needed(lambda _: anywhere(blending > 0), blended, volume)
        elif blending is not None:
            volume = blended(volume)
        states = stored(sides.face_states(*end_values(u, axis), t, axis, thin))
        for_left, for_right = self._crossing(
            states, sides.face_fields(axis), sides.mesh.face_normal(axis), axis
        )
        if sides.metered(axis):
            surplus = self._surplus(u, states, for_left[0][:1], axis)
            for_left, for_right = (added_to(a, 0, -surplus) for a in (for_left, for_right))
        low, high = sides.at_both_faces(for_right, for_left, axis)
        if sealed := sides.sealed(axis):
            ones = [jnp.ones_like(low[0])]
            marks = sides.on_faces(ones, ones, axis, lambda one, side: one * (side not in sealed))
            (before,), (after,) = sides.at_both_faces(*marks, axis)
            low, high = [before * part for part in low], [after * part for part in high]
        return with_faces(sides.mesh, volume, low, high, axis)

    def _surplus(self, u: Parts, states: Pair, mass_flux: State, axis: int) -> State:
        """By how much the surface flux misses the discharge that a side asks for."""
        sides, normal = self.sides, self.sides.mesh.face_normal(axis)
        zero, _ = end_values([jnp.zeros_like(u[0][:1])], axis)
        marks = sides.on_faces(zero, zero, axis, lambda a, side: a + (side in sides.metered(axis)))

        def miss(mark: Parts, state: Parts) -> State:
            momenta = [m[None] for m in fields(join(state))[1 : 1 + sides.mesh.dimensions]]
            asked = momenta[axis] if normal is None else normal.area * inner(momenta, normal.unit)
            return mark[0] * (mass_flux - asked)

        return jnp.add(*map(miss, marks, states))

    def _volume(self, axis: int, u: Parts, prepared: Any, t: Array) -> Parts:
        medium, mesh = self.sides.medium, self.sides.mesh
        matrices, vector = stencils(mesh.degree), anew(mesh.vector(axis), t)
        if prepared is None:
            fluxes = normal_part(functools.partial(medium.local.flux, join(u)), axis, vector)
            volume = product(matrices.weak, stored(fluxes), axis)
        else:
            pairs = matrices.all_pairs
            between = medium.at(product((pairs.left + pairs.right) / 2, medium.fields, axis))
            volume = _differences(self.in_volume(between), pairs, prepared, vector, axis, u[0].ndim)
        if (bottom := medium.bottom) is None:
            return volume
        water: Any = medium.local
        lean = None
        if self.volume_flux != "entropy_conservative":
            lean = far_share(self.in_volume(water), water.gravity, join(u), axis)
        force = functools.partial(slope_force, mesh, bottom, u[0][:1], lean, prepared is None, axis)
        return with_force(mesh, volume, lambda k: water.gravity * force(k), axis)

    def _subcells(self, axis: int, u: Parts) -> Parts:
        medium, mesh = self.sides.medium, self.sides.mesh
        pairs = stencils(mesh.degree).neighbours
        if not medium.fields and mesh.metrics is None:  # each node is then prepared only once
            flux = self.on_surface(medium.equation, axis)
            return _differences(flux, pairs, flux.prepared(u), None, axis, u[0].ndim)
        states, fields = (
            (product(pairs.left, a, axis), product(pairs.right, a, axis))
            for a in (u, medium.fields)
        )
        normal = None if mesh.metrics is None else mesh.metrics.subcells[axis]
        for_left, for_right = self._crossing(states, fields, normal, axis, is_inside=True)
        leaving = product(np.maximum(pairs.spread, 0), for_left, axis)
        return each(jnp.add, leaving, product(np.minimum(pairs.spread, 0), for_right, axis))

    def _crossing(
        self, states: Pair, fields: Pair, normal: Normal | None, axis: int, is_inside: bool = False
    ) -> Pair:
        """The surface flux as the left side sees it, and the right. A step parts the two."""
        medium, mesh, (left, right) = self.sides.medium, self.sides.mesh, map(join, states)
        between: Any = medium.at(each(lambda a, b: 0.5 * (a + b), *fields))
        unit, laws = normal and normal.unit, (medium.at(fields[0]), medium.at(fields[1]))
        flux: Any = self.on_surface(facing(between, unit), axis)
        if between.friction_under_water() is not None and self.surface_flux in UPWIND_NAMES:
            towards = (
                [n[0] for n in unit] if unit else np.eye(mesh.dimensions, dtype=int)[axis].tolist()
            )
            flux = functools.partial(
                braked_flux, flux, between, self._spacing(axis, left.dtype, is_inside), towards
            )
        pushes: list[Array] = []
        if medium.bottom is None:
            value = flux(left, right, axis)
        else:
            cross: Any = upwind_crossing
            if self.surface_flux not in UPWIND_NAMES:
                far = far_share(self.on_surface(between, axis), between.gravity, left, axis)
                cross = functools.partial(centred_crossing, far)
            elif is_inside:
                shares = along(stencils(mesh.degree).left_shares, left[0], axis)
                cross = functools.partial(sloping_crossing, shares)
            rise = laws[1].bottom_under_water() - laws[0].bottom_under_water()
            value, *pushes = cross(flux, between.gravity, left, right, rise, axis)
        if medium.fields_in_flux(left, mesh.crossed(axis)):
            laws = facing(laws[0], unit), facing(laws[1], unit)
            value = across_jump(value, laws, left, right, axis)
        passing = parts(value), [push[None] for push in pushes]
        if normal is not None:
            passing = jax.tree.map(lambda part: normal.area * part, passing)
        fluxes, pushes = stored(passing)

        def pushed(push: Array) -> Parts:
            return with_force(mesh, fluxes, lambda k: push * unit[k] if unit else push, axis)

        return (pushed(pushes[0]), pushed(pushes[1])) if pushes else (fluxes, fluxes)

    def _spacing(self, axis: int, dtype: Any, is_inside: bool) -> Array:
        """The mean distance of the nodes, inside the elements or at their faces."""
        sides, mesh = self.sides, self.sides.mesh
        spacing = reciprocal((mesh.degree + 1) * mesh.heading(axis, dtype).per_width)
        if spacing.ndim and not is_inside:
            (left,), (right,) = sides.on_faces([spacing], [spacing], axis, lambda inner, _: inner)
            spacing = 0.5 * (left + right)
        return spacing[0] if spacing.ndim else spacing

    def crossing_rate(self, u: Parts, t: Float[Array, ""], axis: int) -> Float[Array, "*elements"]:
        """Each element's largest wave speed over its width, counting waves that an inflow sends."""
        sides, medium, mesh = self.sides, self.sides.medium, self.sides.mesh
        heading = mesh.nodal_heading(axis, t)
        local = None if heading.normal is None else heading

        def speed(u: Parts, fields: Parts, local: Heading | None) -> Array:
            law = facing(medium.at(fields), local and local.normal)
            speed = pointwise_speed(law, join(u), axis)
            return speed if local is None else speed * local.per_width[0]

        def fastest(*arguments: Any) -> Array:
            speeds = (kept if local is None else stored)(pointwise(speed, *arguments))
            return largest(speeds, tuple(range(mesh.dimensions)))

        rate = fastest(u, medium.fields, local)
        if any(brings_data(side) for side in sides.boundaries[axis]):
            states = sides.face_states(*end_values(u, axis), t, axis)
            headings: Any = (None, None)
            if local is not None:
                both = sides.continued(jax.tree.leaves(local), axis)
                headings = [Heading(entries[:-1], entries[-1]) for entries in both]
            left, right = map(fastest, states, sides.face_fields(axis), headings)
            rate = maximum(rate, maximum(*mesh.at_both_faces(left, right, axis)))
        return rate * heading.per_width if local is None else rate


def _differences(
    flux: TwoPointFlux, pairs: Pairs, prepared: Any, vector: Parts | None, axis: int, rank: int
) -> Parts:
    """The flux between the nodes of each pair, spread back over them. A state has this `rank`."""

    def pick(matrix: np.ndarray) -> Any:
        nodal = prepared, vector
        return jax.tree.map(lambda x: apply_matrix(matrix, x, x.ndim - rank + 1 + axis), nodal)

    (left, first), (right, second) = widened((pick(pairs.left), pick(pairs.right)))
    vector = vector and each(lambda a, b: 0.5 * (a + b), first, second)
    fluxes = stored(normal_part(functools.partial(flux.combine, left, right), axis, vector))
    return product(pairs.spread, fluxes, axis)
