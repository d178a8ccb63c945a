"""The matrix of a linear operator under which each element is coupled to a few others.

Elements of one colour share no equation, so one product shows a column of all their blocks
(Curtis, Powell and Reid 1974).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._internal.xla.host import mapped, repeated
from ...meshes.connectivity import Connectivity
from .dissection import Fronts, dissection

BATCH = 8  # the products of one call

Vector = Float[Array, "unknowns elements"]
Vectors = Float[Array, "batch unknowns elements"]
Linear = Callable[[Vector], Vector]
Blocks = Float[Array, "colours columns rows elements"]
Diagonal = Float[Array, "elements columns rows"]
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
    # A refined mesh has a row for each part of a face, and a mortar links those parts.
    opposites |= corners and len(near) > len(mesh.faces)
    read = [np.arange(count), *near]
    for face in range(len(near)):
        is_read: Any = corners
        if corners != opposites:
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


def blocks_of(images: Callable[[Vectors], Vectors], like: Vector, pattern: Pattern) -> Blocks:
    """`images` gives the products with `BATCH` vectors."""
    is_coloured = pattern.colours[None] == np.arange(len(pattern.sources))[:, None]
    count = len(is_coloured) * len(like)
    columns = mapped(lambda k: images(_seeds(like, is_coloured, k)), np.arange(0, count, BATCH))
    return lax.collapse(columns, 0, 2)[:count].reshape(len(is_coloured), len(like), *like.shape)


def inverse_diagonal(
    images: Callable[[Diagonal, Vectors], Vectors], room: Diagonal, pattern: Pattern
) -> Diagonal:
    """The inverses of the blocks that couple each element to itself, in the zeros of `room`."""
    like, count = room[..., 0].T, len(pattern.apart) * room.shape[1]

    def probed(state: tuple[Any, Diagonal]) -> tuple[Any, Diagonal]:
        first, blocks = state
        found = images(blocks, seeds := _seeds(like, pattern.apart, first))
        return first + BATCH, _with_columns(blocks, first, seeds, found)

    return _inverted(repeated(lambda state: state[0] < count, probed, (np.int32(0), room))[1])


@jax.jit
def _seeds(like: Vector, groups: Bool[Array, "groups elements"], first: Int[Array, ""]) -> Vectors:
    """Each has a 1 for one unknown in one group, counted from `first`. Spare ones are zero."""
    group, unknown = jnp.divmod(first + jnp.arange(BATCH), len(like))
    elements = groups.at[group].get(mode="fill", fill_value=False)
    return jax.nn.one_hot(unknown, len(like), dtype=like.dtype)[..., None] * elements[:, None]


# These two work in place, since the blocks take most of the memory.
@functools.partial(jax.jit, donate_argnums=0)
def _with_columns(blocks: Diagonal, first: Array, seeds: Vectors, images: Vectors) -> Diagonal:
    def added(k: Int[Array, ""], blocks: Diagonal) -> Diagonal:
        column = (first + k) % blocks.shape[1]
        values = blocks[:, column] + (seeds[k, column][None] * images[k]).T
        return lax.dynamic_update_index_in_dim(blocks, values, column, 1)

    return lax.fori_loop(0, BATCH, added, blocks)


@functools.partial(jax.jit, donate_argnums=0)
def _inverted(blocks: Diagonal) -> Diagonal:
    return lax.fori_loop(0, len(blocks), lambda k, a: a.at[k].set(jnp.linalg.inv(a[k])), blocks)
