"""The two decorators that say where a kernel ends. Neither changes a value."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..trees import Tree
from .storing import When, store

Function = TypeVar("Function", bound=Callable)


def stored(function: Function) -> Function:
    """The results are written to memory together, and not computed anew by all that read them."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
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
    def call(*arrays: Any, **options: Any) -> Any:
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
