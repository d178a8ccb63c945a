"""The lambdas of `L1`'s problem. docs/method.md has them as formulas."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._internal.xla.kernels import kernel, stored
from ..._internal.xla.matrices import along
from ...equations.base import Frame
from ...equations.states import Parts, each, quotient
from ...equations.vectors import Factor
from ...meshes.basis import lobatto
from ...meshes.lines import jumps_along, low_and_high, total
from ..base import Step
from .bending import bending, mean_fall
from .norm import Elements, Numbers, PerLine, length, scalar_product
from .sensing import Reading

PerMidpoint = Float[Array, "1 ..."]

# Where the flux folds, viscosity must be a first-order scheme's, or a false shock stands. Fans
# need some too: the shock beside them could else skip their sonic point.
BY_FOLD, BY_RISE = 1.5, 0.6
FADE = 20.0  # `by_speed` is halved where this many times the compression is the speed
TRACE = 0.01  # a front is an interface once the composition makes this share of its height
FEATURES, TERMS = 7, 5  # of a line's shape, and of the strengths that it may scale


class Lines(NamedTuple):
    """All that the problems on the grid lines along one axis depend on."""

    elements: Elements
    neighbours: list[Parts]  # the one before and the one after, in the element's frame
    reading: Reading
    ramp: PerLine
    weight: Factor  # the Jacobian over its mean in the element


class _Front(NamedTuple):
    """A grid line between its two neighbours. Speeds are Courant numbers."""

    largest_jump: PerLine  # S_1
    inside: PerLine  # the sum of the jumps between its nodes
    gaps: PerLine  # from its ends to the neighbours
    density_gaps: PerLine  # those two in the first variable alone
    height: PerLine  # straight from one neighbour to the other
    interface: PerLine | None  # from 0 to 1: how far those two are of unlike materials
    speed: PerLine  # sigma
    compression: PerLine  # D
    viscosity: PerLine | None  # that a flux needs which may fold

    @property
    def variation(self) -> PerLine:
        return self.inside + self.gaps

    @property
    def monotone(self) -> PerLine:
        """1 for a front that runs straight from one neighbour to the other, and 0 for ringing."""
        return self.height / self.variation


class _Terms(NamedTuple):
    """The strengths' factors that hold for a whole line, in the order of `strength_factors`."""

    face: PerLine
    ringing: PerLine
    shock: PerLine
    contrast: PerLine
    higher: PerLine


def strengths(
    numbers: Numbers,
    orders: tuple[int, ...],
    factors: Callable | None,
    lines: Lines,
    fluxes: Parts,
    step: Step,
    axis: int,
) -> tuple[list[Float[Array, "1 ..."]], PerLine]:
    """Lambda at the two faces and at every midpoint for each order; and the compression."""
    degree, nodes = step.mesh.degree, 1 + axis
    jumps, front = _measure(lines, fluxes, step, axis)
    contrast = lines.reading.contrast
    spacing = (4 / degree) ** 2  # the end nodes', near enough, over that at degree 4
    ramp = jnp.where(lines.ramp > 0, lines.ramp, 0)
    terms = _terms(front, ramp, numbers)
    if factors is not None:
        features = _shape(front, lines.reading, nodes)
        terms = _Terms(*stored(each)(jnp.multiply, terms, _on_each_line(factors, features)))

    weights = lobatto(degree).weights
    crowding = along((weights[1:] + weights[:-1]) ** -2.0, jumps, nodes)

    @kernel
    def at_midpoints(
        terms: _Terms,
        folding: PerLine | None,
        jumps: Array,
        contrast: PerMidpoint | None,
        numbers: Numbers,
    ) -> list[PerMidpoint]:
        viscosity = terms.shock * jumps
        if contrast is not None:
            viscosity += terms.contrast * contrast * contrast
        viscosity *= crowding
        if folding is not None:
            viscosity += folding
        # With `face` at every midpoint too, all monotone fronts cost alike, and a constant least.
        first = spacing * (terms.face + terms.ringing + viscosity * jumps)
        higher = terms.higher * jumps / spacing  # a high degree carries more ringing away
        pairs = zip(orders, numbers["weights"], strict=True)
        return [w * (first if order == 1 else higher) for order, w in pairs]

    @kernel
    def level(ramp: PerLine, full: PerLine, numbers: Numbers) -> PerLine:
        # One step must not throw the sensor across the ramp, or the next would throw it back. It
        # moves the end nodes most, by lambda over their weight.
        top = numbers["lambda_max"]
        load = numbers["damping"] / float(weights[0]) * top * full
        return ramp * top * (1 / jnp.sqrt(1 + load * load))

    inner = at_midpoints(terms, front.viscosity, jumps, contrast, numbers)
    on_faces = sum(w for order, w in zip(orders, numbers["weights"], strict=True) if order == 1)
    face = on_faces * spacing * terms.face
    mean = total(functools.reduce(jnp.add, inner), nodes) * (1 / degree)
    scale = level(ramp, (face + mean) / front.largest_jump, numbers)
    return [scale * strength for strength in (face, *inner)], front.compression


