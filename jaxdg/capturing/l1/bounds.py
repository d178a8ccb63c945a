"""The maximum principle of scalar laws, on states in the flat layout.

A node stays within the values that its element and the neighbours had before the step. A smooth
peak is exempt: its top lies between the nodes, so that clipping it would cost the order. A flux
that varies with position widens the bounds by what it can crowd together in the step.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._internal.xla.kernels import kernel, stored
from ...boundaries.base import Outflow
from ...boundaries.sides import Sides
from ...equations.states import Parts, State, clipped, join, parts, quotient
from ...meshes.flat import FlatMesh
from ...meshes.lines import ends_along, line_means, product, traces
from ...meshes.mortars import nearest, polynomials
from ...meshes.partition import Side
from ...meshes.stencils import stencils, with_faces
from ..annihilation import largest_rows
from ..base import Step
from .norm import PerElement, PerLine, largest

# A peak is smooth while S_p around it is below this share of its flatter flank's S_1, plus its
# prominence. An overshoot has a flat flank, and hardly stands out.
SMOOTH_PEAK = 0.3
# An S_p below this share of the data's range is the scheme's own error, and not ringing.
NEGLIGIBLE = 1e-3
# Round-off may pass a bound by this share of the range. It adds up over the steps.
SLACK = 1e-12
GENTLE = 1e-3  # a flux that varies by less than this share in an element hardly widens the bounds


@stored
def excess(u: State, step: Step) -> State:
    """What to take from `u` to restore the bounds. It has no mass, and lowers the energy."""
    mesh, tops = step.mesh, _bounds(step)

    @stored
    def allowances() -> tuple[Array, Array]:
        high, minus_low = map(mesh.maximum, tops)
        round_off = 16 * jnp.finfo(u.dtype).eps * (jnp.abs(high) + jnp.abs(minus_low))
        return SLACK * (high + minus_low), NEGLIGIBLE * (high + minus_low) + round_off

    @stored
    def room(slack: Array) -> tuple[PerElement, PerElement, PerElement]:
        mean = mesh.element_means(u)
        return mean, jnp.maximum(tops[0] + slack - mean, 0), jnp.maximum(tops[1] + slack + mean, 0)

    slack, negligible = allowances()
    mean, above, below = room(slack)
    inside = -_below(-_below(u - mean, above, mesh), below, mesh)
    return roughness(u, mesh, negligible) * (u - mean - inside)


@stored
def _below(deviation: State, top: PerElement, mesh: FlatMesh) -> State:
    """Clip at `top`, and hand the mass to the other nodes in proportion to their room."""

    @kernel
    def share_of(lost: PerElement, top: PerElement) -> PerElement:
        return lost / jnp.where(lost > 0, top + lost, 1)

    over = jnp.where(deviation > top, deviation - top, 0)
    return deviation - over + share_of(mesh.element_means(over), top) * (top - deviation + over)


@stored
def _bounds(step: Step) -> list[PerElement]:
    """The upper bound, and minus the lower one, of all elements that share a corner."""
    sides, mesh, dt = step.sides, step.mesh, step.dt

    @stored
    def extremes(*states: State) -> State:
        signed = ([sign * u for u in states] for sign in (1, -1))
        return join([_element_top(functools.reduce(jnp.maximum, u), mesh) for u in signed])

    def data(axis: int, corners: State, side: Side) -> State | None:
        if side.axis != axis or isinstance(sides.boundaries[side.name], Outflow):
            return None
        inner = mesh.on_side(step.u, side)
        ghosts = (sides.ghost(inner, step.t + share * dt, side) for share in (0, 0.5, 1))
        return jnp.broadcast_to(extremes(*ghosts), corners.shape)

    # Each pass carries the values at the corners across one more face.
    corners = jnp.broadcast_to(extremes(step.u), (2, *(2,) * mesh.dimensions, mesh.capacity))
    for axis in range(mesh.dimensions):
        outer = mesh.across([[corners]] * mesh.dimensions, functools.partial(data, axis), nearest)
        corners = functools.reduce(jnp.maximum, [values for (values,) in outer], corners)
    tops = parts(_element_top(corners, mesh))
    if not sides.medium.fields_in_flux(step.u, range(mesh.dimensions)):
        return tops
    pairs = zip(tops, (1, -1), strict=True)
    return [top + 2 * dt * _crowding(sides, sign * top) for top, sign in pairs]


def _crowding(sides: Sides, level: PerElement) -> PerElement:
    """How fast a flux that varies with position changes a state that is constant at `level`."""
    medium, mesh, (_, outer) = sides.medium, sides.mesh, sides.face_fields()
    flux = functools.partial(kernel(medium.fluxes), [level])

    def along(axis: int) -> tuple[State, State]:
        vector, (normal, per_width) = mesh.metrics.vectors[axis], mesh.metrics.in_elements[axis]
        volume = product(stencils(mesh.degree).weak, flux(medium.fields, vector), axis)
        rate = with_faces(mesh, volume, flux(outer[axis], ends_along(vector, axis)), axis)
        return rate[0], jnp.abs(flux(medium.fields, normal)[0]) * per_width

    terms = zip(*map(along, range(mesh.dimensions)), strict=True)
    rate, size = (_element_top(jnp.abs(functools.reduce(jnp.add, t)), mesh) for t in terms)
    # A corner at zero would leave a uniform field without a derivative.
    return rate * quotient(rate, rate + GENTLE * size)


@stored
def roughness(u: State, mesh: FlatMesh, negligible: Float[Array, ""]) -> PerElement:
    """0 where the element and its neighbours are smooth, rising to 1 at twice that limit."""

    @stored
    def measures(axis: int, own: Parts, outer: Parts) -> list[PerLine]:
        """How rough each grid line is, how steep, and its mean."""
        rows = (largest_rows(mesh.degree, order) for order in (1, mesh.degree))
        steep, highest = (largest(jnp.abs(product(m, [u], axis)[0]), axis) for m in rows)
        rough = jnp.maximum(highest, largest(jnp.abs(own[0] - outer[0]), axis))
        return [rough, steep, line_means(u, axis)]

    def share(axis: int, own: list[PerLine], outer: Parts) -> PerElement:
        rough, steep, means = outer
        above, below = (largest(s * u, axis) - largest(s * means, axis) for s in (1, -1))
        # The top of a shock stands out too, but by less than its jump.
        flank, peak = -largest(-steep, axis), jnp.maximum(2 * jnp.maximum(above, below) - own[1], 0)
        allowed = SMOOTH_PEAK * (flank + peak) + negligible
        return _element_top(_beyond(jnp.maximum(own[0], largest(rough, axis)), allowed), mesh)

    # Line by line: beside a slanted front, a neighbour's steep corner would hide its flat flank.
    axes, ends = range(mesh.dimensions), traces([u])
    own = list(map(measures, axes, ends, mesh.across(ends, rule=polynomials)))
    outer = mesh.across(list(map(ends_along, own, axes)), rule=nearest)
    return functools.reduce(jnp.maximum, map(share, axes, own, outer))


@kernel
def _beyond(rough: PerLine, allowed: PerLine) -> PerLine:
    return clipped((rough - allowed) / jnp.where(allowed > 0, allowed, 1))


def _element_top(values: Array, mesh: FlatMesh) -> PerElement:
    return values.max(mesh.node_axes, keepdims=True)
