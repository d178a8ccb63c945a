"""Elements as polynomials, given by their positions at Lobatto nodes."""

import functools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int, Shaped
from numpy.polynomial import legendre

from ..basis import interpolation_matrix, lobatto

Patches = Float[np.ndarray, "dimensions elements *nodes"]
# Faces are numbered as `face * elements + element`.
Faces = Int[np.ndarray, " faces"]
BATCH = 2**17  # nodes that are worked on at once, so that memory stays small


def batches(count: int, nodes: int) -> Iterator[slice]:
    step = max(1, BATCH // nodes)
    return (slice(start, start + step) for start in range(0, count, step))


def values_at(order: int, points: np.ndarray) -> Float[np.ndarray, "points nodes"]:
    """The matrix that interpolates; it copies exactly where a point is a node."""
    is_node = points[:, None] == lobatto(order).nodes
    return np.where(is_node, 1.0, interpolation_matrix(order, points))


def mapped(matrices: list[np.ndarray], x: Patches) -> Patches:
    """With one matrix applied along each node axis."""
    for matrix in matrices:
        x = np.tensordot(x, matrix, (2, 1))
    return x


def resampled(x: Patches, points: np.ndarray) -> Patches:
    return mapped([values_at(x.shape[-1] - 1, points)] * (x.ndim - 2), x)


def linearized(
    x: Patches, s: Float[np.ndarray, "elements dimensions 1"]
) -> tuple[Float[np.ndarray, "elements dimensions 1"], Float[np.ndarray, "elements dimensions k"]]:
    """The position at one reference point in each element, and its derivatives as columns."""
    (d, count, n), axes = x.shape[:3], x.ndim - 2
    table = x.swapaxes(0, 1)
    for k in reversed(range(axes)):
        values = interpolation_matrix(n - 1, s[:, k, 0])
        both = np.stack([values, values @ lobatto(n - 1).derivative], 1)
        table = both @ table.reshape(count, -1, n).mT
    # Each axis has put an index in front: 0 for the value, and 1 for the slope.
    table = table.reshape(count, 2**axes, d).mT
    return table[..., :1], table[..., 2 ** np.arange(axes)[::-1]]


def jacobians(x: Patches, points: np.ndarray) -> Float[np.ndarray, "elements points"]:
    d, order = len(x), x.shape[-1] - 1
    x = x - x[:, :, *(slice(1),) * d]
    values = values_at(order, points)
    slopes = values @ lobatto(order).derivative
    a, b, *c = (mapped([slopes if j == k else values for j in range(d)], x) for k in range(d))
    if d == 2:
        return (a[0] * b[1] - a[1] * b[0]).reshape(x.shape[1], -1)
    triple = sum(c[0][k] * (a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2]) for k in range(3))
    return np.reshape(triple, (x.shape[1], -1))


def total_size(x: Patches) -> float:
    points, weights = legendre.leggauss((len(x) * (x.shape[-1] - 1) + 1) // 2)
    weights = functools.reduce(np.multiply.outer, [weights] * len(x)).ravel()
    parts = batches(x.shape[1], len(weights))
    return float(sum((jacobians(x[:, part], points) @ weights).sum() for part in parts))


@functools.cache
def face_nodes(dimensions: int, count: int) -> Int[np.ndarray, "faces nodes"]:
    nodes = np.arange(count**dimensions).reshape((count,) * dimensions)
    return np.stack([nodes.take(end, k).ravel() for k in range(dimensions) for end in (0, -1)])


def on_faces(x: Patches, faces: Faces) -> Shaped[np.ndarray, "dimensions faces nodes"]:
    face, element = np.divmod(faces, x.shape[1])
    return x.reshape(*x.shape[:2], -1)[:, element[:, None], face_nodes(len(x), x.shape[-1])[face]]


def extents(x: Float[np.ndarray, "dimensions faces nodes"]) -> Float[np.ndarray, " faces"]:
    return np.linalg.norm(np.ptp(x, axis=-1), axis=0)
