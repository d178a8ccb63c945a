"""`L1`'s sensor, and what it takes from the neighbours of each grid line."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._internal.trees import Tree
from ..._internal.xla.kernels import kernel, stored
from ...equations.states import Parts, Real, State, each, join, quotient
from ...equations.vectors import spanned
from ...meshes.basis import lobatto
from ...meshes.flat import FlatMesh
from ...meshes.lines import ends_along, jumps_along, line_means, product, total, traces
from ...meshes.mortars import nearest, polynomials
from ..annihilation import largest_rows, ratio
from ..base import Step
from .bending import Bending, bending
from .contrast import contrasts
from .norm import Elements, Numbers, PerElement, PerLine, largest, root, scalar_product

# The weights of velocity and pressure in the sensor's numerator, and in its denominator. A shock
# changes the pressure as much as the velocity, and an eddy only by the Mach number times that.
ROUGH, STEEP = (0.3, 2.0), (1.5, 1.0)
# The jumps across the faces count up to so many times the line's own departure from a straight one.
BENT = 4.0
# A flux that bends both ways by this share of the wave speed is treated as a full jump.
FULL_FOLD = 0.03


class Beside(NamedTuple):
    """What lies before each grid line and after it, as its two ends."""

    jumps: Parts  # across the faces
    neighbours: Parts  # less the element's mean


class Reading(NamedTuple):
    """What the sensor found that the strengths need too."""

    courant: PerLine
    contrast: Float[Array, "1 ..."] | None  # at each midpoint; a scalar has none
    bending: Bending | None  # if the sensor needed it
    fold: PerLine | None  # from 0 to 1: how far the flux is from convex between the line's ends


class _Squares(NamedTuple):
    """Those of the sensor's terms."""

    highest: PerLine  # S_p
    first: PerLine  # S_1
    beside: PerLine  # the smaller S_1 of the two neighbours
    faces: PerLine  # the jumps across them
    bow: PerLine  # the departure from a straight line
    contrast: PerLine
    shock: PerLine  # the largest jump in both velocity and pressure


def pooled(values: Tree, mesh: FlatMesh, axis: int) -> Tree:
    """The means over each element's parallel lines along `axis`."""
    for other in range(mesh.dimensions):
        if other != axis:
            values = line_means(values, other)
    return values


def look_beside(u: Parts, mean: Parts, step: Step) -> list[Beside]:
    """Along each axis.

    A neighbour counts as its face mirrored in its mean: ringing at the face cannot hide that.
    """
    mesh, t = step.mesh, step.t + step.dt
    sides, u, mean = step.sides.comparable(u, mean)

    @kernel
    def beside(centre: Parts, end: Parts, *outer: Parts) -> Beside:
        return Beside(
            each(jnp.subtract, outer[1], end),
            each(lambda m, face, c: 2 * m - face - c, *outer, centre),
        )

    lines = [ends_along(stored(line_means)(u, axis), axis) for axis in range(mesh.dimensions)]
    faces, centres = traces(u), [mean] * mesh.dimensions
    if sides.layering is not None:  # two elements agree on their face only with it
        lines, faces, centres = (
            [each(jnp.add, *pair) for pair in zip(ends, traces(sides.layering), strict=True)]
            for ends in (lines, faces, centres)
        )
    outer = (sides.outer_states(ends, t, rule=polynomials) for ends in (lines, faces))
    return list(map(beside, centres, faces, *outer))


