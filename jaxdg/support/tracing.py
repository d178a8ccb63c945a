"""What tracing tells about a user's function."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import Var, subjaxprs

NEEDS_VALUES = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)


def inputs_read(jaxpr: Any) -> list[bool]:
    """For each input of a traced program, whether anything reads it."""
    operands = [*jaxpr.outvars, *(var for equation in jaxpr.eqns for var in equation.invars)]
    used = {var for var in operands if isinstance(var, Var)}
    return [var in used for var in jaxpr.invars]


def mixes_entries(jaxpr: Any, lengths: Sequence[int]) -> bool:
    """Whether a traced program combines or reorders entries along axes of these prime `lengths`."""

    def found(variables: list) -> set[int]:
        sizes = [math.prod(getattr(var.aval, "shape", ())) for var in variables]
        return {length for length in lengths for size in sizes if size % length == 0}

    for equation in jaxpr.eqns:
        reorders = equation.primitive.name.startswith(("cum", "conv_", "fft", "rev", "sort"))
        if found(equation.invars) - (set() if reorders else found(equation.outvars)):
            return True
    return any(mixes_entries(inner, lengths) for inner in subjaxprs(jaxpr))


def depends_on(function: Callable, argument: Any) -> bool:
    """Whether `function` reads its one argument at all."""
    return inputs_read(jax.make_jaxpr(function)(argument))[0]


def needs_values(function: Callable, *arguments: Any) -> bool:
    """Whether `function` cannot be traced, as when it uses NumPy or branches on its arguments."""
    try:
        eqx.filter_eval_shape(lambda function, *rest: function(*rest), function, *arguments)
    except NEEDS_VALUES:
        return True
    except TypeError as error:  # JAX has no class for an assignment to an entry
        return "immutable" in str(error)
    return False
