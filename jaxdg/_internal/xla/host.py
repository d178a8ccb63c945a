"""Work that Python does while values are known: moving entries about, and looping over programs.

New shapes then compile nothing, and a program that several loops call is compiled once.
"""

import functools
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import concrete_or_error
from jaxtyping import Array, PyTree

from ..autodiff import linear_map
from ..checks import is_traced
from ..trees import Tree
from .schedule import uses_masks


def constant(tree: Tree) -> Tree:
    """`tree` without derivatives; if it `has_values`, as plain arrays."""
    return _each_tracer(_value if has_values(tree) else lax.stop_gradient, tree)


def _value(tracer: Any) -> Any:
    return concrete_or_error(None, tracer)


def _each_tracer(function: Callable, tree: Tree) -> Tree:
    return jax.tree.map(lambda a: function(a) if isinstance(a, jax.core.Tracer) else a, tree)


def has_values(tree: PyTree) -> bool:
    """Whether neither `jit` nor `vmap` hides a value. `grad` and `jvp` alone hide none."""
    try:
        _each_tracer(_value, (tree, jnp.zeros(())))
    except jax.errors.ConcretizationTypeError:
        return False
    return True


def rearranged(move: Callable[..., Any], *arrays: PyTree) -> Array:
    """`move(xp, *arrays)`, which only picks and repeats entries. `xp` is NumPy or `jnp`."""
    # Moving costs an accelerator less than the way to the host and back.
    if not has_values(arrays) or (uses_masks() and any(isinstance(a, Array) for a in arrays)):
        return move(jnp, *map(jnp.asarray, arrays))
    return through_host(move, *arrays)


def through_host(move: Callable[..., Any], *arrays: PyTree) -> Array:
    """`rearranged`, for arrays with values. The result is on the default device."""
    shapes = [jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a)) for a in arrays]

    def forward(_: None, arrays: list) -> Array:
        if not has_values(arrays) or is_traced(arrays):
            return move(jnp, *arrays)
        return jax.device_put(move(np, *map(np.asarray, arrays)))

    if not is_traced(arrays):
        return forward(None, list(arrays))
    ends = np.cumsum([math.prod(s.shape) for s in shapes])

    def pieces(entries: np.ndarray) -> list[np.ndarray]:
        pairs = zip(np.split(entries, ends[:-1]), shapes, strict=True)
        return [piece.reshape(s.shape) for piece, s in pairs]

    sources = move(np, *pieces(np.arange(ends[-1])))

    def transpose(_: None, bar: Array) -> list:
        if not has_values(bar) or is_traced(bar):
            return list(jax.linear_transpose(lambda *x: move(jnp, *x), *shapes)(bar))
        sums = np.bincount(sources.ravel(), np.ravel(np.asarray(bar)), ends[-1])
        return jax.device_put(pieces(sums.astype(bar.dtype)))

    like = jax.ShapeDtypeStruct(sources.shape, shapes[0].dtype)
    return linear_map(forward, transpose, None, list(arrays), like=like)


def at_points(function: Callable, points: Sequence[Any], least: int = 2**14) -> Any:
    """`function(*points)`, for a compiled one that treats each point by itself.

    Outside of `jit` it gets them in a row, whose length is one of a few.
    """
    if not has_values(points):
        return function(*points)
    shape, count = np.shape(points[-1]), np.size(points[-1])
    step = max(least, 2 ** count.bit_length() // 8)

    def in_a_row(xp: ModuleType, x: Any) -> Any:
        row = x.reshape(*x.shape[: x.ndim - len(shape)], count)
        return xp.concatenate([row, xp.repeat(row[..., :1], -count % step, -1)], -1)

    def back(xp: ModuleType, row: Any) -> Any:
        return row[..., :count].reshape(*row.shape[:-1], *shape) if row.ndim else row

    results = function(*(rearranged(in_a_row, x) for x in points))
    return jax.tree.map(functools.partial(rearranged, back), results)


def stacked(trees: list[Tree]) -> Tree:
    """One tree, whose arrays have a new first axis."""
    return jax.tree.map(lambda *leaves: rearranged(lambda xp, *a: xp.stack(a), *leaves), *trees)


def repeated(goes_on: Callable[[Tree], Any], body: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`lax.while_loop`."""
    while has_values(is_open := goes_on(state)):
        if not is_open:
            return state
        state = body(state)
    return lax.while_loop(goes_on, body, state)


def either(condition: Any, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """`lax.cond`."""
    if not has_values(condition):
        return lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def mapped(function: Callable[[Any], Array], rows: Any) -> Array:
    """`lax.map`."""
    return jnp.stack(list(map(function, rows))) if has_values(rows) else lax.map(function, rows)
