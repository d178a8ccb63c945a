"""Finds the elements that may overlap, or touch without sharing a face.

A mesh whose elements are not folded can do either only where its boundary meets itself, or where
one of its separate pieces lies within another. A binary tree of boxes finds the candidates. The
boxes are turned to fit: those of long, slanted cells would else all meet, as a k-d tree's balls do.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..basis import lobatto
from ..connectivity import Connectivity, face_turns
from .patches import Patches, batches, face_nodes, linearized

BULGE = 0.25  # a curved element may pass the range of its nodes by this share
RIM = 2e-3  # in reference coordinates, so that the boxes of elements that touch overlap
Indices = Int[np.ndarray, " pairs"]
Pairs = Iterator[tuple[Indices, Indices]]  # of elements, in batches
Corners = Int[np.ndarray, "things corners"]


class Boxes(NamedTuple):
    """The points `centres + axes @ s` with all |s| < 1."""

    centres: Float[np.ndarray, "boxes dimensions 1"]
    axes: Float[np.ndarray, "boxes dimensions dimensions"]
    inverses: Float[np.ndarray, "boxes dimensions dimensions"]

    @classmethod
    def spanning(cls, frames: np.ndarray, low: np.ndarray, high: np.ndarray) -> "Boxes":
        """From `low` to `high` in the coordinates along the columns of `frames`."""
        axes = frames * (high - low).mT / 2
        return cls(frames @ (low + high) / 2, axes, np.linalg.inv(axes))

    def take(self, rows: np.ndarray) -> "Boxes":
        return Boxes(*(a.take(rows, 0) for a in self))

    def reach(self, others: "Boxes") -> Bool[np.ndarray, " boxes"]:
        """Whether none of their faces parts them from the `others`."""
        distance = abs(self.inverses @ (others.centres - self.centres))[..., 0]
        return (distance < 1 + np.einsum("bij->bi", abs(self.inverses @ others.axes))).all(1)


def leaf_order(centres: Float[np.ndarray, "dimensions things"]) -> Int[np.ndarray, " leaves"]:
    """Halves the things again and again along their widest axis. Spare leaves count past them."""
    count = centres.shape[1]
    order = np.arange(1 << (count - 1).bit_length(), dtype=np.int32)[None]
    while (half := order.shape[1] // 2) > 0:
        x = centres[:, order % count]
        widest = x[np.ptp(x, axis=-1).argmax(0), np.arange(len(order))]
        order = np.take_along_axis(order, np.argpartition(widest, half), 1).reshape(-1, half)
    return order.ravel()


def near_pairs(x: Patches, corners: Corners, on_boundary: Corners) -> Pairs:
    """Each pair once. The elements and the faces on the boundary are given by their corners."""
    is_inner = np.ones(corners.max() + 1, bool)
    is_inner[on_boundary] = False
    outer = np.flatnonzero(~is_inner[corners].all(1))
    pieces = _linked(corners[:, :1], corners[:, 1:])[corners[:, 0]]
    for a, b in _meeting_boxes(x, outer, np.arange(len(corners)) if np.ptp(pieces) else outer):
        # Elements that close a ring around a corner lie side by side.
        is_shared = (corners[a, :, None] == corners[b, None]).any(-1)
        is_open = ~(is_shared & is_inner[corners[a]]).any(1)
        a, b = np.sort([a[is_open], b[is_open]], 0)
        yield from ((a[part], b[part]) for part in batches(len(a), x[0, 0].size))


def numbered_corners(links: Connectivity) -> tuple[Corners, Corners]:
    """Those of the elements and of the faces on the boundary. Periodic sides must not be joined."""
    d, elements = len(links.faces) // 2, np.arange(links.faces.shape[1])
    ends, turns = face_nodes(d, 2), face_turns(d, 2).reshape(-1, 2 ** (d - 1))[links.turns]
    own = 2**d * elements[:, None] + ends[:, None]
    numbers = _linked(own, 2**d * links.neighbours[..., None] + ends[links.faces[..., None], turns])
    return numbers.reshape(-1, 2**d), numbers[own[links.neighbours == elements]]


def _linked(first: np.ndarray, second: np.ndarray) -> Int[np.ndarray, " numbers"]:
    """A label for each number, which is the same for those that a chain of these pairs links."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    pairs = np.reshape(np.broadcast_arrays(first, second), (2, -1))
    graph = coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (pairs.max() + 1,) * 2)
    return connected_components(graph, directed=False)[1]


def _meeting_boxes(x: Patches, some: Indices, others: Indices) -> Pairs:
    """Each of `some` elements with those of the `others` whose box meets its own, once."""
    size = x[0, 0].size
    parts = (_around(x[:, some[part]]) for part in batches(len(some), size))
    leaves = Boxes(*map(np.concatenate, zip(*parts, strict=True)))
    order = leaf_order(leaves.centres[..., 0].T)
    leaves = leaves.take(order % len(some))
    levels = [*(_merged(leaves, 2**k) for k in range(len(order).bit_length() - 1)), leaves]
    ranks = np.full(x.shape[1], len(order))  # an element is tried against the leaves before its own
    ranks[some] = np.argsort(order)[: len(some)]

    def descend(chosen: Indices, boxes: Boxes, rows: Indices, nodes: Indices, depth: int) -> Pairs:
        is_before = nodes << (len(levels) - 1 - depth) < ranks[chosen[rows]]
        rows, nodes = rows[is_before], nodes[is_before]
        own, other = levels[depth].take(nodes), boxes.take(rows)
        is_near = own.reach(other) & other.reach(own)
        rows, nodes = rows[is_near], nodes[is_near]
        if depth == len(levels) - 1:
            is_real = order[nodes] < len(some)
            yield some[order[nodes[is_real]]], chosen[rows[is_real]]
            return
        for part in batches(len(rows), 8):
            children = (2 * nodes[part, None] + [0, 1]).ravel()
            yield from descend(chosen, boxes, rows[part].repeat(2), children, depth + 1)

    for chosen in (others[part] for part in batches(len(others), size)):
        rows = np.arange(len(chosen))
        yield from descend(chosen, _around(x[:, chosen]), rows, 0 * rows, 0)


def _around(x: Patches) -> Boxes:
    """Along each element's own axes, as they are at its centre."""
    d, count, n = x.shape[:3]
    centres, frames = linearized(x, np.zeros((count, d, 1)))
    s = np.linalg.solve(frames, x.reshape(d, count, -1).swapaxes(0, 1) - centres)
    straight = lobatto(n - 1).nodes[np.indices((n,) * d).reshape(d, -1)]
    bulge = RIM + BULGE * (n > 2) * abs(s - straight).max(-1, keepdims=True)
    low, high = s.min(-1, keepdims=True) - bulge, s.max(-1, keepdims=True) + bulge
    boxes = Boxes.spanning(frames, low, high)
    return boxes._replace(centres=centres + boxes.centres)


def _merged(leaves: Boxes, count: int) -> Boxes:
    """Around so many equal runs of the leaves, along their principal axes."""
    d = leaves.axes.shape[-1]
    centres, axes = leaves.centres.reshape(count, -1, d), leaves.axes.mT.reshape(count, -1, d)
    spread = centres - centres.mean(1, keepdims=True)
    frames = np.linalg.eigh(spread.mT @ spread + axes.mT @ axes)[1]
    middles, radii = centres @ frames, abs(axes @ frames).reshape(count, -1, d, d).sum(2)
    low, high = (middles - radii).min(1), (middles + radii).max(1)
    return Boxes.spanning(frames, low[..., None], np.nextafter(high, np.inf)[..., None])
