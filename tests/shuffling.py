"""Hands the solver a box whose elements are shuffled, and each turned or mirrored at random."""

import contextlib
import dataclasses
import itertools
import math
from unittest import mock

import numpy as np

from jaxdg.meshes import box
from jaxdg.meshes.connectivity import Connectivity, FaceGroup, face_turns, side_name, symmetries
from jaxdg.meshes.layout import Layout
from jaxdg.meshes.partition import links


@dataclasses.dataclass(frozen=True)
class Shuffled(Layout):
    seed: int = 0

    def sources(self, nodes):
        """For each entry of a shuffled (elements, nodes...) array, its place in the box's."""
        rng, count = np.random.default_rng(self.seed), math.prod(self.elements)
        order, turns = rng.permutation(count), rng.integers(48, size=count)
        views = np.stack(symmetries(np.arange(math.prod(nodes)).reshape(nodes)))
        return (views[turns % len(views)].T + order * views[0].size).T

    def _moved(self, u, nodal, back):
        d = len(self.elements)
        sources = self.sources(u.shape[-d:] if nodal else (1,) * d).ravel()
        flat = u.reshape(-1, sources.size)
        return flat[:, np.argsort(sources) if back else sources].reshape(u.shape)

    def inner(self, u, nodal=True):
        return super().inner(self._moved(u, nodal, back=False), nodal)

    def public(self, u, nodal=True):
        return self._moved(super().public(u, nodal), nodal, back=True)


def connectivity(layout, periodic):
    """Labels the middle of each face in the box, shuffles the labels, and matches them up again."""
    counts, d = layout.elements, len(periodic)
    count, size, middle = math.prod(counts), 2 ** (d - 1), (slice(1, 3),) * (d - 1)
    faces = list(itertools.product(range(d), range(2)))

    def on(face, nodes):
        axis, side = face
        return np.moveaxis(nodes, 1 + axis, 1)[:, -side, *middle]

    labels, groups = np.zeros((count, *(4,) * d), int), {}
    for axis, side in faces:
        places = np.indices(counts).reshape(d, -1)
        places[axis] = (places[axis] + side) % (counts[axis] + (not periodic[axis]))
        numbers = np.ravel_multi_index((axis, *places), (d, *np.add(counts, 1)))
        own = on((axis, side), labels)
        own[:] = (size * numbers[:, None] + np.arange(size)).reshape(own.shape)
        if not periodic[axis]:
            groups[axis, side] = numbers[places[axis] == side * counts[axis]]

    seen = np.stack([on(face, labels.ravel()[layout.sources((4,) * d)]) for face in faces])
    seen, turns = seen.reshape(-1, size), face_turns(d, 2).reshape(-1, size)
    numbers = seen[:, 0] // size
    # A face on a boundary is its own partner.
    partners = [np.flatnonzero(numbers == number) for number in numbers]
    partners = np.array([pair[0] + pair[-1] - own for own, pair in enumerate(partners)])
    turn = (seen[partners][:, turns] == seen[:, None]).all(-1).argmax(-1)
    boundaries = {}
    for (axis, side), wanted in groups.items():
        face, elements = np.divmod(np.flatnonzero(np.isin(numbers, wanted)), count)
        boundaries[side_name(axis, side)] = FaceGroup(axis, side, elements, face)
    face, neighbours = np.divmod(partners.reshape(-1, count), count)
    return Connectivity(neighbours, face, turn.reshape(-1, count), _handedness(layout), boundaries)


def _handedness(layout):
    d = len(layout.elements)
    corners = np.stack(np.unravel_index(layout.sources((2,) * d) % 2**d, (2,) * d), -1)
    edges = [corners[:, *unit] - corners[:, *0 * unit] for unit in np.eye(d, dtype=int)]
    return np.linalg.det(np.stack(edges, 1)).round().astype(np.int8)


@contextlib.contextmanager
def shuffled(seed):
    """Within the block, for mapped meshes. Collects the connectivities that the solver takes."""
    plain, taken = box.Mesh.layout, []

    def layout(mesh, padded, devices=1):
        return Shuffled(*dataclasses.astuple(plain(mesh, padded, devices)), seed)

    def index_arrays(layout, periodic):
        taken.append(connectivity(layout, periodic))
        return links(taken[-1], layout), None

    with (
        mock.patch.object(box.Mesh, "layout", layout),
        mock.patch.object(box, "_index_arrays", index_arrays),
    ):
        yield taken
