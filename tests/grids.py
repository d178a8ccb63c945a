"""Small meshes as plain arrays, and checks that hold for every mesh."""

import itertools

import numpy as np

from jaxdg.meshes.building.cells import Kind
from jaxdg.meshes.connectivity import face_turns, symmetries


def grid(*counts, simplices=False, seed=None):
    """Points, cells and sides of the unit square or cube. A seed turns and mirrors the cells."""
    d = len(counts)
    points = np.stack(np.indices(np.add(counts, 1)), -1).reshape(-1, d) / counts
    numbers = np.arange(len(points)).reshape(np.add(counts, 1))

    def cells_of(numbers, rng=None):
        k = numbers.ndim
        boxes = np.lib.stride_tricks.sliding_window_view(numbers, (2,) * k).reshape(-1, 2**k)
        if simplices:  # one for each path along edges from the first corner to the last
            paths = [np.cumsum([0, *steps]) for steps in itertools.permutations(2 ** np.arange(k))]
            cells = boxes[:, paths].reshape(-1, k + 1)
            return cells if rng is None else rng.permuted(cells, axis=1)
        corners = Kind(["line", "quadrilateral", "hexahedron"][k - 1]).corners
        views = np.stack([v[*corners.T] for v in symmetries(np.arange(2**k).reshape((2,) * k))])
        turns = (
            np.zeros(len(boxes), int) if rng is None else rng.integers(len(views), size=len(boxes))
        )
        return np.take_along_axis(boxes, views[turns], 1)

    sides = {
        f"{'xyz'[axis]}{side}": cells_of(numbers.take(-side, axis))
        for axis in range(d)
        for side in range(2)
    }
    return points, cells_of(numbers, None if seed is None else np.random.default_rng(seed)), sides


def face_gaps(mesh, degree=3, joined=()):
    """For each face node, the way to the node that the connectivity says it meets."""
    x, links = mesh.nodes(degree, joined), mesh.connectivity(joined)
    d = mesh.dimensions
    faces = np.stack([x.take(end, 2 + k) for k in range(d) for end in (0, -1)], 1)
    faces = faces.reshape(d, 2 * d, mesh.elements, -1)
    turns = face_turns(d, degree + 1).reshape(-1, faces.shape[-1])[links.turns]
    return faces[:, links.faces[..., None], links.neighbours[..., None], turns] - faces


def on_boundary(mesh, key, degree=2):
    """The nodes of a boundary, with the coordinates first."""
    x, group = mesh.nodes(degree), mesh.connectivity().boundaries[str(key)]
    pairs = zip(group.elements, group.faces.astype(int), strict=True)
    return np.hstack([x[:, e].take(-(f % 2), 1 + f // 2).reshape(len(x), -1) for e, f in pairs])
