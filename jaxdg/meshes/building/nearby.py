"""Finds the elements that are near each other, with a binary tree of boxes around them.

The boxes are turned to fit, or else those of long, slanted cells would all meet.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..basis import lobatto
from .patches import Patches, batches, linearized

BULGE = 0.25  # a curved element may pass the range of its nodes by this share
Indices = Int[np.ndarray, " pairs"]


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


def near_pairs(x: Patches, some: Indices, others: Indices) -> Iterator[tuple[Indices, Indices]]:
    """In batches, each of `some` elements with those of the `others` that it may touch."""
    size = x[0, 0].size
    parts = (_around(x[:, some[part]]) for part in batches(len(some), size))
    leaves = Boxes(*map(np.concatenate, zip(*parts, strict=True)))
    order = leaf_order(leaves.centres[..., 0].T)
    leaves = leaves.take(order % len(some))
    levels = [*(_merged(leaves, 2**k) for k in range(len(order).bit_length() - 1)), leaves]

    def descend(boxes: Boxes, rows: Indices, nodes: Indices, depth: int) -> Iterator[tuple]:
        own, other = levels[depth].take(nodes), boxes.take(rows)
        is_near = own.reach(other) & other.reach(own)
        rows, nodes = rows[is_near], nodes[is_near]
        if depth == len(levels) - 1:
            is_real = order[nodes] < len(some)
            yield some[order[nodes[is_real]]], rows[is_real]
            return
        for part in batches(len(rows), 8):
            children = (2 * nodes[part, None] + [0, 1]).ravel()
            yield from descend(boxes, rows[part].repeat(2), children, depth + 1)

    for chosen in (others[part] for part in batches(len(others), size)):
        rows = np.arange(len(chosen))
        for found, near in descend(_around(x[:, chosen]), rows, 0 * rows, 0):
            yield found, chosen[near]


def _around(x: Patches) -> Boxes:
    """Along each element's own axes, as they are at its centre."""
    d, count, n = x.shape[:3]
    centres, frames = linearized(x, np.zeros((count, d, 1)))
    s = np.linalg.solve(frames, x.reshape(d, count, -1).swapaxes(0, 1) - centres)
    straight = lobatto(n - 1).nodes[np.indices((n,) * d).reshape(d, -1)]
    bulge = BULGE * (n > 2) * abs(s - straight).max(-1, keepdims=True)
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
