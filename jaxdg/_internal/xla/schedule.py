"""Work that few points need: skipped on a CPU, and masked where a branch would stall a device."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Bool, Int, PyTree

from ..autodiff import batch_max, linear_map, moving
from ..checks import one_of
from ..trees import Tree
from .kernels import store
from .primitives import reusable
from .rewriting import trace

SCHEDULES = ("cpu", "accelerator")

# JAX keeps its compiled programs apart by this value.
_chosen = jax.make_user_context(default_value=None)


def schedule(name: str) -> contextlib.AbstractContextManager:
    """Within `with dg.schedule(name):`, order the work as suits that kind of device.

    Results agree to round-off. Without it, the name follows the device of the run.

    Args:
        name: `"cpu"` branches around the limiter, and treats the flagged elements alone.
            `"accelerator"` masks them instead, so that the host seldom waits for the device.
    """
    return _chosen(one_of("schedule", name, SCHEDULES))


def current_schedule() -> str:
    return _chosen.value or ("cpu" if default_platform() == "cpu" else "accelerator")


def uses_masks() -> bool:
    return current_schedule() == "accelerator"


def default_platform() -> str:
    device = jax.config.values["jax_default_device"] or jax.default_backend()
    return getattr(device, "platform", device)


def with_schedule(name: str, function: Callable, *arguments: Any) -> Any:
    with _chosen(name) if name != current_schedule() else contextlib.nullcontext():
        return function(*arguments)


def if_needed(
    is_needed: Callable[[Tree], Bool[Array, ""]], function: Callable[[Tree], Tree], x: Tree
) -> Tree:
    """`function(x)`, which must be `x` itself unless `is_needed(x)`."""
    if uses_masks():
        return function(x)
    needed = batch_max(lax.stop_gradient(is_needed(lax.stop_gradient(x))))
    leaves, structure = jax.tree.flatten(x)
    call, constants = trace(
        lambda *x: jax.tree.leaves(function(jax.tree.unflatten(structure, x))), *leaves
    )
    return jax.tree.unflatten(structure, _branch(call, needed, constants, leaves))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _branch(call: Callable, needed: Bool[Array, ""], constants: list, x: list) -> list:
    return lax.cond(needed, lambda x: call(constants, *x), lambda x: x, x)


@functools.partial(_branch.defjvp, symbolic_zeros=True)
def _(call: Callable, primals: tuple, tangents: tuple) -> tuple[list, list]:
    """JAX's own rule would fill the idle branch with zeros for all that the other one keeps."""
    dots = (
        moving(tangents[1]),
        eqx.combine(moving(tangents[2]), list(map(jnp.zeros_like, primals[2]))),
    )
    moves = [dot is not None for dot in dots[0]]

    def linearized(constants: list) -> tuple[Callable, list]:
        some, others = eqx.partition(constants, moves)
        return lambda some, x: call(eqx.combine(some, others), *x), some

    def push(fixed: PyTree, dots: PyTree) -> list:
        needed, constants, x = fixed
        function, some = linearized(constants)
        return lax.cond(needed, lambda: jax.jvp(function, (some, x), dots)[1], lambda: dots[1])

    def pull(fixed: PyTree, bars: list) -> Any:
        needed, constants, x = fixed
        function, some = linearized(constants)
        unchanged = jax.tree.map(jnp.zeros_like, some), bars
        return lax.cond(
            needed, lambda: store(jax.vjp(function, some, x)[1](bars)), lambda: unchanged
        )

    result = _branch(call, *primals)
    return result, linear_map(push, pull, primals, dots, like=result)


# A block holds this share of all columns, which suits the share that shocks typically flag.
# Its size is an odd multiple of 8: rows of a rounder length would evict each other from the cache.
BLOCKS, LARGEST_BLOCK = 12, 56
# From so many columns on, an accelerator gathers too: masked ones would cost more than the waits.
MANY_COLUMNS = 2**16

Leaves = list[PyTree]
Queue = Int[Array, " places"]


def on_flagged(function: Callable, flagged: Bool[Array, " columns"], *tables: PyTree) -> PyTree:
    """`function(*tables)` in the `flagged` columns, and zero in the others.

    The columns are the last axis of every table and result, and `function` treats each by itself.
    On a CPU, flagged columns are gathered into blocks until none is left, so that the work follows
    their number. So does that of all derivatives, for which the results must be real.
    """
    return sum_over_flagged(lambda _, *tables: function(*tables), flagged[None], *tables)


