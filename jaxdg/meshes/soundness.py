"""Tests of a mapped mesh. None has a derivative."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..compiling.kernels import stored
from ..equations.states import join, parts
from ..support.origin import FAR
from .basis import interpolation_matrix, lobatto
from .box import Mesh
from .geometry import determinant, tangents
from .matrices import end_values, product

# By size in bytes. A Jacobian below this share of its element's largest counts as 0.
COLLAPSED = {8: 1e-9, 4: 1e-5}
ALIKE = {8: 1e-6, 4: 1e-2}  # the share by which the normals of periodic sides may differ
BLUR = 1e-3  # the share by which the rounding of far coordinates may change a length or a value


def folded(mesh: Mesh) -> Bool[Array, "*elements"]:
    """Where the Jacobian lacks the mesh's sign, at the nodes or midway between them."""
    slopes = stored(tangents(parts(mesh.swap(lax.stop_gradient(mesh.positions)))))
    nodes, between = lobatto(mesh.degree).nodes, slopes
    midway = interpolation_matrix(mesh.degree, (nodes[1:] + nodes[:-1]) / 2)
    for axis in range(mesh.dimensions):
        between = stored([product(midway, row, axis) for row in between])
    jacobians = stored([determinant(slopes), determinant(between)])
    sign = mesh.handedness(jacobians[0])
    most, least = (
        side * mesh.element_maximum([side * sign * j for j in jacobians]) for side in (1, -1)
    )
    return ~(least > COLLAPSED[least.dtype.itemsize] * jnp.abs(most))


def unlike_ends(mesh: Mesh, periodic: Sequence[bool]) -> Bool[Array, " axes"]:
    """Whether the two sides that each axis joins differ in shape. `mesh` is measured."""

    def differ(axis: int) -> Array:
        low, high = map(join, end_values(lax.stop_gradient(mesh.vector(axis) or []), axis))
        after = mesh.neighbours(low, high, axis, None)[1]
        gap, size = (mesh.element_maximum([jnp.abs(a)]) for a in (high - after, high))
        return mesh.per_slab((gap > ALIKE[gap.dtype.itemsize] * size).any()).any()

    return jnp.stack([differ(k) if wraps else np.False_ for k, wraps in enumerate(periodic)])


def too_far(mesh: Mesh) -> Bool[Array, ""]:
    """Whether the mesh is far from the origin, and rounding has blurred its nodes."""
    mesh = lax.stop_gradient(mesh)
    x = jnp.asarray(mesh.domain) if mesh.positions is None else mesh.positions
    flat = x.reshape(len(x), -1)
    low, high = mesh.per_slab(flat.min(1)).min(0), mesh.per_slab(flat.max(1)).max(0)
    distance, length = jnp.minimum(abs(low), abs(high)), high - low
    # A box needs only its ends. A mapped mesh takes slopes between its nodes.
    nodes = 1 if mesh.positions is None else max(mesh.elements) * (mesh.degree + 1)
    is_blurred = jnp.finfo(x.dtype).eps * distance * nodes > BLUR * length
    return ((distance > FAR * length) & is_blurred).any()
