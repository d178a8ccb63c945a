"""Turns all elements the same way, and finds the faces that meet."""

import numpy as np
from jaxtyping import Int

from ..basis import lobatto
from ..connectivity import face_turns
from .patches import Faces, Patches, batches, extents, face_nodes, jacobians, on_faces
from .splitting import SplitCells, numbered

COLLAPSED = 1e-9  # a Jacobian below this share of its element's largest counts as 0
GAP = 1e-6  # the share of its extent by which two cells may disagree on a face


def orient(elements: SplitCells) -> None:
    """Mirrors, in place, the elements whose Jacobian is negative. Refuses those where it turns."""
    x, d = elements.x, len(elements.x)
    order = x.shape[-1] - 1
    # A straight quadrilateral's Jacobian is linear, so that its corners tell all.
    points = lobatto(1 if (d, order) == (2, 1) else 2 * order).nodes
    corners = elements.corners.reshape(-1, *(2,) * d)
    for part in batches(x.shape[1], len(points) ** d):
        values = jacobians(x[:, part], points)
        is_mirrored = values.sum(1) < 0
        values[is_mirrored] *= -1
        if (bad := np.flatnonzero(~(values.min(1) > COLLAPSED * values.max(1)))).size:
            raise ValueError(
                f"The mesh has a folded or collapsed cell: {elements.cell(part.start + bad[0])}. "
                "Its Jacobian vanishes or changes sign. Its corners must go round in order, with "
                "angles below 180 degrees, and curved edges must not cross. Mend or refine the "
                "mesh there; for curved cells, Gmsh has the option Mesh.HighOrderOptimize."
            )
        mirrored = part.start + np.flatnonzero(is_mirrored)
        x[:, mirrored] = x[:, mirrored].swapaxes(2, 3)
        corners[mirrored] = corners[mirrored].swapaxes(1, 2)


def face_corners(elements: SplitCells) -> Int[np.ndarray, "faces corners"]:
    return np.concatenate([elements.corners[:, own] for own in face_nodes(len(elements.x), 2)])


def turn_table(x: Patches, count: int | None = None) -> Int[np.ndarray, "turns nodes"]:
    turns = face_turns(len(x), count or x.shape[-1])
    return turns.reshape(len(turns), -1)


def matched(elements: SplitCells, corners: np.ndarray) -> tuple[Faces, Int[np.ndarray, " faces"]]:
    """Each face's partner, which on a boundary is itself, and the turn in which they meet."""
    numbers, own = numbered(corners), np.arange(len(corners))
    counts = np.bincount(numbers)[numbers]
    if (crowded := np.flatnonzero(counts > 2)).size:
        raise _overlap(elements, np.flatnonzero(numbers == numbers[crowded[0]]))
    partners = np.where(counts == 2, np.bincount(numbers, own).astype(int)[numbers] - own, own)
    table, turns = turn_table(elements.x, 2), np.empty(len(own), np.int8)
    # A face's first two corners tell the turn.
    by_start = np.full((table.shape[1],) * 2, -1, np.int8)
    by_start[table[:, 0], table[:, 1]] = range(len(table))
    for part in batches(len(own), 4):
        here, there = corners[part], corners[partners[part]]
        turns[part] = by_start[*((there == here[:, k, None]).argmax(1) for k in (0, 1))]
    once = np.flatnonzero(own < partners)
    faces = once, partners[once], turns[once]
    if (bad := np.flatnonzero(~are_opposite(elements.x, *faces))).size:
        raise _overlap(elements, np.array([once[bad[0]], partners[once[bad[0]]]]))
    if elements.x.shape[-1] > 2 or len(elements.x) > 2:
        _check_gaps(elements, *faces)
    return partners, turns


def are_opposite(x: Patches, faces: Faces, partners: Faces, turns: np.ndarray) -> np.ndarray:
    """Whether the elements lie on either side of the face they share."""
    keeps_sense = np.array([1, -1] if len(x) == 2 else [1, -1, -1, 1, -1, 1, 1, -1], np.int8)
    sense = np.array([-1, 1, 1, -1, -1, 1], np.int8)  # of a face's axes about its outward normal
    return sense[faces // x.shape[1]] * sense[partners // x.shape[1]] * keeps_sense[turns] < 0


def facing(x: Patches, partners: Faces, turns: np.ndarray) -> np.ndarray:
    """The nodes of `partners`, in the order of the faces that meet them."""
    return np.take_along_axis(on_faces(x, partners), turn_table(x)[turns][None], -1)


def _overlap(elements: SplitCells, faces: Faces) -> ValueError:
    indices = faces[:4] % len(elements.corners)
    cells = " and ".join(dict.fromkeys(elements.cell(index) for index in indices))
    if len(set(numbered(elements.corners[indices]))) < len(indices):
        return ValueError(f"The mesh has duplicate cells, among {cells}. List each cell once.")
    return ValueError(
        f"The mesh is folded over itself: {cells} overlap, on one side of a face that they "
        "share. Move the points there apart, or remove the cell too many."
    )


def _check_gaps(elements: SplitCells, faces: Faces, partners: Faces, turns: np.ndarray) -> None:
    x = elements.x
    for part in batches(len(faces), x[0, 0, 0].size):
        here, there = on_faces(x, faces[part]), facing(x, partners[part], turns[part])
        allowed = GAP * extents(here) + 1e-13 * abs(here[..., 0]).max(0)
        if (bad := np.flatnonzero(abs(here - there).max((0, 2)) > allowed)).size:
            first, second = (elements.cell(a[part][bad[0]] % x.shape[1]) for a in (faces, partners))
            raise ValueError(
                f"The mesh has a gap: {first} and {second} share the corners of a face, but not "
                "its curve. Give all cells the same order, and neighbours the same nodes."
            )
