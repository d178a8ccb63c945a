"""How the wave speed changes on the way from a grid line's first state to its last.

It is read from the flux alone, and between the states, where a flux that is not convex hides it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._internal.xla.kernels import kernel
from ...equations.base import Frame
from ...equations.states import Parts, State, join, parts
from ...meshes.lines import ends_along, low_and_high, product, total
from ..base import Step
from .norm import Elements, PerLine, scalar_product

PIECES = 8  # of the way; they resolve a flux that turns a few times within one jump
# Ends that differ by less than this share of the line's largest jump give no direction.
LEAST_CHORD = 0.1
NUDGE = 1e-3  # of a variable's size, for differences: a flux need not have a forward derivative


class Bending(NamedTuple):
    """The summed changes of the speed, as Courant numbers."""

    fall: PerLine  # characteristics run together
    rise: PerLine


def bending(elements: Elements, longest: PerLine, step: Step, axis: int) -> Bending:
    """`longest` is the square of each line's largest jump."""
    y, nodes, dtype = elements.y, 1 + axis, elements.y[0].dtype
    pieces = 2 if elements.is_convex else PIECES
    first, last = np.eye(step.mesh.degree + 1)[[0, -1]]
    way = product(np.linspace(first, last, pieces + 1), elements.u, axis)
    origin = elements.origin(step.medium, axis)
    fluxes = kernel(step.medium.fluxes)(way, elements.fields, elements.direction.normal, origin)
    bends = product(np.diff(np.eye(pieces + 1), 2, axis=0), fluxes, axis)
    chord = product((last - first)[None], y, axis)

    @kernel
    def falls_and_rises(frame: Frame, chord: Parts, bends: Parts) -> list[PerLine]:
        changes = scalar_product(chord, frame.into(bends))
        return [jnp.maximum(sign * changes, 0) for sign in (-1, 1)]

    @kernel
    def scaled(sums: list[PerLine], chord: Parts, longest: PerLine, pace: PerLine) -> Bending:
        square = scalar_product(chord, chord) + LEAST_CHORD**2 * longest + np.finfo(dtype).eps
        # For a quadratic flux these add up to the difference of the speeds at the two ends.
        scale = pieces**2 / (pieces - 1) * pace / square
        return Bending(*(scale * entry for entry in sums))

    sums = [total(a, nodes) for a in falls_and_rises(elements.frame, chord, bends)]
    return scaled(sums, chord, longest, elements.pace(step))


def mean_fall(elements: Elements, step: Step, axis: int) -> PerLine:
    """That of the mean of a system's speeds, the Jacobian's trace, which needs no frame.

    Without the waves' own frame, `bending` misses a shock that stands: there the state jumps in
    other variables than those in which the flux bends.
    """
    ends = join(ends_along(elements.u, axis))
    nudge = NUDGE * join(elements.frame.back(parts(jnp.ones_like(ends))))

    def flux(u: State) -> State:
        return join(elements.fluxes(step.medium, axis, parts(u)))

    plain = flux(ends)
    slopes = [(flux(ends.at[k].add(h)) - plain)[k] / h for k, h in enumerate(nudge)]
    (first,), (last,) = low_and_high([jnp.stack(slopes).mean(0, keepdims=True)], axis)
    return (first - last) * elements.pace(step)
