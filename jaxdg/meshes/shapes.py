"""The shapes of a mesh's elements, equal bricks or any polynomials, and whether they are sound."""

import functools
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._internal.origin import FAR
from .._internal.trees import Tree
from .._internal.xla.kernels import stored
from ..equations.states import Parts, State, join, parts
from ..equations.vectors import ONE, Vector, unit_vector
from .basis import interpolation_matrix, lobatto
from .flat import FlatMesh
from .geometry import (
    AtBoundary,
    Direction,
    Metrics,
    Normal,
    contravariant_vectors,
    determinant,
    nudged,
    plain_means,
    tangents,
)
from .lines import ends_along, face_means, outward, product
from .partition import Side


class Straight(eqx.Module):
    """Their normals are the axes, so that their metric terms are a few numbers."""

    places: Int[Array, "axes elements"]  # of each element along the axes of the box
    counts: Int[Array, " axes"]
    domain: tuple[tuple[Any, Any], ...]
    levels: Int[Array, " elements"] | None = None  # each doubles the `counts` for its element

    def points(self, degree: int, inward: bool = False) -> Parts:
        nodes, d = lobatto(degree).nodes, len(self.domain)
        lines = [
            coordinates(jnp, *ends, self._count(k), self.places[k], nodes, inward).T
            for k, ends in enumerate(self.domain)
        ]
        others = ([0, *(1 + j for j in range(d) if j != k)] for k in range(d))
        return list(jnp.broadcast_arrays(*map(jnp.expand_dims, lines, others)))

    def volumes(self) -> State:
        """The Jacobian."""
        return functools.reduce(jnp.multiply, [0.5 * width for width in self._widths()])

    def _count(self, axis: int) -> Int[Array, "..."]:
        return self.counts[axis] if self.levels is None else self.counts[axis] << self.levels

    def _widths(self) -> Parts:
        shape = (*(1,) * (1 + len(self.domain)), self.places.shape[1])
        lengths = [jnp.asarray(high - low) for low, high in self.domain]
        return [
            jnp.broadcast_to(length / self._count(k).astype(length.dtype), shape)
            for k, length in enumerate(lengths)
        ]

    def metrics(self, mesh: FlatMesh) -> Metrics:
        d = mesh.dimensions
        axes = [unit_vector(axis, d) for axis in range(d)]
        directions = [
            Direction(a, 1 / width) for a, width in zip(axes, self._widths(), strict=True)
        ]

        def at(side: Side) -> AtBoundary:
            x = mesh.on_side(self.points(mesh.degree, inward=True), side)
            x[side.axis] = jnp.full_like(x[side.axis], self.domain[side.axis][side.side])
            return AtBoundary(x, axes[side.axis], mesh.outermost(directions[side.axis], side))

        scales = [2 * direction.per_width for direction in directions]
        normals, sides = [Normal(a, ONE) for a in axes], {s.name: at(s) for s in mesh.sides}
        return Metrics(1, ONE, scales, axes, [ONE] * d, directions, normals, normals, sides)


def coordinates(
    xp: ModuleType,
    low: Any,
    high: Any,
    count: Any,
    places: Any,
    reference: np.ndarray,
    inward: bool,
) -> Float[Array, "elements points"]:
    """Along one axis of a box, in NumPy or `jnp`.

    With `inward`, points on a face move a few floats into their element, so that a jump on that
    face is sampled from the right side however its position was rounded.
    """
    dtype = jnp.result_type(high - low, float)
    low, high, count, places = (xp.asarray(a, dtype) for a in (low, high, count, places))
    first, last = (
        xp.where(k == count, high, low + (high - low) * k / count)[:, None]
        for k in (places, places + 1)
    )
    share = ((reference + 1) / 2).astype(dtype)[None]
    x = first * (1 - share) + last * share
    if inward:
        nudge = 4 * jnp.finfo(dtype).eps * xp.maximum(abs(low), abs(high))
        x += nudge * ((share == 0).astype(dtype) - (share == 1))
    return x


