"""Finds two elements that cover the same place, in a mesh whose elements are not folded.

Such a mesh can overlap only where its boundary crosses itself, or where one of its separate pieces
lies within another. The proof is a point inside both elements, so no sound mesh is refused.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..connectivity import Connectivity, face_turns
from .nearby import Indices, near_pairs
from .patches import Patches, batches, face_nodes, linearized

# By the positions' size in bytes, the rim of the reference element that rounding may blur.
MARGIN = {8: 1e-3, 4: 3e-2}
MOST_ITERATIONS = 40
STRIDE = 0.8  # the share of the way to an element's side that one step may go
DAMPING = 0.1  # while two thin cells are far apart, their tangents mislead
PATIENCE = 3  # a pair is dropped after so many steps in a row that had a plane between them


class Overlap(NamedTuple):
    first: int
    second: int
    point: Float[np.ndarray, " dimensions"]


def overlap(
    x: Patches,
    corners: Int[np.ndarray, "elements corners"],
    on_boundary: Int[np.ndarray, "faces own"],
) -> Overlap | None:
    """`on_boundary` has the numbers of the corners that lie there."""
    is_inner = np.ones(corners.max() + 1, bool)
    is_inner[on_boundary] = False
    is_outer = ~is_inner[corners].all(1)
    outer, limit = np.flatnonzero(is_outer), 1 - MARGIN[x.itemsize]
    x, pieces = np.asarray(x, float), _linked(corners[:, :1], corners[:, 1:])[corners[:, 0]]
    for a, b in near_pairs(x, outer, np.arange(len(corners)) if np.ptp(pieces) else outer):
        # Elements that close a ring around a corner lie side by side.
        is_shared = (corners[a, :, None] == corners[b, None]).any(-1)
        is_open = ((a < b) | ~is_outer[b]) & ~(is_shared & is_inner[corners[a]]).any(1)
        a, b = a[is_open], b[is_open]
        for part in batches(len(a), x[0, 0].size):
            if found := _common_point(x, a[part], b[part], limit):
                return found
    return None


def overlap_of(x: Patches, links: Connectivity) -> Overlap | None:
    """For elements whose corners have no numbers. Periodic sides must not be joined."""
    d, elements = len(x), np.arange(x.shape[1])
    ends, turns = face_nodes(d, 2), face_turns(d, 2).reshape(-1, 2 ** (d - 1))[links.turns]
    own = 2**d * elements[:, None] + ends[:, None]
    numbers = _linked(own, 2**d * links.neighbours[..., None] + ends[links.faces[..., None], turns])
    return overlap(x, numbers.reshape(-1, 2**d), numbers[own[links.neighbours == elements]])


def _linked(first: np.ndarray, second: np.ndarray) -> Int[np.ndarray, " numbers"]:
    """A label for each number, which is the same for those that a chain of these pairs links."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    pairs = np.reshape(np.broadcast_arrays(first, second), (2, -1))
    graph = coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (pairs.max() + 1,) * 2)
    return connected_components(graph, directed=False)[1]


def _common_point(x: Patches, a: Indices, b: Indices, limit: float) -> Overlap | None:
    """Solves x_a(s) = x_b(t) for any pair, with all |s|, |t| < `limit`.

    Newton's steps are the shortest in a norm that grows towards the limits (Dikin 1967). They are
    taken in the reference coordinates of `a`, in which no cell is stretched.
    """
    d = len(x)
    origin = x[:, a].mean(tuple(range(2, x.ndim)), keepdims=True)
    here, there = x[:, a] - origin, x[:, b] - origin
    z, parted, rows = np.zeros((len(a), 2 * d, 1)), np.zeros(len(a), int), np.arange(len(a))
    for _ in range(MOST_ITERATIONS):
        p, own = linearized(here[:, rows], z[:, :d])
        q, other = linearized(there[:, rows], z[:, d:])
        inverse = np.linalg.inv(own)
        slopes, gap = inverse @ np.concatenate([own, -other], -1), inverse @ (q - p)
        if (met := np.flatnonzero(abs(gap).max((1, 2)) < 1e-3 * (1 - limit))).size:
            k = rows[met[0]]
            return Overlap(a[k], b[k], origin[:, k].ravel() + p[met[0], :, 0])

        room = limit**2 - z**2
        damping = DAMPING * ((q - p).mT @ (q - p)) * (inverse @ inverse.mT)
        matrix = slopes @ (room**2 * slopes.mT) + damping
        normal = np.linalg.solve(matrix * (1 + 1e-14 * np.eye(d)), gap)
        pull = slopes.mT @ normal
        # As far as they are straight, the two cannot close the gap along this normal.
        is_parted = (limit * abs(pull) - z * pull).sum((1, 2)) < (normal * gap).sum((1, 2))
        step = room**2 * pull
        longest = (abs(step) / (limit - z * np.sign(step))).max(1, keepdims=True)
        z, parted = z + step / np.maximum(1, longest / STRIDE), (parted + 1) * is_parted
        goes_on = (parted < PATIENCE) & (abs(z) < limit - 1e-12).all((1, 2))
        z, parted, rows = z[goes_on], parted[goes_on], rows[goes_on]
        if not len(rows):
            break
    return None
