"""The viscous terms, by the first method of Bassi and Rebay (1997), in the flat layout.

Gradient and divergence are one derivative, which takes the mean of the two sides on each face.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._internal.xla.kernels import kernel, stored
from .._internal.xla.rewriting import rewritten
from ..boundaries.base import Boundary, NoSlip, Outflow, Place, outer_state
from ..boundaries.sides import Sides
from ..equations.base import Equation, checked_viscous_flux, pointwise_speed, viscous_jacobian
from ..equations.euler import Euler
from ..equations.oblique import facing, normal_part
from ..equations.states import (
    Field,
    Gradient,
    Parts,
    Scalar,
    State,
    each,
    join,
    parts,
    quotient,
    sum_of,
)
from ..equations.vectors import Vector, dot
from ..meshes.geometry import Direction
from ..meshes.lines import Ends, ends_along, face_means, outward, product, traces
from ..meshes.mortars import downwards, nearest, polynomials
from ..meshes.partition import Side
from ..meshes.stencils import stencils, with_faces

# That derivative is blind to one sawtooth, which the surface flux damps only where waves move.
# Below this Peclet number, speed h / diffusivity, the jumps on the faces therefore diffuse too.
STILL = 1 / 3
AT_AXIS = 0.3  # each angle of a symmetry raises the largest eigenvalue by less than this share


def jump_penalty(degree: int) -> float:
    """A face's jump then counts as a slope of so many times itself over h."""
    return (degree + 1) / 2


class _Slopes(NamedTuple):
    # Of the gradient variables, for each axis of space. Each angle of a symmetry adds their
    # quotient by the radius.
    along: list[Parts]
    jumps: Ends  # from the left of each face to its right


class _End(NamedTuple):
    """What the elements have on their two faces across one axis."""

    u: Parts
    along: list[Parts]
    fields: Parts
    direction: Direction


class Diffusion(NamedTuple):
    divergence: Parts  # in the plane
    faces: Ends  # the flux, times the area
    radial: Parts  # with a symmetry, the flux along the radius and the hoop flux
    hoop: Parts


