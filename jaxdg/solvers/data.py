"""What `solve` checks of the numbers that are functions of position and time."""

import functools
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from .._internal.checks import FINITE, Range, is_in_jit, is_traced
from .._internal.data import number_at
from .._internal.user_code import fresh_jit
from ..boundaries.open_sides import OpenSide
from ..discretization.operator import Operator
from ..equations.states import Scalar
from ..meshes.grid import Grid
from ..problem import Problem
from ..results.causes import Cause

Times = Float[Array, " times"]
SAMPLES = 257  # over the run. A fault between two of them ends the run when it gets there.


class Datum(eqx.Module):
    """A function of position and time whose values have a range, and the points that it gets."""

    name: str = eqx.field(static=True)
    where: str = eqx.field(static=True)
    allowed: Range = eqx.field(static=True)
    function: Callable
    x: list[Array]


def data_of(operator: Operator, grid: Grid) -> list[Datum]:
    """The law's functions of position and time, and those of the open sides."""
    points = functools.cache(functools.partial(grid.points, inward=True))
    forcings = operator.medium.equation.forcings().items()
    data = [Datum(name, "", FINITE, function, points()) for name, function in forcings]
    for side in operator.sides.of_kind(OpenSide):
        for name, given, allowed in cast(OpenSide, operator.sides.boundaries[side.name]).numbers():
            if callable(given):
                x = grid.side_points(points(), side)
                data.append(Datum(name, f" on {side.name!r}", allowed, given, x))
    return data


def check_data(data: list[Datum], problem: Problem, dtype: DTypeLike) -> None:
    if is_in_jit() or is_traced((data, problem.t_initial, problem.t_final)):
        return
    times: Any = np.linspace(problem.t_initial, problem.t_final, SAMPLES).astype(dtype)
    for datum in data:
        if is_traced(faults := _faults(datum, times)):  # the function closes over a traced number
            continue
        for k in np.flatnonzero(np.asarray(faults[0]))[:1]:
            raise ValueError(
                f"{datum.name}{datum.where} must be {datum.allowed}, but is "
                f"{float(faults[1][k]):g} at t = {times[k]:g}. Correct its function, or fill the "
                "gap in its data."
            )


def blamed_on_data(
    cause: Int[Array, ""], data: list[Datum], t: Scalar, end: Scalar
) -> Int[Array, ""]:
    """`cause`, unless the data leave their range at `t`, or at some times ever further on."""
    if not data:
        return cause
    times = t + (end - t) * np.append(0.5 ** np.arange(32), 0).astype(t.dtype)
    is_wrong = jnp.stack([_sampled_faults(datum, times)[0] for datum in data]).any()
    may_be = jnp.isin(cause, jnp.array([Cause.BREAKDOWN, Cause.STALLED, Cause.ROUGH_DATA]))
    return jnp.where(may_be & is_wrong, Cause.BAD_DATA.value, cause)


def _sampled_faults(datum: Datum, times: Times) -> tuple[Bool[Array, " times"], Times]:
    """Whether the function is out of range at each time, and such a value."""

    def at(t: Scalar) -> Any:
        values = lax.stop_gradient(number_at(datum.name, datum.function, datum.x, t)).ravel()
        wrong = ~datum.allowed.holds(values)
        return wrong.any(), values[jnp.argmax(wrong)]

    return lax.map(at, times)


_faults = fresh_jit(_sampled_faults)
