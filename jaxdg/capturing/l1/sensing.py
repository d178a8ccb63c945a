"""`L1`'s sensor, and what it takes from the neighbours of each grid line."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...compiling.kernels import kernel, stored
from ...equations.base import Frame
from ...equations.states import Parts, State, each, join, quotient, with_added
from ...equations.vectors import spanned
from ...meshes.basis import lobatto
from ...meshes.flat import FlatMesh
from ...meshes.lines import ends_along, jumps_along, line_means, product, total, traces
from ...space.sides import Sides
from ..annihilation import SENSOR_ORDER, largest_rows, ratio
from ..base import StepInfo
from .bending import Bending, bending
from .contrast import contrasts
from .norm import Elements, PerLine, root

# The jumps across the faces count up to so many times the line's own departure from a straight one.
BENT = 4.0
# Where a system's waves are unknown, so are its contacts, and the contrast must make up for them.
UNKNOWN_WAVES = 3.0
# A flux that bends both ways by this share of the wave speed is treated as a full jump.
FULL_FOLD = 0.03


class Beside(NamedTuple):
    """What lies before each grid line and after it, as its two ends."""

    steps: Parts  # from the line's mean to the neighbour's
    jumps: Parts  # across the faces
    neighbours: Parts  # less the element's mean


class Reading(NamedTuple):
    """What the sensor found that the strengths need too."""

    courant: PerLine
    contrast: Float[Array, "1 ..."] | None  # at each midpoint; a scalar has none
    bending: Bending | None  # if the sensor needed it
    fold: PerLine | None  # from 0 to 1: how far the flux is from convex between the line's ends


def pooled(values: list[PerLine], mesh: FlatMesh, axis: int) -> list[PerLine]:
    """The means over each element's parallel lines along `axis`.

    Lines with ramps of their own would drift apart in a plane shock, and wrinkle it. Nor may they
    share their largest ramp: a line that hardly varies would then steer those through a shock,
    and derivatives would grow without bound.
    """
    for other in range(mesh.dimensions):
        if other != axis:
            values = line_means(values, other)
    return values


def look_beside(u: Parts, mean: Parts, sides: Sides, step: StepInfo) -> list[Beside]:
    """Along each axis.

    A neighbour counts as its face mirrored in its mean: ringing at the face cannot hide that.
    """
    mesh, t = step.mesh, step.dt if step.past is None else step.past.t + step.dt
    if (bottom := step.medium.bottom) is not None:  # neighbours are compared by their surfaces
        u, mean = (with_added(state, 0, mesh.element_means(bottom)) for state in (u, mean))
        sides = sides._replace(by_surface=True)

    @kernel
    def beside(centre: Parts, line: Parts, end: Parts, *outer: Parts) -> Beside:
        return Beside(
            each(jnp.subtract, outer[0], line),
            each(jnp.subtract, outer[1], end),
            each(lambda m, face, c: 2 * m - face - c, *outer, centre),
        )

    lines = [ends_along(stored(line_means)(u, axis), axis) for axis in range(mesh.dimensions)]
    own = lines, traces(u)
    outer = (sides.outer_states(ends, t) for ends in own)
    return list(map(functools.partial(beside, mean), *own, *outer))


def read(
    elements: Elements,
    density: State | None,
    beside: Beside,
    step: StepInfo,
    axis: int,
    numbers: dict[str, Any],
) -> tuple[PerLine, Reading]:
    y, mesh = elements.y, step.mesh
    # What a shock leaves in the waves that the flow carries stays there, while sound runs off.
    contacts = numbers["contact_weight"]
    if step.medium.fields_in_flux(join(elements.u), spanned(elements.heading.normal)):
        numbers = numbers | {"face_jumps": 0.0}  # a smooth wave's state jumps where the medium does

    @kernel
    def square(y: Parts, weight: Any) -> PerLine:
        return elements.square(y, axis, weight)

    def longest(jumps: Parts, weight: Any) -> PerLine:
        return square(jumps, weight).max(1 + axis, keepdims=True)

    @kernel
    def at_ends(frame: Frame, changes: list[Parts], weight: Any) -> list[PerLine]:
        return [elements.square(frame.into(change), axis, weight) for change in changes]

    @kernel
    def value(squares: list[PerLine], numbers: dict[str, Any]) -> PerLine:
        third, first, trend, faces, bow, *contrast = squares
        # S_3 passes through zero whenever a front looks like a parabola; the faces then jump.
        # Those alone must not flag a straight line.
        bent = BENT**2 * (third + bow)
        faces *= quotient(bent, bent + faces)
        rough = root(third + numbers["face_jumps"] ** 2 * faces)
        # A resolved wave has steps between the means, and ringing has none.
        steep = root(first) + numbers["trend"] * root(trend) + numbers["floor"]
        # At a higher degree the stencils are shorter, and see less of the same ringing.
        rough *= (mesh.degree / SENSOR_ORDER) ** 0.5
        sensor = ratio(rough, steep, numbers["contact_weight"])
        if contrast and not elements.is_convex:
            contrast = [UNKNOWN_WAVES * contrast[0]]
        return sensor + numbers["contrast_weight"] * contrast[0] if contrast else sensor

    ends = np.eye(mesh.degree + 1)[[0, -1]].mean(0, keepdims=True)
    steps, jumps = at_ends(elements.frame, [beside.steps, beside.jumps], contacts)
    contrast = None if density is None else contrasts(density, axis)

    @stored
    def measures() -> list[PerLine]:
        return [
            longest(product(largest_rows(mesh.degree, SENSOR_ORDER), y, axis), contacts),
            longest(jumps_along(y, axis), contacts),
            steps.min(1 + axis, keepdims=True),
            total(jumps, 1 + axis),
            longest(product(ends - lobatto(mesh.degree).weights[None] / 2, y, axis), contacts),
            *([] if contrast is None else [contrast.max(1 + axis, keepdims=True)]),
        ]

    squares = measures()
    courant = jnp.broadcast_to(step.courant[axis], squares[0].shape)
    if elements.is_convex:
        third, squares = squares[0], pooled(squares, mesh, axis)
        # An oblique front rings on only some of the lines.
        if across := tuple(k for k in mesh.node_axes if k != 1 + axis):
            squares[0] = 0.5 * (squares[0] + third.max(across, keepdims=True))
    sensor = jnp.broadcast_to(value(squares, numbers), courant.shape)
    if elements.is_convex:
        return sensor, Reading(courant, contrast, None, None)
    # A false shock can have a profile that looks smooth.
    bent = bending(elements, longest(jumps_along(y, axis), 1.0), step, axis)
    fold = jnp.minimum(quotient(jnp.minimum(*bent), FULL_FOLD * courant), 1)
    return sensor + fold, Reading(courant, contrast, bent, fold)
