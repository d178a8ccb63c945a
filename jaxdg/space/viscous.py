"""The viscous terms, by the first method of Bassi and Rebay (1997), in the inner layout.

Gradient and divergence are one derivative, which takes the mean of the two sides on each face.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..autodiff.extrema import largest, maximum, minimum
from ..compiling.kernels import kept, pointwise, quotient, stored
from ..equations.base import Equation, checked_viscous_flux, pointwise_speed, viscous_jacobian
from ..equations.euler import Euler
from ..equations.oblique import facing, normal_part
from ..equations.states import Field, Gradient, Parts, State, each, inner, join, parts
from ..meshes.geometry import Heading, on_side
from ..meshes.matrices import end_values, product
from .boundaries import Boundary, NoSlip, Outflow, Place, outer_state
from .sides import Sides, Time
from .stencils import stencils, with_faces

# That derivative is blind to one sawtooth, which the surface flux damps only where waves move.
# Below this Peclet number, speed h / diffusivity, the jumps on the faces therefore diffuse too.
STILL = 1 / 3


def jump_penalty(degree: int) -> float:
    """A face's jump then counts as a slope of so many times itself over h."""
    return (degree + 1) / 2


class _Slopes(NamedTuple):
    along: list[Parts]  # of the gradient variables, for each axis
    jumps: list[tuple[Parts, Parts]]  # on each element's two faces across each axis


class _End(NamedTuple):
    """What the elements have at one of their ends."""

    u: Parts
    along: list[Parts]
    fields: Parts
    heading: Heading | None  # on a mapped mesh


class Viscous(NamedTuple):
    sides: Sides
    spares_contacts: bool  # the surface flux damps them by the flow's speed, not by that of sound
    positivity: bool

    def divergence(self, u: Parts, t: Time) -> Parts:
        slopes = self._slopes(u, t)
        terms = [self._along(axis, u, slopes, t) for axis in range(self.sides.mesh.dimensions)]
        return each(lambda *entries: functools.reduce(jnp.add, entries), *terms)

    def rate(self, u: Parts, t: Time) -> Float[Array, "*elements"]:
        """Each element's largest diffusivity over its squared width, summed over the axes."""
        mesh, equation, state = self.sides.mesh, self.sides.medium.local, join(u)
        axes = tuple(range(mesh.dimensions))
        gradient = _gradient(equation, state, self._slopes(u, t).along)
        headings = [mesh.nodal_heading(axis, t) for axis in axes]

        def along(axis: int) -> Array:
            normal, per_width = headings[axis]
            nu = _diffusivity(equation, state, gradient, axis, normal)
            if normal is None:
                return largest(kept(nu), axes) * per_width * per_width
            # Where the axes are askew, their derivatives add up.
            skew = sum(jnp.abs(inner(normal, h.normal or ())) * h.per_width for h in headings)
            return largest(kept(nu * (per_width * skew)[0]), axes)

        return functools.reduce(jnp.add, map(along, axes))

    def total_diffusivity(self, u: Parts, t: Time) -> Field:
        """The sum of the signed diffusivities at each node."""
        equation, state = self.sides.medium.local, join(u)
        gradient = _gradient(equation, state, self._slopes(u, t).along)
        blocks = [viscous_jacobian(equation, state, gradient, k)[k] for k in range(len(gradient))]
        return jnp.trace(functools.reduce(jnp.add, blocks))

    def _slopes(self, u: Parts, t: Time) -> _Slopes:
        sides = self.sides
        q = parts(sides.medium.local.gradient_variables(join(u)))
        if type(sides.medium.equation).gradient_variables is not Equation.gradient_variables:
            q = stored(q)

        def beyond(axis: int, inner: State, side: int) -> State:
            place = sides.place(t, axis, side)
            held = _held(sides.boundaries[axis][side], on_side(join(u), axis, side), place)
            return 2 * place.equation.gradient_variables(held) - inner

        along, jumps = [], []
        for axis in range(sides.mesh.dimensions):
            pair = stored(
                sides.on_faces(*end_values(q, axis), axis, functools.partial(beyond, axis))
            )
            along.append(stored(self._derivative(q, _means(*pair), axis)))
            jump = each(lambda left, right: right - left, *pair)
            jumps.append(sides.at_both_faces(jump, jump, axis))
        if (metrics := sides.mesh.metrics) is not None:  # from the reference axes to those of space
            columns = zip(*metrics.vectors, strict=True)
            along = stored([each(lambda *d, a=a: inner(a, d), *along) for a in columns])
        return _Slopes(along, jumps)

    def _derivative(self, values: Parts, faces: Parts, axis: int) -> Parts:
        mesh = self.sides.mesh
        volume = product(stencils(mesh.degree).weak, values, axis)
        return with_faces(mesh, volume, *self.sides.at_both_faces(faces, faces, axis), axis)

    def _along(self, axis: int, u: Parts, slopes: _Slopes, t: Time) -> Parts:
        sides = self.sides
        medium, mesh = sides.medium, sides.mesh

        def flux(u: Parts, along: list[Parts], fields: Parts, normal: Parts | None) -> Parts:
            return _flux(medium.at(fields), join(u), along, axis, normal)

        def on_face(end: _End, jump: Parts) -> Parts:
            normal, per_width = self._heading(end, axis)
            weight = self._stillness(end, axis) * (jump_penalty(mesh.degree) * per_width)
            steeper = _with_slope(end.along, [weight[None] * part for part in jump], axis, normal)
            return flux(end.u, steeper, end.fields, normal)

        def beyond(inner: State, side: int) -> State:
            state, along = jax.tree.map(lambda a: on_side(a, axis, side), (u, slopes.along))
            boundary, place = sides.boundaries[axis][side], sides.place(t, axis, side)
            return 2 * _passing(boundary, join(state), along, inner, place) - inner

        nodal = u, slopes.along, medium.fields
        whole = _End(*nodal, None if mesh.metrics is None else mesh.metrics.at_nodes(axis))
        ends = [jax.tree.map(lambda a, k=k: end_values([a], axis)[k][0], whole) for k in range(2)]
        own = zip(ends, slopes.jumps[axis], strict=True)
        low, high = stored([pointwise(on_face, end, jump) for end, jump in own])
        faces = _means(*stored(sides.on_faces(low, high, axis, beyond)))
        if self.positivity and medium.equation.positive_quantities():
            faces = self._affordable(faces, ends, axis)
        if (face := mesh.face_normal(axis)) is not None:
            faces = [face.area * part for part in faces]
        return self._derivative(stored(pointwise(flux, *nodal, mesh.vector(axis))), faces, axis)

    def _heading(self, end: _End, axis: int) -> Heading:
        """With a `per_width` that is shaped like one variable, or a number."""
        if end.heading is None:
            return self.sides.mesh.heading(axis, end.u[0].dtype)
        return end.heading._replace(per_width=end.heading.per_width[0])

    def _spreading(self, end: _End, axis: int) -> Field:
        """The diffusivity over the element's width."""
        equation, u = self.sides.medium.at(end.fields), join(end.u)
        normal, per_width = self._heading(end, axis)
        gradient = _gradient(equation, u, end.along)
        return per_width * _diffusivity(equation, u, gradient, axis, normal)

    def _affordable(self, faces: Parts, ends: list[_End], axis: int) -> Parts:
        """The fluxes on the `faces`, cut to what the states at the elements' `ends` can give.

        Beside a strong front, a polynomial's slope may have the wrong sign, and would draw more
        heat from a cold element than that has.
        """
        sides, medium = self.sides, self.sides.medium

        def share(end: _End, inward: Parts) -> State:
            equation, state = medium.at(end.fields), join(end.u)
            speed = (sides.mesh.degree + 1) ** 2 * self._spreading(end, axis)
            drained = state + quotient(join(inward), jnp.broadcast_to(speed, state.shape))
            shares = []
            for quantity in equation.positive_quantities().values():
                before, after = quantity(state), quantity(drained)
                shares.append(jnp.where(after < 0, quotient(before, before - after), 1))
            return functools.reduce(minimum, shares)[None]

        before, after = sides.at_both_faces(faces, faces, axis)
        inward = zip(ends, (list(map(jnp.negative, before)), after), strict=True)
        low, high = stored([pointwise(share, end, flux) for end, flux in inward])
        (left,), (right,) = sides.on_faces([low], [high], axis, lambda inner, _: inner)
        return stored([minimum(left, right) * part for part in faces])

    def _stillness(self, end: _End, axis: int) -> Field:
        """1 where no wave moves, and 0 from the Peclet number `STILL` on."""
        equation = facing(self.sides.medium.at(end.fields), self._heading(end, axis).normal)
        u = join(end.u)
        if self.spares_contacts:
            speed = 0.5 * jnp.abs(jnp.add(*equation.speed_range(u, axis)))
        else:
            speed = pointwise_speed(equation, u, axis)
        enough = STILL * self._spreading(end, axis)
        return quotient(maximum(enough - speed, 0), enough)


