"""The arrays that make up a mesh, from a draft or from a coarser mesh."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..._internal.memory import require
from ..basis import lobatto
from .draft import FARTHEST, Draft, is_flat, place
from .hanging import check_conforming
from .matching import face_corners, matched, orient, turn_table
from .naming import UNNAMED, Names, named
from .nearby import near_pairs
from .overlap import overlap
from .patches import Faces, Patches, face_nodes, resampled
from .splitting import split


class Tables(NamedTuple):
    x: Patches
    partners: Faces  # on a boundary, the face itself
    turns: Int[np.ndarray, " faces"]
    labels: Int[np.ndarray, " faces"]  # the place of a face's boundary among the keys, or -1


def connected(draft: Draft) -> tuple[Tables, Names]:
    draft = draft._replace(points=_checked_points(draft))
    if {block.kind.shape for block in draft.cells} >= {"tetrahedron", "hexahedron"}:
        raise ValueError(
            "The mesh has both tetrahedra and hexahedra, whose faces cannot match. Use one kind."
        )
    elements = split(draft.points, draft.cells)
    orient(elements)
    corners = face_corners(elements)
    partners, turns = matched(elements, corners)
    outer = np.flatnonzero(partners == np.arange(len(partners)))
    corners, labels = corners[outer], np.full(len(partners), -1, np.int32)
    pairs, same_pairs = itertools.tee(near_pairs(elements.x, elements.corners, corners))
    if found := overlap(elements.x, pairs):
        raise ValueError(
            f"The mesh overlaps itself at {place(found.point)}: {elements.cell(found.first)} and "
            f"{elements.cell(found.second)} both cover that place. Cut a body out of the domain "
            "(in Gmsh, with BooleanDifference), list each region once, and let neighbours share "
            "their points."
        )
    names, labels[outer] = named(draft, elements.listed_faces(corners))
    is_named = np.array([key != UNNAMED for key in names.keys])[labels[outer]]
    check_conforming(elements, outer, is_named, same_pairs)
    return Tables(elements.x, partners, turns, labels), names


def _checked_points(draft: Draft) -> np.ndarray:
    """With as many coordinates as the cells have dimensions. Unused points may be anywhere."""
    is_used = np.zeros(len(draft.points), bool)
    for block in draft.cells:
        is_used[block.nodes] = True
    used, dimensions = draft.points[is_used], draft.cells[0].kind.dimensions
    if (bad := np.flatnonzero(~(abs(used) < FARTHEST).all(1))).size:
        raise ValueError(f"The mesh has a point at {place(used[bad[0]])}, which is out of range.")
    if dimensions == 2 and not is_flat(used):
        low, high = used[used[:, 2].argmin()], used[used[:, 2].argmax()]
        raise ValueError(
            f"The mesh's cells are two-dimensional, but not in a plane of constant z: it has "
            f"points at {place(low)} and {place(high)}. Turn a flat mesh into the x-y plane. For "
            "a volume, mesh it in 3D, and in Gmsh put it in a Physical Volume."
        )
    return np.nan_to_num(draft.points[:, :dimensions]).clip(-FARTHEST, FARTHEST)


def subdivided(tables: Tables, k: int) -> Tables:
    """With each element split `k` times along each axis. Its pieces follow each other."""
    d, count, n = tables.x.shape[:3]
    total = count * k**d
    require(
        16.0 * total * d * (n**d + 4),
        f"A mesh of {total:,} elements",
        "Split each cell fewer times: on a Mesh, `elements` counts the pieces along a cell's axis.",
    )
    points = (2 * np.arange(k)[:, None] + 1 + lobatto(n - 1).nodes).ravel() / k - 1
    x = resampled(tables.x, points).reshape(d, count, *(k, n) * d)
    x = x.transpose(0, 1, *range(2, 2 + 2 * d, 2), *range(3, 2 + 2 * d, 2))

    # Within an element, pieces meet as in a box.
    face, element = np.divmod(np.arange(2 * d * total), total)
    strides = np.outer(k ** np.arange(d)[::-1], (-1, 1)).ravel()
    partners = (face ^ 1) * total + element + strides[face]
    turns, labels = np.zeros(len(face), np.int8), np.full(len(face), -1, np.int32)

    # The pieces on its faces meet as the nodes there do.
    face, element = np.divmod(np.arange(2 * d * count), count)
    pieces = (face * total + element * k**d)[:, None] + face_nodes(d, k)[face]
    partners[pieces] = pieces[tables.partners[:, None], turn_table(tables.x, k)[tables.turns]]
    turns[pieces], labels[pieces] = tables.turns[:, None], tables.labels[:, None]
    return Tables(x.reshape(d, total, *(n,) * d), partners, turns, labels)
