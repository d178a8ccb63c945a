"""Joins boundaries that are shifted copies of each other."""

import numpy as np
from scipy.spatial import KDTree

from .draft import Key, place
from .matching import are_opposite, facing, turn_table
from .patches import Faces, Patches, batches, extents, on_faces
from .tables import Tables

COPY = 1e-3  # the share of its extent by which a face may miss its copy: files round their numbers


def joined_up(tables: Tables, keys: tuple[Key, ...], pairs: tuple[tuple[Key, Key], ...]) -> Tables:
    """With the faces of each pair as partners, and moved to be exact copies."""
    if not pairs:
        return tables
    x, partners, turns, labels = (table.copy() for table in tables)
    shifts: list[np.ndarray] = []
    for pair in pairs:
        first, second = (np.flatnonzero(tables.labels == keys.index(key)) for key in pair)
        second, shift = _copies(x, first, second, pair)
        # Pairs with one shift may share corners, so they must agree on it to the last digit.
        for earlier in shifts:
            if abs(shift + earlier).max() < 1e-6 * abs(shift).max():
                first, second, shift = second, first, earlier
            elif abs(shift - earlier).max() < 1e-6 * abs(shift).max():
                shift = earlier
        shifts.append(shift)
        for own, other, way in ((first, second, shift), (second, first, -shift)):
            partners[own], turns[own], labels[own] = other, _turns(x, own, other, way, pair), -1
        _move(x, second, facing(x, first, turns[second]) + shift[:, None, None])
    return Tables(x, partners, turns, labels)


def _refusal(pair: tuple[Key, Key], reason: str) -> ValueError:
    return ValueError(
        f"The boundaries {pair[0]!r} and {pair[1]!r} cannot be periodic: {reason}. One must be a "
        "shifted copy of the other, face by face; a rotation is not supported."
    )


def _without_copy(pair: tuple[Key, Key], middle: np.ndarray, shift: np.ndarray) -> ValueError:
    return _refusal(pair, f"the face at {place(middle)} has no copy at {place(middle + shift)}")


def _copies(x: Patches, first: Faces, second: Faces, pair: tuple) -> tuple[Faces, np.ndarray]:
    """`second` in the order of `first`, and the shift that leads there."""
    if len(first) != len(second):
        raise _refusal(pair, f"they have {len(first)} and {len(second)} faces")
    here, there = (on_faces(x, faces).mean(-1).T for faces in (first, second))
    shift = there.mean(0) - here.mean(0)
    _, nearest = KDTree(there).query(here + shift)
    if (shared := np.flatnonzero(np.bincount(nearest)[nearest] > 1)).size:
        misses = abs(there[nearest] - here - shift).max(1)
        raise _without_copy(pair, here[shared[misses[shared].argmax()]], shift)
    return second[nearest], np.median(there[nearest] - here, axis=0)


def _turns(x: Patches, own: Faces, other: Faces, shift: np.ndarray, pair: tuple) -> np.ndarray:
    here, there = on_faces(x, own), on_faces(x, other) - shift[:, None, None]
    misses = np.stack([abs(there[..., turn] - here).max((0, 2)) for turn in turn_table(x)])
    turns = misses.argmin(0)
    is_copy = (misses.min(0) <= COPY * extents(here)) & are_opposite(x, own, other, turns)
    if not is_copy.all():
        raise _without_copy(pair, here[:, is_copy.argmin()].mean(-1), shift)
    return turns


def _move(x: Patches, faces: Faces, targets: np.ndarray) -> None:
    """Moves the nodes of `faces`, also in elements that touch them at an edge or a corner."""
    sources, targets = on_faces(x, faces).reshape(len(x), -1), targets.reshape(len(x), -1)
    reach = 1e-13 * abs(sources).max() + 1e-10 * extents(on_faces(x, faces)).min()
    tree, nodes = KDTree(sources.T), x.reshape(len(x), -1)
    low, high = sources.min(1, keepdims=True) - reach, sources.max(1, keepdims=True) + reach
    for part in batches(nodes.shape[1], 1):
        own = nodes[:, part]
        near = np.flatnonzero(((low <= own) & (own <= high)).all(0))
        distance, index = tree.query(own[:, near].T, distance_upper_bound=reach)
        own[:, near[distance <= reach]] = targets[:, index[distance <= reach]]
