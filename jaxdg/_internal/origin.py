"""Coordinates far from the origin, such as a map's, while float64 is off.

At y = 4e6, float32 counts in steps of 0.25. So a run counts from a point of its own, and the
user's functions of position are called in float64. JAX's rules for derivatives and batches would
round such a call again, so it is one opaque operation to them.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .autodiff import linear_map, moving
from .checks import is_traced
from .tracing import inputs_read

FAR = 32  # an axis is far once it begins so many times its own length from 0


def _is_single() -> bool:
    return not jax.config.values["jax_enable_x64"]


def far_origin(x: Any) -> Float[np.ndarray, " axes"] | None:
    """A point in float32 next to these coordinates, one array per axis, if they are far."""
    if not _is_single() or is_traced(x):
        return None
    flat = np.reshape(np.asarray(x), (len(x), -1))
    low, high = flat.min(1), flat.max(1)
    is_far = np.minimum(abs(low), abs(high)) > FAR * (high - low)
    return np.where(is_far, low, 0).astype(np.float32) if is_far.any() else None


@dataclasses.dataclass(frozen=True)
class Unrounded:
    """Coordinates that are no leaf of a pytree, and so pass through `jit` unrounded."""

    data: bytes = dataclasses.field(repr=False)
    shape: tuple[int, ...]

    @classmethod
    def if_far(cls, x: Any) -> "Unrounded | None":
        if x is None or far_origin(x) is None:
            return None
        return cls(np.asarray(x, float).tobytes(), np.shape(x))

    def values(self) -> np.ndarray:
        return np.frombuffer(self.data).reshape(self.shape)


def from_origin(x: Sequence[Any], origin: Any) -> list[Array]:
    """Coordinates counted from `origin`, with all the digits that they were given in."""

    def shifted(a: Any, k: int) -> Any:
        return jnp.asarray(a) - origin[k] if is_traced(a) else np.asarray(a, float) - origin[k]

    return [jnp.asarray(a if origin is None else shifted(a, k)) * 1.0 for k, a in enumerate(x)]


def in_full(x: Sequence[Any], origin: Any) -> list[Any]:
    """The inverse, in float64."""
    xp: ModuleType = jnp if is_traced((x, origin)) else np
    with jax.enable_x64(True):
        return [
            xp.asarray(a, np.float64) + xp.asarray(origin[k], np.float64) for k, a in enumerate(x)
        ]


def is_beyond_precision(x: Any) -> bool:
    return _is_single() and getattr(x, "dtype", None) == np.float64


def with_all_digits(function: Callable, x: Sequence[Any], rounded: bool) -> Any:
    """`function(*x)` in float64. Only a result that is not traced can stay unrounded."""

    def single(a: Any) -> Any:
        return a.astype(np.float32) if getattr(a, "dtype", None) == np.float64 else a

    with jax.enable_x64(True):
        values = function(*map(jnp.asarray, x))
        if not is_traced(values):
            return jax.tree.map(single if rounded else np.asarray, values)
        values, x = jax.tree.map(single, (lax.stop_gradient(values), x))
    # Reverse mode would run with float64 off, so the derivative comes from float32.
    coarse = jax.tree.map(lambda a: jnp.nan_to_num(a * 1.0), function(*map(jnp.asarray, x)))
    return jax.tree.map(lambda a, b: a + (b - lax.stop_gradient(b)), values, coarse)


Function = Callable[[Sequence[Array], Array], Array]  # of the coordinates and the time


def in_float64(function: Function, x: Sequence[Array], t: Array, origin: Any) -> Any:
    """`called_at` with its operations in view, for a program that is not transformed."""
    if origin is None:
        return function(x, t)
    with jax.enable_x64(True):
        values = function(list(map(jnp.asarray, in_full(x, origin))), jnp.asarray(t, np.float64))
        return jax.tree.map(lambda a: jnp.asarray(a, np.float32), values)


def called_at(function: Function, x: Sequence[Array], t: Array, origin: Any) -> Array:
    """`function` at `x` from the `origin`, if there is one. It returns one array."""
    if origin is None:
        return function(x, t)
    with jax.enable_x64(True):
        wide = jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), np.float64), (list(x), t))
        closed = jax.make_jaxpr(function)(*wide)
    jaxpr, (*reads_x, reads_t) = closed.jaxpr, inputs_read(closed.jaxpr)
    if not any(reads_x):
        return function(x, t)
    # Known constants stay inside, where they keep their digits.
    traced, known = eqx.partition(list(closed.consts), is_traced)
    like = jax.ShapeDtypeStruct(closed.out_avals[0].shape, np.float32)

    def value(inputs: PyTree) -> Array:
        constants = eqx.combine(inputs[0], known)
        return in_float64(lambda x, t: jax.core.eval_jaxpr(jaxpr, constants, *x, t)[0], *inputs[1:])

    inputs = traced, list(x), t if reads_t else np.float32(0), origin
    leaves, structure = jax.tree.flatten(inputs)
    return _opaque(lambda leaves: value(jax.tree.unflatten(structure, leaves)), like, leaves)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _opaque(function: Callable, like: Any, leaves: list) -> Array:
    # With no linear argument, this is just a primitive whose batches run `function` anew.
    return linear_map(lambda leaves, _: function(leaves), function, leaves, (), like=like)


@functools.partial(_opaque.defjvp, symbolic_zeros=True)
def _(function: Callable, like: Any, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (leaves,), dots = primals, moving(tangents[0])
    moves = [dot is not None for dot in dots]

    def of_moving(leaves: list) -> tuple[Callable, list]:
        return lambda some: function(eqx.combine(some, leaves)), eqx.filter(leaves, moves)

    def push(leaves: list, dots: list) -> Array:
        part, point = of_moving(leaves)
        with jax.enable_x64(True):
            return jax.jvp(part, (point,), (dots,))[1]

    def pull(leaves: list, bar: Array) -> list:
        with jax.enable_x64(True):
            return jax.vjp(*of_moving(leaves))[1](bar)[0]

    return _opaque(function, like, leaves), linear_map(push, pull, leaves, dots, like=like)
