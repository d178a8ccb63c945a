"""`L1`'s sensor, and what it takes from the neighbours of each grid line."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...autodiff.extrema import largest, minimum
from ...compiling.kernels import kept, pointwise, quotient, stored
from ...equations.base import Frame
from ...equations.states import Parts, State, each, join
from ...meshes.basis import lobatto
from ...meshes.box import Mesh
from ...meshes.matrices import end_values, jumps_along, product
from ...space.bottom import added_to
from ...space.sides import Sides
from ...support.trees import Tree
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
    """What lies before each grid line and after it."""

    steps: list[Parts]  # from the line's mean to the neighbour's
    jumps: list[Parts]  # across the faces
    neighbours: list[Parts]  # less the element's mean


class Reading(NamedTuple):
    """What the sensor found that the strengths need too."""

    courant: PerLine
    contrast: Float[Array, "1 ..."] | None  # at each midpoint; a scalar has none
    bending: Bending | None  # if the sensor needed it
    fold: PerLine | None  # from 0 to 1: how far the flux is from convex between the line's ends


def _in_steps(mesh: Mesh, arrays: Tree) -> Tree:
    """In 3D, a kernel that goes on from `arrays` grows too large to be vectorized."""
    return stored(arrays) if mesh.dimensions == 3 else arrays


def pooled(values: list[PerLine], mesh: Mesh, axis: int) -> list[PerLine]:
    """The means over each element's parallel lines along `axis`.

    Lines with ramps of their own would drift apart in a plane shock, and wrinkle it. Nor may they
    share their largest ramp: a line that hardly varies would then steer those through a shock,
    and derivatives would grow without bound.
    """
    for other in range(mesh.dimensions):
        if other != axis:
            means = product(lobatto(mesh.degree).weights[None] / 2, values, other)
            values = _in_steps(mesh, means)
    return values


def look_beside(u: Parts, mean: Parts, sides: Sides, step: StepInfo, axis: int) -> Beside:
    """A neighbour counts as its face mirrored in its mean: ringing at the face cannot hide that."""
    t = step.dt if step.past is None else step.past.t + step.dt
    if (bottom := step.medium.bottom) is not None:  # neighbours are compared by their surfaces
        u, mean = (added_to(state, 0, step.mesh.element_means(bottom)) for state in (u, mean))
        sides = sides._replace(by_surface=True)
    own = product(lobatto(step.mesh.degree).weights[None] / 2, u, axis)
    apart = functools.partial(_in_steps, step.mesh)
    own, ends = apart(own), end_values(u, axis)
    means, faces = (
        sides.at_both_faces(*apart(sides.face_states(*pair, t, axis)), axis)
        for pair in ((own, own), ends)
    )
    beyond = [
        each(lambda m, face, centre: 2 * m - face - centre, *side, mean)
        for side in zip(means, faces, strict=True)
    ]
    steps = [each(jnp.subtract, side, own) for side in means]
    jumps = [each(jnp.subtract, *pair) for pair in zip(faces, ends, strict=True)]
    if step.mesh.dimensions == 3:  # the sensor forms the steps from what is stored above
        return Beside(steps, jumps, stored(beyond))
    return stored(Beside(steps, jumps, beyond))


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
    if step.medium.fields_in_flux(join(elements.u), mesh.crossed(axis)):
        numbers = numbers | {"face_jumps": 0.0}  # a smooth wave's state jumps where the medium does

    def longest(jumps: Parts, weight: Any) -> PerLine:
        square = pointwise(lambda y, weight: elements.square(y, axis, weight), jumps, weight)
        return largest(_in_steps(mesh, kept(square)), 1 + axis, keepdims=True)

    def at_sides(frame: Frame, steps: list[Parts], weight: Any) -> list[PerLine]:
        return _in_steps(mesh, [elements.square(frame.into(s), axis, weight) for s in steps])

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
    squares = [
        longest(product(largest_rows(mesh.degree, SENSOR_ORDER), y, axis), contacts),
        longest(jumps_along(y, axis), contacts),
        minimum(*pointwise(at_sides, elements.frame, beside.steps, contacts)),
        jnp.add(*pointwise(at_sides, elements.frame, beside.jumps, contacts)),
        longest(product(ends - lobatto(mesh.degree).weights[None] / 2, y, axis), contacts),
    ]
    contrast = None if density is None else kept(contrasts(density, axis))
    if contrast is not None:
        squares.append(largest(contrast, 1 + axis, keepdims=True))
    courant, squares = jnp.broadcast_to(step.courant[axis], squares[0].shape), kept(squares)
    if elements.is_convex:
        third, squares = squares[0], pooled(squares, mesh, axis)
        # An oblique front rings on only some of the lines.
        if across := tuple(1 + k for k in range(mesh.dimensions) if k != axis):
            squares[0] = 0.5 * (squares[0] + largest(third, across, keepdims=True))
    sensor = jnp.broadcast_to(kept(pointwise(value, squares, numbers)), courant.shape)
    if elements.is_convex:
        return sensor, Reading(courant, contrast, None, None)
    # A false shock can have a profile that looks smooth.
    bent = stored(bending(elements, longest(jumps_along(y, axis), 1.0), step, axis))
    fold = minimum(quotient(minimum(*bent), FULL_FOLD * courant), 1)
    return sensor + fold, Reading(courant, contrast, bent, fold)
