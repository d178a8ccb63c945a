"""Maxima and minima whose derivatives survive compilation.

JAX finds the entry that gave a maximum by testing for equality. XLA may compute that entry twice,
once with fused multiply-adds and once without; the test then fails, and the derivative is silently
lost. Here entries that are equal to half the digits share the derivative.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Values = Float[Array, "..."]


def _tie(x: Values) -> Values:
    return float(jnp.finfo(x.dtype).eps) ** 0.5 * jnp.abs(x)


def maximum(a: Any, b: Any) -> Values:
    """The larger of `a` and `b`, entry by entry."""
    dtype = jnp.result_type(a, b)
    return _maximum(*jnp.broadcast_arrays(jnp.asarray(a, dtype), jnp.asarray(b, dtype)))


def minimum(a: Any, b: Any) -> Values:
    return -maximum(-a, -b)


@jax.custom_jvp
def _maximum(a: Values, b: Values) -> Values:
    return lax.max(a, b)


@_maximum.defjvp
def _(primals: Any, tangents: Any) -> tuple[Values, Values]:
    a, b = lax.stop_gradient(primals)
    share = jnp.where(jnp.abs(a - b) <= _tie(a), 0.5, (a > b).astype(a.dtype))
    return _maximum(*primals), share * tangents[0] + (1 - share) * tangents[1]


def largest(x: Values, axes: Any = None, keepdims: bool = False) -> Values:
    """The largest entry along one axis, several, or all."""
    axes = tuple(range(x.ndim)) if axes is None else (axes,) if isinstance(axes, int) else axes
    top = _largest(axes, x)
    return top if keepdims else top.squeeze(axes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _largest(axes: tuple[int, ...], x: Values) -> Values:
    return x.max(axes, keepdims=True)


@_largest.defjvp
def _(axes: tuple[int, ...], primals: Any, tangents: Any) -> tuple[Values, Values]:
    top = _largest(axes, primals[0])
    is_top = (primals[0] >= top - _tie(top)).astype(top.dtype)
    shares = is_top * (1 / jnp.maximum(is_top.sum(axes, keepdims=True), 1))
    return top, (shares * tangents[0]).sum(axes, keepdims=True)
