"""ADMM for `L1`'s problem, on a table with all variables of one grid line in each column:

    min  1/2 |v - y|_M^2  +  sum_r bounds_r |(R v - offset)_r|   with the mean of v held

|.| is Euclidean over the variables, so thresholding shrinks vectors. The number of iterations is
fixed: the result is then continuous in the data, and its derivative is that of the iterations.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..space.basis import lobatto
from ..space.matrices import apply_matrix
from .admm import RELAXATION
from .norm import dot, length
from .penalty import penalty

Table = Float[Array, "variables nodes lines"]

# A step's strengths are small, so that most multipliers sit at their bounds from the start. With
# rows of unit length, a penalty a little below 1 settles the others soonest.
RHO = 0.8
# Half as many give the same errors, but derivatives behind slow shocks then scatter.
ITERATIONS = 12


class LinePenalty(NamedTuple):
    """The rows of `Penalty`, and before them the two end nodes if order 1 is among the orders."""

    rows: Float[np.ndarray, "rows nodes"]
    offset: Float[np.ndarray, "rows 2"]  # times the two neighbours
    mix: Float[np.ndarray, "rows 1+orders*midpoints"]  # times lambda at the faces and midpoints
    lift: Float[np.ndarray, "nodes rows"]  # from multipliers to a change without mass
    smoother: Float[np.ndarray, "rows rows"]  # the exact v-update, as seen through the rows
    mass: Float[np.ndarray, " nodes"]


@functools.cache
def line_penalty(degree: int, orders: tuple[int, ...], norm: str) -> LinePenalty:
    weights, inner = lobatto(degree).weights, penalty(degree, orders, norm)
    mass = weights if norm == "mass" else np.ones(degree + 1)
    inverse = (
        np.diag(1 / mass) - np.outer(weights / mass, weights / mass) / (weights**2 / mass).sum()
    )
    ends = np.eye(degree + 1)[[0, -1] if 1 in orders else []]
    rows = np.concatenate([ends, inner.rows])
    lengths = np.sqrt(np.diag(rows @ inverse @ rows.T))[:, None]
    mix = np.pad(inner.mix, ((len(ends), 0), (1, 0)))
    mix[: len(ends), 0] = 1
    offset = np.pad(ends[:, [0, -1]], ((0, len(inner.rows)), (0, 0)))
    rows = rows / lengths
    gram = RHO * rows @ inverse @ rows.T
    smoother = np.linalg.solve(np.eye(len(rows)) + gram, gram)
    return LinePenalty(rows, offset / lengths, mix * lengths, inverse @ rows.T, smoother, mass)


def group_change(
    matrices: LinePenalty,
    iterations: int,
    y: Table,
    neighbours: Float[Array, "variables 2 lines"],
    strengths: Float[Array, "1 1+orders*midpoints lines"],
) -> Table:
    """`y` minus the approximate minimiser."""
    jumps = apply_matrix(matrices.rows, y, 1) - apply_matrix(matrices.offset, neighbours, 1)
    limit = apply_matrix(matrices.mix / RHO, strengths, 1)

    def multiplier(s: Array) -> Array:
        size = length(s)
        return s * jnp.where(size > limit, limit / size, 1)

    def iterate(_: int, s: Array) -> Array:
        z = multiplier(s)
        pull = jumps - (s - z) + apply_matrix(matrices.smoother, s - 2 * z - jumps, 1)
        return s + RELAXATION * pull

    s = lax.fori_loop(0, iterations, iterate, jumps)
    change = apply_matrix(RHO * matrices.lift, multiplier(s), 1)

    # The exact minimiser has gain >= cost, which is what bounds the energy, also when the changes
    # along several axes add up. Take as much of the change as keeps that true.
    gain, cost = (apply_matrix(matrices.mass[None], dot(change, x), 1) for x in (y, change))
    too_far = (gain < cost) & (cost > jnp.finfo(y.dtype).tiny ** 0.5)
    share = jnp.where(gain > 0, gain, 0) / jnp.where(too_far, cost, 1)
    return jnp.where(too_far, share, 1) * change
