"""The derivative of a steady state u(p), from its equations G(u, p) = 0: G_u du = -G_p dp."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool

from ..._internal.autodiff import batch_max, linear_map
from ..._internal.checks import is_in_jit, is_traced, warn
from ..._internal.memory import require
from ..._internal.xla.host import has_values
from ..._internal.xla.rewriting import rewritten
from ...discretization.limits import default_devices
from ...discretization.stepper import compiled
from ...equations.states import State, join, parts
from ...results.failure import Cause, Failure, SolverError
from .coarse import Coarse, affordable
from .correction import is_parted
from .dissection import entries
from .frontal import factorised
from .krylov import DIRECTIONS, Cycle, iterated
from .linear import Linearised, Parameters, pull, push, root_weights
from .pseudo_time import PseudoTime
from .sparse import Pattern, Vector, inverse_diagonal

MOST_CYCLES = 500
# A source or a capturing method may reach further than the matrix does. Cycles make up for that.
MOST_DIRECT_CYCLES = 12
MOST_OPERATIONS = 4e10  # of the factorisation; a lower degree and more cycles then cost less
PRODUCTS = Linearised.product, Linearised.transposed_product


class Root(NamedTuple):
    """What the derivative needs to know of a steady state. None of it has a derivative."""

    u: State
    sizes: State
    weights: State  # their roots
    is_parted: Bool[Array, ""]
    has_spilt: Bool[Array, ""]
    facts: Failure  # if it should fail


@compiled
def described(flow: PseudoTime, u: State, sizes: State) -> tuple[State, Bool[Array, ""]]:
    """The `weights` and `is_parted` of a `Root`."""
    return root_weights(flow.stepper.mesh, u), is_parted(flow.operator.is_filled(u, sizes))


@eqx.filter_custom_jvp
def implicit(equations: Partial, root: Root, *, pattern: Callable, needs_whole: bool) -> State:
    """`root.u`, with the derivatives that it has as a root of the `equations`."""
    return root.u


@implicit.def_jvp
def _(primals: tuple, tangents: tuple, **options: Any) -> tuple[State, State]:
    (equations, root), u = primals, implicit(*primals, **options)
    pattern, dots = options["pattern"](), jax.tree.structure(equations).flatten_up_to(tangents[0])
    if all(dot is None for dot in dots):
        return u, jnp.zeros_like(u)
    solver = _Solver(_degree(pattern, u, options["needs_whole"]))
    _require_memory(pattern, u, solver.degree)
    near = Linearised.of(equations, u, root.sizes / root.weights, dots)
    return u, linear_map(solver.forward, solver.backward, (near, pattern, root), dots, like=u)


@rewritten
def steady_equations(flow: PseudoTime, initial: State, u: State) -> State:
    """G: F without its factor dt, as a change of mass, and scaled by what has no derivative."""
    dt, change, _ = flow.treatment(parts(u))
    stepped = u + dt * flow.operator.whole_rate(u, flow.t) + join(change)
    residual = join(flow.operator.limit(parts(stepped))) - u
    # F = 0 leaves open what the flow conserves. A faint pull keeps that at its first value.
    eps = jnp.finfo(u.dtype).eps
    pull = jnp.where(flow.keeps_time, eps ** (2 / 3), np.finfo(float).eps.item()).astype(u.dtype)
    volume = flow.stepper.mesh.shapes.volumes().astype(u.dtype)
    per_time = lax.stop_gradient(dt) / dt * residual
    return volume / lax.stop_gradient(volume) * (per_time + pull * (initial - u))


def _degree(pattern: Pattern, u: State, needs_whole: bool) -> int | None:
    """That of the correction."""
    whole = u.shape[1] - 1
    choices = [(whole,)] * needs_whole + [(whole, MOST_OPERATIONS), (1, MOST_OPERATIONS), (0,)]
    return next((choice[0] for choice in choices if affordable(pattern, u, *choice)), None)


Fixed = tuple[Linearised, Pattern, Root]


@dataclasses.dataclass(frozen=True)
class _Solver:
    degree: int | None

    def forward(self, fixed: Fixed, dots: Parameters) -> State:
        near = fixed[0]
        right = push(near, dots, jnp.zeros_like(near.unknowns(near.u)))
        return near.change(self._inverse(fixed, PRODUCTS, -right))

    def backward(self, fixed: Fixed, bar: State) -> Parameters:
        near = fixed[0]
        right = (near.units * bar).reshape(-1, bar.shape[-1])
        return pull(near, self._inverse(fixed, PRODUCTS[::-1], -right))[0]

    def _inverse(self, fixed: Fixed, products: tuple[Callable, ...], right: Vector) -> Vector:
        if not (is_traced(fixed) or is_in_jit()):  # Python runs the loops, and can raise an error
            return self._solved(fixed, products[0], right)
        # Higher derivatives then come from the equations too, and not from the iterations.
        near, still = fixed[0], lax.stop_gradient(fixed)
        solves = [lambda _, right, a=times: self._solved(still, a, right) for times in products]
        return lax.custom_linear_solve(
            lambda x: linear_map(products[0], products[1], near, x, like=x), right, *solves
        )

    def _solved(self, fixed: Fixed, times: Callable, right: Vector) -> Vector:
        """The transposed operator couples the same elements."""
        near, pattern, root = fixed
        operator, like = functools.partial(times, near), jnp.zeros(right.shape, right.dtype)
        is_direct = self.degree == root.u.shape[1] - 1
        diagonal = None if is_direct else inverse_diagonal(operator, like, pattern)
        correction = None
        if self.degree is not None:
            coarse = Coarse.of(self.degree, root.weights)
            factors = factorised(coarse.blocks(operator, like, pattern), pattern)
            correction = coarse.correction(factors, pattern)

        # Scaled to 1, since the square of a tiny or a huge cotangent would leave the range.
        size = abs(right).max()
        right /= jnp.where(size > 0, size, 1)
        most = MOST_DIRECT_CYCLES if is_direct else MOST_CYCLES
        x, error = iterated(Cycle(operator, diagonal, correction), right, _is_small, most)
        is_solved = _is_small(x, error) & _is_small(x, (right - operator(x)) / 10)
        is_solved &= is_direct | ~root.is_parted
        _complain(root, jnp.isfinite(size) & root.has_spilt, jnp.isfinite(size) & ~is_solved)
        return jnp.where(is_solved & ~root.has_spilt, size * x, jnp.nan)


@jax.jit
def _is_small(x: Vector, error: Vector) -> Bool[Array, ""]:
    eps = jnp.finfo(x.dtype).eps
    return abs(error).max() <= eps**0.5 + 100 * eps * abs(x).max()


def _complain(root: Root, has_spilt: Array, is_unsolved: Array) -> None:
    if not has_values(root):
        return
    if batch_max(has_spilt):
        warn(
            "The derivative of steady is NaN: the state depends on the way to it, as where water "
            "has spilt into or out of a pond. Differentiate solve instead. Or give this state as "
            "initial, and the derivative keeps each pond's water."
        )
    elif root.facts.code == Cause.NONE.value and batch_max(is_unsolved):
        raise SolverError(dataclasses.replace(root.facts, code=jnp.int32(Cause.UNSOLVED)))


def _require_memory(pattern: Pattern, u: State, degree: int | None) -> None:
    coarse = 0 if degree is None else len(u) * (degree + 1) ** (u.ndim - 2)
    count = u.size * 2 * (u[..., 0].size + 2 * DIRECTIONS) + entries(pattern.fronts) * coarse**2
    remedy = "Use fewer elements or a lower degree, or differentiate solve instead."
    require(count * u.dtype.itemsize, "The derivative of steady", remedy, default_devices())
