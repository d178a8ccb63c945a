"""Lets a problem's functions of position use NumPy in a study, which compiles whole runs."""

from collections.abc import Callable, Collection, Hashable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._internal.checks import as_state
from .._internal.parameters import parameters
from .._internal.tracing import needs_values
from .._internal.trees import cast, shape_of
from ..discretization.fields import nodal_fields
from ..discretization.initial.state import initial_state
from ..discretization.meshing import NodalMapping, coarsest_grid, make_grid
from ..discretization.scheme import Scheme
from ..discretization.water.lakes import rest_of
from ..equations.states import State
from ..equations.varying import Varying, varying_fields, with_named_fields
from ..problem import Problem
from ..results.measure import error_points, require_error
from .spread import Case

_ADVICE = "Write it with jax.numpy, and jnp.where for branches."


class Tabulated(eqx.Module):
    """An `exact` at the places and the time that the error norms need, and NaN at others."""

    tables: tuple[tuple[tuple[Float[Array, "..."], ...], State], ...]  # arguments and values

    def __call__(self, *arguments: Array) -> State:
        for known, values in self.tables:
            if known[0].shape == jnp.shape(arguments[0]):
                pairs = zip(arguments, known, strict=True)
                same = [jnp.abs(a - b).max() <= 1e-5 * jnp.abs(b).max() for a, b in pairs]
                return jnp.where(jnp.stack(same).all(), values, jnp.nan)
        raise TypeError(f"The loss calls exact, which cannot be compiled. {_ADVICE}")


def all_traceable(
    cases: Sequence[Case], states: Sequence[State], moved: Collection[str]
) -> list[Case]:
    """`_traceable` for many runs. Functions that differ only in their numbers are traced once."""
    answers: dict[Hashable, bool] = {}

    def remembered(function: Callable, *arguments: Array) -> bool:
        key = shape_of(cast(function, float)), tuple(a.shape for a in arguments)
        if key not in answers:
            answers[key] = needs_values(function, *arguments)
        return answers[key]

    pairs = list(zip(cases, states, strict=True))
    if all(_stays_at_nodes(*case, u, moved) for case, u in pairs):  # no search need be compiled
        pairs = [((p, s.replace(sampling="nodes")), u) for (p, s), u in pairs]
    return [(_traceable(p, s, u, moved, remembered), s) for (p, s), u in pairs]


def _stays_at_nodes(problem: Problem, scheme: Scheme, u: State, moved: Collection[str]) -> bool:
    if scheme.refine is not None:
        return False
    inputs = {"initial", "domain", "mapping"}
    inputs |= set() if rest_of(problem.equation) is None else {"equation"}
    if scheme.sampling != "auto" or inputs & set(moved) or not callable(problem.initial):
        return False
    return np.array_equal(u, initial_state(problem, scheme.replace(sampling="nodes")))


def _traceable(
    problem: Problem,
    scheme: Scheme,
    u: State,
    moved: Collection[str],
    needs_values: Callable[..., bool],
) -> Problem:
    """`problem` with values in place of the functions that cannot be compiled.

    `u` is its initial state, and `moved` names its fields that the study varies.
    """
    mesh = make_grid(problem, scheme)
    places = [jax.ShapeDtypeStruct(mesh.shape, u.dtype)] * mesh.dimensions
    if scheme._adapts:
        varying = {name: field.f for name, field in varying_fields(problem.equation).items()}
        for name, function in (
            varying | {"initial": problem.initial, "exact": problem.exact}
        ).items():
            time = [jax.ShapeDtypeStruct((), u.dtype)] * (name == "exact")
            if callable(function) and needs_values(function, *places, *time):
                raise TypeError(
                    f"{name} uses NumPy or Python branches, so it can only be evaluated "
                    f"beforehand, but the mesh adapts. {_ADVICE}"
                )
    if problem.mapping is not None and needs_values(problem.mapping, *places):
        _refuse_if_moved("mapping", moved, "domain")
        problem = problem.replace(mapping=NodalMapping(coarsest_grid(problem, scheme)))
    fields, tabulated = varying_fields(problem.equation), set()
    for name, field in fields.items():
        if callable(field.f) and needs_values(field.f, *places):
            may_move = ["equation"] if any(parameters(field)) else []
            _refuse_if_moved(name, moved, "domain", "mapping", *may_move)
            fields[name] = Varying(nodal_fields(problem.equation, mesh, scheme.sampling)[name])
            tabulated.add(name)
    if fields:
        problem = problem.replace(equation=with_named_fields(problem.equation, fields))
    if callable(problem.initial) and needs_values(problem.initial, *places):
        _refuse_if_moved("initial", moved, "domain", "mapping")
        problem = problem.replace(initial=np.asarray(u))
    elif scheme.sampling == "auto" and "initial" not in moved and "bottom" in tabulated:
        problem = problem.replace(initial=np.asarray(u))  # it was mended with the bottom's function
    t = jnp.asarray(problem.t_final, u.dtype)
    if problem.exact is not None and needs_values(problem.exact, *places, t):
        _refuse_if_moved("exact", moved, "domain", "mapping", "t_final")
        require_error(mesh, len(u), u.dtype)
        tables = []
        for points in (error_points(mesh, nodal) for nodal in (False, True)):
            values = as_state("exact", problem.exact(*points, t), points[0].shape, len(u))
            tables.append(((*points, t), values))
        problem = problem.replace(exact=Tabulated(tuple(tables)))
    return problem


def _refuse_if_moved(name: str, moved: Collection[str], *inputs: str) -> None:
    for field in (name, *inputs):
        if field in moved:
            raise TypeError(
                f"{name} uses NumPy or Python branches, so it can only be evaluated beforehand, "
                f"but {'a number in it' if field == name else field} varies. {_ADVICE}"
            )
