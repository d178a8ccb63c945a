"""The viscous terms, by the first method of Bassi and Rebay (1997), in the inner layout.

Gradient and divergence are one derivative, which takes the mean of the two sides on each face.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..autodiff.extrema import largest, maximum, minimum
from ..autodiff.kernels import kept, pointwise, quotient, stored
from ..equations.base import (
    Equation,
    Field,
    Gradient,
    Parts,
    State,
    checked_viscous_flux,
    each,
    join,
    parts,
    pointwise_speed,
    viscous_jacobian,
)
from ..equations.euler import Euler
from .boundaries import Boundary, NoSlip, Outflow, Place, outer_state
from .matrices import product
from .sides import Sides, Time, end_values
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


class Viscous(NamedTuple):
    sides: Sides
    spares_contacts: bool  # the surface flux damps them by the flow's speed, not by that of sound
    positivity: bool

    def divergence(self, u: Parts, t: Time) -> Parts:
        slopes = self._slopes(u, t)
        terms = [self._along(axis, u, slopes, t) for axis in range(self.sides.mesh.dimensions)]
        return each(lambda *entries: functools.reduce(jnp.add, entries), *terms)

    def diffusivities(self, u: Parts, t: Time) -> list[Float[Array, "*elements"]]:
        """Each element's largest diffusivity along each axis."""
        equation, axes = self.sides.medium.local, tuple(range(self.sides.mesh.dimensions))
        state = join(u)
        gradient = _gradient(equation, state, self._slopes(u, t).along)
        return [largest(kept(_diffusivity(equation, state, gradient, k)), axes) for k in axes]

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
            held = _held(sides.boundaries[axis][side], sides.on_side(join(u), axis, side), place)
            return 2 * place.equation.gradient_variables(held) - inner

        along, jumps = [], []
        for axis in range(sides.mesh.dimensions):
            pair = stored(
                sides.on_faces(*end_values(q, axis), axis, functools.partial(beyond, axis))
            )
            along.append(stored(self._derivative(q, _means(*pair), axis)))
            jump = each(lambda left, right: right - left, *pair)
            jumps.append(sides.at_both_faces(jump, jump, axis))
        return _Slopes(along, jumps)

    def _derivative(self, values: Parts, faces: Parts, axis: int) -> Parts:
        mesh = self.sides.mesh
        volume = product(stencils(mesh.degree).weak, values, axis)
        return with_faces(mesh, volume, *self.sides.at_both_faces(faces, faces, axis), axis)

    def _along(self, axis: int, u: Parts, slopes: _Slopes, t: Time) -> Parts:
        sides = self.sides
        medium, per_width = sides.medium, sides.mesh.per_width(axis, u[0].dtype)

        def flux(u: Parts, along: list[Parts], fields: Parts) -> Parts:
            return parts(_flux(medium.at(fields), join(u), along, axis))

        def on_face(u: Parts, along: list[Parts], fields: Parts, jump: Parts) -> Parts:
            weight = self._stillness(medium.at(fields), join(u), along, per_width, axis)
            weight *= jump_penalty(sides.mesh.degree) * per_width
            steeper = each(lambda slope, jump: slope + weight[None] * jump, along[axis], jump)
            return flux(u, _with_entry(along, axis, steeper), fields)

        def beyond(inner: State, side: int) -> State:
            state, along = jax.tree.map(lambda a: sides.on_side(a, axis, side), (u, slopes.along))
            boundary, place = sides.boundaries[axis][side], sides.place(t, axis, side)
            return 2 * _passing(boundary, join(state), along, inner, place) - inner

        nodal = u, slopes.along, medium.fields
        ends = [jax.tree.map(lambda a, k=k: end_values([a], axis)[k][0], nodal) for k in range(2)]
        own = zip(ends, slopes.jumps[axis], strict=True)
        low, high = stored([pointwise(on_face, *values, jump) for values, jump in own])
        faces = _means(*stored(sides.on_faces(low, high, axis, beyond)))
        if self.positivity and medium.equation.positive_quantities():
            faces = self._affordable(faces, ends, axis)
        return self._derivative(stored(pointwise(flux, *nodal)), faces, axis)

    def _affordable(self, faces: Parts, ends: list, axis: int) -> Parts:
        """The fluxes on the `faces`, cut to what the states at the elements' `ends` can give.

        Beside a strong front, a polynomial's slope may have the wrong sign, and would draw more
        heat from a cold element than that has.
        """
        sides, medium = self.sides, self.sides.medium
        steepest = (sides.mesh.degree + 1) ** 2 * sides.mesh.per_width(axis, faces[0].dtype)

        def share(u: Parts, along: list[Parts], fields: Parts, inward: Parts) -> State:
            equation, state = medium.at(fields), join(u)
            speed = steepest * _diffusivity(
                equation, state, _gradient(equation, state, along), axis
            )
            drained = state + quotient(join(inward), jnp.broadcast_to(speed, state.shape))
            shares = []
            for quantity in equation.positive_quantities().values():
                before, after = quantity(state), quantity(drained)
                shares.append(jnp.where(after < 0, quotient(before, before - after), 1))
            return functools.reduce(minimum, shares)[None]

        before, after = sides.at_both_faces(faces, faces, axis)
        inward = zip(ends, (list(map(jnp.negative, before)), after), strict=True)
        low, high = stored([pointwise(share, *values, flux) for values, flux in inward])
        (left,), (right,) = sides.on_faces([low], [high], axis, lambda inner, _: inner)
        return stored([minimum(left, right) * part for part in faces])

    def _stillness(
        self, equation: Equation, u: State, along: list[Parts], per_width: Array, axis: int
    ) -> Field:
        """1 where no wave moves, and 0 from the Peclet number `STILL` on."""
        if self.spares_contacts:
            speed = 0.5 * jnp.abs(jnp.add(*equation.speed_range(u, axis)))
        else:
            speed = pointwise_speed(equation, u, axis)
        enough = STILL * per_width * _diffusivity(equation, u, _gradient(equation, u, along), axis)
        return quotient(maximum(enough - speed, 0), enough)


