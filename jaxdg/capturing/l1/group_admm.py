"""ADMM for `L1`'s problem, for all variables of a grid line at once:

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

from ..._internal.xla.kernels import kernel, stored
from ..._internal.xla.matrices import apply_matrix
from ...equations.states import Parts, each
from ...meshes.basis import lobatto
from ...meshes.lines import product
from ..admm import RELAXATION
from ..penalty import penalty
from .norm import length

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
    axis: int,
    y: Parts,
    neighbours: list[Parts],
    strengths: list[Float[Array, "1 ..."]],
) -> Parts:
    """`y` minus the approximate minimiser, on every line along `axis`."""

    def joint_product(matrix: np.ndarray, *pieces: Array) -> Array:
        """`matrix` times the concatenated `pieces`."""
        cuts = np.cumsum([piece.shape[1 + axis] for piece in pieces])[:-1]
        blocks = zip(np.split(matrix, cuts, 1), pieces, strict=True)
        return functools.reduce(jnp.add, [apply_matrix(m, piece, 1 + axis) for m, piece in blocks])

    rows = np.hstack([matrices.rows, -matrices.offset])
    jumps = each(functools.partial(joint_product, rows), y, *neighbours)
    limit = joint_product(matrices.mix / RHO, *strengths)
    # Written out together: the scan's first state is then no copy of `jumps`.
    begun = stored(lambda: (jumps, limit, ([a + 0 for a in jumps], [0 * a for a in jumps])))
    jumps, limit, start = begun()

    # ADMM's state s is kept as local + smoother x coupled, so that an iteration is one kernel.
    def state(local: Parts, coupled: Parts) -> Parts:
        return each(jnp.add, local, product(RELAXATION * matrices.smoother, coupled, axis))

    def iterate(halves: tuple[Parts, Parts], _: None) -> tuple[tuple[Parts, Parts], None]:
        return _halves(state(*halves), limit, jumps), None

    # Two at a time write to each other's arrays, where one would have to copy its results.
    halves, _ = lax.scan(iterate, start, length=iterations, unroll=2)
    z = kernel(_multiplier)(state(*halves), limit)
    return stored(product)(RHO * matrices.lift, z, axis)


def _multiplier(s: Parts, limit: Array) -> Parts:
    size = length(s)
    share = jnp.where(size > limit, limit / size, 1)
    return [share * part for part in s]


@kernel
def _halves(s: Parts, limit: Array, jumps: Parts) -> tuple[Parts, Parts]:
    z = _multiplier(s, limit)
    local = each(lambda s, z, jump: s + RELAXATION * (jump - (s - z)), s, z, jumps)
    return local, each(lambda s, z, jump: s - 2 * z - jump, s, z, jumps)
