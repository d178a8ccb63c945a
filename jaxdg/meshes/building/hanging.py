"""Finds faces that seem to lie on the boundary only because their neighbours do not match them."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from ..basis import lobatto
from .draft import place
from .matching import cell
from .patches import Faces, batches, extents, on_faces, values_at
from .splitting import Elements

# A point is on a face within these shares of its extent. Named faces may bound a thin body.
ON_UNNAMED, ON_NAMED = 1e-3, 1e-6
NEAREST = 8  # points that are tried against each face, beyond its own corners
MARGIN = 1e-3  # in reference coordinates, the reach of a corner


def check_conforming(
    elements: Elements,
    faces: Faces,
    corners: Int[np.ndarray, "faces corners"],
    is_named: Bool[np.ndarray, " faces"],
) -> None:
    """For the faces that have no partner."""
    d, count = elements.x.shape[:2]
    x = on_faces(elements.x, faces)
    patches = x.reshape(d, len(faces), *elements.x.shape[3:])
    ends = patches[:, :, *(slice(None, None, patches.shape[-1] - 1),) * (d - 1)]
    numbers, first = np.unique(corners, return_index=True)
    points, sizes = ends.reshape(d, -1).T[first], extents(x)
    nearest = min(NEAREST + corners.shape[1], len(points))
    tree, found = KDTree(points), []
    for part in batches(len(faces), nearest * x.shape[-1]):
        distance, near = tree.query(x[:, part].mean(-1).T, nearest)
        is_other = (numbers[near][..., None] != corners[part, None]).all(-1)
        row, column = np.nonzero(is_other & (distance < 0.75 * sizes[part, None]))
        face, point = part.start + row, near[row, column]
        t, gap = _projected(patches[:, face], points[point].T)
        is_on = gap < np.where(is_named[face], ON_NAMED, ON_UNNAMED) * _widths(ends[:, face])
        # The two sides of a thin wall have their corners in the same places.
        twin = corners[face, np.ravel_multi_index(tuple(t > 0), (2,) * (d - 1))]
        is_alike = (twin < elements.listed) == (numbers[point] < elements.listed)
        is_twin = (abs(t) > 1 - MARGIN).all(0) & is_alike
        found.append(np.stack([point, face])[:, is_on & ~is_twin])
    point, face = np.concatenate(found, 1)
    if point.size:
        raise ValueError(
            f"The mesh has a hanging node at {place(points[point.min()])}: it lies on a face of "
            f"{cell(elements, faces[face[point.argmin()]] % count)}, but is none of its corners. "
            "Neighbouring cells must share whole faces."
        )
    _check_cracks(elements, faces, ends, is_named)


def _widths(ends: np.ndarray) -> Float[np.ndarray, " faces"]:
    """The length of each face's shorter side."""
    first: tuple = (..., *(0,) * (ends.ndim - 2))
    sides = [np.diff(ends, axis=k)[first] for k in range(2, ends.ndim)]
    return np.linalg.norm(sides, axis=1).min(0)


def _projected(patches: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The reference coordinates of each face's nearest place to its point, and the distance."""
    axes, order = patches.ndim - 2, patches.shape[-1] - 1
    patches = patches - np.expand_dims(points, tuple(range(2, patches.ndim)))

    def at(factors: list[np.ndarray]) -> np.ndarray:
        value = patches
        for factor in factors:
            value = np.einsum("dfn...,fn->df...", value, factor)
        return value

    t = np.zeros((axes, points.shape[1]))
    for _ in range(5):  # Gauss-Newton
        values = [values_at(order, own) for own in t]
        slopes = [value @ lobatto(order).derivative for value in values]
        tangents = np.stack([at([*values[:k], slopes[k], *values[k + 1 :]]) for k in range(axes)])
        normal = np.einsum("idf,jdf->fij", tangents, tangents)
        normal += np.eye(axes) * (1e-14 * normal + np.finfo(float).tiny)
        step = np.linalg.solve(normal, np.einsum("idf,df->fi", tangents, at(values))[..., None])
        t = np.clip(t - step[..., 0].T, -1, 1)
    return t, np.linalg.norm(at([values_at(order, own) for own in t]), axis=0)


def _check_cracks(elements: Elements, faces: Faces, ends: np.ndarray, is_named: np.ndarray) -> None:
    middles = ends.mean(tuple(range(2, ends.ndim))).T
    unnamed = np.flatnonzero(~is_named)
    distance, near = KDTree(middles).query(middles[unnamed], 2)
    if (bad := np.flatnonzero(distance[:, 1] < ON_NAMED * _widths(ends[:, unnamed]))).size:
        first, second = (cell(elements, i) for i in faces[near[bad[0]]] % len(elements.corners))
        raise ValueError(
            f"The mesh has a crack at {place(middles[unnamed[bad[0]]])}: {first} and {second} "
            "touch, but do not share their points. Merge the duplicate points (in Gmsh, with "
            "Coherence Mesh), or put both faces in a boundary if they are a thin wall."
        )