class Viscous(NamedTuple):
    sides: Sides
    spares_contacts: bool  # the surface flux damps them by the flow's speed, not by that of sound
    positivity: bool

    def terms(self, u: Parts, t: Scalar) -> Diffusion:
        mesh, medium, slopes = self.sides.mesh, self.sides.medium, self._slopes(u, t)
        nodal, axes = (u, slopes.along, medium.fields), range(mesh.dimensions)
        pairs = zip(self._face_fluxes(u, slopes, t), mesh.metrics.faces, strict=True)
        passing = mesh.from_small_faces([[at.area * part for part in flux] for flux, at in pairs])

        @kernel
        def flux(u: Parts, along: list[Parts], fields: Parts, vector: Vector) -> Parts:
            return _flux(medium.at(fields), join(u), along, vector)

        def term(axis: int) -> Parts:
            return self._derivative(flux(*nodal, mesh.metrics.vectors[axis]), passing[axis], axis)

        @kernel
        def around(u: Parts, along: list[Parts], fields: Parts) -> list[Parts]:
            component = _components(medium.at(fields), join(u), along)
            return [parts(component(axis)) for axis in (axes[-1], len(axes))]

        round_terms = around(*nodal) if mesh.symmetry else ([], [])
        return Diffusion(sum_of(list(map(term, axes))), passing, *round_terms)

    def fluxes(self, u: Parts, t: Scalar) -> tuple[Ends, list[State]]:
        """The viscous flux along each face's unit normal, and along each axis at the nodes."""
        slopes = self._slopes(u, t)
        component = _components(self.sides.medium.local, join(u), slopes.along)
        return self._face_fluxes(u, slopes, t), list(map(component, range(u[0].ndim - 2)))

    def _face_fluxes(self, u: Parts, slopes: _Slopes, t: Scalar) -> Ends:
        mesh, medium = self.sides.mesh, self.sides.medium
        nodal, axes = (u, slopes.along, medium.fields), range(mesh.dimensions)
        ends = [ends_along(_End(*nodal, mesh.metrics.at_nodes(k, t)), k) for k in axes]
        faces = self._on_faces(u, slopes, ends, t)
        if self.positivity and medium.equation.positive_quantities():
            return self._affordable(faces, ends)
        return faces

    def rate(self, u: Parts, t: Scalar) -> Float[Array, " elements"]:
        """Each element's largest diffusivity over its squared width, summed over the axes."""
        mesh, equation, state = self.sides.mesh, self.sides.medium.local, join(u)
        gradient = _gradient(equation, state, self._slopes(u, t).along)
        directions = [mesh.metrics.at_nodes(axis, t) for axis in range(mesh.dimensions)]

        @stored
        def along(normal: Vector, per_width: State) -> State:
            # Where the axes are askew, their derivatives add up.
            skew = sum(abs(dot(normal, h.normal)) * h.per_width for h in directions)
            return _diffusivity(equation, state, gradient, normal)[None] * per_width * skew

        rate = functools.reduce(jnp.add, [mesh.element_maximum([along(*h)]) for h in directions])
        if mesh.symmetry is None:
            return rate
        return rate * (1 + AT_AXIS * mesh.radii.angles * mesh.element_maximum(mesh.radii.borrowed))

    def total_diffusivity(self, u: Parts, t: Scalar) -> Field:
        """The sum of the signed diffusivities at each node."""
        equation, state = self.sides.medium.local, join(u)
        gradient = _gradient(equation, state, self._slopes(u, t).along)
        blocks = [viscous_jacobian(equation, state, gradient, k)[k] for k in range(len(gradient))]
        return jnp.trace(functools.reduce(jnp.add, blocks))

    def _slopes(self, u: Parts, t: Scalar) -> _Slopes:
        sides, mesh, q = self.sides, self.sides.mesh, u
        if type(sides.medium.equation).gradient_variables is not Equation.gradient_variables:
            q = stored(lambda: parts(sides.medium.local.gradient_variables(join(u))))()

        def beyond(inner: State, side: Side) -> State:
            place = sides.place(t, side)
            held = functools.partial(
                _boundary_state, inner=join(mesh.on_side(u, side)), place=place
            )
            state = place.unless_axis(sides.boundaries[side.name], held)
            return 2 * place.equation.gradient_variables(state) - inner

        own, derivatives, jumps = traces(q), [], []
        for axis, pair in enumerate(zip(own, mesh.across(own, beyond, polynomials), strict=True)):
            derivatives.append(stored(self._derivative)(q, face_means(*pair), axis))
            jumps.append([outward(a, axis) * (b - a) for a, b in zip(*pair, strict=True)])

        @stored
        def in_space(derivatives: list[Parts]) -> list[Parts]:
            columns = zip(*mesh.metrics.vectors, strict=True)
            return [each(lambda *d, a=a: dot(a, d), *derivatives) for a in columns]

        around = [stored(mesh.radii.over)(q)] * mesh.radii.angles if mesh.symmetry else []
        return _Slopes(in_space(derivatives) + around, jumps)

    def _derivative(self, values: Parts, faces: Parts, axis: int) -> Parts:
        mesh = self.sides.mesh
        return with_faces(mesh, product(stencils(mesh.degree).weak, values, axis), faces, axis)

    def _on_faces(self, u: Parts, slopes: _Slopes, ends: list[_End], t: Scalar) -> Ends:
        """The viscous flux through each face: the mean of the two sides'."""
        sides, mesh = self.sides, self.sides.mesh

        @kernel
        def own_flux(end: _End, jump: Parts, axis: int) -> Parts:
            normal, per_width = end.direction
            weight = self._stillness(end, axis)[None] * (jump_penalty(mesh.degree) * per_width)
            steeper = _with_slope(end.along, [weight * part for part in jump], normal)
            return _flux(sides.medium.at(end.fields), join(end.u), steeper, normal)

        def beyond(inner: State, side: Side) -> State:
            state, along = mesh.on_side((u, slopes.along), side)
            boundary, place = sides.boundaries[side.name], sides.place(t, side)
            given = join(state), along, inner, place
            return 2 * place.unless_axis(boundary, lambda b: _passing(b, *given)) - inner

        own = [own_flux(end, slopes.jumps[axis], axis=axis) for axis, end in enumerate(ends)]
        return list(map(face_means, own, mesh.across_along_axes(own, beyond, downwards)))

    def _spreading(self, end: _End) -> Field:
        """The diffusivity over the element's width."""
        equation, u = self.sides.medium.at(end.fields), join(end.u)
        gradient, (normal, per_width) = _gradient(equation, u, end.along), end.direction
        return per_width[0] * _diffusivity(equation, u, gradient, normal)

    @stored
    def _affordable(self, faces: Ends, ends: list[_End]) -> Ends:
        """The fluxes on the `faces`, cut to what the states at the elements' `ends` can give.

        Beside a strong front, a polynomial's slope may have the wrong sign, and would draw more
        heat from a cold element than that has.
        """
        mesh, medium = self.sides.mesh, self.sides.medium

        @kernel
        def share(end: _End, flux: Parts, axis: int) -> Parts:
            equation, state = medium.at(end.fields), join(end.u)
            speed = jnp.broadcast_to((mesh.degree + 1) ** 2 * self._spreading(end), state.shape)
            drained = state + quotient(outward(state, axis) * join(flux), speed)
            shares = []
            for quantity in equation.positive_quantities().values():
                before, after = quantity(state), quantity(drained)
                shares.append(jnp.where(after < 0, quotient(before, before - after), 1))
            return [functools.reduce(jnp.minimum, shares)[None]]

        own = [share(end, faces[axis], axis=axis) for axis, end in enumerate(ends)]
        pairs = zip(own, mesh.across(own, rule=nearest), faces, strict=True)
        return [[jnp.minimum(a, b) * part for part in flux] for (a,), (b,), flux in pairs]

    def _stillness(self, end: _End, axis: int) -> Field:
        """1 where no wave moves, and 0 from the Peclet number `STILL` on."""
        equation, u = facing(self.sides.medium.at(end.fields), end.direction.normal), join(end.u)
        if self.spares_contacts:
            speed = 0.5 * jnp.abs(jnp.add(*equation.speed_range(u, axis)))
        else:
            speed = pointwise_speed(equation, u, axis)
        enough = STILL * self._spreading(end)
        return quotient(jnp.maximum(enough - speed, 0), enough)


