"""What `solve` checks before the first step."""

import functools
import numbers
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from .._internal.arrays import plain
from .._internal.checks import FINITE, Range, is_in_jit, is_traced, whole
from .._internal.data import number_at
from .._internal.trees import cast
from .._internal.user_code import fresh_jit
from .._internal.version import is_of_this_method
from ..boundaries.open_sides import OpenSide
from ..discretization.operator import Operator
from ..discretization.scheme import Scheme
from ..equations.states import Scalar
from ..meshes.grid import Grid
from ..meshes.refined.grid import Refined
from ..problem import Problem
from ..results.failure import Cause
from ..results.solution import Solution

# The run must last this many times the rounding of its clock.
LEAST_TICKS = 1000


def frame_count(save_at: Any) -> int:
    """How many times `save_at` names, without making an array of them."""
    if isinstance(save_at, numbers.Integral):
        return int(save_at)
    return len(save_at) if isinstance(save_at, Sequence) else int(np.size(save_at))


def check_clock(problem: Problem, dtype: DTypeLike) -> None:
    if is_traced((problem.t_initial, problem.t_final)):
        return
    begin, end = float(problem.t_initial), float(problem.t_final)
    if 0 < end - begin < LEAST_TICKS * float(jnp.finfo(dtype).eps) * abs(begin):
        raise ValueError(
            f"{np.dtype(dtype)} cannot tell the times of a run of length {end - begin:g} apart "
            f"at t_initial = {begin:g}. Count the time from nearer the start, or use float64."
        )


def save_times(save_at: Any, problem: Problem, resume: Solution | None, dtype: DTypeLike) -> Any:
    first, last = problem.t_initial if resume is None else resume.t, problem.t_final
    save_at = plain("save_at", save_at)
    traced = is_traced((save_at, first, last))
    xp: ModuleType = jnp if traced else np
    if isinstance(save_at, numbers.Integral):
        save_at = xp.linspace(first, last, whole("save_at", save_at, least=2))
    times = xp.asarray(save_at)
    if times.ndim != 1 or times.dtype.kind not in "fiu":
        raise ValueError(f"save_at must be a list of times, or their number, not {save_at!r}.")
    # Times that miss an end by round-off, as those of a float32 linspace do, count as that end.
    precision = max(jnp.finfo(kind).eps for kind in (dtype, jnp.result_type(times, 1.0)))
    slack = 4 * float(precision) * xp.maximum(abs(first), abs(last))
    inside = (times >= first - slack) & (times <= last + slack)
    if not traced and not inside.all():
        raise ValueError(
            f"save_at holds {times[~inside][0]:g}, outside the run, which goes from "
            f"{float(first):g} to t_final = {float(last):g}."
        )
    if not is_traced(save_at) and (np.diff(np.asarray(save_at)) < 0).any():
        raise ValueError("save_at must be sorted, earliest time first.")
    return xp.where(inside, xp.clip(times, first, last), np.nan).astype(dtype)


def check_resumable(
    earlier: Solution, problem: Problem, scheme: Scheme, grid: Grid, refined: Grid
) -> None:
    """`grid` is the coarsest mesh, and `refined` that which a new run would begin with."""
    if (identity := earlier._identity) and not is_of_this_method(identity):
        raise ValueError(
            "resume was computed by another version of jaxdg, and this one would go on with "
            "another method. Finish it with that version, or start anew. To begin a new run from "
            "its state, solve problem.replace(initial=loaded.u, t_initial=loaded.t)."
        )
    if earlier._roots.shape != grid.shape or earlier.names != _names(earlier, problem):
        raise ValueError(
            f"resume holds {', '.join(earlier.names)} with degree {earlier.scheme.degree} on "
            f"{'x'.join(map(str, earlier._roots.elements))} elements. Go on with the same "
            "variables and mesh."
        )
    if earlier._roots.cells != grid.cells:
        raise ValueError("resume was computed on another mesh. Go on with the same one.")
    if (symmetry := earlier.problem.symmetry) != problem.symmetry:
        raise ValueError(f"resume was computed with symmetry={symmetry!r}. Go on with the same.")
    _check_refinement(earlier, scheme, refined)
    if jnp.asarray(earlier.t).dtype != earlier.t.dtype:
        raise ValueError(
            "resume was computed in float64, which is off. Switch it on first: "
            'jax.config.update("jax_enable_x64", True).'
        )
    if is_traced((earlier.t, problem.t_final, problem.domain, earlier.problem.domain)):
        return
    if not is_traced(earlier._restart.t) and earlier._restart.t > earlier.t:
        raise ValueError("resume is a saved time of a longer run. Give that run's whole solution.")
    if grid.coarse is None and not np.allclose(problem.domain, earlier.problem.domain, 1e-6, 0):
        raise ValueError("resume was computed on another domain. Go on with the same one.")
    if not earlier._roots.has_nodes_of(grid):
        raise ValueError("resume was computed with another mapping. Go on with the same one.")
    if cast(problem.t_final, earlier.t.dtype) < earlier.t:
        raise ValueError(
            f"resume is at t = {float(earlier.t):g}, past t_final = {float(problem.t_final):g}. "
            "Give a later one: problem.replace(t_final=...)."
        )


def _check_refinement(earlier: Solution, scheme: Scheme, grid: Grid) -> None:
    def kind(scheme: Scheme) -> tuple | None:
        if (refine := scheme.refine) is None:
            return None
        return refine.levels, refine.adapt, refine.indicator is None

    is_same = kind(earlier.scheme) == kind(scheme) and earlier.u.shape[1:] == grid.shape
    is_same &= scheme._adapts == (earlier._restart.mesh is not None)
    if is_same and isinstance(grid, Refined) and not scheme._adapts:
        is_same = is_traced((earlier, grid)) or np.array_equal(earlier.levels, grid.levels)
    if not is_same:
        raise ValueError(
            f"resume was computed with refine={earlier.scheme.refine!r}. Go on with the same one."
        )


def _names(earlier: Solution, problem: Problem) -> tuple[str, ...]:
    return problem.equation.variable_names(problem.dimensions) or earlier.names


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
        boundary: Any = operator.sides.boundaries[side.name]
        for name, given, allowed in boundary.numbers():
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
