"""Gives each element the integral of the initial data, where their values at the nodes miss it.

Each node owns a subcell as wide as its weight. The data's means over the subcells have the right
integral and no new extrema, but are only of first order. So the nodes move towards them no further
than the integral needs.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from numpy.polynomial import legendre

from ..._internal.batches import batch_max
from ..._internal.checks import as_state, is_traced
from ..._internal.xla.host import constant
from ...equations.states import Parts, State
from ...equations.varying import Medium
from ...meshes.basis import lobatto
from ...meshes.box import Mesh
from .blocks import (
    Block,
    Row,
    along_nodes,
    is_in_jit,
    on_host,
    over_elements,
    points_per_axis,
    unpacked,
)
from .functions import call_at, node_points
from .subcells import Rule, Subcells, above_lake, gauss_rule, ratio

# Points along one axis of the whole mesh, by dimension: to find rough elements, and to mend them.
SEARCH, QUADRATURE = {1: 2**13, 2: 2**9, 3: 2**6}, {1: 2**18, 2: 2**12, 3: 2**9}
# Data are smooth if a polynomial of high degree leaves this share, times the degree up to 4, of
# what a straight line leaves in the same element; or the second share of what it leaves in any.
SMOOTH, NEGLIGIBLE = 0.005, 1e-4
FLANK = 0.01  # of the roughest element's residual
BALANCED = 0.01  # of the change in the flux that a uniform medium would have
DIP = 1e-3  # a pressure may fall by this share below the element's least


def with_integrals(function: Callable, bottom: Any, medium: Medium, mesh: Mesh, u: State) -> State:
    """`u`, which holds `function` at the nodes, mended. `bottom` is that of a `Varying`, if any."""
    if is_in_jit() and _is_always_smooth(function, mesh, u):
        return u
    rough = _rough_elements(function, constant(mesh), constant(u))
    listed = None if is_in_jit() else np.flatnonzero(batch_max(rough))
    if listed is not None and not len(listed):
        return u
    rule = gauss_rule(mesh.degree, int(points_per_axis(mesh, QUADRATURE, 16)))
    is_flat = not callable(bottom) and not np.ndim(bottom)

    def mend(block: Block, arrays: tuple[State, Parts, Array]) -> State:
        u, fields, rough = arrays
        local = Medium(medium.equation, fields)

        def mended() -> State:
            row = _row(function, block, mesh, rule, u)
            bed = _row(bottom, block, mesh, rule, u[:1]) if callable(bottom) else None
            ground = None if is_flat else (bed, local.bottom)
            v = _admissible(local, u, *_mended(rule.key, row, u, block.jacobian, ground))
            return _where(_balances(*constant((local, u))), u, v) if fields else v

        return lax.cond(batch_max(rough.any()), mended, lambda: u) if is_in_jit() else mended()

    arrays = u, medium.fields, rough
    mended = _where(rough, over_elements(mend, mesh, arrays, len(rule.points), listed), u)
    return mended if is_traced(mended) else jax.device_put(mended)


_where = on_host(lambda xp, *arguments: xp.where(*arguments))


def _row(function: Callable, block: Block, mesh: Mesh, rule: Rule, nodal: State) -> Any:
    try:
        return block.evaluate(function, mesh, rule.points, len(nodal))
    except Exception:  # it may hold arrays that fit the nodes alone, and then loses nothing
        count = len(rule.points) ** mesh.dimensions + (mesh.degree + 1) ** mesh.dimensions
        return np.full((len(nodal), nodal.shape[1] * count), np.nan, nodal.dtype)


def _is_always_smooth(function: Callable, mesh: Mesh, u: State) -> bool:
    """Data that depend on no argument of `jit` are searched now, so that nothing is compiled."""

    def sampled() -> State:
        values = call_at("initial", function, node_points(mesh, True))
        return as_state("initial", values, mesh.shape, len(u)).astype(u.dtype)

    if is_traced((function, mesh)) or is_traced(jax.make_jaxpr(sampled)().consts):
        return False
    with jax.core.eval_context():
        return not _rough_elements(function, mesh, sampled()).any()


def _rough_elements(function: Callable, mesh: Mesh, u: State) -> Bool[Array, "1 ..."]:
    rule = gauss_rule(mesh.degree, int(points_per_axis(mesh, SEARCH, 8)))

    def search(block: Block, u: State) -> Any:
        return _residuals(rule.key, constant(_row(function, block, mesh, rule, u)), u)

    return _are_rough(u, *over_elements(search, mesh, u, len(rule.points)))


@functools.cache
def _fit(key: tuple[int, int], order: int) -> Float[np.ndarray, "nodes points"]:
    """From a rule's points to the nodal values of the nearest polynomial of this `order`."""
    rule = gauss_rule(*key)
    root = np.sqrt(rule.sums.sum(0))
    modes = np.linalg.pinv(legendre.legvander(rule.points, order) * root[:, None]) * root
    return legendre.legvander(lobatto(key[0]).nodes, order) @ modes


