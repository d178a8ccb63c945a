"""`L1`'s sensor, and what it takes from the neighbours of each grid line."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp

from ..autodiff.extrema import largest, minimum
from ..autodiff.kernels import kept, pointwise, quotient, stored
from ..equations.base import Frame
from ..equations.states import Parts, each
from ..space.basis import lobatto
from ..space.bottom import added_to
from ..space.matrices import end_values, jumps_along, product
from ..space.mesh import Mesh
from ..space.sides import Sides
from ..support.trees import Tree
from .annihilation import SENSOR_ORDER, largest_rows, ratio
from .base import StepInfo
from .bending import Bending, bending
from .norm import Elements, PerLine, root

# What a shock leaves in the waves that the flow carries stays there, while sound runs off.
CONTACT_WEIGHT = 6.0
# In a system whose waves are unknown, ringing hides behind the largest of them. Nor do bounds
# catch it, as they do for a scalar. So its S_3 counts this many times.
UNKNOWN_WAVES = 1.7
# S_1 gains this share of the step to the nearer neighbour's mean. A resolved wave has such steps,
# and ringing, whose means are level, has none.
TREND = 0.13
# As a shock crosses an element, S_3 passes through zero. This share of the jump in sound, relative
# to the state, keeps the ramp from flickering there, which would scatter derivatives.
SOUND = 0.06
# The neighbour counts as its mean, less this many times its face's lead over that mean: a value
# from beyond the neighbour, which ringing at the face cannot hide.
REACH = 1.5
# A flux that bends both ways by this share of the wave speed is treated as a full jump.
FULL_FOLD = 0.03


class Beside(NamedTuple):
    """What lies before each grid line and after it."""

    steps: list[Parts]  # from the line's mean to the neighbour's
    neighbours: list[Parts]  # less the element's mean


class Reading(NamedTuple):
    """What the sensor found that the strengths need too."""

    courant: PerLine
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
    t = step.dt if step.past is None else step.past.t + step.dt
    if (bottom := step.medium.bottom) is not None:  # neighbours are compared by their surfaces
        u, mean = (added_to(state, 0, step.mesh.element_means(bottom)) for state in (u, mean))
        sides = sides._replace(by_surface=True)
    own = product(lobatto(step.mesh.degree).weights[None] / 2, u, axis)
    apart = functools.partial(_in_steps, step.mesh)
    own = apart(own)
    means, faces = (
        sides.at_both_faces(*apart(sides.face_states(*ends, t, axis)), axis)
        for ends in ((own, own), end_values(u, axis))
    )
    beyond = [
        each(lambda m, face, centre: m + REACH * (m - face) - centre, *side, mean)
        for side in zip(means, faces, strict=True)
    ]
    steps = [each(jnp.subtract, side, own) for side in means]
    if step.mesh.dimensions == 3:  # the sensor forms the steps from what is stored above
        return Beside(steps, stored(beyond))
    return stored(Beside(steps, beyond))


def read(
    elements: Elements, beside: Beside, step: StepInfo, axis: int, floor: Any
) -> tuple[PerLine, Reading]:
    y, degree = elements.y, step.mesh.degree

    def longest(jumps: Parts, *weights: float) -> list[PerLine]:
        squares = pointwise(lambda y: [elements.square(y, axis, w) for w in weights], jumps)
        squares = _in_steps(step.mesh, kept(squares))
        return [largest(square, 1 + axis, keepdims=True) for square in squares]

    def shortest(frame: Frame, steps: list[Parts]) -> PerLine:
        squares = [elements.square(frame.into(s), axis, CONTACT_WEIGHT) for s in steps]
        return minimum(*_in_steps(step.mesh, squares))

    def value(squares: list[PerLine], floor: PerLine) -> PerLine:
        trend, third, first, sound = map(root, squares)
        # At a higher degree the stencils are shorter, and see less of the same ringing.
        third *= (degree / SENSOR_ORDER) ** 0.5
        if not elements.is_convex and not elements.frame.contacts(axis):
            third *= UNKNOWN_WAVES
        sensor = ratio(third, first + TREND * trend + floor, CONTACT_WEIGHT)
        return sensor + SOUND * sound if elements.is_convex else sensor

    squares = [
        pointwise(shortest, elements.frame, beside.steps),
        *longest(product(largest_rows(degree, SENSOR_ORDER), y, axis), CONTACT_WEIGHT),
        *longest(jumps_along(y, axis), CONTACT_WEIGHT, 0.0),
    ]
    courant, squares = jnp.broadcast_to(step.courant[axis], squares[0].shape), kept(squares)
    if elements.is_convex:
        third, squares = squares[1], pooled(squares, step.mesh, axis)
        # An oblique front rings on only some of the lines.
        if across := tuple(1 + k for k in range(step.mesh.dimensions) if k != axis):
            squares[1] = 0.5 * (squares[1] + largest(third, across, keepdims=True))
    sensor = jnp.broadcast_to(kept(pointwise(value, squares, floor)), courant.shape)
    if elements.is_convex:
        return sensor, Reading(courant, None, None)
    # A false shock can have a profile that looks smooth.
    (square,) = longest(jumps_along(y, axis), 1.0)
    bent = stored(bending(elements, square, step, axis))
    fold = minimum(quotient(minimum(*bent), FULL_FOLD * courant), 1)
    return sensor + fold, Reading(courant, bent, fold)
