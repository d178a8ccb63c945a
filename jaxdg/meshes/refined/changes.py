"""Which leaves to split and which families to merge, in a fixed number of slots.

Each split, new or standing, gets a rank, and passes that on to the splits which it depends on. All
those above any one rank therefore make a mesh with at most one level between neighbours. Equal
ranks share their fate, so that a symmetric flow keeps a symmetric mesh.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .forest import Forest, Leaves, Levels, listed, module_of

Ranks = Int[Array, " slots"]  # 0 where nothing is asked for

OCTAVE = 16  # so many ranks lie between a need and twice that
OCTAVES = 40  # on either side of 1; needs beyond them count alike
STEADY = 0.75  # a need that changes nothing


class Families(NamedTuple):
    """The slots of parents, and of their first children. Spare entries are 0."""

    parents: Int[Array, " families"]
    children: Int[Array, " families"]
    is_real: Bool[Array, " families"]


class Change(NamedTuple):
    levels: Levels
    sources: Int[Array, " slots"]  # the old slot of each new leaf, of its parent or its first child
    splits: Families
    merges: Families
    is_starved: Bool[Array, ""]  # the slots did not suffice


def planned(
    forest: Forest,
    levels: Levels,
    need: Float[Array, " slots"],
    calm: float,
    least: Levels,
    most: int,
) -> Change:
    """Split where the `need` is over 1, and merge where it is below `calm`.

    The mesh stays as fine as the `least` one, and keeps to `most` leaves.
    """
    xp, leaves, children = module_of(levels), forest.leaves(levels), 2**forest.dimensions
    is_real, levels = leaves.is_real, leaves.levels
    octaves = xp.log2(xp.clip(need, 2.0**-OCTAVES, 2.0**OCTAVES))
    # The same need means less in a smaller element.
    rank = xp.floor(OCTAVE * (octaves + 2 * OCTAVES - levels)).astype(np.int32)
    front = xp.where(is_real & (need > 1), rank, 0)
    beside = forest.beside(leaves).slots.reshape(-1, len(levels))
    rise = levels[beside] - levels[None]

    # A front's neighbours are as fine as it is, since it may enter them before the next change.
    def spread(_: Any, split: Ranks) -> Ranks:
        return xp.maximum(split, xp.where(rise > 0, xp.maximum(front, split)[beside], 0).max(0))

    split = xp.where(levels < forest.depth, xp.maximum(front - OCTAVE, 0), 0)
    if xp is np:
        for k in range(forest.depth):
            split = spread(k, split)
    else:
        split = lax.fori_loop(0, forest.depth, spread, split)
    keep = xp.where(rise == 0, xp.maximum(front, split)[beside], 0).max(0)
    keep = xp.maximum(xp.maximum(keep, split), xp.where(need >= calm, rank, 0))

    is_free = is_real & (levels > _least_levels(forest, least, leaves)) & (rise <= 0).all(0)
    is_first = is_free & (leaves.keys & children * forest.sizes(levels) - 1 == 0)
    family = xp.minimum(
        np.arange(children, dtype=np.int32)[:, None] + _slots(levels), len(levels) - 1
    )
    is_first &= (is_free[family] & (levels[family] == levels[None])).all(0)
    keep = xp.where(is_first, keep[family].max(0), 0)

    room = (most - is_real.sum()) // (children - 1) + is_first.sum()
    ranks = xp.sort(xp.concatenate([split, keep]))
    bar = ranks[xp.maximum(len(ranks) - 1 - room, 0)]
    splits, merges = split > bar, is_first & (keep <= bar)
    is_starved = ((split > 0) & ~splits).any() | (merges[None] & (front[family] > 0)).any()
    return _carried_out(leaves, splits, merges, children, is_starved)


def _slots(levels: Levels) -> Int[np.ndarray, "1 slots"]:
    return np.arange(len(levels), dtype=np.int32)[None]


def _least_levels(forest: Forest, least: Levels, leaves: Leaves) -> Levels:
    floor = forest.leaves(module_of(leaves.keys).asarray(least))
    return floor.levels[floor.holding(leaves.keys)]


def _carried_out(
    leaves: Leaves, splits: Any, merges: Any, children: int, is_starved: Any
) -> Change:
    xp, (slots,) = module_of(leaves.keys), _slots(leaves.levels)
    elder = xp.maximum(slots[None] - np.arange(1, children, dtype=np.int32)[:, None], 0)
    is_gone = ~leaves.is_real | (merges[elder].any(0) & ~merges)
    counts = xp.where(is_gone, 0, xp.where(splits, children, 1)).astype(np.int32)
    ends = xp.cumsum(counts, dtype=np.int32)
    is_real = slots < ends[-1]
    sources = xp.where(is_real, xp.searchsorted(ends, slots, side="right"), 0).astype(np.int32)
    levels = leaves.levels + splits.astype(np.int32) - merges.astype(np.int32)

    def slots_of(old: Any, is_listed: Any) -> tuple:
        return xp.where(is_listed, old, 0), xp.where(is_listed, (ends - counts)[old], 0), is_listed

    groups = xp.where(splits, 0, xp.where(merges, 1, -1)).astype(np.int32)
    split, merged = (slots_of(*found) for found in listed(groups, [len(slots) // children] * 2))
    families = Families(*split), Families(merged[1], merged[0], merged[2])
    return Change(xp.where(is_real, levels[sources], -1), sources, *families, is_starved)
