"""Maxima and minima whose derivatives survive compilation.

JAX finds the entry that gave a maximum by testing for equality. XLA may compute that entry twice,
once with fused multiply-adds and once without; the test then fails, and the derivative is silently
lost. Here entries that are equal to half the digits share the derivative.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..compiling.kernels import elementwise, reciprocal

Values = Float[Array, "..."]

# Written out, a reduction over so few entries vectorizes along the other axes.
SHORT_AXIS = 8


def _tie(x: Values) -> Values:
    return float(jnp.finfo(x.dtype).eps) ** 0.5 * jnp.abs(x)


def _share(a: Values, b: Values) -> Values:
    """How much of the derivative goes to `a` if the larger one wins."""
    a, b = lax.stop_gradient((a, b))
    return jnp.where(jnp.abs(a - b) <= _tie(a + b) * 0.5, 0.5, (a > b).astype(a.dtype))


maximum = elementwise(
    lax.max, lambda da, _, a, b: _share(a, b) * da, lambda db, _, a, b: (1 - _share(a, b)) * db
)
minimum = elementwise(
    lax.min, lambda da, _, a, b: (1 - _share(a, b)) * da, lambda db, _, a, b: _share(a, b) * db
)


def largest(x: Values, axes: Any = None, keepdims: bool = False) -> Values:
    """The largest entry along one axis, several, or all."""
    if axes is None:
        x, axes = x.ravel(), 0
    axes = (axes,) if isinstance(axes, int) else axes
    top = x
    for axis in axes:
        top = _largest(axis, top) if top.shape[axis] > 1 else top
    return top if keepdims else top.squeeze(axes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _largest(axis: int, x: Values) -> Values:
    return _reduce(lax.max, jnp.max, x, axis)


@_largest.defjvp
def _(axis: int, primals: Any, tangents: Any) -> tuple[Values, Values]:
    (x,), top = primals, _largest(axis, *primals)
    least = lax.stop_gradient(top - _tie(top))
    count = _reduce(lax.add, jnp.sum, (x >= least).astype(x.dtype), axis)
    share = reciprocal(jnp.maximum(count, 1))
    if x.shape[axis] <= SHORT_AXIS:  # a quotient would be a kernel of its own
        share = jnp.ones_like(count)
        for k in range(2, x.shape[axis] + 1):
            share = jnp.where(count == k, 1 / k, share)
    return top, (jnp.where(x >= least, share, 0) * tangents[0]).sum(axis, keepdims=True)


def overall(largest: Sequence[Array], total: Sequence[Array] = ()) -> list[Array]:
    """The maxima of some arrays of one shape, none negative, and the sums of others, in one kernel.

    Not for differentiating.
    """
    arrays = lax.stop_gradient([*largest, *total])
    steps = [lax.max] * len(largest) + [lax.add] * len(total)

    def combine(a: Sequence, b: Sequence) -> list:
        return [step(x, y) for step, x, y in zip(steps, a, b, strict=True)]

    zeros = [np.zeros((), array.dtype) for array in arrays]
    return lax.reduce(arrays, zeros, combine, range(arrays[0].ndim))


def anywhere(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`flags.any()` in one kernel, where XLA makes three of a reduction with a single result."""
    top, count = overall([flags.astype(jnp.int32)], [flags.astype(jnp.int32)])
    return (top | count) != 0


def _reduce(pairwise: Callable, whole: Callable, x: Array, axis: int) -> Array:
    if x.shape[axis] > SHORT_AXIS:
        return whole(x, axis, keepdims=True)
    slices = [lax.slice_in_dim(x, k, k + 1, axis=axis) for k in range(x.shape[axis])]
    return functools.reduce(pairwise, slices)
