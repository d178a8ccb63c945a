"""A bounded number of ways to move the real numbers of a pytree."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._internal.parameters import Parameter

MOST_SINGLE = 16  # numbers that are moved one at a time
MOST_GROUPS = 8  # of the other leaves; each group is moved in two ways


class Direction(NamedTuple):
    """A move of one size: what is added to some of the leaves, by their index."""

    name: str
    moves: dict[int, np.ndarray]
    unit: float  # the size of a single number, and 1 for several


def name_of(leaf: Parameter) -> str:
    return ".".join(leaf.path) if leaf.path and not leaf.path[0].isdigit() else _indexed(leaf)


def _indexed(leaf: Parameter) -> str:
    return ".".join([f"x[{leaf.path[0]}]", *leaf.path[1:]]) if leaf.path else "x"


def directions(leaves: Sequence[Parameter], slopes: Sequence[np.ndarray]) -> Iterator[Direction]:
    """The smallest leaves entry by entry. The rest move uphill, where errors of the gradient add
    up, and at random, which also finds what the gradient misses."""
    counts = np.array([np.size(leaf.value) for leaf in leaves])
    order = np.argsort(counts, kind="stable")
    single = np.sort(order[np.cumsum(counts[order]) <= MOST_SINGLE])
    for k in single:
        sizes = _sizes(leaves[k])
        for index in np.ndindex(sizes.shape):
            move = np.zeros(sizes.shape)
            move[index] = sizes[index]
            name = name_of(leaves[k]) + (str(list(index)) if index else "")
            yield Direction(name, {k: move}, float(sizes[index]))
    rest, random = np.setdiff1d(order, single), np.random.default_rng(0)
    for group in np.array_split(rest, min(MOST_GROUPS, len(rest))) if len(rest) else ():
        name = " to ".join(dict.fromkeys(name_of(leaves[k]) for k in group[[0, -1]]))
        chance = {k: random.choice([-1.0, 1.0], np.shape(slopes[k])) for k in group}
        uphill = {k: np.where(slopes[k] < 0, -1.0, 1.0) for k in group}
        for way, signs in (("uphill", uphill), ("at random", chance)):
            moves = {k: signs[k] * _sizes(leaves[k]) for k in group}
            yield Direction(f"{name} ({way})", moves, 1.0)


def _sizes(leaf: Parameter) -> np.ndarray:
    """Each entry's own size. A zero takes that of its array, or else 1."""
    sizes = np.abs(np.asarray(leaf.value, float))
    known = np.isfinite(sizes) & (sizes > 0)
    return np.where(known, sizes, sizes[known].mean() if known.any() else 1.0)
