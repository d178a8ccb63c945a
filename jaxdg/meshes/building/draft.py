"""A mesh as a file or a user lists it, before anything is checked or connected."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from ..._internal.checks import is_traced
from .cells import Kind, kind_with

Key = str | int  # of a boundary: its name, or else its tag
Lists = np.ndarray | Sequence  # a table of point numbers, several, or rows of several lengths
FARTHEST = 1e50  # products of several coordinates must stay finite
FLAT = 1e-9  # points lie in a plane if their z varies by less than this share of their extent


class Cells(NamedTuple):
    kind: Kind
    nodes: Int[np.ndarray, "cells nodes"]  # rows of the points
    numbers: Int[np.ndarray, " cells"]  # by which the user knows them


class Group(NamedTuple):
    """Faces: these, by their corners, and those of the boundary with all corners in `points`."""

    key: Key
    faces: Sequence[Int[np.ndarray, "faces corners"]] = ()
    points: Int[np.ndarray, " points"] | None = None
    tag: int | None = None
    is_loose: bool = False  # it takes only faces of the boundary that no earlier group has


class Draft(NamedTuple):
    points: Float[np.ndarray, "points coordinates"]
    cells: list[Cells]
    groups: Sequence[Group] = ()
    links: Sequence[tuple[Group, Group]] = ()  # periodic copies
    is_strict: bool = False  # all groups are meant as boundaries; a file's may serve other ends


def place(x: Iterable[float]) -> str:
    return "(" + ", ".join(f"{value + 0.0:.6g}" for value in x) + ")"


def unsupported(number: int, what: str, corner: Float[np.ndarray, " coordinates"]) -> ValueError:
    return ValueError(
        f"Cell {number} at {place(corner)} is {what}, which is not supported. Use triangles and "
        "quadrilaterals, or tetrahedra, or hexahedra. Gmsh turns other cells into hexahedra with "
        "Mesh.SubdivisionAlgorithm = 2."
    )


def without_cells() -> ValueError:
    return ValueError(
        "It has no cells in two or three dimensions. Once there are physical groups, Gmsh saves "
        "only those: add a Physical Surface or Volume, mesh with gmsh -2 or -3, and save as .msh. "
        "If the cells were saved, the file is truncated."
    )


def too_curved(number: int, limit: str) -> ValueError:
    return ValueError(
        f"Cell {number} has the nodes of a higher order, but the format holds only {limit} cells. "
        "In Gmsh, save as .msh, which keeps curves of any order."
    )


def is_flat(points: Float[np.ndarray, "points coordinates"]) -> bool:
    if points.shape[1] == 2:
        return True
    extent = np.ptp(points, axis=0)
    return extent[2] <= FLAT * extent.max() + 4 * np.spacing(abs(points[0, 2]))


def from_lists(points: ArrayLike, cells: Lists, boundaries: Mapping[Key, Lists] | None) -> Draft:
    """Checks the arguments of `Mesh`."""
    if is_traced((points, cells)):
        raise TypeError(
            "A Mesh needs plain numbers, but these are traced by jit, grad or vmap. Make the mesh "
            "once, outside, and move its points with Problem(..., mapping=...), which has "
            "derivatives."
        )
    points = np.asarray(points)
    if points.ndim != 2 or points.shape[1] not in (2, 3) or points.dtype.kind not in "iuf":
        raise ValueError(
            "points must be real numbers of shape (points, 2) or (points, 3), "
            f"not {points.dtype} of shape {points.shape}."
        )
    points, blocks = points.astype(float), _blocks("cells", cells, len(points))
    if not blocks:
        raise ValueError("cells is empty. A mesh needs at least one cell.")
    used = points[np.concatenate([block.ravel() for block in blocks])]
    dimensions = 2 if not np.isfinite(used).all() or is_flat(used) else 3
    listed, start = [], 0
    for block in blocks:
        if (kind := kind_with(block.shape[1], dimensions)) is None:
            raise ValueError(
                f"Cells of {block.shape[1]} points are not supported in {dimensions} dimensions. "
                "Use triangles (3) and quadrilaterals (4) in a plane of constant z, or else "
                "tetrahedra (4) or hexahedra (8), but no prisms or pyramids."
            )
        listed.append(Cells(kind, block, start + np.arange(len(block))))
        start += len(block)
    groups = _groups({} if boundaries is None else boundaries, len(points))
    return Draft(points, listed, groups, is_strict=True)


def _groups(boundaries: Mapping[Key, Lists], count: int) -> list[Group]:
    if not isinstance(boundaries, Mapping):
        raise TypeError(
            "boundaries must be a dict of faces by name, such as {'wall': [[0, 1], [1, 2]]}, "
            f"not a {type(boundaries).__name__}."
        )
    groups = []
    for key, faces in boundaries.items():
        if isinstance(key, bool) or not isinstance(key, str | Integral):
            raise TypeError(f"A boundary's key must be a name or an integer tag, not {key!r}.")
        key = str(key) if isinstance(key, str) else int(key)
        groups.append(Group(key, _blocks(f"boundaries[{key!r}]", faces, count)))
    return groups


def _blocks(name: str, given: Lists, count: int) -> list[Int[np.ndarray, "rows points"]]:
    tables = [given]
    if isinstance(given, list | tuple):
        if any(np.ndim(entry) == 2 for entry in given[:8]):
            tables = list(given)
        elif all(hasattr(row, "__len__") for row in given):
            tables = [[r for r in given if len(r) == n] for n in dict.fromkeys(map(len, given))]
    blocks = [block for block in map(np.asarray, tables) if block.size]
    for block in blocks:
        if block.ndim != 2 or block.dtype.kind not in "iu":
            raise ValueError(
                f"{name} must be integers with a row of points for each, or a list of such "
                f"arrays, not {block.dtype} of shape {block.shape}."
            )
        if (outside := (block < 0) | (block >= count)).any():
            row, column = np.argwhere(outside)[0]
            raise ValueError(
                f"Row {row} of {name} has the point {block[row, column]}, but the points are "
                f"counted from 0 to {count - 1}."
            )
    return [block.astype(np.int64) for block in blocks]
