"""Puts the boundary faces of a 2D mesh in their order along the curve. All is in NumPy."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

# Each face's corners, as an element with a positive Jacobian is passed clockwise.
CLOCKWISE = np.array([[0, 1], [3, 2], [2, 0], [1, 3]])


def along_curve(
    corners: Float[np.ndarray, "2 elements 2 2"],
    elements: Int[np.ndarray, " faces"],
    faces: Int[np.ndarray, " faces"],
) -> tuple[Int[np.ndarray, " faces"], Bool[np.ndarray, " faces"]]:
    """The order of these faces, and which of them count their own nodes the other way.

    The flow is on the right, so that a body is passed counter-clockwise, from its largest x.
    Pieces that do not meet follow each other, the open ones first.
    """
    flat = corners.reshape(2, -1, 4)
    starts, ends = (flat[:, elements, corner].T for corner in CLOCKWISE[faces].T)
    gaps, following = KDTree(starts).query(ends)
    following[gaps > 1e-3 * np.linalg.norm(ends - starts, axis=1)] = -1
    is_follower = np.isin(np.arange(len(faces)), following)
    order, is_left = [], np.ones(len(faces), bool)
    for face in np.lexsort((starts[:, 1], -starts[:, 0], is_follower)):
        while face >= 0 and is_left[face]:
            order.append(face)
            is_left[face], face = False, following[face]
    return np.array(order), np.isin(faces, (1, 2))
