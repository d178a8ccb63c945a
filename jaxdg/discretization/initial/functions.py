"""Calls a function of position at the nodes."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..._internal.arrays import MissingValuesError, plain_leaves, plain_state
from ..._internal.checks import is_traced
from ..._internal.origin import in_full, is_beyond_precision, with_all_digits
from ..._internal.user_code import fresh_jit, holds_users_code
from ..._internal.xla.host import at_points, has_values
from ...equations.states import AXES
from ...meshes.grid import Grid


def near_nodes(grid: Grid, inward: bool) -> list[Array]:
    """Counted from the origin of a mesh that is `near_origin`."""
    if grid.origin is None:
        return grid.points(inward=inward)
    with jax.ensure_compile_time_eval():
        return grid.replace(origin=None).points(inward=inward)


def node_points(grid: Grid, inward: bool) -> list[Array]:
    """Far from the origin they are in float64, also where that is off."""
    near = grid.near_origin()
    x = near_nodes(near, inward)
    with jax.ensure_compile_time_eval():
        return x if near.origin is None else in_full(x, near.origin)


def format_place(coordinates: Sequence[Any]) -> str:
    return ", ".join(f"{axis} = {float(x):.6g}" for axis, x in zip(AXES, coordinates, strict=False))


def first_place(grid: Grid, wrong: np.ndarray) -> str:
    """Where the first of the nodes that are `wrong` lies, in words."""
    return format_place([np.asarray(x)[wrong][0] for x in node_points(grid, False)])


def call_at(
    name: str, function: Callable, points: Sequence[Any], *arguments: Any, rounded: bool = True
) -> Any:
    """Call `initial` or `exact`. Modules are compiled; a plain function is free to use NumPy.

    Far from the origin it is called in float64, and its result is then `rounded` to float32.
    """
    if is_beyond_precision(points[0]):
        return with_all_digits(lambda *x: call_at(name, function, x, *arguments), points, rounded)
    if isinstance(function, eqx.Module):

        def call(*x: Any) -> Any:
            return _compiled_call(plain_leaves(function), *x, *arguments)

        is_ours = not holds_users_code(function) and has_values((function, arguments))
        return at_points(call, points) if is_ours else call(*points)
    try:
        return plain_state(name, function(*points, *arguments))
    except MissingValuesError as error:
        shape = points[0].shape
        if is_traced(points) or error.missing.shape[-len(shape) :] != shape:
            raise
        first = error.missing.argmax() % math.prod(shape)
        place = format_place([np.ravel(x)[first] for x in points])
        raise MissingValuesError(error.name, error.missing, place) from None


@fresh_jit
def _compiled_call(function: Callable, *arguments: PyTree) -> Any:
    return function(*arguments)
