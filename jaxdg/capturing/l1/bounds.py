"""The maximum principle of scalar laws, on states in the inner layout.

A node stays within the values that its element and the neighbours had before the step. A smooth
peak is exempt: its top lies between the nodes, so that clipping it would cost the order. A flux
that varies with position widens the bounds by what it can crowd together in the step.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...autodiff.extrema import largest, maximum, minimum
from ...compiling.kernels import divide, kept, pointwise, quotient, stored
from ...equations.states import State
from ...meshes.box import Mesh
from ...meshes.matrices import end_values, product
from ...space.sides import Sides
from ...space.stencils import stencils, with_faces
from ..annihilation import largest_jumps
from ..base import Past
from .norm import PerLine

PerElement = Float[Array, "1 ..."]  # the node axes have length one

# A peak is smooth while S_3 around it is below this share of S_1 on each of its flanks. A sine
# passes with four elements of degree 3 a wave. An overshoot has a flat flank, and does not.
SMOOTH_PEAK = 0.3
# An S_3 below this share of the data's range is the scheme's own error, and not ringing.
NEGLIGIBLE = 1e-3
# Round-off may pass a bound by this share of the range. It adds up over the steps.
SLACK = 1e-12
GENTLE = 1e-3  # a flux that varies by less than this share in an element hardly widens the bounds


def excess(u: State, sides: Sides, past: Past, dt: Float[Array, ""]) -> State:
    """What to take from `u` to restore the bounds. It has no mass, and lowers the energy."""
    mesh = sides.mesh
    tops = _bounds(sides, past, dt)
    high, minus_low = map(mesh.overall_maximum, tops)
    round_off = 16 * jnp.finfo(u.dtype).eps * (jnp.abs(high) + jnp.abs(minus_low))
    slack, negligible = stored(
        (SLACK * (high + minus_low), NEGLIGIBLE * (high + minus_low) + round_off)
    )
    mean = mesh.element_means(u)
    mean, above, below = stored(
        (mean, maximum(tops[0] + slack - mean, 0), maximum(tops[1] + slack + mean, 0))
    )
    inside = -_below(-_below(u - mean, above, mesh), below, mesh)
    return stored(_roughness(u, sides, negligible) * (u - mean - inside))


def _below(deviation: State, top: PerElement, mesh: Mesh) -> State:
    """Clip at `top`, and hand the mass to the other nodes in proportion to their room."""

    def share_of(lost: PerElement, top: PerElement) -> PerElement:
        return divide(lost, jnp.where(lost > 0, top + lost, 1))

    over = kept(jnp.where(deviation > top, deviation - top, 0))
    share = stored(pointwise(share_of, mesh.element_means(over), top))
    return kept(deviation - over + share * (top - deviation + over))


def _bounds(sides: Sides, past: Past, dt: Float[Array, ""]) -> list[PerElement]:
    """The upper bound, and minus the lower one."""
    mesh = sides.mesh

    def extremes(*states: State) -> list[PerElement]:
        signed = ([sign * u for u in states] for sign in (1, -1))
        return [_element_top(functools.reduce(maximum, values), mesh) for values in signed]

    tops = stored(extremes(past.u))
    for axis in range(mesh.dimensions):
        outside: Any = [None, None]
        if not sides.periodic[axis]:
            ends = end_values([past.u], axis)
            outer: Any = [sides.outside(*ends, past.t + share * dt, axis) for share in (0, 0.5, 1)]
            outside = zip(*(extremes(*states) for states in zip(*outer, strict=True)), strict=True)
        beside = [mesh.neighbours(a, a, axis, ends) for a, ends in zip(tops, outside, strict=True)]
        tops = stored(
            [maximum(top, maximum(*pair)) for top, pair in zip(tops, kept(beside), strict=True)]
        )
    if not sides.medium.fields_in_flux(past.u, range(mesh.dimensions)):
        return tops
    pairs = zip(tops, (1, -1), strict=True)
    return stored([top + 2 * dt * _crowding(sides, sign * top) for top, sign in pairs])


def _crowding(sides: Sides, level: PerElement) -> PerElement:
    """How fast a flux that varies with position changes a state that is constant at `level`."""
    medium, mesh = sides.medium, sides.mesh

    def along(axis: int) -> tuple[State, State]:
        beside = sides.at_both_faces(*sides.face_fields(axis), axis)
        vector = mesh.vector(axis)
        normals = vector, *(end_values(vector, axis) if vector else (None, None))
        places = zip((medium.fields, *beside), normals, strict=True)
        own, before, after = (medium.fluxes([level], at, axis, normal) for at, normal in places)
        volume = product(stencils(mesh.degree).weak, own, axis)
        normal, per_width = mesh.heading(axis, level.dtype)
        size = jnp.abs(medium.fluxes([level], medium.fields, axis, normal)[0]) * per_width
        return with_faces(mesh, volume, before, after, axis)[0], size

    terms = zip(*map(along, range(mesh.dimensions)), strict=True)
    rate, size = (_element_top(jnp.abs(functools.reduce(jnp.add, t)), mesh) for t in terms)
    # A corner at zero would leave a uniform field without a derivative.
    return rate * quotient(rate, rate + GENTLE * size)


def _roughness(u: State, sides: Sides, negligible: Float[Array, ""]) -> PerElement:
    """0 where the element and its neighbours are smooth, rising to 1 at twice that limit."""
    mesh = sides.mesh

    def beside(low: Array, high: Array, axis: int) -> tuple[Array, Array]:
        outside = None if sides.periodic[axis] else mesh.outermost(low, high, axis)
        return mesh.neighbours(low, high, axis, outside)

    def measures(axis: int) -> tuple[list[PerLine], list[PerLine]]:
        """How rough each grid line and its neighbours are, and how steep the neighbours."""
        (low,), (high,) = end_values([u], axis)
        before, after = beside(low, high, axis)
        before, after, first, third = kept((before, after, *largest_jumps(u, 1 + axis)))
        gaps = maximum(jnp.abs(low - before), jnp.abs(high - after))
        rough, steep = stored([maximum(third, gaps), first])
        return kept(([rough, *beside(rough, rough, axis)], list(beside(steep, steep, axis))))

    def share(rough: list[PerLine], steep: list[PerLine], negligible: PerElement) -> PerLine:
        allowed = SMOOTH_PEAK * minimum(*steep) + negligible
        over = functools.reduce(maximum, rough) - allowed
        return minimum(maximum(divide(over, jnp.where(allowed > 0, allowed, 1)), 0), 1)

    # Line by line: beside a slanted front, a neighbour's steep corner would hide its flat flank.
    shares = (pointwise(share, *measures(axis), negligible) for axis in range(mesh.dimensions))
    return stored(functools.reduce(maximum, (_element_top(s, mesh) for s in shares)))


def _element_top(values: Array, mesh: Mesh) -> PerElement:
    return largest(values, tuple(range(1, 1 + mesh.dimensions)), keepdims=True)
