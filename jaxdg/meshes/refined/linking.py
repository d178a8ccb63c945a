"""The index arrays that the time loop reads, for a refined mesh.

A neighbour may be on any device after the next change of the mesh. So these `Links` count the
elements of all devices, which share their faces in place of sending messages.
"""

from typing import Any

import numpy as np

from ..connectivity import view
from ..partition import Fetch, Links, Mortars, Picks, Side
from .forest import Forest, Leaves, listed, module_of


def linked(forest: Forest, leaves: Leaves, capacity: int, device: Any = 0) -> Links:
    """Those of one `device`, which holds `capacity` of the slots."""
    xp, d, near = module_of(leaves.keys), forest.dimensions, forest.beside(leaves)
    count, first = len(leaves.keys), device * capacity
    faces, slots = np.arange(2 * d, dtype=np.int32)[:, None], np.arange(count, dtype=np.int32)[None]
    own = np.broadcast_to(view(d, faces, 0).astype(np.int32), near.views.shape)
    # The faces of a line are points, which match at any level.
    rise = (leaves.levels[near.slots[:, 0]] - leaves.levels[None]) * (d > 1)
    across = Picks(
        xp.where(rise == 0, near.slots[:, 0], slots), xp.where(rise == 0, near.views, own)
    )
    halo: Any = [] if capacity == count else None

    is_here = (slots >= first) & (slots < first + capacity)
    groups = xp.where(rise > 0, len(forest.borders), xp.where(is_here, near.borders, -1)).ravel()
    *on_sides, (large, is_mortar) = listed(groups, _rooms(forest, leaves, groups, capacity))

    sides = []
    for border, (entries, is_real) in zip(forest.borders, on_sides, strict=True):
        # A device that has none of these faces looks at one of its own.
        face, element = entries // count, xp.where(is_real[0], entries % count, first)
        seen, second = xp.asarray(own)[face, element], across.elements[face ^ 1, element]
        behind = xp.where(second == element, seen, across.views[face ^ 1, element])
        picks, fetch = Picks(element - first, seen), Fetch(Picks(second, behind), halo)
        sides.append(Side(border.name, border.axis, border.side, picks, fetch, is_real))

    face, element = large // count, large % count
    small = near.slots[face, :, element].T
    mortars = Mortars(
        Picks(element, xp.asarray(own)[face, element]),
        Picks(small, xp.broadcast_to(near.views[face, element], small.shape)),
        is_mortar,
    )
    here = first + np.arange(capacity, dtype=np.int32) if halo is None else slice(None)
    return Links(
        Fetch(Picks(*(table[:, here] for table in across)), halo),
        sides,
        xp.asarray(forest.handedness)[leaves.roots[here]],
        leaves.is_real[here],
        forest.is_aligned,
        mortars if len(large) else None,
    )


def _rooms(forest: Forest, leaves: Leaves, groups: Any, capacity: int) -> list[int]:
    """For the faces of each boundary, and for the mortars: as many as there are, or can be."""
    d, count = forest.dimensions, len(leaves.keys)
    if module_of(groups) is np and capacity == count and leaves.is_real.all():
        return np.bincount(groups[groups >= 0], minlength=len(forest.borders) + 1).tolist()
    sides = [min(b.faces << (d - 1) * forest.depth, b.most * capacity) for b in forest.borders]
    # A mortar takes one of the 2 d faces of a family of 2^d.
    return [*sides, (d > 1) * 2 * d * (count >> d)]
