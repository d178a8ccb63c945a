"""Where a kernel ends: a primitive and two decorators, none of which changes a value.

On a CPU, XLA makes a kernel of every result, and each repeats the work that it has in common with
the others. A reduction is the only kernel with many results, so arrays are summed with zeros.
"""

import collections
import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from ..trees import Tree


class When(enum.Enum):
    """In which programs the arrays are written out. Their cotangents always are."""

    NEVER, DIFFERENTIATED, ALWAYS = range(3)


def store_scalars(arrays: Tree) -> Tree:
    scalars, others = eqx.partition(arrays, lambda leaf: jnp.ndim(leaf) == 0)
    return eqx.combine(store(scalars), others)


def store(arrays: Tree, when: When = When.ALWAYS) -> Tree:
    """`arrays` as they are. Those of one shape come from one kernel, and so do their cotangents."""
    leaves, structure = jax.tree.flatten(arrays)
    is_traced = [isinstance(leaf, jax.core.Tracer) for leaf in leaves]
    return jax.tree.unflatten(structure, _store_some(leaves, is_traced, when))


def _store_some(arrays: Sequence, chosen: Sequence[bool], when: When) -> list:
    some = [array for array, is_chosen in zip(arrays, chosen, strict=True) if is_chosen]
    results = iter(store_p.bind(*some, when=when) if some else ())
    return [next(results) if is_chosen else a for a, is_chosen in zip(arrays, chosen, strict=True)]


def _in_one_loop(*arrays: Array, when: When) -> list[Array]:
    """Combines each array with zeros, in one reduction: the only loop that has many results."""
    results, alike = list(arrays), collections.defaultdict(list)
    reals = [array.dtype for array in arrays if eqx.is_inexact_array(array)]
    for k, array in enumerate(arrays):
        # XLA refuses two precisions in one reduction; flags and counts may join any.
        precision = array.dtype if array.dtype in reals else next(iter(reals), None)
        alike[array.shape, precision].append(k)
    for (shape, _), group in alike.items() if when is When.ALWAYS else ():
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


def _jvp(primals: Sequence, tangents: Sequence, *, when: When) -> Any:
    when = When.NEVER if when is When.NEVER else When.ALWAYS
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    return store_p.bind(*primals, when=when), _store_some(tangents, moving, when)


def _transpose(cotangents: Sequence, *arrays: PyTree, when: When) -> Any:
    wanted = [
        ad.is_undefined_primal(array) and not isinstance(cotangent, ad.Zero)
        for array, cotangent in zip(arrays, cotangents, strict=True)
    ]
    results = _store_some(cotangents, wanted, When.ALWAYS)
    return [result if k else None for result, k in zip(results, wanted, strict=True)]


def _batch(arrays: Sequence, axes: Sequence, *, when: When) -> Any:
    moved = [a if k is None else jnp.moveaxis(a, k, 0) for a, k in zip(arrays, axes, strict=True)]
    return store_p.bind(*moved, when=when), [None if k is None else 0 for k in axes]


store_p = Primitive("store")
store_p.multiple_results = True
store_p.def_impl(lambda *arrays, when: arrays)
store_p.def_abstract_eval(lambda *avals, when: avals)
ad.primitive_jvps[store_p] = _jvp
ad.primitive_transposes[store_p] = _transpose
batching.primitive_batchers[store_p] = _batch
# An accelerator's compiler makes kernels with many results by itself.
mlir.register_lowering(store_p, lambda context, *arrays, when: arrays)
mlir.register_lowering(store_p, mlir.lower_fun(_in_one_loop, multiple_results=True), platform="cpu")


Function = TypeVar("Function", bound=Callable)


def stored(function: Function) -> Function:
    """The results are written to memory together, and not computed anew by all that read them."""

    @functools.wraps(function)
    def call(*arguments: PyTree, **options: Any) -> Any:
        results, structure = jax.tree.flatten(function(*arguments, **options))
        given = set(map(id, jax.tree.leaves(arguments)))
        fresh = {id(result): result for result in results if id(result) not in given}
        new = dict(zip(fresh, store(list(fresh.values())), strict=True))
        return jax.tree.unflatten(structure, [new.get(id(result), result) for result in results])

    return call  # type: ignore[return-value]


def kernel(function: Function) -> Function:
    """`stored`, for a formula that treats each point by itself. Its adjoint is one kernel too.

    The positional arguments are trees of arrays, which it gets broadcast against each other after
    the first axis. Keywords are passed on as they are.
    """

    @functools.wraps(function)
    def call(*arrays: PyTree, **options: Any) -> Any:
        # Reverse mode evaluates it anew, where XLA would store each intermediate result.
        return store(jax.checkpoint(lambda x: function(*_widened(x), **options))(arrays))

    return call  # type: ignore[return-value]


def _widened(arrays: Tree) -> Tree:
    """`arrays` with one shape after the first axis. Their cotangents then come from one kernel."""
    shape = lax.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(arrays)))

    def widen(array: Any) -> Array:
        if 0 < jnp.ndim(array) < len(shape):
            return array
        return jnp.broadcast_to(array, (*(jnp.shape(array)[:1] or (1,)), *shape[1:]))

    return store(jax.tree.map(widen, arrays), When.NEVER)
