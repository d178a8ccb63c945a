"""The shapes of the leaves, which are pieces of their root's."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from ..._internal.trees import Tree
from ..._internal.xla.kernels import stored
from ..._internal.xla.matrices import along
from ...equations.states import State, join, parts
from ..basis import lagrange_values, lobatto
from ..geometry import contravariant_vectors, determinant, tangents
from ..shapes import Curved, Straight
from .forest import Leaves


def from_roots(values: Tree, leaves: Leaves, depth: int) -> Tree:
    """The roots' polynomials at the nodes of the leaves, for arrays in the flat layout."""

    @stored
    def onto(u: State, axis: int) -> State:
        degree, shape = u.shape[1] - 1, (*(1,) * (u.ndim - 1), -1)
        corner = jnp.asarray(leaves.corners[axis], u.dtype).reshape(shape)
        width = jnp.asarray(1 << depth - leaves.levels, u.dtype).reshape(shape)
        reference = (2 * corner + width * along(lobatto(degree).nodes + 1, u, 1 + axis)) / 2**depth
        nodal = jnp.split(u, degree + 1, 1 + axis)
        terms = map(jnp.multiply, lagrange_values(degree, reference - 1), nodal)
        return functools.reduce(jnp.add, terms)

    def interpolated(u: State) -> State:
        u = jnp.asarray(u)[..., leaves.roots]
        # Less one of its values, a constant stays so, and a far origin costs no digits.
        first = lax.stop_gradient(u[(slice(None), *(slice(1),) * (u.ndim - 2))])
        return first + functools.reduce(onto, range(u.ndim - 2), u - first)

    return jax.tree.map(interpolated, values)


def shapes_of(roots: Straight | Curved, leaves: Leaves, depth: int) -> Straight | Curved:
    levels = jnp.asarray(leaves.levels)
    if isinstance(roots, Straight):
        finest = (jnp.asarray(roots.places)[:, leaves.roots] << depth) + leaves.corners
        return Straight(finest >> (depth - levels)[None], roots.counts, roots.domain, levels)
    positions = from_roots(roots.positions, leaves, depth)
    if len(positions) < 3:
        return Curved(positions, roots.counts)
    # Of their own, they would neither match across a level jump nor add up to the root's volume.
    x = parts(jnp.asarray(roots.positions))
    slopes = tangents(x)
    terms = determinant(slopes), list(map(join, contravariant_vectors(x, slopes)))
    jacobian, vectors = from_roots(terms, leaves, depth)
    width = 1 / (1 << levels).astype(jacobian.dtype).reshape(1, 1, 1, 1, -1)
    inherited = jacobian * width**3, [parts(vector * width**2) for vector in vectors]
    return Curved(positions, roots.counts, inherited)
