"""The nodes, and the initial state on them."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..._internal.checks import as_state, is_traced
from ..._internal.trees import cast
from ..._internal.user_code import fresh_jit
from ..._internal.xla.host import has_values
from ..._internal.xla.rewriting import rewritten
from ...equations.base import in_bounds
from ...equations.states import State, join, parts
from ...equations.varying import Medium
from ...meshes.flat import FlatMesh
from ...meshes.grid import Grid
from ...meshes.refined.grid import Refined
from ...problem import Problem
from ..fields import make_medium
from ..kinds import kinds_for
from ..limits import require_state
from ..meshing import make_grid
from ..scheme import Scheme
from ..water.lakes import rest_of
from .coarse import from_coarsest
from .functions import call_at, first_place, node_points
from .integrals import with_integrals
from .projection import project


def variable_count(problem: Problem) -> int | None:
    names = problem.equation.variable_names(problem.dimensions)
    return None if names is None else len(names)


def checked_state(name: str, values: ArrayLike, problem: Problem, mesh: Grid) -> State:
    u = as_state(name, values, mesh.shape, variable_count(problem))
    if jnp.iscomplexobj(u):
        raise TypeError(f"{name} is complex, but states must be real.")
    return u if u.dtype in (jnp.float32, jnp.float64) else u.astype(float)


def nodes(problem: Problem, scheme: Scheme) -> Any:
    """The nodes' coordinates, shaped like one variable of a state: `x`, `x, y` or `x, y, z`."""
    mesh = make_grid(problem, scheme)
    require_state(problem, mesh)
    return coordinates(mesh)


def coordinates(mesh: Grid) -> Any:
    points = node_points(mesh, False)
    return points[0] if len(points) == 1 else tuple(points)


def initial_state(problem: Problem, scheme: Scheme) -> State:
    """The initial data, by the scheme's `sampling`. A jump on a face stays on that face."""
    return state_on(problem, scheme, make_grid(problem, scheme))


def state_on(problem: Problem, scheme: Scheme, mesh: Grid) -> State:
    values = problem.initial
    require_state(problem, mesh)
    if callable(values):
        values = call_at("initial", values, node_points(mesh, True))
    is_coarse = (
        isinstance(mesh, Refined) and not callable(problem.initial) and mesh.is_on_roots(values)
    )
    u = checked_state("initial", values, problem, mesh.roots if is_coarse else mesh)
    medium = cast(make_medium(problem.equation, mesh, scheme.sampling), u.dtype)
    if isinstance(mesh, Refined) and is_coarse:
        coarse = cast(make_medium(problem.equation, mesh.roots, scheme.sampling), u.dtype)
        u = from_coarsest(u, coarse, medium, mesh)
    if callable(problem.initial) and scheme.sampling != "nodes":
        near = cast(mesh.near_origin(), u.dtype)
        if scheme.sampling == "projection":
            layout = near.layout(padded=False)
            u = layout.flatten(
                project(problem.initial, near, u, bool(problem.equation.state_constraints()))
            )
            u = layout.public(_limited(medium.map(layout.flatten), near.flat(layout), u))
        else:
            u = with_integrals(problem.initial, rest_of(problem.equation), medium, near, u)
    if not is_traced((u, medium, mesh)):
        _refuse_inadmissible(medium, mesh, u)
    return u


@fresh_jit
@rewritten
def _limited(medium: Medium, mesh: FlatMesh, u: State) -> State:
    return join(kinds_for(medium.equation)[0].limited(medium, mesh.measured(), parts(u)))


@eqx.filter_jit
def _faults(medium: Medium, u: State) -> dict[str, Array]:
    good = {"": jnp.isfinite(u).all(0)} | in_bounds(medium.local, u)
    good |= {fault: holds(u) for fault, holds in medium.local.state_constraints().items()}
    return {name: ~flags for name, flags in good.items()}


def _refuse_inadmissible(medium: Medium, mesh: Grid, u: State) -> None:
    equation, layout = medium.equation, mesh.layout(padded=has_values(u))
    faults = _faults(medium.map(layout.flatten), layout.flatten(u))
    for name in ("", *equation.state_constraints(), *equation.positive_quantities()):
        if is_traced(faults) or not (wrong := np.asarray(faults[name])).any():
            continue
        place = first_place(mesh, np.asarray(layout.public(wrong)))
        if not name:
            raise ValueError(f"initial is not finite at {place}. Give finite initial data.")
        if name in equation.state_constraints():
            raise ValueError(f"initial has {name} at {place}. See from_primitive.")
        if remedy := equation.vanishing_quantities().get(name):
            raise ValueError(f"initial has a {name} that is negative at {place}. {remedy}")
        raise ValueError(
            f"initial has a {name} that is zero or negative at {place}. It must be positive "
            "everywhere, if only slightly. States hold conserved variables: see from_primitive."
        )
