"""The L2 projection of a function of position, within its bounds."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from ..._internal.user_code import fresh_jit
from ..._internal.xla.steering import steered
from ...capturing.limiters.positivity import limit
from ...equations.states import State, join, parts
from ...equations.varying import Medium
from ...meshes.basis import composite_gauss, interpolation_matrix, lobatto
from ...meshes.box import Mesh
from ...meshes.flat import FlatMesh
from .blocks import Block, Row, along_nodes, on_host, over_elements, points_per_axis, unpacked

QUADRATURE = {1: 2**16, 2: 2**12, 3: 2**8}  # points along one axis of the whole mesh, by dimension


def project(function: Callable, medium: Medium | None, mesh: Mesh, sampled: State) -> State:
    """Each element's projection, scaled towards its mean until it is within the data's bounds.

    `sampled` holds the function's values at the nodes. With a `medium`, its limiter acts last.
    """
    pieces = math.ceil(points_per_axis(mesh, QUADRATURE, 8) / (mesh.degree + 1))
    points = _projector(mesh.degree, pieces)[0]

    def moments(block: Block, u: State) -> tuple[State, State, State]:
        return _moments(pieces, block.evaluate(function, mesh, points, len(u)), block.jacobian, u)

    layout = mesh.layout(padded=False)
    found = over_elements(moments, mesh, sampled, len(points))
    inner = jax.tree.map(layout.inner, (sampled, *found))
    medium = medium and medium.map(layout.inner)
    return layout.public(_bounded(medium, mesh.flat(layout), *inner))


@functools.cache
def _projector(degree: int, pieces: int) -> tuple[np.ndarray, Float[np.ndarray, "nodes points"]]:
    points, weights = composite_gauss(pieces, degree + 1)
    modes = legendre.legvander(points, degree).T * weights * (np.arange(degree + 1) + 0.5)[:, None]
    return points, legendre.legvander(lobatto(degree).nodes, degree) @ modes


@on_host
def _moments(xp: Any, pieces: int, row: Row, jacobian: State | None, sampled: State) -> Any:
    """The projection, and each element's least and largest value."""
    degree, nodes = sampled.shape[-1] - 1, tuple(range(2, sampled.ndim))
    (points, matrix), (values, _) = _projector(degree, pieces), unpacked(xp, row, sampled)
    # Less one of its values, constant data stay constant to the last bit.
    corner = values[(..., *(slice(1),) * len(nodes))]
    if jacobian is None:
        u = along_nodes(xp, matrix, values - corner)
    else:
        volume = along_nodes(xp, interpolation_matrix(degree, points), jacobian)
        u = along_nodes(xp, matrix, (values - corner) * volume) / jacobian
    return u + corner, values.min(nodes, keepdims=True), values.max(nodes, keepdims=True)


@fresh_jit
@steered
def _bounded(
    medium: Medium | None, mesh: FlatMesh, sampled: State, u: State, low: Array, high: Array
) -> State:
    mesh, nodes = mesh.measured(), mesh.node_axes
    mean = mesh.element_means(u)
    theta: Any = jnp.ones_like(mean)
    bounds = []
    for sign, bound in ((-1, low), (1, high)):
        # The nodes count too: smooth data have their extremes at an element's ends.
        top = jnp.maximum(sign * bound, (sign * sampled).max(nodes, keepdims=True))
        room, reach = top - sign * mean, (sign * (u - mean)).max(nodes, keepdims=True)
        passes = reach > room + 16 * jnp.finfo(u.dtype).eps * jnp.abs(top)
        theta = jnp.where(
            passes & (room < theta * reach), room / jnp.where(passes, reach, 1), theta
        )
        bounds.append(sign * top)
    u = mean + theta * (u - mean)
    # What is still beyond the bounds is round-off, and its removal has no derivative.
    u = lax.stop_gradient(jnp.clip(u, *bounds)) + (u - lax.stop_gradient(u))
    return u if medium is None else join(limit(medium, mesh, parts(u)))