def read(
    elements: Elements,
    density: State | None,
    besides: list[Beside],
    step: Step,
    numbers: Numbers,
) -> tuple[PerElement, list[Reading]]:
    """The sensor of each element, and a reading along each axis.

    Lines with sensors of their own would drift apart in a plane shock, and wrinkle it. Nor may they
    share their largest: a line that hardly varies would then steer those through a shock, and
    derivatives would grow without bound. So the terms' mean squares are added over the axes.
    """
    y, frame, mesh = elements.y, elements.frame, step.mesh
    axes, p, contact = range(mesh.dimensions), mesh.degree, numbers["contact_weight"]
    bow = np.eye(p + 1)[[0, -1]].mean(0, keepdims=True) - lobatto(p).weights[None] / 2

    @kernel
    def square(y: Parts, contact: Real, *, weights: tuple[float, float]) -> PerLine:
        weighted = each(jnp.multiply, frame.by_kind(contact, *weights), y)
        return scalar_product(weighted, weighted)

    @kernel
    def in_both(jumps: Parts) -> Array:
        """An eddy changes the velocity alone, and an atmosphere the pressure."""
        velocity, pressure = (square(jumps, 0, weights=w) for w in ((1, 0), (0, 1)))
        return 2 * velocity * quotient(pressure, velocity + pressure)

    @kernel
    def value(terms: _Squares, numbers: Numbers) -> PerElement:
        # S_p passes through zero as a front moves through an element; the faces then jump.
        # Those alone must not flag a straight line.
        bent = BENT**2 * (terms.highest + terms.bow)
        faces = terms.faces * quotient(bent, bent + terms.faces)
        rough = root(terms.highest + numbers["face_jumps"] ** 2 * faces)
        # A wave goes on to both sides, and a front has a flat side.
        steep = root(terms.first) + numbers["trend"] * root(terms.beside) + numbers["floor"]
        # A strong shock must hold the ramp at 1. If its shape steered it, a slow one would rock.
        # Where the frame does not know a system's contacts, the contrast stands for them.
        weight = 1 if elements.is_convex else numbers["contact_weight"]
        strong = weight * terms.contrast + (p / 4) ** 2 * terms.shock
        return ratio(rough, steep, numbers["contact_weight"]) + numbers["contrast_weight"] * strong

    rough, steep = (functools.partial(square, weights=weights) for weights in (ROUGH, STEEP))
    slopes = [steep(jumps_along(y, k), contact) for k in axes]
    if step.sides.layering is not None:  # it has taken a part of each wave's slope with it
        layers = kernel(type(frame).into)(frame, step.sides.layering)
        slopes = [own + steep(jumps_along(layers, k), contact) for k, own in enumerate(slopes)]
    first = [stored(largest)(slopes[k], k) for k in axes]
    outer = mesh.across([ends_along([first[k]], k) for k in axes], rule=nearest)
    readings = [_reading(elements, density, step, k) for k in axes]

    @stored
    def squares(axis: int) -> _Squares:
        faces = rough(kernel(type(frame).into)(frame, besides[axis].jumps), contact)
        normal, contrast = mesh.metrics.in_elements[axis].normal, readings[axis].contrast
        if step.medium.fields_in_flux(join(elements.u), spanned(normal)):
            faces *= 0  # a smooth wave's state jumps where the medium does
        terms = _Squares(
            highest=rough(product(largest_rows(p, p), y, axis), contact),
            first=first[axis],
            beside=outer[axis][0].min(1 + axis, keepdims=True),
            faces=total(faces, 1 + axis),
            bow=rough(product(bow, y, axis), contact),
            contrast=0 * first[axis] if contrast is None else largest(contrast, axis),
            shock=largest(in_both(jumps_along(y, axis)), axis),
        )
        return pooled(terms, mesh, axis)

    sums = (functools.reduce(jnp.add, term) for term in zip(*map(squares, axes), strict=True))
    return value(_Squares(*sums), numbers), readings


def _reading(elements: Elements, density: State | None, step: Step, axis: int) -> Reading:
    y = elements.y
    courant = jnp.broadcast_to(step.courant[axis], line_means(y[0][:1], axis).shape)
    contrast = None if density is None else contrasts(density, axis)
    if elements.is_convex:
        return Reading(courant, contrast, None, None)
    # A false shock can have a profile that looks smooth.
    jumps, direction = jumps_along(y, axis), step.mesh.metrics.in_elements[axis]
    longest = largest(scalar_product(jumps, jumps), axis)
    bent = bending(elements._replace(direction=direction), longest, step, axis)
    fold = jnp.minimum(quotient(jnp.minimum(*bent), FULL_FOLD * courant), 1)
    return Reading(courant, contrast, bent, fold)
