"""Where a large face meets small ones, two in 2D and four in 3D: what each side sees of the other.

The small faces are joined to one *patch*, with twice as many nodes along each axis, and turned as
the large face is. The same matrices carry an element to its children and back.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._internal.xla.kernels import stored
from ..equations.states import Parts
from .basis import interpolation_matrix, lobatto
from .lines import product

# Of the values on the large faces and on the patches: what each of them sees. `None` is itself.
Rule = Callable[[Parts, Parts], tuple[Parts | None, Parts | None]]


class Halving(NamedTuple):
    """Along one axis."""

    interpolation: Float[np.ndarray, "halves nodes"]
    projection: Float[np.ndarray, "nodes halves"]  # in L2, with exact integrals
    nearest_node: Float[np.ndarray, "halves nodes"]
    nearest_in_halves: Float[np.ndarray, "nodes halves"]


@functools.cache
def halving(count: int) -> Halving:
    """For `count` nodes. A single one stands for a constant."""
    if count == 1:
        return Halving(*[np.ones((2, 1)), np.full((1, 2), 0.5)] * 2)
    nodes, _, _, to_modes = lobatto(count - 1)
    halves = np.concatenate([nodes - 1, nodes + 1]) / 2
    interpolation, mass = interpolation_matrix(count - 1, halves), to_modes.T @ to_modes
    projection = np.linalg.solve(mass, interpolation.T @ np.kron(np.eye(2), mass) / 2)
    # The node that both halves have leans to its own.
    distances = abs(np.subtract.outer(halves + np.repeat([-1e-6, 1e-6], count), nodes))
    nearest = (d < d.min(1, keepdims=True) + 1e-9 for d in (distances, distances.T))
    return Halving(interpolation, projection, *(a / a.sum(1, keepdims=True) for a in nearest))


def _along_all(name: str, values: Parts, per_node: int) -> Parts:
    for axis in range(values[0].ndim - 2):
        matrix = getattr(halving(values[0].shape[1 + axis] // per_node), name)
        values = stored(product)(matrix, values, axis)
    return values


def interpolated(large: Parts) -> Parts:
    return _along_all("interpolation", large, 1)


def projected(patch: Parts) -> Parts:
    """It has the patch's mean."""
    return _along_all("projection", patch, 2)


def patch_means(values: Parts, count: int) -> Parts:
    """Over one or two pieces of `count` nodes along each axis. The node axes stay."""
    for axis, nodes in enumerate(values[0].shape[1:-1]):
        weights = np.tile(lobatto(count - 1).weights, (1, nodes // count))
        values = product(weights / weights.sum(), values, axis)
    return values


def polynomials(large: Parts, patch: Parts) -> tuple[Parts, Parts]:
    """The rule for what is smooth, and may take any value."""
    return projected(patch), interpolated(large)


def downwards(large: Parts, patch: Parts) -> tuple[None, Parts]:
    """The same for the small faces alone."""
    return None, interpolated(large)


def nearest(large: Parts, patch: Parts) -> tuple[Parts, Parts]:
    """The rule for bounds and sizes, which makes no new extremes."""
    return _along_all("nearest_in_halves", patch, 2), _along_all("nearest_node", large, 1)
