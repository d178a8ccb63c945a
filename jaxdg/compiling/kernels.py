"""Says where one compiled kernel ends and the next begins. No value changes.

On a CPU, XLA makes a kernel of every result, and of every quotient or root that is used twice.
Each takes some 30 ms to compile, and repeats the work that it has in common with the others.
docs/performance.md explains what is done about that.
"""

import collections
import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from ..support.trees import Tree

Values = Float[Array, "..."]


class _When(enum.Enum):
    NEVER, DIFFERENTIATED, ALWAYS = range(3)


def stored(arrays: Tree) -> Tree:
    """`arrays` as they are. Those of one shape come from one kernel, and so do their cotangents."""
    return _store_tree(arrays, _When.ALWAYS)


def stored_scalars(arrays: Tree) -> Tree:
    """`stored` for the scalars alone."""
    scalars, others = eqx.partition(arrays, lambda leaf: jnp.ndim(leaf) == 0)
    return eqx.combine(stored(scalars), others)


def kept(arrays: Tree) -> Tree:
    """`stored`, in a program that is differentiated; any other may fuse them onwards."""
    return _store_tree(arrays, _When.DIFFERENTIATED)


def widened(arrays: Tree) -> Tree:
    """`arrays` with one shape after the first axis. Their cotangents come from one kernel."""
    shape = lax.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(arrays)))

    def widen(array: Any) -> Array:
        if 0 < jnp.ndim(array) < len(shape):
            return array
        return jnp.broadcast_to(array, (*(jnp.shape(array)[:1] or (1,)), *shape[1:]))

    return _store_tree(jax.tree.map(widen, arrays), _When.NEVER)


def pointwise(function: Callable, *arguments: Any) -> Any:
    """`function` of the `widened` arguments. Reverse mode evaluates it anew, in a single kernel."""
    return jax.checkpoint(lambda arguments: function(*widened(arguments)))(arguments)


def reusable(x: Values) -> Values:
    """`x`, behind a cheap operation that does nothing: XLA then sees one user of a costly `x`."""
    info = jnp.finfo(x.dtype)
    return lax.reduce_precision(x, info.nexp, info.nmant) if x.ndim else x


def anew(arrays: Tree, t: Float[Array, ""]) -> Tree:
    """`arrays`, as if they changed with the time `t`.

    XLA would move all that follows from constant arrays out of the time loop, and store it.
    """
    return jax.tree.map(lambda array: array * (1 + 0 * lax.stop_gradient(t)), arrays)


def elementwise(function: Callable, *slopes: Callable) -> Callable:
    """`function` with its own derivatives: `slope(tangent, result, *arguments)` for each argument.

    A primitive traces many times faster than a `custom_jvp`.
    """
    primitive = Primitive(function.__name__)

    def batched(arrays: Sequence, axes: Sequence) -> tuple[Values, int]:
        pairs = list(zip(arrays, axes, strict=True))
        size = next(array.shape[axis] for array, axis in pairs if axis is not None)
        return primitive.bind(*(batching.bdim_at_front(a, axis, size) for a, axis in pairs)), 0

    primitive.def_impl(jax.jit(function))
    primitive.def_abstract_eval(lambda first, *others: first.update(weak_type=False))
    ad.defjvp2(primitive, *slopes)
    batching.primitive_batchers[primitive] = batched
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))

    def apply(*arguments: Any) -> Values:
        dtype = jnp.result_type(*arguments, float)
        return primitive.bind(*jnp.broadcast_arrays(*(jnp.asarray(a, dtype) for a in arguments)))

    return apply


reciprocal: Callable = elementwise(lambda x: reusable(1 / x), lambda dx, r, x: -r * (r * dx))
sqrt: Callable = elementwise(
    lambda x: reusable(lax.sqrt(x)), lambda dx, r, x: dx * (0.5 * reciprocal(r))
)
divide: Callable = elementwise(
    lambda a, b: reusable(a / b),
    lambda da, r, a, b: da * reciprocal(b),
    lambda db, r, a, b: -(r * db) * reciprocal(b),
)


