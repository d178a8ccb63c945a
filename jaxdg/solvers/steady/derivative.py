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
from ...equations.states import State, join, parts
from ...results.failure import Cause, Failure, SolverError
from .coarse import Basis, Coarse, affordable, linear_basis, tensor_basis
from .dissection import entries
from .frontal import factorised
from .krylov import DIRECTIONS, Cycle, iterated
from .linear import Jacobian, Linearised, Parameters
from .pseudo_time import PseudoTime
from .sparse import Linear, Pattern, Vector

MOST_CYCLES = 500
# A source or a capturing method may reach further than the matrix does. Cycles make up for that.
MOST_DIRECT_CYCLES = 12
MOST_DIRECT_OPERATIONS = 4e10  # beyond, cycles cost less than the factors


class Root(NamedTuple):
    """What the derivative needs to know of a steady state. None of it has a derivative."""

    u: State
    sizes: State
    weights: State  # their roots
    conserves: Bool[Array, ""]
    has_spilt: Bool[Array, ""]
    facts: Failure  # if it should fail


@eqx.filter_custom_jvp
def implicit(equations: Partial, root: Root, *, pattern: Callable, may_run_empty: bool) -> State:
    """`root.u`, with the derivatives that it has as a root of the `equations`."""
    return root.u


@implicit.def_jvp
def _(primals: tuple, tangents: tuple, **options: Any) -> tuple[State, State]:
    (equations, root), u = primals, implicit(*primals, **options)
    structure: Any = jax.tree.structure(equations)
    pattern, dots = options["pattern"](), structure.flatten_up_to(tangents[0])
    if all(dot is None for dot in dots):
        return u, jnp.zeros_like(u)
    basis = _basis(pattern, u, options["may_run_empty"])
    _require_memory(pattern, u, basis)
    coarse = None if basis is None else Coarse.of(basis, root.weights)
    near = Linearised.of(equations, u, root.sizes / root.weights, dots)
    system = _System(near, pattern, coarse, root)
    return u, linear_map(_forward, _backward, system, dots, like=u)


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


def _basis(pattern: Pattern, u: State, may_run_empty: bool) -> Basis | None:
    """That of the correction. With the whole one, the solve is direct."""
    whole = tensor_basis(u, u.shape[1] - 1)
    # Each dry node keeps its own mass, and with so many slow modes the cycles do not converge.
    if may_run_empty or affordable(pattern, u, whole, MOST_DIRECT_OPERATIONS):
        return whole
    bases = linear_basis(u), tensor_basis(u, 0)
    return next((basis for basis in bases if affordable(pattern, u, basis)), None)


class _System(NamedTuple):
    near: Linearised
    pattern: Pattern
    coarse: Coarse | None
    root: Root

    @property
    def is_direct(self) -> bool:
        return self.coarse is not None and self.coarse.is_whole


def _forward(system: _System, dots: Parameters) -> State:
    near, (jacobian, inverse) = system.near, _inverted(system, is_transposed=False)
    right, _ = jacobian.with_parameters(jnp.zeros_like(near.unknowns(near.u)), dots)
    return near.change(inverse(-right))


def _backward(system: _System, bar: State) -> Parameters:
    jacobian, inverse = _inverted(system, is_transposed=True)
    right = (system.near.units * bar).reshape(-1, bar.shape[-1])
    return jacobian.with_parameters(inverse(-right))[1]


def _inverted(system: _System, is_transposed: bool) -> tuple[Jacobian, Linear]:
    if not (is_traced(system) or is_in_jit()):  # Python runs the loops, and can raise an error
        cycle = _cycle(system, is_transposed)
        return cycle.jacobian, functools.partial(_solved, system, cycle)
    # Higher derivatives then come from the equations too, and not from the iterations.
    still, ways = lax.stop_gradient(system), (is_transposed, not is_transposed)

    def times(way: bool, near: Linearised, x: Vector) -> Vector:
        return Jacobian.of(near, way, will_sweep=False)(x)

    def product(x: Vector) -> Vector:
        forward, transpose = (functools.partial(times, way) for way in ways)
        return linear_map(forward, transpose, system.near, x, like=x)

    solves = [lambda _, b, way=way: _solved(still, _cycle(still, way), b) for way in ways]
    jacobian = Jacobian.of(system.near, is_transposed, will_sweep=False)
    return jacobian, lambda right: lax.custom_linear_solve(product, right, *solves)


def _cycle(system: _System, is_transposed: bool) -> Cycle:
    """The transposed operator couples the same elements."""
    near, pattern, coarse, _ = system
    jacobian, correction = Jacobian.of(near, is_transposed, not system.is_direct), None
    if coarse is not None:
        factors = factorised(coarse.blocks(jacobian, pattern), pattern)
        correction = coarse.correction(factors, pattern)
    return Cycle(jacobian if system.is_direct else jacobian.inverted(pattern), correction)


def _solved(system: _System, cycle: Cycle, right: Vector) -> Vector:
    root = system.root
    # Scaled to 1, since the square of a tiny or a huge cotangent would leave the range.
    size = abs(right).max()
    right /= jnp.where(size > 0, size, 1)
    is_small = functools.partial(_is_small, root.conserves)
    most = MOST_DIRECT_CYCLES if system.is_direct else MOST_CYCLES
    x, error = iterated(cycle, right, is_small, most)
    is_solved = is_small(x, error) & is_small(x, (right - cycle.jacobian(x)) / 10)
    _complain(root, jnp.isfinite(size) & root.has_spilt, jnp.isfinite(size) & ~is_solved)
    return jnp.where(is_solved & ~root.has_spilt, size * x, jnp.nan)


@jax.jit
def _is_small(conserves: Bool[Array, ""], x: Vector, error: Vector) -> Bool[Array, ""]:
    """What is conserved swells the adjoint by 1 / pull, and so must not set the scale."""
    eps, size = jnp.finfo(x.dtype).eps, abs(x).max()
    return abs(error).max() <= eps**0.5 * jnp.where(conserves, 1, size) + 100 * eps * size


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


def _require_memory(pattern: Pattern, u: State, basis: Basis | None) -> None:
    coarse = 0 if basis is None else len(u) * len(basis.T)
    count = u.size * (u[..., 0].size + 4 * DIRECTIONS) + entries(pattern.fronts) * coarse**2
    remedy = "Use fewer elements or a lower degree, or differentiate solve instead."
    require(count * u.dtype.itemsize, "The derivative of steady", remedy, default_devices())
