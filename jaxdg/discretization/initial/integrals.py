"""Gives each element the integral of the initial data, where their values at the nodes miss it.

Each node owns a subcell as wide as its weight. The data's means over the subcells have the right
integral and no new extrema, but are only of first order. So the nodes move towards them no further
than the integral needs.
"""

import functools
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..._internal.autodiff import batch_max
from ..._internal.checks import as_state, is_in_jit, is_traced
from ..._internal.xla.host import constant
from ...equations.states import Parts, State
from ...equations.varying import Medium
from ...meshes.basis import lobatto
from ...meshes.grid import Grid
from . import blocks
from .blocks import Block, Row, Rule, numpy_unless_traced
from .functions import call_at, node_points
from .subcells import Rest, SubcellMeans, ratio, subcell_rule

# Points along one axis of the whole mesh, by dimension: to find rough elements, and to mend them.
SEARCH, QUADRATURE = {1: 2**13, 2: 2**9, 3: 2**6}, {1: 2**18, 2: 2**12, 3: 2**9}
# Data are smooth if a polynomial of high degree leaves this share, times the degree up to 4, of
# what a straight line leaves in the same element; or the second share of what it leaves in any.
SMOOTH, NEGLIGIBLE = 0.005, 1e-4
FLANK = 0.01  # of the roughest element's residual
BALANCED = 0.01  # of the change in the flux that a uniform medium would have
DIP = 1e-3  # a pressure may fall by this share below the element's least

Flags = Bool[Array, "..."]  # one for each element


def with_integrals(
    function: Callable, rest: Rest | None, medium: Medium, grid: Grid, u: State
) -> State:
    """`u`, which holds `function` at the nodes, mended."""
    if is_in_jit() and _is_always_smooth(function, grid, u):
        return u
    rough = _rough_elements(function, constant(grid), constant(u))
    listed = None if is_in_jit() else np.flatnonzero(batch_max(rough))
    if listed is not None and not len(listed):
        return u
    rule = subcell_rule(grid.degree, int(blocks.points_per_axis(grid, QUADRATURE, 16)))

    def mend(block: Block, arrays: tuple[State, Parts, Array]) -> State:
        u, fields, rough = arrays
        local = Medium(medium.equation, fields)

        def mended() -> State:
            row = _row(function, block, grid, rule, len(u))
            followed = None
            if rest is not None:
                between = _row(rest.field, block, grid, rule, 1) if callable(rest.field) else None
                followed = rest.gaps, between, rest.nodal(local.local)[None]
            v, means = _mended(rule, row, u, block.jacobian, followed)
            if local.equation.state_constraints():
                v = _tied(local, rule, u, v, block.jacobian)
            v = _admissible(local, u, v, means)
            return _where(_balances(*constant((local, u))), u, v) if fields else v

        return lax.cond(batch_max(rough.any()), mended, lambda: u) if is_in_jit() else mended()

    arrays = u, medium.fields, rough
    mended = _where(rough, blocks.over_elements(mend, grid, arrays, rule, listed), u)
    return mended if is_traced(mended) else jax.device_put(mended)


_where = numpy_unless_traced(lambda xp, *arguments: xp.where(*arguments))


def _row(function: Callable, block: Block, grid: Grid, rule: Rule, variables: int) -> Row:
    try:
        return block.evaluate(function, grid, rule, variables)
    except Exception:  # it may hold arrays that fit the nodes alone, and then loses nothing
        count = block.nodes.shape[1] * rule.row_length(grid.dimensions)
        return jax.device_put(np.full((variables, count), np.nan))


def _is_always_smooth(function: Callable, grid: Grid, u: State) -> bool:
    """Data that depend on no argument of `jit` are searched now, so that nothing is compiled."""

    def sampled() -> State:
        values = call_at("initial", function, node_points(grid, True))
        return as_state("initial", values, grid.shape, len(u)).astype(u.dtype)

    if is_traced((function, grid)) or is_traced(jax.make_jaxpr(sampled)().consts):
        return False
    with jax.core.eval_context():
        return not _rough_elements(function, grid, sampled()).any()


def _rough_elements(function: Callable, grid: Grid, u: State) -> Flags:
    rule = subcell_rule(grid.degree, int(blocks.points_per_axis(grid, SEARCH, 8)))

    def search(block: Block, u: State) -> tuple[State, State, Flags]:
        return _residuals(rule, constant(_row(function, block, grid, rule, len(u))), u)

    return _are_rough(u, *blocks.over_elements(search, grid, u, rule))


@numpy_unless_traced
def _residuals(xp: ModuleType, rule: Rule, row: Row, u: State) -> tuple[State, State, Flags]:
    """How far the nodes are from a fit that their quadrature integrates, and from a linear one."""
    (values, repeats), degree = blocks.unpacked(xp, row, u), u.shape[-1] - 1
    corner, mean = u[(..., *(slice(1),) * (u.ndim - 2))], lobatto(degree).weights[None] / 2
    values, u = values - corner, u - corner
    fits = (
        blocks.along_nodes(xp, blocks.fit(rule, q), values) for q in (max(2 * degree - 1, 5), 1)
    )
    high, linear = (blocks.along_nodes(xp, mean, abs(fit - u)) for fit in fits)
    return high, linear, xp.broadcast_to(repeats, high.shape)


