"""What JAX lacks for derivative rules of our own: zero tangents, shared control flow in a batch,
and a linear map with a hand-written transpose.

`custom_vjp` rules out forward mode, JAX cannot transpose a `while_loop`, and
`jax.custom_derivatives.linear_call` has no batching rule. Hence that primitive.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.dtypes import float0
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree, Shaped


def moving(tangents: list[Any]) -> list[Any]:
    """The tangents, with `None` for those that are known to be zero."""
    return [
        None
        if isinstance(dot, SymbolicZero) or jax.typeof(dot).dtype == float0
        else jnp.asarray(dot)
        for dot in tangents
    ]


def with_zeros(results: list[Any], tangents: list[Any]) -> list[Any]:
    """The inverse of `moving`, for the tangents of these `results`."""
    return [
        zero_from_primal(result, symbolic_zeros=True) if dot is None else dot
        for result, dot in zip(results, tangents, strict=True)
    ]


@jax.custom_batching.custom_vmap
def batch_max(value: Shaped[Array, "..."]) -> Shaped[Array, "..."]:
    """The largest `value`, integers or flags, over every enclosing `vmap`.

    A loop or branch that depends on the result stays a real loop or branch in a batch,
    where JAX would otherwise run both branches and copy every carried buffer.
    """
    return value


@batch_max.def_vmap
def _(
    size: int, batched: Any, value: Shaped[Array, "batch ..."]
) -> tuple[Shaped[Array, "..."], bool]:
    return batch_max(value.max(0)), False


_FlatMap = Callable[[Sequence[Any], Sequence[Any]], Sequence[Any]]


def linear_map(forward: Callable, transpose: Callable, fixed: PyTree, x: Any, *, like: Any) -> Any:
    """Evaluate `forward(fixed, x)`; reverse mode uses `transpose(fixed, cotangent)`.

    Both functions must be linear in their second argument and close over no traced value.
    `like` has the structure, shapes and dtypes of the result.
    """
    fixed_leaves, fixed_tree = jax.tree.flatten(fixed)
    x_leaves, x_tree = jax.tree.flatten(x)
    like_leaves, like_tree = jax.tree.flatten(like)

    maps = _Flat(forward, fixed_tree, x_tree), _Flat(transpose, fixed_tree, like_tree)
    pair = _Pair(*maps, len(fixed_leaves))
    results = _primitive.bind(*fixed_leaves, *x_leaves, pair=pair, shapes=_shapes(like_leaves))
    return jax.tree.unflatten(like_tree, results)


@dataclasses.dataclass(frozen=True)
class _Flat:
    """Equal functions give equal maps, which JAX then lowers once."""

    function: Callable
    fixed: PyTree
    linear: Any

    def __call__(self, fixed: Sequence[Any], x: Sequence[Any]) -> Sequence[Any]:
        return jax.tree.leaves(self.function(self.fixed.unflatten(fixed), self.linear.unflatten(x)))


@dataclasses.dataclass(frozen=True, repr=False)
class _Pair:
    forward: _FlatMap
    transpose: _FlatMap
    fixed_count: int

    def split(self, arguments: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        return list(arguments[: self.fixed_count]), list(arguments[self.fixed_count :])


def _shapes(arrays: Sequence[Any]) -> tuple:
    return tuple((array.shape, array.dtype) for array in arrays)


def _evaluate(*arguments: Any, pair: _Pair, shapes: tuple) -> Sequence[Any]:
    return pair.forward(*pair.split(arguments))


def _abstract(*arguments: Any, pair: _Pair, shapes: tuple) -> Sequence[Any]:
    return [jax.core.ShapedArray(shape, dtype) for shape, dtype in shapes]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, pair: _Pair, shapes: tuple) -> Any:
    fixed, _ = pair.split(primals)
    fixed_dot, x_dot = pair.split(tangents)
    if all(isinstance(tangent, ad.Zero) for tangent in fixed_dot):
        x_dot = [ad.instantiate_zeros(tangent) for tangent in x_dot]
        return (
            _primitive.bind(*primals, pair=pair, shapes=shapes),
            _primitive.bind(*fixed, *x_dot, pair=pair, shapes=shapes),
        )
    moving = [None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents]
    results, dots = eqx.filter_jvp(
        lambda *arguments: pair.forward(*pair.split(arguments)), tuple(primals), tuple(moving)
    )
    return results, [
        jax.numpy.zeros_like(result) if dot is None else dot
        for result, dot in zip(results, dots, strict=True)
    ]


def _transpose(cotangents: Sequence[Any], *arguments: Any, pair: _Pair, shapes: tuple) -> Any:
    fixed, x = pair.split(arguments)
    results = _primitive.bind(
        *fixed,
        *map(ad.instantiate_zeros, cotangents),
        pair=_Pair(pair.transpose, pair.forward, pair.fixed_count),
        shapes=_shapes([entry.aval if ad.is_undefined_primal(entry) else entry for entry in x]),
    )
    return [None] * len(fixed) + [
        result if ad.is_undefined_primal(entry) else None
        for result, entry in zip(results, x, strict=True)
    ]


def _batch(arguments: Sequence[Any], axes: Sequence[Any], *, pair: _Pair, shapes: tuple) -> Any:
    size = next(a.shape[axis] for a, axis in zip(arguments, axes, strict=True) if axis is not None)
    (fixed, x), (fixed_axes, x_axes) = pair.split(arguments), pair.split(axes)
    # With every linear input batched, the transpose is the batched transpose.
    x = [batching.bdim_at_front(entry, axis, size) for entry, axis in zip(x, x_axes, strict=True)]
    forward, transpose = (jax.vmap(f, (fixed_axes, 0)) for f in (pair.forward, pair.transpose))
    results = _primitive.bind(
        *fixed,
        *x,
        pair=_Pair(forward, transpose, pair.fixed_count),
        shapes=tuple(((size, *shape), dtype) for shape, dtype in shapes),
    )
    return results, [0] * len(results)


_primitive = Primitive("linear_map")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_abstract)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=True))
