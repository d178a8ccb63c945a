"""ADMM for the l1 problem, on a table with one problem in each column."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..space.matrices import apply_matrix
from .penalty import Penalty

Rows = Float[Array, "rows lines"]

RELAXATION = 1.6
ITERATIONS_PER_CHECK = 8


def solve_multipliers(
    penalty: Penalty, jumps: Rows, bounds: Rows, tolerance: float, cap: int
) -> tuple[Rows, Rows, Bool[Array, " lines"]]:
    limit = bounds / penalty.rho
    offset = jumps - apply_matrix(penalty.smoother, jumps, 0)
    size = jnp.abs(jumps).max(0)
    eps = jnp.finfo(jumps.dtype).eps
    allowed = tolerance * jnp.minimum(size, limit.max(0)) + 32 * eps * size

    def residual(s: Rows) -> Rows:
        y = lax.clamp(-limit, s, limit)
        return offset + apply_matrix(penalty.smoother, s - 2 * y, 0) - (s - y)

    def body(state: Any) -> Any:
        s, unsolved, count = state
        new = lax.fori_loop(0, ITERATIONS_PER_CHECK, lambda _, s: s + RELAXATION * residual(s), s)
        s = jnp.where(unsolved[None], new, s)
        return s, jnp.abs(residual(s)).max(0) > allowed, count + ITERATIONS_PER_CHECK

    s, unsolved, _ = lax.while_loop(
        lambda state: state[1].any() & (state[2] < cap),
        body,
        (jumps, jnp.ones(jumps.shape[1], bool), 0),
    )
    signs = jnp.where(jnp.abs(s) >= limit, jnp.sign(s), 0)
    return penalty.rho * lax.clamp(-limit, s, limit), signs, unsolved


def solve_free_rows(gram: np.ndarray, free: Bool[Array, "rows lines"], right: Rows) -> Rows:
    """Solve G z = right in the `free` rows, with z = 0 in the others, by Gauss-Jordan steps.

    A free row that depends on earlier ones has no pivot, and gets z = 0 too.
    """
    rows, lines = right.shape
    matrix = jnp.broadcast_to(gram.astype(right.dtype)[:, :, None], (rows, rows, lines))
    smallest = float(jnp.finfo(right.dtype).eps) ** 0.7

    def eliminate(k: Array, state: Any) -> Any:
        system, used = state
        row, column = system[k], system[:, k]
        usable = free[k] & (row[k] > smallest)
        scale = jnp.where(usable, 1 / jnp.where(usable, row[k], 1), 0)
        factor = (column - (jnp.arange(rows) == k).astype(row.dtype)[:, None]) * scale[None]
        return system - factor[:, None] * row[None], used.at[k].set(usable)

    start = (jnp.concatenate([matrix, right[:, None]], axis=1), free)
    system, used = lax.fori_loop(0, rows, eliminate, start)
    return jnp.where(used, system[:, -1], 0)