@numpy_unless_traced
def _are_rough(xp: ModuleType, u: State, high: State, linear: State, repeats: Flags) -> Flags:
    def largest(a: State) -> State:
        return xp.where(xp.isfinite(a), a, 0).max(tuple(range(1, a.ndim)), keepdims=True)

    round_off = 16 * jnp.finfo(u.dtype).eps * largest(abs(u))
    allowed = SMOOTH * min(u.shape[-1] - 1, 4) * linear + NEGLIGIBLE * largest(linear)
    is_rough = high > allowed + round_off
    # The errors on a bell's flanks cancel that on its top, and so must go with it.
    roughest = largest(xp.where(is_rough, high, 0))
    is_rough |= (high > FLANK * roughest + round_off) & (roughest > 0)
    return is_rough.any(0, keepdims=True) & repeats.all()


@numpy_unless_traced
def _mended(
    xp: ModuleType, rule: Rule, row: Row, u: State, jacobian: State | None, followed: tuple | None
) -> tuple[State, State]:
    """`u`, moved towards the subcells' means until it has their integral; and those means."""
    cells, nodes = SubcellMeans(xp, rule, jacobian, u), tuple(range(2, u.ndim))
    values, is_known = _known(xp, row, u)
    gap, seen = cells.gaps(values, u), [values, u]
    amount = cells.mean(gap)
    if followed is not None:
        gaps, between, nodal = followed
        between, has_field = (None, True) if between is None else _known(xp, between, nodal)
        gap, amount = gaps(cells, values, u, between, nodal)
        is_known, sloped = is_known & has_field, u + gap
        seen.append(xp.concatenate([xp.maximum(sloped[:1], 0), sloped[1:]]))
    low = functools.reduce(xp.minimum, [a.min(nodes, keepdims=True) for a in constant(seen)])
    high = functools.reduce(xp.maximum, [a.max(nodes, keepdims=True) for a in constant(seen)])
    helpful = xp.where((gap < 0) == (amount < 0), gap, 0)
    change = ratio(xp, amount, cells.mean(helpful)) * helpful
    # A variable that needs nothing, as a momentum of 0, may have a derivative that does.
    is_right = cells.mean(abs(gap)) <= 16 * jnp.finfo(u.dtype).eps * xp.maximum(-low, high)
    change = xp.where(is_right, gap - constant(gap), change)
    mended, means = (blocks.clipped(xp, u + move, low, high) for move in (change, gap))
    return xp.where(is_known, mended, u), xp.where(is_known, means, u)


@numpy_unless_traced
def _tied(
    xp: ModuleType, medium: Medium, rule: Rule, u: State, mended: State, jacobian: State | None
) -> State:
    """`mended`, with one shape for all variables' changes, which keeps linear ties between them."""
    cells, nodes = SubcellMeans(xp, rule, jacobian, u), tuple(range(2, u.ndim))
    size = constant(abs(u) + abs(mended)).max(nodes, keepdims=True)
    change, amount = ratio(xp, mended - u, size), cells.mean(mended - u)
    weight = cells.mean(change)
    shape, whole = ((a * weight).sum(0, keepdims=True) for a in (change, weight))
    is_changed = whole > jnp.finfo(u.dtype).eps ** 2
    v = xp.where(is_changed, u + amount * ratio(xp, shape, whole), mended)
    v, mean = jax.device_put((v, cells.mean(v)))
    return xp.asarray(medium.local.constrained(v, mean, cells.mean))


def _known(xp: ModuleType, row: Row, nodal: State) -> tuple[State, Flags]:
    values, repeats = blocks.unpacked(xp, row, nodal)
    is_known = xp.isfinite(values).all((0, *range(2, nodal.ndim)), keepdims=True) & repeats
    return xp.where(is_known, values, 0), is_known


@numpy_unless_traced
def _admissible(xp: ModuleType, medium: Medium, u: State, mended: State, means: State) -> State:
    """`mended`, nearer to the `means` where a pressure would fall. Theirs cannot: it is concave."""
    equation, nodes, share = medium.local, tuple(range(2, u.ndim)), 0
    for quantity in equation.positive_quantities().values():
        given, new, safe = (
            xp.asarray(quantity(jax.device_put(a)))[None] for a in (u, mended, means)
        )
        floor = (1 - DIP) * xp.minimum(given, safe).min(nodes, keepdims=True)
        falls = (new < floor) & (floor > 0)
        needed = xp.where(falls, (floor - new) / xp.where(falls, safe - new, 1), 0)
        share = xp.maximum(share, needed.max(nodes, keepdims=True))
    return mended + share * (means - mended)


@numpy_unless_traced
def _balances(xp: ModuleType, medium: Medium, u: State) -> Flags:
    """Where the state offsets a change in the medium, which is taken at the nodes, in the flux."""
    nodes = tuple(range(2, u.ndim))
    frozen = medium.map(lambda a: xp.broadcast_to(a.mean(nodes, keepdims=True), a.shape))

    def variation(medium: Medium) -> State:
        fluxes = [xp.asarray(medium.local.flux(jax.device_put(u), k - 2)) for k in nodes]
        steps = [abs(xp.diff(flux, axis=k)) for k, flux in zip(nodes, fluxes, strict=True)]
        return functools.reduce(xp.add, [step.sum((0, *nodes), keepdims=True) for step in steps])

    return variation(medium) < BALANCED * variation(frozen)