def _measure(lines: Lines, fluxes: Parts, step: Step, axis: int) -> tuple[PerMidpoint, _Front]:
    """The jumps between the nodes, and the front."""
    elements, reading, nodes = lines.elements, lines.reading, 1 + axis

    @kernel
    def lengths(frame: Frame, jumps: Parts, flux_jumps: Parts, pace: Array) -> tuple[Array, Array]:
        return length(jumps), length([pace * part for part in frame.into(flux_jumps)])

    @kernel
    def outside(frame: Frame, neighbours: list[Parts], ends: tuple[Parts, Parts]) -> list:
        gaps = [each(jnp.subtract, *pair) for pair in zip(neighbours, ends, strict=True)]
        in_density = jnp.add(*(length([frame.first_variable(gap)]) for gap in gaps))
        height, interface = length(chord := each(jnp.subtract, *neighbours)), None
        if composition := frame.composition(chord):
            square = scalar_product(composition, composition)
            interface = quotient(square, square + (TRACE * height) ** 2)
        return [jnp.add(*map(length, gaps)), in_density, height, interface]

    @kernel
    def front(reading: Reading, top: Array, inside: Array, moved: Array, *beyond: Array) -> _Front:
        courant, _, bent, fold = reading
        assert bent is not None
        # Flux jump over state jump, as in Rankine-Hugoniot: 0 at a contact that stands in silence.
        speed = jnp.minimum(moved / inside, courant)
        compression, viscosity = jnp.minimum(bent.fall, 2 * courant), None
        if fold is not None:
            viscosity = BY_FOLD * fold * courant + BY_RISE * jnp.minimum(bent.rise, 2 * courant)
            # On top of that viscosity, compression would flatten the elements into a staircase.
            compression *= 1 - fold
        return _Front._make((top, inside, *beyond, speed, compression, viscosity))

    differences = jumps_along(elements.y, axis), jumps_along(fluxes, axis)
    jumps, moved = lengths(elements.frame, *differences, elements.pace(step))
    top, inside = jumps.max(nodes, keepdims=True), total(jumps, nodes)
    beyond = outside(elements.frame, lines.neighbours, low_and_high(elements.y, axis))
    bent = reading.bending or bending(elements, top * top, step, axis)
    if not elements.is_convex and sum(map(len, elements.u)) > 1:
        bent = bent._replace(fall=jnp.maximum(bent.fall, mean_fall(elements, step, axis)))
    reading = reading._replace(contrast=None, bending=bent)
    return jumps, front(reading, top, inside, total(moved, nodes), *beyond)


@kernel
def _terms(front: _Front, ramp: PerLine, numbers: Numbers) -> _Terms:
    top, speed, compression = front.largest_jump, front.speed, front.compression
    # A shock has its viscosity. Unless it is slow, more would only flatten the waves that it meets.
    pace = numbers["by_speed"] * speed * quotient(speed, speed + FADE * compression)
    if front.interface is not None:
        # The limiter does this job there. The pull of the neighbours would amplify sound in the
        # light material, which is not flagged for long at a contact of a small density ratio.
        pace *= 1 - front.interface
    slowness = quotient(compression, compression + numbers["slow_shock"] * speed)
    # A flattened smooth wave is a staircase, which the sensor flags again and again. So this spares
    # what is small, monotone or barely flagged, and vortices, which hardly change the density.
    size, monotone = front.variation, front.monotone
    in_density = front.density_gaps * size**2 / (size**3 + numbers["ripple"] ** 3)
    return _Terms(
        face=monotone**4 * top * (pace + slowness * compression),
        ringing=numbers["by_ringing"] * speed * (1 - monotone) * ramp**2 * in_density,
        # A shock that lingers between two nodes rocks chaotically, unless it is more viscous.
        shock=numbers["compression"] * monotone * compression / top * (1 + 3 * slowness**2),
        contrast=numbers["by_contrast"] * (speed + compression),
        higher=numbers["local"] * speed,
    )


def _shape(front: _Front, reading: Reading, nodes: int) -> list[PerLine]:
    """Ratios from 0 to 1 that do not change with the units, or in a mirror."""
    top, inside = front.largest_jump, front.inside
    contrast = jnp.zeros_like(top) if reading.contrast is None else reading.contrast
    return [
        front.monotone,
        inside / front.variation,
        top / inside,
        top / (0.1 + top),
        quotient(front.speed, reading.courant),
        quotient(front.compression, 2 * reading.courant),
        contrast.max(nodes, keepdims=True),
    ]


def _on_each_line(function: Callable, features: list[PerLine]) -> list[PerLine]:
    shape, dtype = features[0].shape, features[0].dtype
    table = jnp.stack([feature.ravel() for feature in features], 1)
    factors = jax.vmap(lambda row: jnp.asarray(function(row), dtype))(table)
    if factors.shape[1:] not in ((), (1,), (TERMS,)):
        raise ValueError(
            f"strength_factors returned the shape {factors.shape[1:]}. "
            f"It must return one number, or {TERMS}: one for each term of the strengths."
        )
    factors = jnp.broadcast_to(jnp.maximum(factors, 0).reshape(len(table), -1), (len(table), TERMS))
    return [column.reshape(shape) for column in jnp.unstack(factors, axis=1)]