def _with_slope(along: list[Parts], slope: Parts, normal: Vector) -> list[Parts]:
    """The gradient, with a further `slope` across the face."""
    pairs = zip(along, normal, strict=False)
    steeper = [[a + n * b for a, b in zip(own, slope, strict=True)] for own, n in pairs]
    return steeper + along[len(normal) :]


def _gradient(equation: Equation, u: State, along: list[Parts]) -> Gradient:
    return jnp.stack([equation.state_slope(u, join(slope)) for slope in along[: u.ndim - 2]])


def _components(equation: Equation, u: State, along: list[Parts]) -> Callable[[int], State]:
    """The flux along each axis. With a symmetry, the one after the last is the hoop flux."""
    gradient = _gradient(equation, u, along)
    if around := along[len(gradient) :]:
        return functools.partial(equation.round_viscous_flux, u, gradient, list(map(join, around)))
    return functools.partial(checked_viscous_flux, equation, u, gradient)


def _flux(equation: Equation, u: State, along: list[Parts], normal: Vector) -> Parts:
    return normal_part(_components(equation, u, along), normal)


def _diffusivity(equation: Equation, u: State, gradient: Gradient, normal: Vector) -> Field:
    def bound(k: int) -> State:
        value = jnp.asarray(equation.max_diffusivity(u, gradient, k), u.dtype)
        return jnp.broadcast_to(value, u.shape[1:])[None]

    return normal_part(bound, [n * n for n in normal])[0][0]


def _boundary_state(boundary: Boundary, inner: State, place: Place) -> State:
    """The state on the boundary itself."""
    if isinstance(boundary, NoSlip):
        velocity = boundary.sliding(place)
        return place.equation.at_no_slip_wall(inner, velocity, boundary.temperature)
    # Data stay as they are, and a mirror image meets the state halfway. So one formula serves
    # every condition, also one that prescribes some variables and copies the others.
    outer = outer_state(boundary, inner, place)
    return 0.5 * (outer + outer_state(boundary, outer, place))


def _passing(boundary: Boundary, u: State, along: list[Parts], flux: State, place: Place) -> State:
    """The viscous flux through the boundary, where `flux` is that just inside."""
    equation, normal = place.equation, place.normal
    if isinstance(boundary, Outflow):
        slope = normal_part(lambda k: join(along[k]), normal)
        level = _with_slope(along, list(map(jnp.negative, slope)), normal)
        return join(_flux(equation, u, level, normal))
    if isinstance(boundary, NoSlip) and isinstance(equation, Euler):
        stress = flux[1:-1]
        energy = dot(boundary.sliding(place), list(stress))
        if boundary.temperature is not None:
            energy += flux[-1] - (stress * u[1:-1]).sum(0) / u[0]
        return join([flux[:-1], energy[None]])
    # Nothing passes of what the boundary leaves free.
    return (
        flux - jax.jvp(rewritten(lambda u: _boundary_state(boundary, u, place)), (u,), (flux,))[1]
    )
