"""Polynomial annihilation (Archibald, Gelb and Yoon 2005), and the sensor built on it."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._internal.arrays import plain
from .._internal.checks import whole
from .._internal.xla.matrices import apply_matrix
from .._internal.xla.rewriting import rewritten
from ..meshes.basis import checked_degree, lobatto

SENSOR_ORDER = 3


def annihilation_matrix(degree: int, order: int) -> Float[np.ndarray, "degree degree+1"]:
    """The matrix L from Gauss-Lobatto values to the jump function at the midpoints between them.

    It maps polynomials of a degree below `order` to zero, and a unit jump to one at its
    midpoint. Each row uses `order + 1` consecutive nodes, centred on the midpoint and shifted
    inward to fit; an even order leans towards the element's centre.
    """
    degree, order = checked_degree(degree), whole("order", order)
    if order > degree:
        raise ValueError(
            f"order {order} needs a degree of at least {order}, but degree is {degree}. "
            "Raise the degree or lower the order."
        )
    return _matrix(degree, order).copy()


@functools.cache
def _matrix(degree: int, order: int) -> np.ndarray:
    nodes = lobatto(degree).nodes
    matrix = np.zeros((degree, degree + 1))
    for row in range(degree):
        behind = (order - 1) // 2 if 2 * row < degree else order // 2
        start = min(max(row - behind, 0), degree - order)
        stencil = np.arange(start, start + order + 1)
        distances = nodes[stencil, None] - nodes[None, stencil] + np.eye(order + 1)
        coefficients = 1 / distances.prod(axis=1)
        matrix[row, stencil] = coefficients / coefficients[stencil > row].sum()
    return matrix


def largest_rows(degree: int, order: int) -> Float[np.ndarray, "stencils degree+1"]:
    """Rows of one stencil differ by a factor, so the largest of each suffices for S_m."""
    rows = sorted(_matrix(degree, order), key=lambda row: np.abs(row).max())
    by_stencil = {int(np.flatnonzero(row)[0]): row for row in rows}
    return np.stack([by_stencil[start] for start in sorted(by_stencil)])


def largest_jumps(u: Float[Array, "..."], axis: int) -> tuple[Array, Array]:
    """S_1 and S_3 along `axis`, which keeps length one."""
    matrices = (largest_rows(u.shape[axis] - 1, order) for order in (1, SENSOR_ORDER))
    first, third = (jnp.abs(apply_matrix(m, u, axis)).max(axis, keepdims=True) for m in matrices)
    return first, third


def ratio(third: Array, first: Array, size: Array | float) -> Array:
    """S_3 / S_1, and 0 where S_1 is no more than the round-off in data of this `size`."""
    varies = first > 256 * jnp.finfo(first.dtype).eps * size
    return jnp.where(varies, third / jnp.where(varies, first, 1), 0)


def nodal_values(name: str, u: ArrayLike, order: int) -> Float[Array, "... nodes"]:
    """Check data with an element's nodes on the last axis."""
    u = jnp.asarray(plain("u", u))
    if u.ndim == 0 or u.shape[-1] <= order:
        raise ValueError(
            f"{name} needs a degree of at least {order}, that is {order + 1} nodes on the last "
            f"axis of u, but u has shape {u.shape}."
        )
    return u if jnp.issubdtype(u.dtype, jnp.floating) else u.astype(float)


def sensor(u: Float[ArrayLike, "*elements nodes"]) -> Float[Array, "*elements"]:
    """S_3 / S_1 along the last axis: about 1 or more at a jump, small where `u` is smooth.

    S_m is the largest size of the jump function of order m. A constant element gives 0.
    """
    u = nodal_values("sensor", u, SENSOR_ORDER)
    first, third = rewritten(largest_jumps)(u, u.ndim - 1)
    value = ratio(third, first, jnp.abs(u).max(-1, keepdims=True))
    return jnp.where(jnp.isfinite(u).all(-1), value[..., 0], jnp.nan)


def linear_ramp(s: Float[Array, "..."], kappa: Array | float) -> Float[Array, "..."]:
    """The paper's ramp: 0 up to `kappa`, 1 from 1 on, and linear between."""
    rising = (s - kappa) * (1 / (1 - kappa))
    return jnp.where(rising > 0, jnp.where(rising < 1, rising, 1), 0)
