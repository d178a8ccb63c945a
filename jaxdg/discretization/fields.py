"""The nodal values of an equation's `Varying` fields."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._internal.checks import is_in_jit, is_traced
from .._internal.parameters import parameters
from .._internal.trees import cast
from .._internal.xla.host import rearranged
from ..equations.base import Equation
from ..equations.states import Field
from ..equations.varying import Medium, Varying, varying_fields, with_named_fields
from ..meshes.grid import Grid
from ..meshes.refined.grid import Refined
from .initial.functions import call_at, first_place, node_points
from .initial.projection import project
from .water.operator import with_bottom


def nodal_fields(equation: Equation, grid: Grid, sampling: str) -> dict[str, Field]:
    """Each field in the public layout. Sampled as the state is, a bottom fits a lake on it."""
    fields = {
        name: _sampled(name, field, grid, sampling)
        for name, field in varying_fields(equation).items()
    }
    for path, values, allowed in parameters(with_named_fields(equation, fields) if fields else ()):
        name = ".".join(path)
        if name not in fields or is_in_jit() or is_traced((values, grid)):
            continue
        if (wrong := ~allowed.holds(np.asarray(values))).any():
            value, place = np.asarray(values)[wrong][0], first_place(grid, wrong)
            raise ValueError(f"{name} must be {allowed}, but is {value:g} at {place}.")
    return fields


def make_medium(equation: Equation, grid: Grid, sampling: str) -> Medium:
    """The medium in the public layout."""
    equation = with_bottom(equation)
    fields = nodal_fields(equation, grid, sampling).values()
    return Medium.of(equation, [rearranged(lambda _, a: a[None], field) for field in fields])


def _sampled(name: str, field: Varying, grid: Grid, sampling: str) -> Array:
    given = call_at(name, field.f, node_points(grid, True)) if callable(field.f) else field.f
    if given is None or jnp.iscomplexobj(values := jnp.asarray(given)):
        raise TypeError(f"The function for {name} must return real numbers, shaped like x.")
    if isinstance(grid, Refined) and grid.is_on_roots(values):
        values = grid.from_roots(values.reshape(1, *grid.base.shape) * 1.0)
    if values.shape not in ((), grid.shape, (1, *grid.shape)):
        raise ValueError(
            f"{name} has shape {values.shape}, but the nodes have {grid.shape}. A Varying is one "
            "number at each node: give a function for any mesh, and one Varying per component."
        )
    values = jnp.broadcast_to(values * 1.0, (1, *grid.shape))
    if callable(field.f) and sampling == "projection":
        values = project(field.f, cast(grid.near_origin(), values.dtype), values)
    return values[0]
