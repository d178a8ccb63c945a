"""Tests of a mapped mesh. None has a derivative."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._internal.origin import FAR
from .._internal.xla.kernels import stored
from ..equations.states import Parts, join
from .basis import interpolation_matrix, lobatto
from .flat import FlatMesh
from .geometry import determinant, tangents
from .lines import ends_along, product
from .shapes import Curved, orientation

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
