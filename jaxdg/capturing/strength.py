"""The lambdas of `L1`'s problem. docs/method.md has them as formulas."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..autodiff.extrema import largest, minimum
from ..autodiff.kernels import divide, kept, pointwise, quotient, stored
from ..equations.base import Frame
from ..equations.states import Parts, State, each
from ..space.basis import lobatto
from ..space.matrices import along, end_values, jumps_along, total
from .base import StepInfo
from .bending import bending
from .norm import Elements, PerLine, length, root
from .sensing import Reading

# A contact does not steepen again once it is smeared, so its speed counts for less.
CONTACT_SPEED = 0.3
# A front's height counts up to so many of the line's own jumps. A strength far above those would
# flatten the line at the very foot of the ramp, and derivatives would spike there.
TALLEST = 20
# The strengths against extrema, per unit of the front's speed and of the compression.
BY_SPEED, BY_COMPRESSION = 0.18, 1.35
# A shock rings the more, the slower it crosses the mesh. BY_COMPRESSION is halved for one whose
# compression is this many times its speed.
SLOW = 5.0
# Compression's share in the higher orders. More of it brings ringing back.
HIGHER_ORDERS = 0.45
# Where the flux folds, viscosity must be a first-order scheme's, or a false shock stands. Fans
# need some too: the shock beside them could else skip their sonic point.
BY_FOLD, BY_RISE = 0.5, 0.2


class Lines(NamedTuple):
    """All that the problems on the grid lines along one axis depend on."""

    elements: Elements
    neighbours: list[Parts]
    reading: Reading
    ramp: PerLine
    weight: State | None  # on a mapped mesh, the Jacobian over its mean in the element


def strengths(
    method: Any, lines: Lines, fluxes: Parts, step: StepInfo, axis: int
) -> list[Float[Array, "1 ..."]]:
    """Lambda at the two faces, and then at every midpoint for each order."""
    elements, reading, degree, nodes = lines.elements, lines.reading, step.mesh.degree, 1 + axis
    y = elements.y

    def lengths(frame: Frame, jumps: Parts, flux_jumps: Parts, pace: Array) -> tuple[Array, Array]:
        moved = [pace * part for part in frame.into(flux_jumps)]
        return length(jumps), root(elements.square(moved, axis, CONTACT_SPEED))

    pace = step.dt * elements.per_width(step.mesh, axis)
    differences = jumps_along(y, axis), jumps_along(fluxes, axis)
    jumps, moved = stored(pointwise(lengths, elements.frame, *differences, pace))
    first_order = largest(jumps, nodes, keepdims=True)
    ends = end_values(y, axis)
    gaps = [each(jnp.subtract, *pair) for pair in zip(lines.neighbours, ends, strict=True)]
    gap = pointwise(lambda before, after: length(before) + length(after), *gaps)
    bent = reading.bending or bending(elements, first_order * first_order, step, axis)
    level = method.lambda_max * (4 / degree) ** 1.25 * jnp.where(lines.ramp > 0, lines.ramp, 0)
    sums = total(jumps, nodes), total(moved, nodes)
    measures = kept((reading._replace(bending=bent), level, first_order, gap, *sums))
    front = stored(pointwise(_front, *measures))

    weights = lobatto(degree).weights
    crowding = along((weights[1:] + weights[:-1]) ** -2.0, jumps, nodes)

    def at_midpoints(front: _Front, jumps: Array, numbers: Any) -> list[Array]:
        local, by_compression, weights = numbers
        level, speed, height, compression, face = front
        shared = level * speed * (BY_SPEED * height + local * jumps)
        # With `face` at every midpoint too, all monotone fronts cost alike, and a constant least.
        first = face + shared + level * by_compression * (compression * jumps * crowding)
        higher = shared + level * HIGHER_ORDERS * height * compression
        terms = zip(method.orders, weights, strict=True)
        return [weight * (first if order == 1 else higher) for order, weight in terms]

    numbers = method.local, method.compression, method.weights
    on_faces = sum(w for order, w in zip(method.orders, method.weights, strict=True) if order == 1)
    return [on_faces * front.face, *kept(pointwise(at_midpoints, front, jumps, numbers))]


class _Front(NamedTuple):
    level: PerLine
    speed: PerLine
    height: PerLine
    compression: PerLine
    face: PerLine


def _front(
    reading: Reading,
    level: PerLine,
    first_order: PerLine,
    gap: PerLine,
    jump: PerLine,
    moved: PerLine,
) -> _Front:
    courant, bent, fold = reading
    assert bent is not None
    height = minimum(0.5 * first_order + gap, TALLEST * first_order)
    # Flux jump over state jump, as in Rankine-Hugoniot: 0 at a contact that stands still.
    speed = minimum(divide(moved, jump), courant)
    compression = minimum(bent.fall, 2 * courant)
    if fold is not None:
        speed += BY_FOLD * fold * courant + BY_RISE * minimum(bent.rise, 2 * courant)
        # On top of that viscosity, compression would flatten the elements into a staircase.
        compression *= 1 - fold
    slowness = quotient(compression, compression + SLOW * speed)
    face = level * height * (BY_SPEED * speed + BY_COMPRESSION * slowness * compression)
    return _Front(level, speed, height, compression, face)
