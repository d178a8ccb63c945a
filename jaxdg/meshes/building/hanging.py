"""Finds faces that seem to lie on the boundary only because their neighbours do not match them."""

import numpy as np
from jaxtyping import Bool, Float

from .draft import place
from .nearby import Pairs
from .patches import Faces, Patches, extents, face_nodes, linearized, on_faces, resampled
from .splitting import SplitCells

# A point is on a face within these shares of its width. Named faces may bound a thin body.
ON_UNNAMED, ON_NAMED = 1e-3, 1e-6
MARGIN = 1e-3  # in reference coordinates, the reach of a corner


def check_conforming(
    elements: SplitCells, faces: Faces, is_named: Bool[np.ndarray, " faces"], pairs: Pairs
) -> None:
    """For the faces that have no partner, among the `pairs` of elements that are near."""
    d, count, n = elements.x.shape[:3]
    owners, x = faces % count, on_faces(elements.x, faces)
    patches, sizes = x.reshape(d, len(faces), *(n,) * (d - 1)), extents(x)
    ends = resampled(patches, np.array([-1.0, 1.0])).reshape(d, len(faces), -1)
    corners = elements.corners[owners[:, None], face_nodes(d, 2)[faces // count]]
    middles = ends.mean(-1)
    widths = np.linalg.norm(ends[..., 1:d] - ends[..., :1], axis=0).min(1)
    rows = np.full((count, 2 * d), -1, np.int32)
    rows[owners, faces // count] = np.arange(len(faces))

    hanging: list[tuple[int, int, list[float]]] = []  # a point's number, a face, and the place
    cracks: list[tuple[int, int]] = []
    for a, b in pairs:
        pair, i, j = np.nonzero((rows[a, :, None] >= 0) & (rows[b, None] >= 0))
        own, other = rows[a[pair], i], rows[b[pair], j]
        is_near = (
            np.linalg.norm(middles[:, own] - middles[:, other], axis=0) < sizes[own] + sizes[other]
        )
        own, other = np.hstack([[own, other], [other, own]])[:, np.tile(is_near, 2)]
        gaps = np.linalg.norm(middles[:, own] - middles[:, other], axis=0)
        is_crack = ~is_named[own] & (gaps < ON_NAMED * widths[own])
        cracks += zip(own[is_crack], other[is_crack], strict=True)

        is_foreign = (corners[other, :, None] != elements.corners[owners[own], None]).all(-1)
        distances = np.linalg.norm(ends[:, other] - middles[:, own, None], axis=0)
        pair, corner = np.nonzero(is_foreign & (distances < 0.75 * sizes[own, None]))
        if not len(pair):
            continue
        face, numbers = own[pair], corners[other[pair], corner]
        points = ends[:, other[pair], corner]
        t, gaps = _projected(patches[:, face], points)
        is_on = gaps < np.where(is_named[face], ON_NAMED, ON_UNNAMED) * widths[face]
        # The two sides of a thin wall have their corners in the same places.
        twins = corners[face, np.ravel_multi_index(tuple(t > 0), (2,) * (d - 1))]
        is_alike = (twins < elements.listed) == (numbers < elements.listed)
        is_on &= ~((abs(t) > 1 - MARGIN).all(0) & is_alike)
        hanging += zip(numbers[is_on], face[is_on], points.T[is_on].tolist(), strict=True)
    if hanging:
        _, face, point = min(hanging)
        raise ValueError(
            f"The mesh has a hanging node at {place(point)}: it lies on a face of "
            f"{elements.cell(owners[face])}, but is none of its corners. "
            "Neighbouring cells must share whole faces."
        )
    if cracks:
        first, second = min(cracks)
        raise ValueError(
            f"The mesh has a crack at {place(middles[:, first])}: {elements.cell(owners[first])} "
            f"and {elements.cell(owners[second])} touch, but do not share their points. Merge the "
            "duplicate points (in Gmsh, with Coherence Mesh), or put both faces in a boundary if "
            "they are a thin wall."
        )


def _projected(
    patches: Patches, points: Float[np.ndarray, "dimensions faces"]
) -> tuple[Float[np.ndarray, "axes faces"], Float[np.ndarray, " faces"]]:
    """The reference coordinates of each face's nearest place to its point, and the distance."""
    axes = patches.ndim - 2
    patches = patches - np.expand_dims(points, tuple(range(2, patches.ndim)))
    t = np.zeros((points.shape[1], axes, 1))
    for _ in range(5):  # Gauss-Newton
        gap, tangents = linearized(patches, t)
        normal = tangents.mT @ tangents
        normal += np.eye(axes) * (1e-14 * normal + np.finfo(float).tiny)
        t = np.clip(t - np.linalg.solve(normal, tangents.mT @ gap), -1, 1)
    return t[..., 0].T, np.linalg.norm(linearized(patches, t)[0], axis=(1, 2))
