"""The small matrices of a derivative along one axis, and how the faces enter it."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..equations.states import Parts, State, each
from ..meshes.basis import lobatto
from ..meshes.box import Mesh
from ..meshes.matrices import apply_matrix


class Pairs(NamedTuple):
    """Pick the two nodes of each pair, and spread the pair's flux back over them."""

    left: Float[np.ndarray, "pairs nodes"]
    right: Float[np.ndarray, "pairs nodes"]
    spread: Float[np.ndarray, "nodes pairs"]


class Stencils(NamedTuple):
    weak: Float[np.ndarray, "nodes nodes"]
    all_pairs: Pairs
    neighbours: Pairs
    left_shares: Float[
        np.ndarray, " pairs"
    ]  # of the way between neighbours, up to the subcells' face
    lift_low: Float[np.ndarray, "nodes 1"]
    lift_high: Float[np.ndarray, "nodes 1"]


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
        lift_low=-inverse_mass[:, :1],
        lift_high=inverse_mass[:, -1:],
    )


def with_faces(mesh: Mesh, volume: Parts, low: Parts, high: Parts, axis: int) -> Parts:
    """A derivative, from its `volume` terms and the values on each element's two faces.

    On a mapped mesh it is that in the reference element, over the Jacobian.
    """
    matrices = stencils(mesh.degree)
    if mesh.metrics is None:
        scale = 2 * mesh.per_width(axis, volume[0].dtype)
    else:
        scale = mesh.metrics.per_jacobian

    def total(volume: State, low: State, high: State) -> State:
        low = apply_matrix(matrices.lift_low, low, 1 + axis)
        return (volume + (low + apply_matrix(matrices.lift_high, high, 1 + axis))) * scale

    return each(total, volume, low, high)
