"""The DG operator, written once for all axes, on states in the inner layout."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._internal.trees import Tree
from .._internal.xla.kernels import kernel, stored
from .._internal.xla.matrices import along, apply_matrix
from .._internal.xla.schedule import if_needed
from .._internal.xla.steering import recomputed
from ..boundaries.base import Wall
from ..boundaries.open_sides import Discharge
from ..boundaries.sides import Sides
from ..equations.base import Equation, TwoPointFlux, pointwise_speed
from ..equations.fluxes import UPWIND_NAMES, FluxFunction, resolve
from ..equations.ground import braked_flux
from ..equations.hydrostatic import centred_crossing, far_share, sloping_crossing, upwind_crossing
from ..equations.interface import across_jump
from ..equations.oblique import facing, normal_part
from ..equations.states import Parts, State, each, join, parts, sum_of, with_added
from ..equations.vectors import Vector, inner, is_exact, pointwise, spanned
from ..meshes.geometry import Heading, Normal
from ..meshes.lines import Ends, ends_along, face_means, outward, product, traces
from ..meshes.stencils import Pairs, stencils, with_faces
from .bottom import following, slope_force, with_force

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
        blending: Float[Array, " elements"] | None,
        thin: State | None = None,
    ) -> Parts:
        """div f, with a bottom's force.

        `blending` is each element's share of subcell volumes, and `thin` its share of thin water.
        """
        sides, collocates = self.sides, self.volume_flux == "central"
        prepared = None if collocates else self.in_volume(sides.medium.local).prepared(u)
        own = traces(u)
        outer = sides.outer_states(own, t, thin)
        terms = []
        for axis, faces in enumerate(self._surface(own, outer)):
            volume = self._volume(axis, u, prepared, t)
            if blending is not None:
                volume = self._blended(axis, u, volume, blending)
            terms.append(with_faces(sides.mesh, volume, faces, axis))
        return sum_of(terms)

    def face_fluxes(self, u: Parts, t: Float[Array, ""]) -> Ends:
        """The numerical flux along each axis, times the faces' `area`."""
        own = traces(u)
        return list(self._surface(own, self.sides.outer_states(own, t)))

    def in_volume(self, equation: Equation) -> TwoPointFlux:
        return resolve(equation, self.volume_flux, "volume_flux")

    def on_surface(self, equation: Equation, axis: int) -> TwoPointFlux:
        face = tuple(k for k in range(self.sides.mesh.dimensions) if k != axis)
        return resolve(equation, self.surface_flux, "surface_flux").on_faces(face)

    def _surface(self, own: Ends, outer: Ends) -> Iterator[Parts]:
        """The numerical flux on each element's faces, axis by axis. Both neighbours compute it."""
        sides, mesh = self.sides, self.sides.mesh
        sealed, metered = sides.marks(Wall, sides.seals_walls), sides.marks(Discharge)
        own_fields, outer_fields = sides.face_fields()
        spacings = self._spacings(on_faces=True)
        for axis, normal in enumerate(mesh.metrics.faces):
            states = stored(_left_and_right)(own[axis], outer[axis], axis)
            fields = _left_and_right(own_fields[axis], outer_fields[axis], axis)
            seen = self._crossing(states, fields, normal, spacings[axis], axis)
            flux = seen[0] if seen[0] is seen[1] else _left_and_right(*seen, axis)[0]
            if metered:  # the outer state's own discharge passes
                momenta = [m[None] for m in jnp.unstack(join(outer[axis]))[1 : 1 + mesh.dimensions]]
                surplus = flux[0][:1] - normal.area * inner(momenta, normal.unit)
                flux = with_added(flux, 0, -metered[axis] * surplus)
            yield [(1 - sealed[axis]) * part for part in flux] if sealed else flux

    def _blended(self, axis: int, u: Parts, volume: Parts, blending: Array) -> Parts:
        def blended(volume: Parts) -> Parts:
            share = jnp.expand_dims(blending, range(u[0].ndim - 1))
            subcells = self._subcells(axis, u)
            return each(lambda high, low: high + share * (low - high), volume, subcells)

        if self.sides.medium.fields:  # most media never need it
            return if_needed(lambda _: (blending > 0).any(), blended, volume)
        return blended(volume)

    def _volume(self, axis: int, u: Parts, prepared: Any, t: Array) -> Parts:
        medium, mesh = self.sides.medium, self.sides.mesh
        matrices, vector = stencils(mesh.degree), recomputed(mesh.metrics.vectors[axis], t)
        if prepared is None:
            volume = product(matrices.weak, stored(medium.fluxes)(u, medium.fields, vector), axis)
        else:
            pairs = matrices.all_pairs
            between = medium.at(product((pairs.left + pairs.right) / 2, medium.fields, axis))
            volume = _differences(self.in_volume(between), pairs, prepared, vector, axis, u[0].ndim)
        if (bottom := medium.bottom) is None:
            return volume
        water: Any = medium.local
        lean = river = None
        if water.friction_under_water() is not None and not is_exact(vector):
            river = following(mesh, bottom, u[0][:1])
        if self.volume_flux != "entropy_conservative":
            lean = far_share(self.in_volume(water), water.gravity, join(u), axis)
        force = functools.partial(
            slope_force, mesh, bottom, u[0][:1], lean, river, prepared is None, axis
        )
        return with_force(volume, lambda k: water.gravity * force(k), vector)

    def _subcells(self, axis: int, u: Parts) -> Parts:
        medium, mesh = self.sides.medium, self.sides.mesh
        pairs, normal = stencils(mesh.degree).neighbours, mesh.metrics.subcells[axis]
        if not medium.fields and is_exact(normal.unit):  # each node is then prepared only once
            flux = self.on_surface(medium.equation, axis)
            return _differences(flux, pairs, flux.prepared(u), normal.unit, axis, u[0].ndim)
        states, fields = (
            (product(pairs.left, a, axis), product(pairs.right, a, axis))
            for a in (u, medium.fields)
        )
        spacing = self._spacings(on_faces=False)[axis]
        for_left, for_right = self._crossing(states, fields, normal, spacing, axis, is_inside=True)
        leaving = product(np.maximum(pairs.spread, 0), for_left, axis)
        return each(jnp.add, leaving, product(np.minimum(pairs.spread, 0), for_right, axis))

    def _crossing(
        self,
        states: Pair,
        fields: Pair,
        normal: Normal,
        spacing: Any,
        axis: int,
        is_inside: bool = False,
    ) -> Pair:
        """The surface flux as the left side sees it, and the right. A step parts the two."""
        medium, mesh, (left, right) = self.sides.medium, self.sides.mesh, map(join, states)
        between: Any = medium.at(face_means(*fields))
        unit, laws = normal.unit, (medium.at(fields[0]), medium.at(fields[1]))
        flux: Any = self.on_surface(facing(between, unit), axis)
        if spacing is not None:
            flux = functools.partial(braked_flux, flux, between, spacing[0], pointwise(unit))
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
        if medium.fields_in_flux(left, spanned(unit)):
            laws = facing(laws[0], unit), facing(laws[1], unit)
            value = across_jump(value, laws, left, right, axis)
        fluxes, pushes = _times(normal.area, (parts(value), [push[None] for push in pushes]))

        def pushed(push: Array) -> Parts:
            return with_force(fluxes, lambda k: push * unit[k], unit)

        return (pushed(pushes[0]), pushed(pushes[1])) if pushes else (fluxes, fluxes)

    def _spacings(self, on_faces: bool) -> list[Any]:
        """The mean distance of the nodes along each axis, where friction brakes the flux."""
        mesh, law = self.sides.mesh, self.sides.medium.equation
        if law.friction_under_water() is None or self.surface_flux not in UPWIND_NAMES:
            return [None] * mesh.dimensions
        spacings = [1 / ((mesh.degree + 1) * h.per_width) for h in mesh.metrics.in_elements]
        if not on_faces:
            return spacings
        own = [[ends_along(spacing, axis)] for axis, spacing in enumerate(spacings)]
        return [mean for (mean,) in map(face_means, own, mesh.across(own))]

    def crossing_rates(self, u: Parts, t: Float[Array, ""]) -> list[Float[Array, " elements"]]:
        """Each element's largest wave speed over its width, along each axis.

        The waves that an inflow sends count too.
        """
        sides, medium, mesh = self.sides, self.sides.medium, self.sides.mesh

        @kernel
        def rates(u: Parts, fields: Parts, heading: Heading, axis: int) -> State:
            law = facing(medium.at(fields), heading.normal)
            return pointwise_speed(law, join(u), axis)[None] * heading.per_width

        headings = [mesh.metrics.at_nodes(axis, t) for axis in range(mesh.dimensions)]
        found = [[rates(u, medium.fields, h, axis=axis)] for axis, h in enumerate(headings)]
        if inflows := sides.inflow_axes():
            outer, (_, fields) = sides.outer_states(traces(u), t), sides.face_fields()
            beyond = sides.outer_headings(headings)
            for axis in inflows:
                found[axis].append(rates(outer[axis], fields[axis], beyond[axis], axis=axis))
        return list(map(mesh.element_maximum, found))


def _left_and_right(own: Parts, outer: Parts, axis: int) -> Pair:
    """The two sides of each element's faces, in their order along `axis`."""

    def left(own: State, outer: State) -> State:
        return jnp.where(outward(own, axis) > 0, own, outer)

    return each(left, own, outer), each(left, outer, own)


def _times(factor: Any, arrays: Tree) -> Tree:
    return stored(lambda: jax.tree.map(lambda array: factor * array, arrays))()


def _differences(
    flux: TwoPointFlux, pairs: Pairs, prepared: Any, vector: Vector, axis: int, rank: int
) -> Parts:
    """The flux between the nodes of each pair, spread back over them. A state has this `rank`."""

    def pick(matrix: np.ndarray) -> Any:
        nodal = prepared, vector
        return jax.tree.map(lambda x: apply_matrix(matrix, x, x.ndim - rank + 1 + axis), nodal)

    @kernel
    def between(left: Any, first: Vector, right: Any, second: Vector) -> Parts:
        mean = jax.tree.map(lambda a, b: 0.5 * (a + b), first, second)
        return normal_part(functools.partial(flux.combine, left, right), mean)

    return product(pairs.spread, between(*pick(pairs.left), *pick(pairs.right)), axis)
