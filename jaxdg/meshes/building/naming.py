"""Gives each face on the boundary to one boundary, and finds the periodic pairs among those."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .draft import Draft, Group, Key, place
from .splitting import numbered

UNNAMED = "unnamed"
Selection = Int[np.ndarray, " chosen"]  # among the faces on the boundary


class Names(NamedTuple):
    keys: tuple[Key, ...]
    tags: tuple[tuple[int, Key], ...]  # of the boundaries that have a name too
    periodic: tuple[tuple[Key, Key], ...]


def named(draft: Draft, faces: Int[np.ndarray, "faces corners"]) -> tuple[Names, np.ndarray]:
    """The names, and for each of the faces on the boundary its place in their `keys`."""
    groups = [*draft.groups, *itertools.chain(*draft.links)]
    chosen, strays = _selections(groups, faces, draft)
    keys: list[Key] = list(dict.fromkeys([*(group.key for group in draft.groups), UNNAMED]))
    labels, index = np.full(len(faces), -1), {key: k for k, key in enumerate(keys)}
    entries = zip(draft.groups, chosen, strays, strict=False)
    for group, own, stray in sorted(entries, key=lambda e: np.inf if e[0].is_loose else len(e[1])):
        is_taken = (labels[own] >= 0) & (labels[own] != index[group.key])
        # A file's group may lie off the boundary, repeat smaller groups, or hold them whole.
        if not group.is_loose and (draft.is_strict or not is_taken.all()):
            shared = own[is_taken]
            is_cut = draft.is_strict | np.isin(labels[shared], np.delete(labels, own))
            if is_cut.any():
                face = shared[is_cut][0]
                raise ValueError(
                    f"The face at {place(draft.points[faces[face]].mean(0))} is in two boundaries, "
                    f"{keys[labels[face]]!r} and {group.key!r}, but can have only one condition. "
                    "Take it out of one of them."
                )
            if len(stray):
                raise ValueError(
                    f"The boundary {group.key!r} has a face at "
                    f"{place(draft.points[stray[0]].mean(0))} that is not on the mesh's "
                    "boundary: it is an interior face, or no cell's face. Take it out of the "
                    "group. A wall within the flow needs points of its own on each side."
                )
        labels[own[~is_taken]] = index[group.key]
    labels[labels < 0] = index[UNNAMED]
    sides = chosen[len(draft.groups) :]
    links = [(a, b) for a, b in zip(sides[::2], sides[1::2], strict=True) if a.size and b.size]
    pairs = _linked(links, draft.points[faces].mean(1), keys, labels)
    used, labels = np.unique(labels, return_inverse=True)
    keys = [keys[k] for k in used]
    if len(set(map(str, keys))) < len(keys):
        raise ValueError(f"A name equals a tag among the boundaries {keys}. Rename that one.")
    tags = {g.tag: g.key for g in draft.groups if g.tag not in (None, g.key) and g.key in keys}
    pairs += [pair for pair in _by_name(keys) if not set(pair) & set(itertools.chain(*pairs))]
    return Names(tuple(keys), tuple(tags.items()), tuple(pairs)), labels  # type: ignore[arg-type]


def _selections(
    groups: list[Group], faces: np.ndarray, draft: Draft
) -> tuple[list[Selection], list[np.ndarray]]:
    """Each group's faces on the boundary, and the corners of its other faces."""
    points, width = draft.points, faces.shape[1]
    # A loose set with corners off the boundary is a region.
    is_inner = np.zeros(len(points), bool)
    for kind, nodes, _ in draft.cells:
        is_inner[nodes[:, : len(kind.corners)]] = True
    is_inner[faces] = False
    for group in groups:
        for rows in group.faces:
            if rows.shape[1] != width and len(rows) and not group.is_loose:
                raise ValueError(
                    f"The boundary {group.key!r} has a face of {rows.shape[1]} corners at "
                    f"{place(points[rows[0]].mean(0))}, but the cells' faces have {width}."
                )
    listed = [
        np.concatenate([faces[:0], *(rows for rows in group.faces if rows.shape[1] == width)])
        for group in groups
    ]
    numbers = numbered(np.concatenate([faces, *listed]))
    own, *wanted = np.split(numbers, np.cumsum([len(faces), *map(len, listed)])[:-1])
    # A face that was split is there several times, and all of them equally often.
    order = np.argsort(own, kind="stable").reshape(len(np.unique(own)), -1)
    row = np.full(numbers.max() + 1, -1)
    row[own[order[:, 0]]] = range(len(order))
    chosen, strays = [], []
    for group, rows, found in zip(groups, listed, (row[a] for a in wanted), strict=True):
        strays.append(rows[found < 0])
        selection = order[found[found >= 0]].ravel()
        if group.points is not None and not (group.is_loose and is_inner[group.points].any()):
            selection = np.append(selection, np.flatnonzero(np.isin(faces, group.points).all(1)))
        chosen.append(np.unique(selection))
    return chosen, strays


def _by_name(keys: Sequence[Key]) -> list[tuple[Key, Key]]:
    """PyFR's convention."""
    lefts = [key for key in keys if re.fullmatch(r"periodic[ _-].+[ _-]l", str(key))]
    return [(key, right) for key in lefts if (right := f"{str(key)[:-1]}r") in keys]


def _linked(
    links: list[tuple[Selection, Selection]],
    middles: Float[np.ndarray, "faces dimensions"],
    keys: list[Key],
    labels: np.ndarray,
) -> list[tuple[Key, Key]]:
    """Pairs of whole boundaries. Parts of boundaries become new ones, in `keys` and `labels`."""
    shifts: list[np.ndarray] = []
    merged: dict[tuple[int, int, int], list[tuple[Selection, Selection]]] = {}
    for link in links:
        shift = middles[link[1]].mean(0) - middles[link[0]].mean(0)
        alike = (
            (k, sign)
            for k, other in enumerate([*shifts, shift])
            for sign in (1, -1)
            if abs(sign * shift - other).max() <= 1e-6 * abs(shift).max()
        )
        k, sign = next(alike)
        shifts += [shift] * (k == len(shifts))
        first, second = link[::sign]
        merged.setdefault((k, labels[first[0]], labels[second[0]]), []).append((first, second))

    def is_whole(side: Selection) -> bool:
        label = labels[side[0]]
        return keys[label] != UNNAMED and np.array_equal(side, np.flatnonzero(labels == label))

    sides = [
        [np.unique(np.concatenate(a)) for a in zip(*own, strict=True)] for own in merged.values()
    ]
    if len(every := np.concatenate([labels[:0], *itertools.chain(*sides)])) > len(set(every)):
        face = np.bincount(every).argmax()
        raise ValueError(f"The face at {place(middles[face])} is in two periodic pairs.")
    for side, end in [
        (s, e) for own in sides for s, e in zip(own, "lr", strict=True) if not is_whole(s)
    ]:
        old = keys[labels[side[0]]]
        stem = old if isinstance(old, str) and old != UNNAMED else "periodic"
        keys.append(next(n for k in itertools.count() if (n := f"{stem}_{k}_{end}") not in keys))
        labels[side] = len(keys) - 1
    return [(keys[labels[first[0]]], keys[labels[second[0]]]) for first, second in sides]
