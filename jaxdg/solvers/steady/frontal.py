"""Factorises a sparse matrix of blocks, front by dense front (Duff and Reid 1983), on the device.

Each front adds up its own blocks and what its two halves have left, and eliminates its pivots:

    [ A  B ]
    [ C  D ]   leaves   D - C A^-1 B   on its border.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .dissection import Fronts
from .sparse import Blocks, Pattern, Vector

Matrix = Float[Array, "rows columns"]


class Factors(NamedTuple):
    """Those of the fronts of one depth."""

    lu: Float[Array, "fronts pivots pivots"]  # of A
    order: Int[Array, "fronts pivots"]  # of its rows
    lower: Float[Array, "fronts border pivots"]  # C
    upper: Float[Array, "fronts pivots border"]  # A^-1 B


@jax.jit
def factorised(blocks: Blocks, pattern: Pattern, own: Array | None = None) -> list[Factors]:
    """Of the matrix, with the blocks `own` added on its diagonal."""
    colours, sources, size, count = pattern.colours, pattern.sources, *blocks.shape[-2:]
    if own is not None:
        blocks += jnp.where((sources == jnp.arange(count)[None])[:, None, None], own[None], 0)
    blocks, factors = blocks.transpose(0, 3, 2, 1), []

    def eliminated(front: Fronts, left: Array) -> tuple[Factors, Matrix]:
        pivots, border, inherited = front
        members, s = jnp.concatenate([pivots, border]), len(pivots) * size
        i, j = jnp.indices((len(members),) * 2)
        places = colours[members[j]], members[i]  # the padding reads the last element's
        is_own = (sources[places] == members[j]) & (members[i] < count)
        is_own &= jnp.minimum(i, j) < len(pivots)
        matrix = jnp.where(is_own[..., None, None], blocks[places], 0)
        for half, index in zip(left, inherited, strict=True):
            matrix += half.at[index[i], index[j]].get(mode="fill", fill_value=0)
        matrix = matrix.swapaxes(1, 2).reshape(len(members) * size, -1)
        padding = jnp.diag(jnp.repeat(pivots == count, size).astype(matrix.dtype))
        lu, _, order = lax.linalg.lu(matrix[:s, :s] + padding)
        lower, upper = matrix[s:, :s], _divided(lu, order, matrix[:s, s:])
        rest = (matrix[s:, s:] - _product(lower, upper)).reshape(2 * (len(border), size))
        return Factors(lu, order, lower, upper), rest.swapaxes(1, 2)

    left = jnp.zeros((2 * len(pattern.fronts[0].pivots), 1, 1, size, size), blocks.dtype)
    for fronts in pattern.fronts:
        found, left = _each(eliminated, fronts, left.reshape(-1, 2, *left.shape[1:]))
        factors.append(found)
    return factors


def _each(function: Callable, fronts: Fronts, left: Array) -> Any:
    """`lax.map`, with room that waits for `left`. XLA would make zeros for all depths at once."""

    def at(k: Any) -> Any:
        return function(*jax.tree.map(lambda a: a[k], (fronts, left)))

    def filled(k: Int[Array, ""], results: Any) -> Any:
        return jax.tree.map(lambda rows, row: rows.at[k].set(row), results, at(k))

    shapes, filler = jax.eval_shape(at, 0), left[(0,) * left.ndim]
    room = jax.tree.map(lambda a: jnp.full((len(left), *a.shape), filler, a.dtype), shapes)
    return lax.fori_loop(0, len(left), filled, room)


@jax.jit
def solved(factors: list[Factors], pattern: Pattern, right: Vector) -> Vector:
    """Not finite if the matrix is singular."""

    def taken(x: Array, elements: Int[np.ndarray, "fronts members"]) -> Array:
        return x.at[elements].get(mode="fill", fill_value=0).reshape(len(elements), -1, 1)

    def added(x: Array, elements: Int[np.ndarray, "fronts members"], values: Array) -> Array:
        return x.at[elements].add(values.reshape(*elements.shape, -1), mode="drop")

    rest, x, depths = right.T, jnp.zeros_like(right.T), []
    for fronts, (lu, order, lower, upper) in zip(pattern.fronts, factors, strict=True):
        y = jax.vmap(_divided)(lu, order, taken(rest, fronts.pivots))
        rest = added(rest, fronts.border, -_product(lower, y))
        depths.append((fronts, upper, y))
    for fronts, upper, y in reversed(depths):
        x = added(x, fronts.pivots, y - _product(upper, taken(x, fronts.border)))
    return x.T


def _divided(lu: Matrix, order: Int[Array, " rows"], right: Matrix) -> Matrix:
    y = lax.linalg.triangular_solve(
        lu, right[order], left_side=True, lower=True, unit_diagonal=True
    )
    return lax.linalg.triangular_solve(lu, y, left_side=True)


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")