@on_host
def _residuals(xp: Any, key: tuple[int, int], row: Row, u: State) -> Any:
    """How far the nodes are from a fit that their quadrature integrates, and from a linear one."""
    (values, repeats), degree = unpacked(xp, row, u), u.shape[-1] - 1
    corner, mean = u[(..., *(slice(1),) * (u.ndim - 2))], lobatto(degree).weights[None] / 2
    values, u = values - corner, u - corner
    fits = (along_nodes(xp, _fit(key, q), values) for q in (max(2 * degree - 1, 5), 1))
    high, linear = (along_nodes(xp, mean, abs(fit - u)) for fit in fits)
    return high, linear, xp.broadcast_to(repeats, high.shape)


@on_host
def _are_rough(xp: Any, u: State, high: State, linear: State, repeats: Any) -> Any:
    def largest(a: State) -> State:
        return xp.where(xp.isfinite(a), a, 0).max(tuple(range(1, a.ndim)), keepdims=True)

    round_off = 16 * jnp.finfo(u.dtype).eps * largest(abs(u))
    allowed = SMOOTH * min(u.shape[-1] - 1, 4) * linear + NEGLIGIBLE * largest(linear)
    is_rough = high > allowed + round_off
    # The errors on a bell's flanks cancel that on its top, and so must go with it.
    roughest = largest(xp.where(is_rough, high, 0))
    is_rough |= (high > FLANK * roughest + round_off) & (roughest > 0)
    return is_rough.any(0, keepdims=True) & repeats.all()


@on_host
def _mended(
    xp: Any, key: tuple[int, int], row: Row, u: State, jacobian: State | None, ground: Any
) -> tuple[State, State]:
    """`u`, moved towards the subcells' means until it has their integral; and those means."""
    cells, nodes = Subcells.of(xp, gauss_rule(*key), jacobian, u), tuple(range(2, u.ndim))
    values, is_known = _known(xp, row, u)
    gap, seen = cells.gaps(values, u), [values, u]
    amount = cells.mean(gap)
    if ground is not None:
        bed, bottom = ground
        bed, has_bed = (None, True) if bed is None else _known(xp, bed, bottom)
        gap, amount = above_lake(cells, values, u, bed, bottom)
        is_known, sloped = is_known & has_bed, u + gap
        seen.append(xp.concatenate([xp.maximum(sloped[:1], 0), sloped[1:]]))
    low = functools.reduce(xp.minimum, [a.min(nodes, keepdims=True) for a in constant(seen)])
    high = functools.reduce(xp.maximum, [a.max(nodes, keepdims=True) for a in constant(seen)])
    helpful = xp.where((gap < 0) == (amount < 0), gap, 0)
    change = ratio(xp, amount, cells.mean(helpful)) * helpful
    # A variable that needs nothing, as a momentum of 0, may have a derivative that does.
    is_right = cells.mean(abs(gap)) <= 16 * jnp.finfo(u.dtype).eps * xp.maximum(-low, high)
    change = xp.where(is_right, gap - constant(gap), change)

    def bounded(v: State) -> State:  # what passes the bounds is round-off, without a derivative
        return xp.where(is_known, xp.clip(constant(v), low, high) + (v - constant(v)), u)

    return bounded(u + change), bounded(u + gap)


def _known(xp: Any, row: Row, nodal: State) -> tuple[State, Any]:
    values, repeats = unpacked(xp, row, nodal)
    is_known = xp.isfinite(values).all((0, *range(2, nodal.ndim)), keepdims=True) & repeats
    return xp.where(is_known, values, 0), is_known


@on_host
def _admissible(xp: Any, medium: Medium, u: State, mended: State, means: State) -> State:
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


@on_host
def _balances(xp: Any, medium: Medium, u: State) -> Any:
    """Where the state offsets a change in the medium, which is taken at the nodes, in the flux."""
    nodes = tuple(range(2, u.ndim))
    frozen = medium.map(lambda a: xp.broadcast_to(a.mean(nodes, keepdims=True), a.shape))

    def variation(medium: Medium) -> Any:
        fluxes = [xp.asarray(medium.local.flux(jax.device_put(u), k - 2)) for k in nodes]
        steps = [abs(xp.diff(flux, axis=k)) for k, flux in zip(nodes, fluxes, strict=True)]
        return sum(step.sum((0, *nodes), keepdims=True) for step in steps)

    return variation(medium) < BALANCED * variation(frozen)
