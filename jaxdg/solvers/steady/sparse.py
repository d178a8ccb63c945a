"""The matrix of a linear operator under which each element is coupled to a few others.

Elements of one colour share no equation, so one product shows a column of all their blocks
(Curtis, Powell and Reid 1974).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._internal.xla.host import mapped
from ...meshes.connectivity import Connectivity
from .dissection import Fronts, dissection

Vector = Float[Array, "unknowns elements"]
Linear = Callable[[Vector], Vector]
Blocks = Float[Array, "colours columns rows elements"]
Diagonal = Float[Array, "elements rows columns"]
Colours = Int[np.ndarray, " elements"]


class Pattern(NamedTuple):
    colours: Colours
    # The element of each colour that an element's equations read, or -1.
    sources: Int[np.ndarray, "colours elements"]
    apart: Bool[np.ndarray, "groups elements"]  # no element of a group reads another
    fronts: list[Fronts]


def pattern(mesh: Connectivity, corners: bool, opposites: bool) -> Pattern:
    """For equations that read an element's neighbours, and maybe those of the neighbours."""
    near, count = mesh.neighbours, mesh.neighbours.shape[1]
    read = [np.arange(count), *near]
    for face in range(len(near)):
        is_read = np.where(mesh.faces // 2 == face // 2, opposites, corners)
        read += list(np.where(is_read, near[face, near], near))
    reads = _graph(read)
    coupled = reads + reads.T
    colours, groups = _colours(reads.T @ reads), _colours(coupled)
    sources = np.full((colours.max() + 1, count), -1, np.int32)
    sources[colours[np.array(read)], np.arange(count)] = read
    apart = groups == np.arange(groups.max() + 1)[:, None]
    return Pattern(colours, sources, apart, dissection(coupled.tocsr(), _graph(list(near))))


def _graph(others: list[np.ndarray]) -> Any:
    from scipy import sparse

    pairs = np.tile(np.arange(len(others[0])), len(others)), np.concatenate(others)
    return sparse.csr_array((np.ones(len(pairs[0]), bool), pairs))


def _colours(rivals: Any) -> Colours:
    rivals, colours = rivals.tocsr(), np.full(rivals.shape[0], -1, np.int32)
    for element, others in enumerate(np.split(rivals.indices, rivals.indptr[1:-1])):
        taken = set(colours[others].tolist())
        colours[element] = next(k for k in range(len(taken) + 1) if k not in taken)
    return colours


def blocks_of(operator: Linear, like: Vector, pattern: Pattern) -> Blocks:
    unknowns, count = len(like), len(pattern.sources)

    def column(number: Int[Array, ""]) -> Vector:
        return operator(_seed(like, number % unknowns, pattern.colours == number // unknowns))

    columns = mapped(column, np.arange(count * unknowns))
    return columns.reshape(count, unknowns, *like.shape)


def inverse_diagonal(operator: Linear, like: Vector, pattern: Pattern) -> Diagonal:
    """The inverses of the blocks that couple each element to itself."""

    def column(unknown: Int[Array, ""]) -> Vector:
        def in_group(group: Array) -> Vector:
            return group[None] * operator(_seed(like, unknown, group))

        return mapped(in_group, pattern.apart).sum(0)

    return _inverses(mapped(column, np.arange(len(like))))


@jax.jit
def _seed(like: Vector, unknown: Int[Array, ""], elements: Array) -> Vector:
    return ((jnp.arange(len(like)) == unknown)[:, None] & elements[None]).astype(like.dtype)


@jax.jit
def _inverses(columns: Float[Array, "columns rows elements"]) -> Diagonal:
    return lax.map(lambda k: jnp.linalg.inv(columns[..., k].T), jnp.arange(columns.shape[-1]))
