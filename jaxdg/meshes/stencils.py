"""The small matrices of a derivative along one axis, and how the faces enter it."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..equations.states import Parts, each
from .basis import lobatto
from .flat import FlatMesh
from .lines import product


class Pairs(NamedTuple):
    """Pick the two nodes of each pair, and spread the pair's flux back over them."""

    left: Float[np.ndarray, "pairs nodes"]
    right: Float[np.ndarray, "pairs nodes"]
    spread: Float[np.ndarray, "nodes pairs"]


class Stencils(NamedTuple):
    weak: Float[np.ndarray, "nodes nodes"]
    all_pairs: Pairs
    neighbours: Pairs
    # The left node's share of the way between neighbours, up to the subcells' face.
    left_shares: Float[np.ndarray, " pairs"]
    lift: Float[np.ndarray, "nodes 2"]


@functools.cache
def stencils(degree: int) -> Stencils:
    nodes, weights, derivative, _ = lobatto(degree)
    identity, inverse_mass = np.eye(degree + 1), np.diag(1 / weights)
    weighted = weights[:, None] * derivative

    def pairs(i: np.ndarray, j: np.ndarray, size: np.ndarray) -> Pairs:
        return Pairs(identity[i], identity[j], (inverse_mass[:, i] - inverse_mass[:, j]) * size)

    # The volume flux is symmetric, so each pair is needed once. The diagonal terms of flux
    # differencing cancel against f(u) in the surface terms.
    i, j = np.triu_indices(degree + 1, 1)
    return Stencils(
        weak=-inverse_mass @ weighted.T,
        all_pairs=pairs(i, j, 2 * weighted[i, j]),
        neighbours=pairs(np.arange(degree), np.arange(1, degree + 1), np.ones(degree)),
        left_shares=(np.cumsum(weights) - 1 - nodes)[:-1] / np.diff(nodes),
        lift=inverse_mass[:, [0, -1]] * np.array([-1, 1]),
    )


def with_faces(mesh: FlatMesh, volume: Parts, faces: Parts, axis: int) -> Parts:
    """A derivative along `axis`, from its `volume` terms and the values on the two `faces`."""
    lifted = product(stencils(mesh.degree).lift, faces, axis)
    return each(lambda a, b: (a + b) * mesh.metrics.scales[axis], volume, lifted)
