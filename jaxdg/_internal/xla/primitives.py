"""Stand-ins for some of JAX's operations: the same values, in a form that XLA compiles better.

- A quotient or a root that is used twice would become a kernel of its own.
- JAX finds the entry that gave a maximum by testing for equality. XLA may compute that entry twice,
  once with fused multiply-adds and once without, and the derivative is then silently lost. Here
  entries that are equal to half the digits share it.
- A long reduction with a single result would become three kernels.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from .logarithm import vectorized_log

Values = Float[Array, "..."]
Axes = Sequence[int]

# Written out, a reduction over so few entries vectorizes along the other axes.
SHORT_AXIS = 8


def reusable(x: Values) -> Values:
    """`x`, behind a cheap operation that does nothing: XLA then sees one user of a costly `x`."""
    info = jnp.finfo(x.dtype)
    return lax.reduce_precision(x, info.nexp, info.nmant) if x.ndim else x


def _stand_in(original: Primitive, on_cpu: Callable) -> Primitive:
    primitive = Primitive(f"rewritten_{original.name}")
    primitive.def_impl(original.bind)
    primitive.def_effectful_abstract_eval(original.abstract_eval)
    mlir.register_lowering(primitive, mlir.lower_fun(original.bind, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), "cpu")
    return primitive


def _elementwise(original: Primitive, on_cpu: Callable, *slopes: Callable) -> Primitive:
    """With `slope(tangent, result, *arguments)` for each argument."""
    primitive = _stand_in(original, on_cpu)
    ad.defjvp2(primitive, *slopes)
    (batching.defbroadcasting if len(slopes) > 1 else batching.defvectorized)(primitive)
    return primitive


def _reciprocal(x: Values) -> Values:
    return _divide.bind(np.ones((), x.dtype), x)


def _tie(x: Values) -> Values:
    return float(jnp.finfo(x.dtype).eps) ** 0.5 * jnp.abs(x)


def _share(a: Values, b: Values) -> Values:
    """How much of the derivative goes to `a` if the larger one wins."""
    a, b = lax.stop_gradient((a, b))
    return jnp.where(jnp.abs(a - b) <= _tie(a + b) * 0.5, 0.5, (a > b).astype(jnp.result_type(a)))


_divide = _elementwise(
    lax.div_p,
    lambda a, b: reusable(lax.div(a, b)),
    lambda da, r, a, b: da * _reciprocal(jnp.asarray(b)),
    lambda db, r, a, b: -(r * db) * _reciprocal(b),
)
_sqrt = _elementwise(
    lax.sqrt_p,
    lambda x, **_: reusable(lax.sqrt(x)),
    lambda dx, r, x, **_: dx * (0.5 * _reciprocal(r)),
)
_log = _elementwise(
    lax.log_p,
    lambda x, **_: vectorized_log(x, reusable),
    lambda dx, r, x, **_: dx * _reciprocal(x),
)
_max = _elementwise(
    lax.max_p,
    lax.max,
    lambda da, _, a, b: _share(a, b) * da,
    lambda db, _, a, b: (1 - _share(a, b)) * db,
)
_min = _elementwise(
    lax.min_p,
    lax.min,
    lambda da, _, a, b: (1 - _share(a, b)) * da,
    lambda db, _, a, b: _share(a, b) * db,
)


def _reduce(step: Callable, neutral: Any, x: Array, *, axes: Axes, **_: object) -> Array:
    """For a `step` that gives x of x and x."""
    for axis in (axis for axis in axes if x.shape[axis] <= SHORT_AXIS):
        slices = [lax.slice_in_dim(x, k, k + 1, axis=axis) for k in range(x.shape[axis])]
        x = functools.reduce(step, slices)
    start = np.array(neutral, x.dtype)
    if all(x.shape[axis] == 1 for axis in axes):
        return x.squeeze(axes)
    if x.ndim - 1 not in axes:
        return lax.reduce(x, start, step, axes)
    return step(*lax.reduce([x, x], [start, start], lambda a, b: list(map(step, a, b)), axes))


def _reduction(original: Primitive, on_cpu: Callable) -> Primitive:
    primitive = _stand_in(original, on_cpu)

    def batched(
        arrays: Sequence, batch: Sequence, *, axes: Axes, **more: object
    ) -> tuple[Array, int]:
        x = jnp.moveaxis(arrays[0], batch[0], 0)
        return primitive.bind(x, axes=tuple(axis + 1 for axis in axes), **more), 0

    batching.primitive_batchers[primitive] = batched
    return primitive


def _extremum(original: Primitive, step: Callable, sign: int) -> Primitive:
    primitive = _reduction(original, functools.partial(_reduce, step, -sign * np.inf))

    def jvp(primals: Sequence, tangents: Sequence, *, axes: Axes, **more: Any) -> Any:
        (x,), (dot,) = primals, tangents
        for axis in (axis for axis in axes if x.shape[axis] > 1):
            top = lax.expand_dims(primitive.bind(x, axes=(axis,), **more), (axis,))
            shares = _shares(*lax.stop_gradient((x, top) if sign > 0 else (-x, -top)), axis)
            x, dot = top, (shares * dot).sum(axis, keepdims=True)
        return x.squeeze(axes), dot.squeeze(axes)

    ad.primitive_jvps[primitive] = jvp
    return primitive


def _shares(x: Values, top: Values, axis: int) -> Values:
    """Equal shares for the entries that tie with `top`."""
    ties = x >= top - _tie(top)
    if x.shape[axis] > SHORT_AXIS:
        count = ties.sum(axis, x.dtype, keepdims=True)
        return jnp.where(ties, _reciprocal(jnp.maximum(count, 1)), 0)
    count = functools.reduce(lax.add, lax.split(ties.astype(x.dtype), [1] * x.shape[axis], axis))
    share = jnp.ones_like(count)
    for k in range(2, x.shape[axis] + 1):  # a quotient would be a kernel of its own
        share = jnp.where(count == k, 1 / k, share)
    return jnp.where(ties, share, 0)


def _written_out(x: Values, *, axes: Axes, **_: object) -> Values:
    short = [axis for axis in axes if x.shape[axis] <= SHORT_AXIS]
    for axis in short:
        x = functools.reduce(lax.add, lax.split(x, [1] * x.shape[axis], axis))
    return x.squeeze(axes) if len(short) == len(axes) else lax.reduce_sum(x, axes)


def _spread(bar: Values, x: Any, *, axes: Axes, **_: object) -> list[Values]:
    return [jnp.broadcast_to(lax.expand_dims(bar, axes), x.aval.shape)]


_sum = _reduction(lax.reduce_sum_p, _written_out)
ad.deflinear2(_sum, _spread)

EXTREMA = {
    lax.reduce_max_p: _extremum(lax.reduce_max_p, lax.max, 1),
    lax.reduce_min_p: _extremum(lax.reduce_min_p, lax.min, -1),
}
OF_REALS = EXTREMA | {
    lax.reduce_sum_p: _sum,
    lax.div_p: _divide,
    lax.sqrt_p: _sqrt,
    lax.log_p: _log,
    lax.max_p: _max,
    lax.min_p: _min,
}
_any = _reduction(lax.reduce_or_p, functools.partial(_reduce, lax.bitwise_or, False))
OF_FLAGS = {lax.reduce_or_p: _any}
