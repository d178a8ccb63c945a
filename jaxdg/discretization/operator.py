"""The DG operator, for all laws, axes and meshes. States are in the flat layout.

    du/dt = -(volume terms + face terms) + viscous terms + source

The boundaries enter through the faces, as the states beyond them.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._internal.checks import as_state
from .._internal.origin import called_at
from .._internal.xla.kernels import kernel, stored
from .._internal.xla.matrices import apply_matrix
from .._internal.xla.rewriting import recomputed, rewritten
from .._internal.xla.schedule import if_needed
from ..boundaries.base import Dirichlet, Outflow, brings_data
from ..boundaries.sides import Sides
from ..capturing.base import Capturing, Step, Treatment, blending_of, treatment_of
from ..capturing.positivity import limit
from ..equations.base import TwoPointFlux, pointwise_speed
from ..equations.fluxes import FluxFunction, resolve
from ..equations.interface import across_jump
from ..equations.oblique import facing, normal_part
from ..equations.states import Field, Fields, Parts, Scalar, State, each, join, parts, sum_of
from ..equations.varying import Medium
from ..equations.vectors import Vector, is_exact, spanned
from ..meshes.flat import FlatMesh
from ..meshes.geometry import Direction
from ..meshes.lines import Ends, outward, product, traces
from ..meshes.stencils import Pairs, stencils, with_faces
from .level_jumps import balanced_on_large_faces, on_large_faces
from .products import Interface, Pair, Product, spread
from .subcells import Share, Subcells, subcells_at_jumps
from .symmetry import with_symmetry
from .viscous import Viscous


class StiffSource(Protocol):
    """A pointwise source that each stage takes by itself, implicitly where it is fast."""

    def rates(self, u: Parts, t: Scalar) -> Parts: ...

    def change(self, before: Parts, trial: Parts, t: Scalar, tau: Scalar) -> Parts: ...


class Operator(eqx.Module):
    """A problem, discretised in space. A law with terms of its own has a subclass."""

    sides: Sides  # with the mesh and the medium
    source: Callable | None
    surface_flux: str | FluxFunction
    volume_flux: str | FluxFunction  # "central" is plain collocation
    capturing: Capturing
    positivity: bool = eqx.field(static=True)
    initial: tuple[State, Scalar] | None = None  # the state and time, if it `remembers_start`

    may_run_empty: ClassVar[bool] = False  # an empty place may then part an element in two

    @property
    def mesh(self) -> FlatMesh:
        return self.sides.mesh

    @property
    def medium(self) -> Medium:
        return self.sides.medium

    # The terms

    def rate(self, u: Parts, t: Scalar) -> tuple[Parts, Share | None]:
        """du/dt without the `stiff_source`, and the share of subcells that capturing asks for."""
        mesh, needed = self.mesh, self.subcells(u)
        asked = self.asked_share(needed.shown if needed else u)
        shares = [share for share in (asked, needed.share if needed else None) if share is not None]

        own = traces(u)
        outer = self.sides.outer_states(own, t, needed.thin if needed else None)
        volume = self.volume(u, t, functools.reduce(jnp.maximum, shares) if shares else None)
        faces = self.faces(own, outer)

        terms = [with_faces(mesh, volume[k], faces[k], k) for k in range(mesh.dimensions)]
        rate = each(jnp.negative, sum_of(terms))
        if self.medium.equation.has_cleaning():
            rate = each(jnp.subtract, rate, self.cleaning_loss(u))
        viscous = None if self.viscous is None else self.viscous.terms(u, t)
        if viscous is not None:
            rate = each(jnp.add, rate, viscous.divergence)
        if mesh.symmetry is not None:
            rate = with_symmetry(self.sides, u, rate, faces, viscous, self._unconserved(u))
        if self.source is not None:
            rate = each(jnp.add, rate, parts(self.source_at(join(u), t)))
        return list(map(mesh.real, rate)), asked

    def volume(self, u: Parts, t: Scalar, subcells: Share | None) -> list[Parts]:
        """Along each axis: flux differencing, blended with a share of finite volumes."""
        medium, mesh, matrices = self.medium, self.mesh, stencils(self.mesh.degree)
        pairs, terms = matrices.all_pairs, []
        prepared = resolve(medium.local, self.volume_flux, "volume_flux").prepared(u)
        for axis in range(mesh.dimensions):
            vector = recomputed(mesh.metrics.vectors[axis], t)
            if self.volume_flux == "central":
                term = product(matrices.weak, stored(medium.fluxes)(u, medium.fields, vector), axis)
            else:
                between = medium.at(product((pairs.left + pairs.right) / 2, medium.fields, axis))
                flux = resolve(between, self.volume_flux, "volume_flux")
                term = _differences(flux, pairs, prepared, vector, axis, u[0].ndim)
            term = self.product.in_volume(term, u, vector, axis)
            terms.append(term if subcells is None else self._blended(term, u, subcells, axis))
        return terms

    def faces(self, own: Ends, outer: Ends) -> Ends:
        """Along each axis: the numerical flux, times the area. Both neighbours compute it."""
        (own_fields, outer_fields), seen = self.sides.face_fields(own), []
        for axis, normal in enumerate(self.mesh.metrics.faces):
            states = stored(_left_and_right)(own[axis], outer[axis], axis)
            fields = _left_and_right(own_fields[axis], outer_fields[axis], axis)
            left, right = self._two_sided(Interface.of(self.medium, states, fields, normal, axis))
            seen.append((left, left) if left is right else _left_and_right(left, right, axis))
        fluxes, passed = map(list, zip(*seen, strict=True))
        fluxes = self.at_level_jumps(fluxes, passed, own, outer)
        return self.sides.with_set_fluxes(fluxes, own, outer)

    def at_level_jumps(self, fluxes: Ends, passed: Ends, own: Ends, outer: Ends) -> Ends:
        sides = self.sides
        if self.mesh.has_mortars and self.is_balanced:
            states = own, outer
            return balanced_on_large_faces(sides, fluxes, passed, states, self.balanced_pressure)
        conserves = self.volume_flux == "entropy_conservative"
        return on_large_faces(sides, fluxes, passed, own, conserves)

    def balanced_pressure(self, u: Parts, fields: Parts) -> Field:
        """That which a subclass's force holds up."""
        raise NotImplementedError

    @property
    def is_balanced(self) -> bool:
        return type(self).balanced_pressure is not Operator.balanced_pressure

    def _unconserved(self, u: Parts) -> set[int]:
        """The variables whose totals something else changes than fluxes."""
        law, d = self.medium.equation, self.mesh.dimensions
        if law.has_product() and not law.unconserved_scalars(d):  # it may reach any of them
            return set(range(sum(map(len, u))))
        return {*law.unconserved_scalars(d), *range(1, 1 + d * self.is_balanced)}

    @property
    def product(self) -> Product:
        return Product(self.medium, self.mesh, self.surface_flux, self.volume_flux)

    @property
    def viscous(self) -> Viscous | None:
        if not self.medium.equation.has_viscous_flux():
            return None
        return Viscous(self.sides, self.surface_flux == "hybrid", self.positivity)

    def cleaning_loss(self, u: Parts) -> Parts:
        """The law's, by the nodes' spacing along each element's longest side."""
        per_widths = [direction.per_width for direction in self.mesh.metrics.in_elements]
        per_spacing = (self.mesh.degree + 1) * functools.reduce(jnp.minimum, per_widths)
        return parts(self.medium.local.cleaning_loss(join(u), per_spacing[0]))

    def source_at(self, u: State, t: Scalar) -> State:
        mesh, public = self.mesh, self.mesh.public(u)

        def source(x: Fields, t: Scalar) -> State:
            assert self.source is not None
            return as_state("source", self.source(public, *x, t), public.shape[1:], len(u))

        return mesh.flatten(called_at(source, mesh.public_points(), t, mesh.origin).astype(u.dtype))

    @property
    def stiff_source(self) -> StiffSource | None:
        return None

    def whole_rate(self, u: State, t: Scalar) -> State:
        rate, stiff = join(self.rate(parts(u), t)[0]), self.stiff_source
        return rate if stiff is None else rate + join(stiff.rates(parts(u), t))

    def _two_sided(self, at: Interface) -> Pair:
        """The surface flux as the left side sees it, and the right. A product parts the two."""
        unit = at.normal.unit
        flux = resolve(facing(at.between, unit), self.surface_flux, "surface_flux")
        value, *shares = self.product.across(flux.on_faces(at.face_axes), at)
        if self.medium.fields_in_flux(at.left, spanned(unit)):
            laws = facing(at.laws[0], unit), facing(at.laws[1], unit)
            value = across_jump(value, laws, at.left, at.right, at.axis)
        # Part by part: a sum of whole states would compute the flux anew for each variable.
        seen = [each(jnp.add, parts(value), parts(share)) for share in shares] or [parts(value)]
        fluxes = stored(lambda: [[at.normal.area * a for a in f] for f in seen])()
        return fluxes[0], fluxes[-1]

    # Finite volumes between the nodes

    def subcells(self, u: Parts) -> Subcells | None:
        """Those that the medium needs, whatever the capturing method."""
        share = subcells_at_jumps(self.medium, self.mesh, u)
        return None if share is None else Subcells(self.mesh, u, share, share)

    def asked_share(self, u: Parts) -> Share | None:
        """Those that the capturing method asks for."""
        return blending_of(self.capturing, u, self.medium, self.mesh)

    def _blended(self, volume: Parts, u: Parts, share: Share, axis: int) -> Parts:
        def blended(volume: Parts) -> Parts:
            weight, low = jnp.expand_dims(share, range(u[0].ndim - 1)), self._on_subcells(u, axis)
            return each(lambda high, low: high + weight * (low - high), volume, low)

        if self.medium.fields:  # most media never need it
            return if_needed(lambda _: (share > 0).any(), blended, volume)
        return blended(volume)

    def _on_subcells(self, u: Parts, axis: int) -> Parts:
        medium, mesh = self.medium, self.mesh
        pairs, normal = stencils(mesh.degree).neighbours, mesh.metrics.subcells[axis]
        states, fields = (
            (product(pairs.left, a, axis), product(pairs.right, a, axis))
            for a in (u, medium.fields)
        )
        at = Interface.of(medium, states, fields, normal, axis, is_inside=True)
        if is_exact(normal.unit) and not (medium.fields or medium.equation.has_product()):
            # Each node is then prepared only once.
            flux = resolve(at.between, self.surface_flux, "surface_flux").on_faces(at.face_axes)
            return _differences(flux, pairs, flux.prepared(u), normal.unit, axis, u[0].ndim)
        return spread(pairs, self._two_sided(at), axis)

    # What the time steps need to know

    def captured(self, u: Parts, step: Step) -> Treatment:
        """After shock capturing: `u` itself if there is none."""
        v, strength, capped = treatment_of(self.capturing, u, step)
        if v[0] is u[0]:
            return u, strength, capped
        if self.mesh.symmetry is not None:  # no method can divide by a volume of 0 on the axis
            v = each(jnp.add, v, self.mesh.element_means(each(jnp.subtract, u, v)))
        return v, strength, capped

    def limit(self, u: Parts) -> Parts:
        return self.limited(self.medium, self.mesh, u) if self.positivity else u

    @staticmethod
    def limited(medium: Medium, mesh: FlatMesh, u: Parts) -> Parts:
        return limit(medium, mesh, u)

    def is_filled(self, u: State, sizes: State) -> Bool[Array, "1 ..."]:
        return jnp.ones(u[:1].shape, bool)

    def wave_rates(self, u: Parts, t: Scalar) -> list[Float[Array, " elements"]]:
        """Each element's largest wave speed over its width, along each axis; an inflow's too."""
        sides, medium, mesh = self.sides, self.medium, self.mesh

        @kernel
        def rates(u: Parts, fields: Parts, direction: Direction, axis: int) -> State:
            law = facing(medium.at(fields), direction.normal)
            return pointwise_speed(law, join(u), axis)[None] * direction.per_width

        directions = [mesh.metrics.at_nodes(axis, t) for axis in range(mesh.dimensions)]
        found = [[rates(u, medium.fields, h, axis=axis)] for axis, h in enumerate(directions)]
        if inflows := sides.inflow_axes():
            outer, (_, fields) = sides.outer_states(traces(u), t), sides.face_fields()
            beyond = sides.outer_directions(directions)
            for axis in inflows:
                found[axis].append(rates(outer[axis], fields[axis], beyond[axis], axis=axis))
        return list(map(mesh.element_maximum, found))

    def gains(self, u: State) -> list[Callable[[Scalar], State]]:
        """What is added to du/dt from outside, as functions of the time alone."""
        return [] if self.source is None else [functools.partial(self.source_at, u)]

    def force(self, u: State, t: Scalar) -> State:
        """What can hold a gradient steady, if it `is_driven`."""
        return self.source_at(u, t)

    @property
    def is_driven(self) -> bool:
        return self.source is not None

    @property
    def has_gains(self) -> bool:
        return self.source is not None

    @property
    def is_forced(self) -> bool:
        """Whether gains or boundary data can stir a state that is at rest."""
        return self.has_gains or bool(self.sides.with_data())

    # What the boundaries learn from the initial state

    @property
    def looks_outside(self) -> bool:
        """Whether a gradient may go on beyond an `Outflow` side."""
        return self.is_driven and bool(self.sides.of_kind(Outflow))

    @property
    def remembers_start(self) -> bool:
        sides = self.sides.boundaries.values()
        is_open = any(brings_data(s) and type(s) is not Dirichlet for s in sides)
        return is_open or self.looks_outside or self.sides.has_holding_walls

    def measured(self, steps: bool = True) -> Self:
        """With the mesh's metric terms, computed once, and with all else that `steps` need."""
        ready = self._with_sides(mesh=self.mesh.measured())
        if self.initial is None or self.sides.starts is not None:
            return ready
        u, t = self.initial
        ready = ready._with_sides(
            starts={s.name: ready.mesh.on_side(u, s) for s in self.mesh.sides}
        )
        if not (steps and self.looks_outside):
            return ready
        return ready._with_sides(outside=ready._outside(u, t))

    @rewritten
    def _outside(self, u: State, t: Scalar) -> PyTree:
        driven = (self.force(u, t), self.whole_rate(u, t)) if self.is_driven else None
        needed, sides = self.subcells(parts(u)), self.sides
        thin = needed.thin if needed else None
        return {s.name: sides.look_outside(s, u, thin, driven) for s in sides.of_kind(Outflow)}

    def _with_sides(self, **changes: object) -> Self:
        return dataclasses.replace(self, sides=self.sides.replace(**changes))


def _left_and_right(own: Parts, outer: Parts, axis: int) -> Pair:
    """The two sides of each element's faces, in their order along `axis`."""

    def left(own: State, outer: State) -> State:
        return jnp.where(outward(own, axis) > 0, own, outer)

    return each(left, own, outer), each(left, outer, own)


def _differences(
    flux: TwoPointFlux, pairs: Pairs, prepared: PyTree, vector: Vector, axis: int, rank: int
) -> Parts:
    """The flux between the nodes of each pair, spread back over them. A state has this `rank`."""

    def pick(matrix: np.ndarray) -> PyTree:
        nodal = prepared, vector
        return jax.tree.map(lambda x: apply_matrix(matrix, x, x.ndim - rank + 1 + axis), nodal)

    @kernel
    def between(left: PyTree, first: Vector, right: PyTree, second: Vector) -> Parts:
        mean = jax.tree.map(lambda a, b: 0.5 * (a + b), first, second)
        return normal_part(functools.partial(flux.combine, left, right), mean)

    return product(pairs.spread, between(*pick(pairs.left), *pick(pairs.right)), axis)
