"""Finds two elements that cover the same place.

The proof is a point inside both elements, so no sound mesh is refused.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .nearby import Indices, Pairs
from .patches import Patches, linearized

MARGIN = 1e-3  # the rim of the reference element that rounding may blur
MOST_ITERATIONS = 40
STRIDE = 0.8  # the share of the way to an element's side that one step may go
DAMPING = 0.1  # while two thin cells are far apart, their tangents mislead
PATIENCE = 3  # a pair is dropped after so many steps in a row that had a plane between them


class Overlap(NamedTuple):
    first: int
    second: int
    point: Float[np.ndarray, " dimensions"]


def overlap(x: Patches, pairs: Pairs, margin: float = MARGIN) -> Overlap | None:
    return next(filter(None, (_common_point(x, a, b, 1 - margin) for a, b in pairs)), None)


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