class Curved(eqx.Module):
    positions: State  # of the nodes, with one variable per axis
    counts: Int[Array, " axes"]  # of the elements along each axis; without a box, roughly
    inherited: tuple[State, list[Parts]] | None = None  # the Jacobian and the `vectors`

    def points(self, degree: int, inward: bool = False) -> Parts:
        x = parts(self.positions)
        return self._nudged(x, range(len(x))) if inward else x

    def _nudged(self, x: Parts, axes: Sequence[int]) -> Parts:
        return nudged(x, self.counts.astype(x[0].dtype), axes)

    def volumes(self) -> State:
        if self.inherited is not None:
            return jnp.abs(self.inherited[0])
        return jnp.abs(determinant(tangents(parts(self.positions))))

    def metrics(self, mesh: FlatMesh) -> Metrics:
        x, axes, basis = parts(self.positions), range(mesh.dimensions), lobatto(mesh.degree)
        slopes = tangents(x)
        signed = self.inherited[0] if self.inherited else stored(determinant)(slopes)
        handedness, sign = orientation(mesh, signed)

        @stored
        def oriented() -> tuple[State, list[Parts]]:
            terms = self.inherited or (signed, contravariant_vectors(x, slopes))
            return jax.tree.map(lambda a: sign * a, terms)

        jacobian, vectors = oriented()

        @stored
        def at_nodes() -> tuple[State, State, Parts]:
            per_areas = [1 / Normal.of(vector).area for vector in vectors]
            return jacobian / plain_means(jacobian), 1 / jacobian, per_areas

        @stored
        def direction(vector: Parts) -> Direction:
            normal = Normal.of(_at_centres(vector))
            return Direction(normal.unit, normal.area / (2 * _at_centres(jacobian)))

        # These telescope as the volume terms do, so any blend of the two keeps a uniform flow.
        between = np.cumsum(basis.weights[:, None] * basis.derivative, 0)[:-1]
        between[:, 0] += 1
        subcells = [stored(Normal.of)(product(between, vectors[k], k)) for k in axes]
        # Both sides of a face use one normal, so that nothing is lost there.
        own = [ends_along(vectors[k], k) for k in axes]
        outer = mesh.across_along_axes(own, lambda inner, _: inner)
        # The padding meets itself head-on, so that its mean normals would vanish.
        means = map(face_means, own, jax.tree.map(mesh.real, outer, own))
        faces, directions = list(map(stored(Normal.of), means)), list(map(direction, vectors))

        def leaving(vectors: Sequence[Vector], side: Side) -> Parts:
            ends = [ends_along(list(vector), k) for k, vector in enumerate(vectors)]
            signed = [[outward(a, k) * a for a in vector] for k, vector in enumerate(ends)]
            return [side.outward * a for a in mesh.from_faces(signed, side)]

        @stored
        def at(side: Side) -> AtBoundary:
            along_it = self._nudged(mesh.on_side(x, side), [k for k in axes if k != side.axis])
            widths = [[ends_along(h.per_width, k)] for k, h in enumerate(directions)]
            inside = Direction(
                leaving([h.normal for h in directions], side), mesh.from_faces(widths, side)[0]
            )
            return AtBoundary(along_it, leaving([f.unit for f in faces], side), inside)

        (weight, scale, per_areas), sides = at_nodes(), {s.name: at(s) for s in mesh.sides}
        scales = [scale] * len(axes)
        return Metrics(
            handedness, weight, scales, vectors, per_areas, directions, subcells, faces, sides
        )


def orientation(mesh: FlatMesh, jacobian: State) -> tuple[Float[Array, ""], State]:
    """-1 if the mesh as a whole is mirrored, by most nodes; and each element's due sign."""
    own = jnp.expand_dims(mesh.links.handedness, range(jacobian.ndim - 1)).astype(jacobian.dtype)
    votes = jnp.where(own * jacobian < 0, -1, 1).astype(jnp.int32)
    sign = jnp.where(mesh.total(votes).sum() < 0, -1, 1).astype(jacobian.dtype)
    return sign, sign * own


def _at_centres(values: Tree) -> Tree:
    """At the nodes nearest each element's centre. A mean normal may vanish, as in a ring."""
    _, *counts, _ = jax.tree.leaves(values)[0].shape
    for axis, count in enumerate(counts):
        middle = np.eye(count)[[(count - 1) // 2, count // 2]].mean(0, keepdims=True)
        values = product(middle, values, axis)
    return values


# By size in bytes. A Jacobian below this share of its element's largest counts as 0.
COLLAPSED = {8: 1e-9, 4: 1e-5}
ALIKE = {8: 1e-6, 4: 1e-2}  # the share by which the normals of periodic sides may differ
BLUR = 1e-3  # the share by which the rounding of far coordinates may change a length or a value


def folded(mesh: FlatMesh) -> Bool[Array, " elements"]:
    """Where the Jacobian lacks its due sign, at the nodes or midway between them."""
    between = slopes = tangents(lax.stop_gradient(mesh.shapes.points(mesh.degree)))
    nodes = lobatto(mesh.degree).nodes
    midway = interpolation_matrix(mesh.degree, (nodes[1:] + nodes[:-1]) / 2)
    for axis in range(mesh.dimensions):
        between = stored(product)(midway, between, axis)
    jacobians = list(map(stored(determinant), (slopes, between)))
    _, sign = orientation(mesh, jacobians[0])
    most, least = (
        side * mesh.element_maximum([side * sign * j for j in jacobians]) for side in (1, -1)
    )
    return ~(least > COLLAPSED[least.dtype.itemsize] * jnp.abs(most))


def unlike_faces(mesh: FlatMesh) -> Bool[Array, " axes"]:
    """Whether two faces that are joined across each axis differ in shape, as periodic ones may."""
    vectors = lax.stop_gradient(mesh.measured().metrics.vectors)
    own = [[join(ends_along(list(vector), axis))] for axis, vector in enumerate(vectors)]

    def differ(own: Parts, outer: Parts) -> Array:
        gap, size = (mesh.element_maximum([jnp.abs(a)]) for a in (own[0] - outer[0], own[0]))
        return mesh.anywhere(gap > ALIKE[gap.dtype.itemsize] * size)

    return jnp.stack(list(map(differ, own, mesh.across_along_axes(own, lambda inner, _: inner))))


def too_far(mesh: FlatMesh) -> Bool[Array, ""]:
    """Whether the mesh is far from the origin, and rounding has blurred its nodes."""
    x = lax.stop_gradient(join(mesh.shapes.points(mesh.degree)))
    low, high = -mesh.maxima(-x), mesh.maxima(x)
    distance, length = jnp.minimum(abs(low), abs(high)), high - low
    # A box needs only its ends. A mapped mesh takes slopes between its nodes.
    nodes = mesh.shapes.counts.max() * (mesh.degree + 1) if isinstance(mesh.shapes, Curved) else 1
    is_blurred = jnp.finfo(x.dtype).eps * distance * nodes > BLUR * length
    return ((distance > FAR * length) & is_blurred).any()
