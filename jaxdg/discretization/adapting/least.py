"""The mesh that a user's `at_least` asks for."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._internal.checks import is_traced
from ..._internal.xla.host import constant
from ...meshes.grid import Grid
from ...meshes.refined.changes import planned
from ...meshes.refined.forest import Levels, module_of
from ...meshes.refined.grid import Refined
from ...problem import Problem
from ..initial.functions import call_at, first_place, node_points
from ..limits import require_state
from ..refinement import Refinement


def least_levels(problem: Problem, refine: Refinement, coarsest: Grid) -> Levels:
    """Without spare slots, unless they depend on a traced value."""
    roots, d = math.prod(coarsest.elements), coarsest.dimensions
    levels: Levels = np.zeros(roots, np.int32)  # type: ignore[assignment]
    for _ in range(refine.levels if refine.at_least else 0):
        require_state(problem, coarsest.replace(elements=(len(levels),)))
        grid = Refined.of(coarsest, levels, refine.levels)
        wanted = _wanted(refine, grid)
        xp = module_of(wanted)
        slots = len(levels) << d if xp is np else refine.slots(roots, d)
        spare, need = (0, slots - len(levels)), xp.where(wanted > levels, 2.0, 0.0)
        levels = xp.pad(levels, spare, constant_values=-1)
        levels = planned(grid.forest, levels, xp.pad(need, spare), 0, levels, slots).levels
        levels = levels[levels >= 0] if xp is np else levels
    if len(levels) > (refine.max_elements or math.inf):
        raise ValueError(
            f"at_least asks for {len(levels):,} elements, but max_elements is "
            f"{refine.max_elements:,}. Raise it, or leave it out."
        )
    return levels


def _wanted(refine: Refinement, grid: Refined) -> Float[Array, " slots"]:
    assert refine.at_least is not None
    given = call_at("at_least", refine.at_least, node_points(grid, True))
    if given is None or jnp.iscomplexobj(given) or np.shape(given) not in ((), grid.shape):
        raise ValueError("at_least must return a level for each point, shaped like x.")
    given = constant(given)
    xp = jnp if is_traced((given, grid)) else np
    levels = xp.broadcast_to(xp.asarray(given, float), grid.shape)
    if xp is np and (wrong := ~((levels >= 0) & (levels <= refine.levels))).any():
        raise ValueError(
            f"at_least is {levels[wrong][0]:g} at {first_place(grid, wrong)}, but must be from 0 "
            f"to levels, which is {refine.levels}. Change one of the two."
        )
    return xp.floor(levels.reshape(len(levels), -1).max(1))
