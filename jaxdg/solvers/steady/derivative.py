"""The derivative of a steady state u(p), from its equations G(u, p) = 0: G_u du = -G_p dp."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool

from ..._internal.checks import warn
from ..._internal.memory import require
from ..._internal.xla.rewriting import rewritten
from ...equations.states import State, join, parts
from .pseudo_time import PseudoTime
from .sparse import Colouring, Vector, blocks_of, solved

# A source or a capturing method may reach further than the matrix does. Refinement makes up for it.
MOST_REFINEMENTS = 12
FILL = 40  # the entries of the factors, over the square of the unknowns on a cut through the mesh


@eqx.filter_custom_jvp
def implicit(
    equations: Partial, u: State, sizes: State, has_spilt: Bool[Array, ""], *, colouring: Callable
) -> State:
    """`u`, with the derivatives that it has as a root of the `equations`."""
    return u


@implicit.def_jvp
def _(primals: tuple, tangents: tuple, *, colouring: Callable) -> tuple[State, State]:
    (equations, _, sizes, has_spilt), u = primals, implicit(*primals, colouring=colouring)
    _require_memory(u, colours := colouring())
    return u, _tangent(equations, tangents[0], u, sizes, has_spilt, colours)


@rewritten
def steady_equations(flow: PseudoTime, initial: State, u: State) -> State:
    """G: F without its factor dt, as a change of mass, and scaled by what has no derivative."""
    flow = flow.measured()
    dt, change, _ = flow.treatment(parts(u))
    residual = (
        join(
            flow.operator.limit(parts(u + dt * flow.operator.whole_rate(u, flow.t) + join(change)))
        )
        - u
    )
    # F = 0 leaves open what the flow conserves. A faint pull keeps that at its first value.
    eps = jnp.finfo(u.dtype).eps
    pull = jnp.where(flow.keeps_time, eps ** (2 / 3), np.finfo(float).eps.item()).astype(u.dtype)
    volume = flow.stepper.mesh.shapes.volumes().astype(u.dtype)
    per_time = lax.stop_gradient(dt) / dt * residual
    return volume / lax.stop_gradient(volume) * (per_time + pull * (initial - u))


@eqx.filter_jit
def _tangent(
    equations: Partial, dot: Any, u: State, sizes: State, has_spilt: Array, colouring: Colouring
) -> State:
    _, pushed = eqx.filter_jvp(lambda equations: equations(u), (equations,), (dot,))
    if pushed is None:
        return jnp.zeros_like(u)
    (_, slope), shape = jax.linearize(equations, u), (-1, u.shape[-1])

    def operator(x: Vector) -> Vector:
        return (slope(sizes * x.reshape(u.shape)) / sizes).reshape(shape)

    # The transposed operator couples the same elements.
    solve = functools.partial(_refined, colouring, has_spilt)
    x = lax.custom_linear_solve(operator, (-pushed / sizes).reshape(shape), solve, solve)
    return sizes * x.reshape(u.shape)


def _refined(
    colouring: Colouring, has_spilt: Array, operator: Callable[[Vector], Vector], right: Vector
) -> Vector:
    blocks, eps = blocks_of(operator, right, colouring), jnp.finfo(right.dtype).eps

    def is_open(x: Vector, rest: Vector) -> Bool[Array, ""]:
        return abs(rest).max() > eps**0.5 * abs(right).max() + 1000 * eps * abs(x).max()

    def refine(carry: tuple) -> tuple:
        count, x, rest = carry
        x += solved(blocks, colouring, rest)
        return count + 1, x, right - operator(x)

    _, x, rest = lax.while_loop(
        lambda carry: (carry[0] < MOST_REFINEMENTS) & is_open(*carry[1:]),
        refine,
        (0, jnp.zeros_like(right), right),
    )
    failed = is_open(x, rest) | ~jnp.isfinite(rest).all() | has_spilt
    jax.debug.callback(_warn_if, failed & jnp.isfinite(right).all(), has_spilt)
    return jnp.where(failed, jnp.nan, x)


def _warn_if(failed: np.ndarray, has_spilt: np.ndarray) -> None:
    if (failed & has_spilt).any():
        warn(
            "The derivative of steady is NaN: the state depends on the way to it, as where water "
            "has spilt into or out of a pond. Differentiate solve instead. Or give this state as "
            "initial, and the derivative keeps each pond's water."
        )
    elif failed.any():
        warn(
            "The derivative of steady is NaN: its linear equations could not be solved. The steady "
            "state may be one of many, a source may couple distant elements, or the factors may "
            "not fit in memory. Differentiate solve instead, or use a coarser mesh."
        )


def _require_memory(u: State, colouring: Colouring) -> None:
    variables, nodes, count, d = len(u), u.shape[1], u.shape[-1], u.ndim - 2
    blocks = (variables * nodes**d) ** 2 * (
        colouring.sources.size + 4 * (colouring.sources >= 0).sum()
    )
    cut = variables * nodes ** (d - 1) * count ** (1 - 1 / d)
    remedy = "Use fewer elements or a lower degree, or differentiate solve instead."
    require(8.0 * blocks + 12 * FILL * cut**2, "The derivative of steady", remedy)
