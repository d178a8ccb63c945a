"""`regularize`: the exact minimiser of the paper's l1 problem, and its derivative."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._internal.arrays import plain
from .._internal.autodiff import linear_map
from .._internal.checks import is_traced, one_of, whole
from .._internal.xla.matrices import apply_matrix
from .._internal.xla.memory_maps import make_room
from .._internal.xla.schedule import on_flagged
from .admm import Rows, solve_free_rows, solve_multipliers
from .annihilation import nodal_values
from .penalty import NORMS, Penalty, penalty

Lines = Float[Array, "nodes lines"]

TOLERANCE = 1e-12  # of ADMM's residuals, relative to the change that it makes


class Options(NamedTuple):
    order: int
    norm: str
    max_iterations: int


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def proximal_change(
    options: Options, u: Lines, lam: Float[Array, "1 lines"]
) -> tuple[Lines, Int[Array, "rows lines"], Bool[Array, " lines"]]:
    """u minus the minimiser, the signs of its jump function, and where ADMM reached its cap."""
    matrices = penalty(len(u) - 1, (options.order,), options.norm)

    def solve(u: Lines, lam: Array) -> Any:
        # Without its offset, a line's jumps carry less round-off.
        jumps = apply_matrix(matrices.rows, u - u[:1], 0)
        z, signs, capped = solve_multipliers(
            matrices, jumps, _bounds(matrices, lam), TOLERANCE, options.max_iterations
        )
        return apply_matrix(matrices.lift, z, 0), signs.astype(jnp.int8), capped

    return on_flagged(solve, lam[0] > 0, u, lam)


def _bounds(matrices: Penalty, lam: Float[Array, "1 lines"]) -> Rows:
    return apply_matrix(matrices.mix.sum(1, keepdims=True), lam, 0)


@proximal_change.defjvp
def _(options: Options, primals: tuple, tangents: tuple) -> tuple:
    """While the signs hold, the minimiser is a projection of u - M^-1 R^T (signs x bounds).

    It projects onto the lines whose jump function vanishes where the minimiser's does, so the
    derivative needs the signs alone, and no ADMM iteration.
    """
    (u, lam), (u_dot, lam_dot) = primals, tangents
    matrices = penalty(len(u) - 1, (options.order,), options.norm)
    change, signs, capped = proximal_change(options, u, lam)
    flagged = lam > 0
    # At zero strength this gives the one-sided derivative.
    jumps = apply_matrix(matrices.rows, jax.lax.stop_gradient(u), 0)
    slopes = jnp.where(flagged, signs.astype(u.dtype), jnp.sign(jumps))
    push = apply_matrix(matrices.lift, slopes * _bounds(matrices, lam_dot), 0)
    project = functools.partial(_solve_on_zeros, matrices)
    right = apply_matrix(matrices.rows, u_dot - push, 0)
    z_dot = linear_map(project, project, flagged & (signs == 0), right, like=right)
    no_tangent = jax.custom_derivatives.zero_from_primal
    change_dot = push + apply_matrix(matrices.lift, z_dot, 0)
    return (change, signs, capped), (change_dot, no_tangent(signs), no_tangent(capped))


def _solve_on_zeros(matrices: Penalty, zero: Bool[Array, "rows lines"], right: Rows) -> Rows:
    return on_flagged(functools.partial(solve_free_rows, matrices.gram), zero.any(0), zero, right)


def regularize(
    u: Float[ArrayLike, "*elements nodes"],
    lam: Float[ArrayLike, "*#elements"],
    order: int = 3,
    norm: str = "mass",
    *,
    max_iterations: int = 100_000,
) -> Float[Array, "*elements nodes"]:
    """The minimiser of 1/2 |v - u|^2 + lam |L v|_1 along the last axis, found by ADMM.

    Args:
        u: Values at each element's Gauss-Lobatto nodes.
        lam: The strength, at least 0: one number, or one per element.
        order: The order of the annihilation matrix L.
        norm: `"mass"`, which keeps each element's mass, or `"euclidean"`.
        max_iterations: ADMM's cap. Reaching it raises `RuntimeError`. Under `jit`, `grad` or
            `vmap` such an element is NaN instead, as is one with a negative `lam`.
    """
    u = nodal_values("regularize", u, whole("order", order))
    lam = jnp.asarray(plain("lam", lam)).astype(u.dtype)
    options = Options(order, one_of("norm", norm, NORMS), whole("max_iterations", max_iterations))
    if not is_traced(lam) and not (lam >= 0).all():
        raise ValueError(f"lam must be at least 0, but its smallest value is {lam.min():g}.")
    if not is_traced(u) and not jnp.isfinite(u).all():
        raise ValueError("u holds values that are not finite; regularize needs finite data.")
    try:
        lam = jnp.broadcast_to(
            lam[..., 0] if lam.shape == (*u.shape[:-1], 1) else lam, u.shape[:-1]
        )
    except ValueError:
        raise ValueError(
            f"lam has shape {lam.shape}, but must be one number or one per element, "
            f"shape {u.shape[:-1]}."
        ) from None
    if u.size == 0:
        return u
    make_room()
    v, capped = _regularize(options, u, lam)
    if not is_traced(capped) and capped.any():
        raise RuntimeError(
            f"ADMM did not converge within max_iterations = {max_iterations} in "
            f"{int(capped.sum())} elements. Raise max_iterations, or use float64."
        )
    return v


@eqx.filter_jit
def _regularize(options: Options, u: Array, lam: Array) -> tuple[Array, Array]:
    table, strengths = u.reshape(-1, u.shape[-1]).T, lam.reshape(1, -1)
    change, _, capped = proximal_change(options, table, strengths)
    v = jnp.where(capped[None] | ~(strengths >= 0), jnp.nan, table - change)
    return v.T.reshape(u.shape), capped
