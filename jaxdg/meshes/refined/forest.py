"""Where the elements of a refined mesh lie, and which of them meet.

Each coarse element is the root of a tree. The leaves fill a fixed number of slots, root after root
and in Morton's order within each. Their `levels` therefore say all about the mesh; a spare slot
has -1. A leaf's *key* counts the elements of the finest even mesh that come before it.

All of it runs in NumPy if the levels are a NumPy array, and else in `jnp`.
"""

import functools
import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..connectivity import Connectivity, face_turns, view

Levels = Int[Array, " slots"]
MOST_KEYS = 2**31 - 1


def module_of(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else jnp


class Border(NamedTuple):
    """What a boundary's `Side` needs to know of the coarse mesh."""

    name: str
    axis: int
    side: int
    faces: int
    most: int  # of its faces on one element


class Leaves(NamedTuple):
    """A spare slot repeats the first leaf."""

    levels: Levels
    keys: Int[Array, " slots"]
    roots: Int[Array, " slots"]
    corners: Int[Array, "axes slots"]  # the lowest, in finest elements from that of the root
    is_real: Bool[Array, " slots"]
    ends: Int[Array, " slots"]  # the key that follows each; these never fall

    def holding(self, keys: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
        """The slots of the leaves that cover these keys."""
        return module_of(self.ends).searchsorted(self.ends, keys, side="right").astype(np.int32)


class Near(NamedTuple):
    """What lies across each face. Across a boundary, or a spare slot's face, that is itself."""

    slots: Int[Array, "faces parts slots"]  # on each half of the face; in 3D on each quarter
    views: Int[Array, "faces slots"]
    borders: Int[Array, "faces slots"]  # the number of the boundary, or -1


class Forest(eqx.Module):
    """The roots, which may be halved `depth` times. Children have the axes of their root."""

    depth: int = eqx.field(static=True)
    borders: tuple[Border, ...] = eqx.field(static=True)
    is_aligned: bool = eqx.field(static=True)
    near: Near  # without its axis of parts
    handedness: Int[Array, " roots"]

    @classmethod
    def of(cls, roots: Connectivity, depth: int) -> "Forest":
        numbers, borders = np.full(roots.faces.shape, -1, np.int32), []
        for k, (name, (axis, side, elements, faces)) in enumerate(roots.boundaries.items()):
            numbers[faces, elements] = k
            borders.append(Border(name, axis, side, len(faces), int(np.bincount(elements).max())))
        views: Any = view(len(roots.faces) // 2, roots.faces, roots.turns).astype(np.int32)
        near = Near(roots.neighbours.astype(np.int32), views, numbers)  # type: ignore[arg-type]
        return cls(depth, tuple(borders), bool(roots.is_aligned), near, roots.handedness)  # type: ignore[arg-type]

    @property
    def dimensions(self) -> int:
        return len(self.near.views) // 2

    @property
    def roots(self) -> int:
        return len(self.handedness)

    def sizes(self, levels: Levels) -> Int[Array, " slots"]:
        """How many keys each leaf covers."""
        return np.int32(1) << self.dimensions * (self.depth - levels)

    def key(self, roots: Any, cells: list[Any]) -> Any:
        """Of the finest elements that have these numbers along the axes of their root."""
        key = roots
        for bit, cell in itertools.product(reversed(range(self.depth)), cells):
            key = key << 1 | cell >> bit & 1
        return key

    def leaves(self, levels: Levels) -> Leaves:
        xp, d, is_real = module_of(levels), self.dimensions, levels >= 0
        levels = xp.where(is_real, levels, levels[0])
        sizes = xp.where(is_real, self.sizes(levels), 0)
        ends = xp.cumsum(sizes, dtype=np.int32)
        keys = xp.where(is_real, ends - sizes, 0)
        corners = [
            sum((keys >> d * bit + d - 1 - axis & 1) << bit for bit in range(self.depth))
            for axis in range(d)
        ]
        return Leaves(levels, keys, keys >> d * self.depth, xp.stack(corners), is_real, ends)

    def beside(self, leaves: Leaves) -> Near:
        """Found by looking at a finest element just outside each part of each face."""
        xp, d, full = module_of(leaves.keys), self.dimensions, 1 << self.depth
        faces, width = np.arange(2 * d, dtype=np.int32)[:, None], 1 << self.depth - leaves.levels
        roots, views, borders = (xp.asarray(table)[:, leaves.roots] for table in self.near)
        # Twice the distance from the root's centre, which a turn of the root maps onto itself.
        probes = [
            2 * (corner[None, None] + (width[None, None] * halves >> 1) - before) + 1 - full
            for corner, halves, before in zip(leaves.corners, *_probes(d), strict=True)
        ]
        leaves_root = functools.reduce(xp.logical_or, [abs(x) > full for x in probes])
        wrapped = [(x + full) % (2 * full) - full for x in probes]
        turn = xp.asarray(_turns(d))[:, :, faces, views]
        turned = [sum(a[:, None] * x for a, x in zip(row, wrapped, strict=True)) for row in turn]
        pairs = zip(turned, probes, strict=True)
        cells = [xp.where(leaves_root, a, b) + full - 1 >> 1 for a, b in pairs]
        keys = self.key(xp.where(leaves_root, roots[:, None], leaves.roots[None, None]), cells)

        is_real, is_outer = leaves.is_real[None], leaves_root[:, 0]
        own, inner = (view(d, entry, 0).astype(np.int32) for entry in (faces, faces ^ 1))
        selves = np.arange(len(width), dtype=np.int32)[None, None]
        return Near(
            xp.where(is_real[None], leaves.holding(keys), selves),
            xp.where(is_real, xp.where(is_outer, views, inner), own),
            xp.where(is_real & is_outer, borders, -1),
        )


@functools.cache
def _probes(d: int) -> tuple[np.ndarray, np.ndarray]:
    """From a leaf's corner: so many halves of its width on, and so many finest elements back."""
    parts = np.array(list(itertools.product(range(2), repeat=d - 1)), np.int32)
    halves = np.stack([np.insert(parts, face // 2, 2 * (face % 2), 1) for face in range(2 * d)])
    before = np.eye(2 * d, dtype=np.int32)[::2, :, None, None]
    return np.moveaxis(halves, -1, 0)[..., None], before


@functools.cache
def _turns(d: int) -> Int[np.ndarray, "axes axes faces views"]:
    """The matrices from a root's axes to those of its neighbour."""
    turns = face_turns(d, 2)
    table = np.zeros((d, d, 2 * d, 2 * d * len(turns)), np.int32)
    for own, other, k in itertools.product(range(2 * d), range(2 * d), range(len(turns))):
        matrix = table[:, :, own, other * len(turns) + k]
        matrix[other // 2, own // 2] = -1 if own % 2 == other % 2 else 1
        corners = turns[k].ravel()[:, None] >> np.arange(d - 1)[::-1] & 1
        for j, axis in enumerate(np.delete(range(d), own // 2)):
            matrix[np.delete(range(d), other // 2), axis] = corners[1 << d - 2 - j] - corners[0]
    return table


def listed(groups: Int[Array, " entries"], rooms: list[int]) -> list[tuple[Any, Any]]:
    """For each group, from 0: where its entries are, and which of its `rooms` places hold one.

    The others repeat the first.
    """
    xp, count = module_of(groups), len(groups)
    codes = xp.where(groups < 0, len(rooms), groups) * count + np.arange(count, dtype=np.int32)
    order, lists = xp.sort(codes) % count, []
    first: Any = 0
    for k, room in enumerate(rooms):
        places, size = np.arange(room, dtype=np.int32), (groups == k).sum(dtype=np.int32)
        is_real = places < size
        lists.append((order[xp.minimum(first + xp.where(is_real, places, 0), count - 1)], is_real))
        first = first + size
    return lists
