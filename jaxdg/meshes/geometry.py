"""Metric terms, in the flat layout.

They come from the polynomial through the nodes, never from a mapping's own derivatives. Their
discrete divergence then vanishes, so that a uniform flow stays uniform (Kopriva 2006).
"""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._internal.trees import Tree
from .._internal.xla.kernels import stored
from .._internal.xla.matrices import along
from .._internal.xla.rewriting import recomputed
from ..equations.states import Parts, Real, State, each
from ..equations.vectors import ONE, Factor, Vector, dot, is_exact
from .basis import lobatto
from .lines import line_means, product

if TYPE_CHECKING:
    from .symmetry import Radii

Tangents = list[Parts]  # for each axis of the reference element, the derivative of x along it


class Normal(NamedTuple):
    """The Jacobian times the gradient of one reference coordinate, as direction and length."""

    unit: Vector
    area: Factor

    @classmethod
    def of(cls, vector: Parts) -> "Normal":
        # Squares of small areas would leave the range of float32.
        size = lax.stop_gradient(functools.reduce(jnp.maximum, map(jnp.abs, vector)))
        scaled = [entry / size for entry in vector]
        length = jnp.sqrt(dot(scaled, scaled))
        return cls([entry / length for entry in scaled], size * length)


class Direction(NamedTuple):
    """Which way an axis runs, and one over the element's width that way."""

    normal: Vector  # of length 1
    per_width: State


class AtBoundary(NamedTuple):
    """A side's geometry. Its normals point from a low side inwards, and from a high one out."""

    x: Parts  # `nudged` along the side
    normal: Vector
    direction: Direction  # of the elements there


class Metrics(NamedTuple):
    """The lists have one entry for each axis. XLA drops what a run does not read.

    Along `axis`, a flux f adds `scales * d(vectors . f)/d xi` to the divergence.
    """

    handedness: Real  # -1 if the mapping mirrors
    weight: Factor  # the Jacobian over its mean in the element
    scales: list[State]
    vectors: Sequence[Vector]
    per_areas: list[Factor]  # one over their lengths
    in_elements: list[Direction]
    subcells: list[Normal]  # between neighbouring nodes
    faces: list[Normal]
    sides: dict[str, AtBoundary]
    # With a symmetry, `weight` takes in the radius, and this is the Jacobian over its mean.
    jacobian: Factor = ONE
    radii: "Radii | None" = None

    def at_nodes(self, axis: int, t: Float[Array, ""]) -> Direction:
        terms = self.scales[axis], self.vectors[axis], self.per_areas[axis]
        scale, vector, per_area = terms if is_exact(terms[1]) else recomputed(terms, t)
        unit = [entry * per_area for entry in vector]
        return Direction(unit, 0.5 * scale * dot(unit, vector))


def on_lines(weight: Factor, axis: int) -> Factor:
    """`weight` over its mean on each grid line along `axis`."""
    return jax.tree.map(stored(lambda w: w / line_means(w, axis)), weight)


def plain_means(u: Tree, weight: Factor = ONE) -> Tree:
    """Means over each element, whose node axes stay with length one."""
    first = functools.partial(line_means, axis=0)
    # A product that all nodes' terms read would be written out first.
    u = (first if weight is ONE else stored(first))(jax.tree.map(lambda a: a * weight, u))
    for axis in range(1, jax.tree.leaves(u)[0].ndim - 2):
        u = line_means(u, axis)
    return u


def slope(values: Tree, axis: int) -> Tree:
    """The derivative along an axis of the reference element."""
    count = jax.tree.leaves(values)[0].shape[1 + axis]
    return product(lobatto(count - 1).derivative, values, axis)


def _from_corners(x: Parts) -> Parts:
    """Each element's own coordinates: a far origin would cost digits."""
    corner = (slice(None), *(slice(1),) * len(x))
    return [entry - lax.stop_gradient(entry[corner]) for entry in x]


@stored
def tangents(x: Parts) -> Tangents:
    return [slope(_from_corners(x), axis) for axis in range(len(x))]


def determinant(rows: Tangents) -> State:
    if len(rows) == 1:
        return rows[0][0]
    minors = [determinant([row[:k] + row[k + 1 :] for row in rows[1:]]) for k in range(len(rows))]
    return dot(rows[0], [-minor if k % 2 else minor for k, minor in enumerate(minors)])


def contravariant_vectors(x: Parts, slopes: Tangents) -> list[Parts]:
    """The Jacobian times the gradient of each reference coordinate."""
    if len(x) == 1:
        return [[jnp.ones_like(x[0])]]
    if len(x) == 2:
        (x_r, y_r), (x_s, y_s) = slopes
        return [[y_s, -x_s], [-y_r, x_r]]

    # Cross products have too high a degree to be free of divergence. A curl is, and this one
    # favours no axis.
    @stored
    def potentials(x: Parts) -> list[Parts]:
        return [
            [0.5 * (x[n - 2] * a[n - 1] - x[n - 1] * a[n - 2]) for n in range(3)] for a in slopes
        ]

    def curl(field: list[Parts], i: int) -> Parts:
        j, k = (i + 1) % 3, (i + 2) % 3
        return each(jnp.subtract, slope(field[k], j), slope(field[j], k))

    field = potentials(_from_corners(x))
    return [curl(field, i) for i in range(3)]


def nudged(x: Parts, counts: Float[Array, " axes"], axes: Sequence[int]) -> Parts:
    """`x`, with the nodes on faces across these `axes` a few floats inside their element.

    `counts` are the numbers of elements along the axes of the box.
    """
    fixed = lax.stop_gradient(x)
    far = functools.reduce(jnp.maximum, map(jnp.abs, fixed))
    for axis in axes:
        direction, half_width = Normal.of(slope(_from_corners(fixed), axis))
        # Both the mapping's result and its argument were rounded.
        length = 8 * jnp.finfo(far.dtype).eps * (far + 2 * counts[axis] * half_width)
        first, last = np.eye(far.shape[1 + axis])[[0, -1]]
        length *= along(first - last, far, 1 + axis)
        x = [a + jnp.nan_to_num(length * t) for a, t in zip(x, direction, strict=True)]
    return x
