"""What `solve` checks of rain, sources and boundary data."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._internal.checks import FINITE, Range, is_traced
from .._internal.data import number_at
from .._internal.user_code import fresh_jit
from ..boundaries.open_sides import OpenSide
from ..equations.states import AXES
from ..problem import Problem
from ..results.causes import Cause
from .hooks import side_points
from .setup import Setup

Times = Float[Array, " times"]
SAMPLES = 257  # over the run. A fault between two of them ends the run when it gets there.


class Datum(eqx.Module):
    """A function of position and time whose values have a range, and the points that it gets."""

    name: str = eqx.field(static=True)
    where: str = eqx.field(static=True)
    allowed: Range = eqx.field(static=True)
    function: Callable
    x: list[Array]


def data_of(setup: Setup) -> list[Datum]:
    """The functions for rain and for open sides."""
    mesh, data = setup.mesh, []
    points = functools.cache(functools.partial(mesh.points, inward=True))
    if callable(rain := setup.medium.local.rain_on_water()):
        data.append(Datum("rain", "", FINITE, rain, points()))
    for key, axis in setup.facings.items():
        boundary = setup.boundaries[key]
        for name, given, allowed in boundary.numbers() if isinstance(boundary, OpenSide) else ():
            if callable(given):
                side = f"the {('low', 'high')[axis.side]} side of {AXES[axis]}"
                where = f" on {side if setup.is_box else repr(key)}"
                x = side_points(mesh, points(), key, axis)
                data.append(Datum(name, where, allowed, given, x))
    return data


def check_data(setup: Setup, data: list[Datum], problem: Problem, dtype: Any) -> None:
    if is_traced((setup, problem.t_initial, problem.t_final, jnp.zeros(()))):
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
    cause: Int[Array, ""], data: list[Datum], t: Float[Array, ""], end: Float[Array, ""]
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

    def at(t: Float[Array, ""]) -> Any:
        values = lax.stop_gradient(number_at(datum.name, datum.function, datum.x, t)).ravel()
        wrong = ~datum.allowed.holds(values)
        return wrong.any(), values[jnp.argmax(wrong)]

    return lax.map(at, times)


_faults = fresh_jit(_sampled_faults)
