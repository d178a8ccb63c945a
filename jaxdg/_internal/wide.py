"""Calls a function of map coordinates in float64, from a program in float32.

JAX's rules for derivatives and batches would round it again, since they run while float64 is off.
So the call is one opaque operation to them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .checks import is_traced
from .linear import linear_map
from .origin import in_full
from .tangents import moving
from .tracing import inputs_read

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

    def value(inputs: Any) -> Array:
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
def _(function: Callable, like: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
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
