"""ADMM for `regularize`, on a table with one problem in each column.

With g = R v split off and y the scaled multiplier, all of ADMM's state is s = g + y: soft
thresholding parts it into the two, and the exact v-update is one constant matrix.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._internal.xla.matrices import apply_matrix
from .penalty import Penalty

Rows = Float[Array, "rows lines"]

RELAXATION = 1.6
ITERATIONS_PER_ROUND = 8


class Multipliers(NamedTuple):
    z: Rows  # the minimiser is u - M^-1 R^T z
    signs: Rows  # of the minimiser's jump function
    unsolved: Bool[Array, " lines"]


def solve_multipliers(
    penalty: Penalty, jumps: Rows, bounds: Rows, tolerance: float, cap: int
) -> Multipliers:
    """Solve for data u with R u = `jumps`, and the penalty sum_i bounds_i |(R v)_i|.

    ADMM finds the signs of the jump function long before its values. So each round ends by
    solving exactly for the current signs, and the loop stops when that point's residuals vanish.
    """
    limit = bounds / penalty.rho
    offset = jumps - apply_matrix(penalty.smoother, jumps, 0)
    size = jnp.abs(jumps).max(0, keepdims=True)
    round_off = 16 * jnp.finfo(jumps.dtype).eps

    def iterate(_: object, s: Rows) -> Rows:
        y = lax.clamp(-limit, s, limit)
        return s + RELAXATION * (offset + apply_matrix(penalty.smoother, s - 2 * y, 0) - (s - y))

    def finish(s: Rows) -> Multipliers:
        signs = jnp.where(jnp.abs(s) >= limit, jnp.sign(s), 0)
        z = lax.clamp(-bounds, penalty.rho * s, bounds)
        z += solve_free_rows(penalty.gram, jnp.abs(s) < limit, jumps_left(z))
        primal = jnp.where(jnp.abs(s) < limit, jnp.abs(jumps_left(z)), -signs * jumps_left(z))
        dual = jnp.abs(z) - bounds
        force = jnp.abs(z).max(0, keepdims=True)
        allowed = tolerance * jnp.minimum(size, force) + round_off * (size + force)
        return Multipliers(z, signs, (jnp.maximum(primal, dual) > allowed).any(0))

    def jumps_left(z: Rows) -> Rows:
        return jumps - apply_matrix(penalty.gram, z, 0)

    def one_round(state: tuple) -> tuple:
        s, best, count = state
        # A solved line stays as it is, so that its result does not depend on its neighbours.
        more = lax.fori_loop(0, jnp.minimum(ITERATIONS_PER_ROUND, cap - count), iterate, s)
        s = jnp.where(best.unsolved[None], more, s)
        return s, finish(s), count + ITERATIONS_PER_ROUND

    start = (jumps, Multipliers(jumps, jumps, jnp.ones(jumps.shape[1], bool)), 0)
    _, best, _ = lax.while_loop(lambda s: s[1].unsolved.any() & (s[2] < cap), one_round, start)
    # At the cap, take no more of the change than lowers the energy.
    z = lax.clamp(-bounds, best.z, bounds)
    gain, cost = jnp.sum(z * jumps, 0), jnp.sum(z * apply_matrix(penalty.gram, z, 0), 0)
    share = jnp.where(gain >= cost, 1, jnp.where(gain > 0, gain / cost, 0))
    return best._replace(z=jnp.where(best.unsolved[None], share[None] * z, best.z))


def solve_free_rows(gram: np.ndarray, free: Bool[Array, "rows lines"], right: Rows) -> Rows:
    """Solve G z = right in the `free` rows, with z = 0 in the others, by Gauss-Jordan steps.

    A free row that depends on earlier ones has no pivot, and gets z = 0 too.
    """
    rows, lines = right.shape
    matrix = jnp.broadcast_to(gram.astype(right.dtype)[:, :, None], (rows, rows, lines))
    smallest = float(jnp.finfo(right.dtype).eps) ** 0.7

    def eliminate(k: Array, state: tuple) -> tuple:
        system, used = state
        row, column = system[k], system[:, k]
        usable = free[k] & (row[k] > smallest)
        scale = jnp.where(usable, 1 / jnp.where(usable, row[k], 1), 0)
        factor = (column - (jnp.arange(rows) == k).astype(row.dtype)[:, None]) * scale[None]
        return system - factor[:, None] * row[None], used.at[k].set(usable)

    start = (jnp.concatenate([matrix, right[:, None]], axis=1), free)
    system, used = lax.fori_loop(0, rows, eliminate, start)
    return jnp.where(used, system[:, -1], 0)
