"""Solves a linear system in which each element is coupled to a few others.

Elements of one colour share no equation, so one product shows a column of all their blocks
(Curtis, Powell and Reid 1974). SuperLU then factorises the matrix, on the host.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ..._internal.checks import is_traced
from ...meshes.connectivity import Connectivity

Vector = Float[Array, "unknowns elements"]
Blocks = Float[Array, "colours columns rows elements"]


class Colouring(NamedTuple):
    colours: Int[np.ndarray, " elements"]
    # The element of each colour that an element's equations read, or -1.
    sources: Int[np.ndarray, "colours elements"]


def colouring(mesh: Connectivity, corners: bool, opposites: bool) -> Colouring:
    """For equations that read an element's neighbours, and maybe those of the neighbours."""
    from scipy import sparse

    near, count = mesh.neighbours, mesh.neighbours.shape[1]
    read = [np.arange(count), *near]
    for face in range(len(near)):
        is_read = np.where(mesh.faces // 2 == face // 2, opposites, corners)
        read += list(np.where(is_read, near[face, near], near))
    pairs = np.tile(np.arange(count), len(read)), np.concatenate(read)
    reads = sparse.csr_array((np.ones(len(pairs[0]), bool), pairs))
    rivals, colours = (reads.T @ reads).tocsr(), np.full(count, -1, np.int32)
    for element, others in enumerate(np.split(rivals.indices, rivals.indptr[1:-1])):
        taken = set(colours[others].tolist())
        colours[element] = next(k for k in range(len(taken) + 1) if k not in taken)
    sources = np.full((colours.max() + 1, count), -1, np.int32)
    sources[colours[pairs[1]], pairs[0]] = pairs[1]
    return Colouring(colours, sources)


def blocks_of(operator: Callable[[Vector], Vector], like: Vector, colouring: Colouring) -> Blocks:
    unknowns, count = len(like), len(colouring.sources)

    def column(number: Int[Array, ""]) -> Vector:
        colour, unknown = jnp.divmod(number, unknowns)
        seed = (jnp.arange(unknowns) == unknown)[:, None] & (colouring.colours == colour)[None]
        return operator(seed.astype(like.dtype))

    return lax.map(column, jnp.arange(count * unknowns)).reshape(count, unknowns, *like.shape)


def solved(blocks: Blocks, colouring: Colouring, right: Vector) -> Vector:
    """NaN if the matrix is singular."""
    arguments = blocks, colouring.sources, right
    if not is_traced(arguments):
        return jnp.asarray(_on_host(*arguments))
    like = jax.ShapeDtypeStruct(right.shape, right.dtype)
    return jax.pure_callback(_on_host, like, *arguments, vmap_method="expand_dims")


def _on_host(*arguments: ArrayLike) -> np.ndarray:
    """Leading axes are a batch's. Right-hand sides that share a matrix share its factors."""
    blocks, sources, right = map(np.asarray, arguments)
    batch = np.broadcast_shapes(blocks.shape[:-4], right.shape[:-2])
    result = np.empty((*batch, *right.shape[-2:]), right.dtype)

    @functools.lru_cache(1)
    def solver(index: tuple[int, ...]) -> Callable:
        return factorised(blocks[index], sources[(0,) * len(batch)])

    for index in np.ndindex(batch):
        matrix, own = (tuple(map(int.__mod__, index, a.shape)) for a in (blocks, right))
        result[index] = solver(matrix)(right[own])
    return result


def factorised(blocks: np.ndarray, sources: np.ndarray, own: np.ndarray | None = None) -> Callable:
    """The solver for the matrix, with `own` added to the blocks on its diagonal."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    def failed(right: np.ndarray) -> np.ndarray:
        return np.full_like(right, np.nan)

    if not np.isfinite(blocks).all():
        return failed
    rows, colours = np.nonzero(sources.T >= 0)
    columns, count = sources[colours, rows], sources.shape[1]
    entries = blocks[colours, :, :, rows].swapaxes(1, 2).astype(float)
    if own is not None:
        entries[rows == columns] += own.T
    try:
        # With identities on the diagonal, pivots can stay there, which keeps the factors sparse.
        inverses = np.linalg.inv(entries[rows == columns])
        entries = inverses[rows] @ entries
        entries[rows == columns] = np.eye(entries.shape[1])
        starts = np.searchsorted(rows, np.arange(count + 1))
        matrix = sparse.bsr_array((entries, columns, starts)).tocsr()
        matrix.eliminate_zeros()
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 1e-4, options={"SymmetricMode": True})
    except (np.linalg.LinAlgError, RuntimeError, MemoryError):
        return failed
    return lambda right: factors.solve((inverses @ right.T[..., None]).ravel()).reshape(count, -1).T
