"""A solution at points in space."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._internal.arrays import plain
from .._internal.checks import is_traced
from .._internal.origin import from_origin
from .._internal.trees import describe
from ..discretization.initial.functions import format_place
from ..equations.states import AXES
from ..meshes import places
from .fields import Move, Names, Variable, is_one, values_of

if TYPE_CHECKING:
    from .solution import Solution


def evaluate(
    solution: "Solution", coordinates: Sequence[Any], variable: Variable | Sequence[Variable] | None
) -> Array:
    """Of a solution or a batch. The `coordinates` that were not given are `None`."""
    d, given = solution.problem.dimensions, [x for x in coordinates if x is not None]
    if named := [x for x in given if isinstance(x, str)]:
        raise TypeError(f"evaluate takes a field's name as a keyword: variable={named[0]!r}.")
    if d > 1 and len(given) == 1 and isinstance(given[0], tuple | list):
        given = list(given[0])
    if len(given) != d and (given or variable is None):
        raise TypeError("evaluate takes x in 1D, x, y in 2D, and x, y, z in 3D.")
    points = [plain(*pair) for pair in zip(AXES, given, strict=False)]

    def values(one: "Solution") -> Array:
        names = None if variable is None else Names.of(one).checked(variable)
        move = _to_points(one, points) if points else None
        if names is None:
            return move(one.u)  # type: ignore[misc]
        found = values_of(one, names, move)
        return jnp.asarray(found[0]) if is_one(variable) else jnp.stack(found)

    return solution._each(values)


def _to_points(solution: "Solution", points: list[Any]) -> Move:
    problem, grid = solution.problem, solution._grid.near_origin()
    found = places.locate(grid, from_origin(points, grid.origin))
    if not is_traced(found) and (beyond := np.isnan(found).any(0)).any():
        point = [np.broadcast_to(entry, beyond.shape)[beyond][0] for entry in points]
        domain = "mesh" if problem.mapping is None else "mapped mesh"
        if solution._positions is None:
            domain = f"domain {describe(problem.domain)}"
        raise ValueError(f"{format_place(point)} is outside the {domain}. Evaluate inside it.")
    return functools.partial(places.at_places, grid, places=found)
