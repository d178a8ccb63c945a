"""What tracing tells about a user's function."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import Var, subjaxprs
from jaxtyping import PyTree

NEEDS_VALUES = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)
_LINEAR = {"add", "sub", "neg", "reduce_sum", "select_n", "convert_element_type", "stop_gradient"}
_LINEAR |= {"broadcast_in_dim", "reshape", "transpose", "squeeze", "slice", "stack", "concatenate"}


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
    """Whether its one argument reaches the result of `function`."""
    return degree_in(function, argument) > 0


def degree_in(function: Callable, argument: Any) -> float:
    """Of `function` as a polynomial, in which the sine of a linear term counts 2; or infinity."""
    return max(_degrees(jax.make_jaxpr(function)(argument), [1]), default=0)


def _degrees(jaxpr: Any, given: list[float]) -> list[float]:
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)  # JAX 0.10 wraps a program with its constants
    known = dict(zip(jaxpr.invars, given, strict=True))

    def of(variables: list) -> list[float]:
        return [known.get(var, 0) if isinstance(var, Var) else 0 for var in variables]

    for equation in jaxpr.eqns:
        name, degrees = equation.primitive.name, of(equation.invars)
        if name == "jit":
            results = _degrees(equation.params["jaxpr"], degrees)
        else:
            results = [_degree(equation, degrees) if any(degrees) else 0] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return of(jaxpr.outvars)


def _degree(equation: Any, degrees: list[float]) -> float:
    name = equation.primitive.name
    if name in _LINEAR or (name == "div" and not degrees[1]):
        return max(degrees) if equation.outvars[0].aval.dtype.kind == "f" else math.inf
    if name in ("mul", "dot_general"):
        return sum(degrees)
    if name in ("square", "integer_pow") and (power := equation.params.get("y", 2)) > 0:
        return power * degrees[0]
    return 2 if name in ("sin", "cos") and degrees == [1] else math.inf


def needs_values(function: Callable, *arguments: PyTree) -> bool:
    """Whether `function` cannot be traced, as when it uses NumPy or branches on its arguments."""
    try:
        eqx.filter_eval_shape(lambda function, *rest: function(*rest), function, *arguments)
    except NEEDS_VALUES:
        return True
    except TypeError as error:  # JAX has no class for an assignment to an entry
        return "immutable" in str(error)
    return False
