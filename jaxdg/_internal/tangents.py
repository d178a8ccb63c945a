"""What derivative rules of our own need to know about their arguments."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.dtypes import float0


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
