"""Helpers for derivative rules of our own, which must be handed all that a function closes over."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.dtypes import float0
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun


def explicit(function: Callable, *examples: Any) -> tuple[Callable, list[Any]]:
    """`call` and `constants`, with `call(constants, *arrays) == function(*arrays)`."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)

    def call(constants: list[Any], *arrays: Any) -> Any:
        return jax.tree.unflatten(structure, jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*arrays))

    return call, list(traced.consts)


def moving(tangents: list[Any]) -> list[Any]:
    """The tangents, with `None` for those that are known to be zero."""
    return [
        None
        if isinstance(dot, SymbolicZero) or jax.typeof(dot).dtype == float0
        else jnp.asarray(dot)
        for dot in tangents
    ]
