"""Which faces of which elements meet, and which lie on a boundary. All is in NumPy.

Face 2 k of an element is at the low end of its axis k, and face 2 k + 1 at the high end. A face's
nodes are counted along the element's other axes, in their order.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..equations.states import AXES


class FaceGroup(NamedTuple):
    """The faces of one boundary. Its condition sees them as the `side` (0 or 1) of an `axis`."""

    axis: int
    side: int
    elements: Int[np.ndarray, " faces"]
    faces: Int[np.ndarray, " faces"]


class Connectivity(NamedTuple):
    """What lies across each face. Across a boundary, that is the face itself."""

    neighbours: Int[np.ndarray, "faces elements"]
    faces: Int[np.ndarray, "faces elements"]  # the neighbour's
    turns: Int[np.ndarray, "faces elements"]  # the row of `face_turns` that picks its nodes
    handedness: Int[np.ndarray, " elements"]  # -1 in those that are mirrored against the others
    boundaries: dict[str, FaceGroup]

    @property
    def is_aligned(self) -> bool:
        """Whether each axis of an element goes on as the same axis of its neighbours."""
        axes = np.arange(len(self.faces))[:, None] // 2
        sides = self.boundaries.values()
        return (self.faces // 2 == axes).all() and all(
            (g.faces // 2 == g.axis).all() for g in sides
        )


def side_names(dimensions: int) -> list[str]:
    """Those of a box, in the order of its faces."""
    return [f"{axis}.{end}" for axis in AXES[:dimensions] for end in ("low", "high")]


def box_connectivity(counts: tuple[int, ...], joined: tuple[tuple[str, str], ...]) -> Connectivity:
    """That of a box, whose elements are counted with the last axis fastest."""
    numbers = np.arange(math.prod(counts), dtype=np.int32).reshape(counts)
    neighbours, faces, boundaries, names = [], [], {}, side_names(len(counts))
    for axis, side in itertools.product(range(len(counts)), range(2)):
        face = 2 * axis + side
        neighbours.append(np.roll(numbers, 1 - 2 * side, axis).ravel())
        faces.append(np.full(numbers.size, face ^ 1, np.int8))
        if not any(names[face] in pair for pair in joined):
            layer = numbers.take([-side], axis).ravel()
            neighbours[-1][layer], faces[-1][layer] = layer, face
            group = FaceGroup(axis, side, layer, np.full(len(layer), face, np.int8))
            boundaries[names[face]] = group
    turns, handedness = np.zeros(np.shape(faces), np.int8), np.ones(numbers.size, np.int8)
    return Connectivity(np.stack(neighbours), np.stack(faces), turns, handedness, boundaries)


def symmetries(nodes: np.ndarray) -> list[np.ndarray]:
    """All rotations and reflections of a line, a square or a cube; first the identity."""
    axes = range(nodes.ndim)
    return [
        np.flip(nodes.transpose(order), tuple(itertools.compress(axes, flips)))
        for order in itertools.permutations(axes)
        for flips in itertools.product((False, True), repeat=nodes.ndim)
    ]


@functools.cache
def face_turns(dimensions: int, count: int) -> Int[np.ndarray, "turns ..."]:
    """For each way in which two faces of `count` nodes a side can meet: who meets each node."""
    nodes = np.arange(count ** (dimensions - 1)).reshape((count,) * (dimensions - 1))
    return np.stack(symmetries(nodes))


def view(dimensions: int, faces: np.ndarray, turns: np.ndarray | int) -> np.ndarray:
    """One number for a face and a turn: a row of `face_views` and of `element_views`."""
    return (faces * len(face_turns(dimensions, 1)) + turns).astype(np.int8)


@functools.cache
def face_views(dimensions: int, count: int) -> Int[np.ndarray, "views ..."]:
    """The nodes of each face in each turn, counted over all faces of an element."""
    turns = face_turns(dimensions, count)
    return np.concatenate([face * turns[0].size + turns for face in range(2 * dimensions)])


@functools.cache
def element_views(
    dimensions: int, count: int, axis: int, side: int
) -> Int[np.ndarray, "views ..."]:
    """An element's nodes, turned so that each face in each turn is at this `side` of `axis`."""
    nodes = np.arange(count**dimensions).reshape((count,) * dimensions)
    views = []
    for k, end in itertools.product(range(dimensions), range(2)):
        layers = np.moveaxis(nodes, k, 0).reshape(count, -1)[:: 1 if end == side else -1]
        views += [np.moveaxis(layers[:, turn], 0, axis) for turn in face_turns(dimensions, count)]
    return np.stack(views)
