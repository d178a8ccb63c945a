"""An order in which to eliminate a mesh's elements: nested dissection (George 1973), in NumPy.

A row of elements cuts the mesh in two, further rows cut the halves, and so on. Each cut is
eliminated after both its halves, and is then coupled to nothing but the border of the two.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

LEAF = 16  # a part of so few elements is not cut
LANDMARKS = 6  # the elements between which a cut is sought


class Fronts(NamedTuple):
    """The cuts of one depth. Their lists are padded with the number of elements."""

    pivots: Int[np.ndarray, "fronts pivots"]
    border: Int[np.ndarray, "fronts border"]
    # Where each of both lists' elements stands in the border of each half; else past its end.
    inherited: Int[np.ndarray, "fronts 2 pivots+border"]


def dissection(coupled: Any, adjacent: Any) -> list[Fronts]:
    """From the leaves up. Both are sparse and symmetric: who shares an equation, and who a face."""
    count, depths = coupled.shape[0], []
    parts = [np.arange(count)]
    while parts:
        borders = [np.setdiff1d(coupled[part].indices, part) for part in parts]
        if max(map(len, parts)) <= LEAF:
            pivots, parts = parts, []
        else:
            cuts = [_cut(a, coupled[a][:, a], adjacent[a][:, a]) for a in parts]
            pivots, parts = [cut for cut, *_ in cuts], [a for _, *halves in cuts for a in halves]
        depths.append((_padded(pivots, count), _padded(borders, count)))

    fronts, below = [], np.full((2 * len(depths[-1][0]), 1), count)
    for pivots, border in reversed(depths):
        members = np.repeat(np.hstack([pivots, border]), 2, 0)
        is_same = (members[..., None] == below[:, None]) & (below[:, None] < count)
        places = np.where(is_same.any(-1), is_same.argmax(-1), below.shape[1]).astype(np.int32)
        fronts.append(Fronts(pivots, below := border, places.reshape(len(pivots), 2, -1)))
    return fronts


def entries(fronts: list[Fronts]) -> int:
    """Of the factors, if each element had one unknown."""
    return sum(f.pivots.size * (f.pivots.shape[1] + 2 * f.border.shape[1]) for f in fronts)


def operations(fronts: list[Fronts]) -> float:
    """That it takes to compute those."""
    sizes = ((*f.pivots.shape, f.border.shape[1]) for f in fronts)
    return sum(count * 2 * s * (s * s / 3 + s * b + b * b) for count, s, b in sizes)


def _padded(lists: list[np.ndarray], filler: int) -> np.ndarray:
    table = np.full((len(lists), max(1, *map(len, lists))), filler, np.int32)
    for row, values in zip(table, lists, strict=True):
        row[: len(values)] = values
    return table


def _cut(part: np.ndarray, coupled: Any, adjacent: Any) -> list[np.ndarray]:
    """The shortest cut found through a `part` of the mesh, and its two halves."""
    if len(part) <= 2:
        return [part, part[:0], part[:0]]
    # Lengths would mislead on stretched cells, so a coordinate is a difference of counts of steps.
    distances = _from_landmarks(adjacent)
    first, second = np.triu_indices(len(distances), 1)
    along = distances[first] - distances[second] + distances[first] / len(part) ** 2
    ranks = along.argsort(kind="stable").argsort().T

    def cut_before(rank: np.ndarray) -> Bool[np.ndarray, "elements coordinates"]:
        return (ranks < rank) & (coupled @ (ranks >= rank))

    middle = (len(part) + cut_before(np.array(len(part) // 2)).sum(0)) // 2
    middle = np.minimum(middle, len(part) - 1)
    best = (cuts := cut_before(middle)).sum(0).argmin()
    is_cut, is_low = cuts[:, best], ranks[:, best] < middle[best]
    return [part[is_cut], part[is_low & ~is_cut], part[~is_low]]


def _from_landmarks(adjacent: Any) -> Float[np.ndarray, "landmarks elements"]:
    """Each is the furthest from those before it."""
    from scipy.sparse.csgraph import dijkstra

    def steps_from(element: Any) -> np.ndarray:
        return np.minimum(dijkstra(adjacent, indices=element, unweighted=True), adjacent.shape[0])

    distances = [steps_from(steps_from(0).argmax())]
    while len(distances) < min(LANDMARKS, adjacent.shape[0]):
        distances.append(steps_from(np.min(distances, 0).argmax()))
    return np.array(distances)