def _means(left: Parts, right: Parts) -> Parts:
    return each(lambda a, b: 0.5 * (a + b), left, right)


def _with_entry(entries: list[Parts], index: int, entry: Parts) -> list[Parts]:
    return [entry if k == index else other for k, other in enumerate(entries)]


def _gradient(equation: Equation, u: State, along: list[Parts]) -> Gradient:
    return jnp.stack([equation.state_slope(u, join(slope)) for slope in along])


def _flux(equation: Equation, u: State, along: list[Parts], axis: int) -> State:
    return checked_viscous_flux(equation, u, _gradient(equation, u, along), axis)


def _diffusivity(equation: Equation, u: State, gradient: Gradient, axis: int) -> Field:
    bound = jnp.asarray(equation.max_diffusivity(u, gradient, axis), u.dtype)
    return jnp.broadcast_to(bound, u.shape[1:])


def _held(boundary: Boundary, inner: State, place: Place) -> State:
    """The state on the boundary itself."""
    if isinstance(boundary, NoSlip):
        velocity = boundary.sliding(place.axis, len(place.x))
        return place.equation.at_no_slip_wall(inner, velocity, boundary.temperature)
    # Data stay as they are, and a mirror image meets the state halfway. So one formula serves
    # every condition, also one that prescribes some variables and copies the others.
    outer = outer_state(boundary, inner, place)
    return 0.5 * (outer + outer_state(boundary, outer, place))


def _passing(boundary: Boundary, u: State, along: list[Parts], flux: State, place: Place) -> State:
    """The viscous flux through the boundary, where `flux` is that just inside."""
    equation, axis = place.equation, place.axis
    if isinstance(boundary, Outflow):
        level = list(map(jnp.zeros_like, along[axis]))
        return _flux(equation, u, _with_entry(along, axis, level), axis)
    if isinstance(boundary, NoSlip) and isinstance(equation, Euler):
        stress = flux[1:-1]
        energy: Any = sum(
            v * s for v, s in zip(boundary.sliding(axis, len(along)), stress, strict=True)
        )
        if boundary.temperature is not None:
            energy += flux[-1] - (stress * u[1:-1]).sum(0) / u[0]
        return join([flux[:-1], energy[None]])
    # Nothing passes of what the boundary leaves free.
    return flux - jax.jvp(lambda u: _held(boundary, u, place), (u,), (flux,))[1]