def sum_over_flagged(
    function: Callable, flagged: Bool[Array, "cases columns"], *tables: PyTree
) -> PyTree:
    """`on_flagged` for `function(case, *tables)`, summed over the cases, which share one program.

    `case` holds the number of a case for each column.
    """
    count = flagged.size
    if uses_masks() and count < MANY_COLUMNS:
        terms = [
            jax.tree.map(functools.partial(_masked, row), function(np.full(len(row), k), *tables))
            for k, row in enumerate(flagged)
        ]
        return jax.tree.map(lambda *terms: functools.reduce(jnp.add, terms), *terms)
    size = min(count, count if uses_masks() else LARGEST_BLOCK, count // BLOCKS // 16 * 16 + 8)
    block = jax.tree.map(lambda a: jax.ShapeDtypeStruct((*a.shape[:-1], size), a.dtype), tables)
    traced, constants = trace(function, jax.ShapeDtypeStruct((size,), np.int32), *block)

    def call(constants: Leaves, block: Leaves, places: _Places) -> tuple[Leaves, Leaves]:
        return [], jax.tree.leaves(traced(constants, places.cases, block))

    # A place holds its flag's index less `count`, or 0 if it has none. Those come last.
    spare = -count % size + 1
    places = jnp.where(flagged.ravel(), np.arange(-count, 0, dtype=np.int32), 0)
    queue = lax.sort(jnp.pad(places, (0, spare)), is_stable=False)
    task = _Task(call, size, count)
    _, results = _visit(task, queue, constants, jax.tree.leaves(tables))
    return jax.tree.unflatten(jax.tree.structure(traced.shapes), results)


class _Places(NamedTuple):
    """Those of a block."""

    cases: Int[Array, " size"]
    is_real: Bool[Array, " size"]


class _Task(NamedTuple):
    # From constants, a block and its places: terms to sum, and what to add to the columns.
    call: Callable[[Leaves, Leaves, _Places], tuple[Leaves, Leaves]]
    size: int
    flags: int  # how many there are


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _visit(task: _Task, queue: Queue, constants: Leaves, tables: Leaves) -> tuple[Leaves, Leaves]:
    count = tables[0].shape[-1]

    def treat(done: Array) -> tuple[Array, Leaves, Leaves]:
        places = lax.dynamic_slice_in_dim(queue, done, task.size, allow_negative_indices=False)
        # Spare places repeat the first column: it is flagged, and so has derivatives.
        index = jnp.where(places < 0, places, jnp.minimum(places[0], -1)) + task.flags
        cases, columns = lax.div(index, np.int32(count)), lax.rem(index, np.int32(count))
        targets, cases, columns = store((jnp.where(places < 0, columns, count), cases, columns))
        block = [_gather(table, columns) for table in tables]
        return targets, *task.call(constants, block, _Places(cases, targets < count))

    traced, (_, terms, parts) = jax.make_jaxpr(treat, return_shape=True)(np.int32(0))
    rows = [math.prod(part.shape[:-1]) for part in parts]

    def one_block(state: tuple) -> tuple:
        done, sums, table = state
        targets, *results = jaxpr_as_fun(traced)(done)
        sums = list(map(jnp.add, sums, results[: len(sums)]))
        if parts:  # one scatter serves all results
            packed = jnp.concatenate([part.reshape(-1, task.size) for part in results[len(sums) :]])
            table = table.at[:, targets].add(packed, mode="drop", wrap_negative_indices=False)
        return done + task.size, sums, table

    dtype = jnp.result_type(*parts or tables)
    sums = [jnp.zeros(term.shape, term.dtype) for term in terms]
    _, sums, table = lax.while_loop(
        lambda state: batch_max(_entry(queue, state[0]) < 0),
        one_block,
        (np.int32(0), sums, jnp.zeros((sum(rows), count), dtype)),
    )
    pieces = jnp.split(table, np.cumsum(rows)[:-1]) if parts else []
    return sums, [
        piece.reshape(*part.shape[:-1], count).astype(part.dtype)
        for piece, part in zip(pieces, parts, strict=True)
    ]


def _masked(flagged: Array, table: Array) -> Array:
    return jnp.where(jnp.broadcast_to(flagged, table.shape), table, jnp.zeros_like(table))


def _entry(queue: Queue, place: Any) -> Array:
    return lax.dynamic_index_in_dim(queue, place, keepdims=False, allow_negative_indices=False)


def _gather(table: Array, columns: Int[Array, " size"]) -> Array:
    picked = table.at[..., columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return reusable(picked) if eqx.is_inexact_array(picked) else picked


@functools.partial(_visit.defjvp, symbolic_zeros=True)
def _(task: _Task, primals: tuple, tangents: tuple) -> tuple:
    _, constants, tables = primals
    results = _visit(task, *primals)
    dots = (moving(tangents[1]), moving(tangents[2]))
    moves = jax.tree.map(lambda dot: dot is not None, dots, is_leaf=lambda dot: dot is None)
    counts = len(constants), len(tables)

    def linearized(constants: Leaves, block: Leaves, places: _Places) -> tuple[Callable, Any]:
        some, fixed = eqx.partition((constants[: counts[0]], block[: counts[1]]), moves)
        point, structure = jax.tree.flatten(some)

        def function(point: Leaves) -> Any:
            constants, block = eqx.combine(jax.tree.unflatten(structure, point), fixed)
            return task.call(constants, block, places)

        return function, point

    def push(constants: Leaves, block: Leaves, places: _Places) -> Any:
        function, point = linearized(constants, block, places)
        return jax.jvp(function, (point,), (constants[counts[0] :] + block[counts[1] :],))[1]

    def pull(constants: Leaves, block: Leaves, places: _Places) -> Any:
        function, point = linearized(constants, block, places)
        columns = store([_masked(places.is_real, bar) for bar in block[counts[1] :]])
        (bars,) = jax.vjp(function, point)[1]((constants[counts[0] :], columns))
        return bars[: sum(moves[0])], store(bars[sum(moves[0]) :])

    def visit(call: Callable, fixed: PyTree, x: Any) -> Any:
        queue, constants, tables = fixed
        more = [jax.tree.leaves(part) for part in x]
        return _visit(task._replace(call=call), queue, constants + more[0], tables + more[1])

    forward, transpose = (functools.partial(visit, call) for call in (push, pull))
    return results, linear_map(forward, transpose, primals, dots, like=results)
