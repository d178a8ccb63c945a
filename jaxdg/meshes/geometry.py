"""The metric terms of a mapped mesh, in the inner layout.

They come from the polynomial through the mapped nodes, never from the mapping's own derivatives.
Their discrete divergence then vanishes, so that a uniform flow stays uniform (Kopriva 2006).
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..compiling.kernels import divide, reciprocal, sqrt, stored
from ..equations.states import Parts, State, each, inner
from .basis import lobatto
from .matrices import along, apply_matrix, product

Tangents = list[Parts]  # for each axis of the reference element, the derivative of x along it


class Normal(NamedTuple):
    """The Jacobian times the gradient of one reference coordinate, as direction and length."""

    unit: Parts
    area: State

    @classmethod
    def of(cls, vector: Parts) -> "Normal":
        # Squares of small areas would leave the range of float32.
        size = lax.stop_gradient(functools.reduce(jnp.maximum, map(jnp.abs, vector)))
        scaled = [divide(entry, size) for entry in vector]
        length = sqrt(inner(scaled, scaled))
        return cls([divide(entry, length) for entry in scaled], size * length)


class Heading(NamedTuple):
    """Which way an axis runs, and one over the element's width that way."""

    normal: Parts | None  # of length 1; `None` on a plain mesh
    per_width: Array


class Metrics(NamedTuple):
    """The lists have one entry for each axis. XLA drops what a run does not read."""

    handedness: Float[Array, ""]  # -1 if the mapping mirrors
    per_jacobian: State
    weight: State  # the Jacobian over its mean in the element
    vectors: list[Parts]  # `Normal`s at the nodes, in one piece
    per_areas: list[State]  # one over their lengths
    in_elements: list[Heading]
    subcells: list[Normal]  # between neighbouring nodes
    faces: list[Normal]
    sides: list[list[Parts]]  # the positions on its low and its high side, `nudged` along it

    def at_nodes(self, axis: int) -> Heading:
        per_area = self.per_areas[axis]
        unit = [entry * per_area for entry in self.vectors[axis]]
        return Heading(unit, 0.5 * self.per_jacobian * inner(unit, self.vectors[axis]))


def metrics(
    x: Parts,
    elements: tuple[int, ...],
    handedness: Callable[[State], Array],
    on_faces: Callable[[Parts, int], Parts],
) -> Metrics:
    """`on_faces` gives the value on each face across an axis, from those at the nodes."""
    axes, basis = range(len(x)), lobatto(x[0].shape[1] - 1)
    slopes = stored(tangents(x))
    jacobian = stored(determinant(slopes))
    sign = handedness(jacobian)
    jacobian, vectors = stored(
        (sign * jacobian, [[sign * a for a in vector] for vector in _vectors(x, slopes)])
    )

    def heading(vector: Parts, jacobian: State) -> Heading:
        normal = Normal.of(vector)
        return Heading(normal.unit, divide(normal.area, 2 * jacobian))

    # These telescope as the volume terms do, so any blend of the two keeps a uniform flow.
    between = np.cumsum(basis.weights[:, None] * basis.derivative, 0)[:-1]
    between[:, 0] += 1

    def side(axis: int, end: int) -> Parts:
        layer = [on_side(entry, axis, end) for entry in x]
        return nudged(layer, elements, [other for other in axes if other != axis])

    return Metrics(
        sign,
        stored(reciprocal(jacobian)),
        stored(divide(jacobian, plain_means(jacobian))),
        vectors,
        stored([reciprocal(Normal.of(vector).area) for vector in vectors]),
        [stored(heading(_at_centres(vector), *_at_centres([jacobian]))) for vector in vectors],
        [stored(Normal.of(product(between, vectors[k], k))) for k in axes],
        [stored(Normal.of(on_faces(vectors[k], k))) for k in axes],
        [[side(k, end) for end in range(2)] for k in axes],
    )


def on_side(values: State, axis: int, side: int) -> State:
    """Nodal `values` on the low (0) or the high (1) side of the domain."""
    d = values.ndim // 2
    face = [slice(None)] * (2 * d)
    face[axis] = face[d + axis] = slice(-1, None) if side else slice(1)
    return values[(..., *face)]


def on_lines(weight: State, axis: int) -> State:
    """`weight` over its mean on each grid line along `axis`."""
    mean = apply_matrix(lobatto(weight.shape[1 + axis] - 1).weights[None] / 2, weight, 1 + axis)
    return divide(weight, mean)


def _at_centres(values: Parts) -> Parts:
    """At the nodes nearest each element's centre. A mean normal may vanish, as in a ring."""
    count = values[0].shape[1]
    middle = np.eye(count)[[(count - 1) // 2, count // 2]].mean(0, keepdims=True)
    for axis in range(values[0].ndim // 2):
        values = product(middle, values, axis)
    return values


def plain_means(u: State, first: int = 1) -> State:
    """Means over the reference element's axes from `first` on, which stay with length one."""
    for axis in range(first, 1 + u.ndim // 2):
        u = apply_matrix(lobatto(u.shape[axis] - 1).weights[None] / 2, u, axis)
    return u


def _slope(values: State, axis: int) -> State:
    return apply_matrix(lobatto(values.shape[1 + axis] - 1).derivative, values, 1 + axis)


def _from_corners(x: Parts) -> Parts:
    """Each element's own coordinates: a far origin would cost digits."""
    corner = (slice(None), *(slice(1),) * len(x))
    return [entry - lax.stop_gradient(entry[corner]) for entry in x]


def tangents(x: Parts) -> Tangents:
    return [[_slope(entry, axis) for entry in _from_corners(x)] for axis in range(len(x))]


def determinant(rows: Tangents) -> State:
    if len(rows) == 1:
        return rows[0][0]
    minors = [determinant([row[:k] + row[k + 1 :] for row in rows[1:]]) for k in range(len(rows))]
    return inner(rows[0], [-minor if k % 2 else minor for k, minor in enumerate(minors)])


def _vectors(x: Parts, slopes: Tangents) -> list[Parts]:
    if len(x) == 1:
        return [[jnp.ones_like(x[0])]]
    if len(x) == 2:
        (x_r, y_r), (x_s, y_s) = slopes
        return [[y_s, -x_s], [-y_r, x_r]]
    # Cross products have too high a degree to be free of divergence. A curl is, and this one
    # favours no axis.
    x = _from_corners(x)
    potentials = stored(
        [
            [0.5 * (x[n - 2] * row[n - 1] - x[n - 1] * row[n - 2]) for n in range(3)]
            for row in slopes
        ]
    )

    def curl(i: int) -> Parts:
        j, k = (i + 1) % 3, (i + 2) % 3
        return each(lambda a, b: _slope(a, j) - _slope(b, k), potentials[k], potentials[j])

    return [curl(i) for i in range(3)]


def nudged(x: Parts, elements: tuple[int, ...], axes: Sequence[int]) -> Parts:
    """`x`, with the nodes on faces across these `axes` a few floats inside their element."""
    fixed = lax.stop_gradient(x)
    far = functools.reduce(jnp.maximum, map(jnp.abs, fixed))
    for axis in axes:
        direction, half_width = Normal.of([_slope(a, axis) for a in _from_corners(fixed)])
        # Both the mapping's result and its argument were rounded.
        length = 8 * jnp.finfo(far.dtype).eps * (far + 2 * elements[axis] * half_width)
        first, last = np.eye(far.shape[1 + axis])[[0, -1]]
        length *= along(first - last, far, 1 + axis)
        x = [a + jnp.nan_to_num(length * t) for a, t in zip(x, direction, strict=True)]
    return x