def quotient(top: Values, bottom: Values) -> Values:
    """top / bottom, and 0 where `bottom` is too small for the derivative to be finite."""
    usable = bottom > jnp.finfo(bottom.dtype).tiny ** 0.5
    return jnp.where(usable, divide(top, jnp.where(usable, bottom, 1)), 0)


def _store_tree(arrays: Tree, when: _When) -> Tree:
    leaves, structure = jax.tree.flatten(arrays)
    is_traced = [isinstance(leaf, jax.core.Tracer) for leaf in leaves]
    return jax.tree.unflatten(structure, _store_some(leaves, is_traced, when))


def _store_some(arrays: Sequence, chosen: Sequence[bool], when: _When) -> list:
    some = [array for array, is_chosen in zip(arrays, chosen, strict=True) if is_chosen]
    results = iter(_store.bind(*some, when=when) if some else ())
    return [next(results) if is_chosen else a for a, is_chosen in zip(arrays, chosen, strict=True)]


def _in_one_loop(*arrays: Array, when: _When) -> list[Array]:
    """Combines each array with zeros, in one reduction: the only loop that has many results."""
    results, alike = list(arrays), collections.defaultdict(list)
    reals = [array.dtype for array in arrays if eqx.is_inexact_array(array)]
    for k, array in enumerate(arrays):
        # XLA refuses two precisions in one reduction; flags and counts may join any.
        precision = array.dtype if array.dtype in reals else next(iter(reals), None)
        alike[array.shape, precision].append(k)
    for (shape, _), group in alike.items() if when is _When.ALWAYS else ():
        # Minus zero is the neutral number of a sum, also for a negative zero.
        step, zero = (_either, 0.0) if len(group) == 1 else (jnp.add, -0.0)
        zeros = [np.array(zero).astype(arrays[k].dtype) for k in group]
        widths = [(0, 1, 0)] + [(0, 0, 0)] * len(shape)
        padded = [
            lax.pad(lax.reshape(arrays[k], (1, *shape)), zero, widths)
            for k, zero in zip(group, zeros, strict=True)
        ]
        combined = lax.reduce(padded, zeros, functools.partial(_pairwise, step), (0,))
        for k, entry in zip(group, combined, strict=True):
            results[k] = entry
    return results


def _pairwise(step: Callable, a: Sequence, b: Sequence) -> list:
    return list(map(step, a, b))


def _either(a: Array, b: Array) -> Array:
    """The bits of both. XLA would hand a lone sum to a library, after storing its padding."""
    if not jnp.issubdtype(a.dtype, jnp.floating):
        return lax.bitwise_or(a, b)
    bits = (lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}") for x in (a, b))
    return lax.bitcast_convert_type(lax.bitwise_or(*bits), a.dtype)


def _jvp(primals: Sequence, tangents: Sequence, *, when: _When) -> Any:
    when = _When.NEVER if when is _When.NEVER else _When.ALWAYS
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    return _store.bind(*primals, when=when), _store_some(tangents, moving, when)


def _transpose(cotangents: Sequence, *arrays: Any, when: _When) -> Any:
    wanted = [
        ad.is_undefined_primal(array) and not isinstance(cotangent, ad.Zero)
        for array, cotangent in zip(arrays, cotangents, strict=True)
    ]
    results = _store_some(cotangents, wanted, _When.ALWAYS)
    return [result if k else None for result, k in zip(results, wanted, strict=True)]


def _batch(arrays: Sequence, axes: Sequence, *, when: _When) -> Any:
    moved = [a if k is None else jnp.moveaxis(a, k, 0) for a, k in zip(arrays, axes, strict=True)]
    return _store.bind(*moved, when=when), [None if k is None else 0 for k in axes]


_store = Primitive("store")
_store.multiple_results = True
_store.def_impl(lambda *arrays, when: arrays)
_store.def_abstract_eval(lambda *avals, when: avals)
ad.primitive_jvps[_store] = _jvp
ad.primitive_transposes[_store] = _transpose
batching.primitive_batchers[_store] = _batch
# An accelerator's compiler makes kernels with many results by itself.
mlir.register_lowering(_store, lambda context, *arrays, when: arrays)
mlir.register_lowering(_store, mlir.lower_fun(_in_one_loop, multiple_results=True), platform="cpu")