def _means(left: Parts, right: Parts) -> Parts:
    return each(lambda a, b: 0.5 * (a + b), left, right)


def _with_slope(along: list[Parts], slope: Parts, axis: int, normal: Parts | None) -> list[Parts]:
    """The gradient, with a further `slope` across the face."""
    if normal is None:
        return [each(jnp.add, own, slope) if k == axis else own for k, own in enumerate(along)]
    return [
        [a + n * b for a, b in zip(own, slope, strict=True)]
        for own, n in zip(along, normal, strict=True)
    ]


def _gradient(equation: Equation, u: State, along: list[Parts]) -> Gradient:
    return jnp.stack([equation.state_slope(u, join(slope)) for slope in along])


def _flux(
    equation: Equation, u: State, along: list[Parts], axis: int, normal: Parts | None
) -> Parts:
    component = functools.partial(checked_viscous_flux, equation, u, _gradient(equation, u, along))
    return normal_part(component, axis, normal)


def _diffusivity(
    equation: Equation, u: State, gradient: Gradient, axis: int, normal: Parts | None
) -> Field:
    def bound(k: int) -> State:
        value = jnp.asarray(equation.max_diffusivity(u, gradient, k), u.dtype)
        return jnp.broadcast_to(value, u.shape[1:])[None]

    return normal_part(bound, axis, normal and [n * n for n in normal])[0][0]


def _held(boundary: Boundary, inner: State, place: Place) -> State:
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
    equation, axis = place.equation, place.axis
    if isinstance(boundary, Outflow):
        slope = normal_part(lambda k: join(along[k]), axis, place.normal)
        level = _with_slope(along, list(map(jnp.negative, slope)), axis, place.normal)
        return join(_flux(equation, u, level, axis, place.normal))
    if isinstance(boundary, NoSlip) and isinstance(equation, Euler):
        stress = flux[1:-1]
        energy = inner(boundary.sliding(place), list(stress))
        if boundary.temperature is not None:
            energy += flux[-1] - (stress * u[1:-1]).sum(0) / u[0]
        return join([flux[:-1], energy[None]])
    # Nothing passes of what the boundary leaves free.
    return flux - jax.jvp(lambda u: _held(boundary, u, place), (u,), (flux,))[1]
