"""The mesh of a steady state: solve, refine, and solve again."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..._internal.checks import warn
from ..._internal.xla.host import constant, has_values
from ..._internal.xla.rewriting import rewritten
from ...discretization.adapting.adaptor import Adapted
from ...discretization.assembly import make_stepper, with_adaptor
from ...discretization.initial.state import state_on
from ...discretization.meshing import coarsest_grid, first_grid
from ...discretization.scheme import Scheme
from ...discretization.stepper import Stepper
from ...equations.states import Scalar, State, join, parts
from ...meshes.layout import Layout
from ...meshes.refined.grid import Refined
from ...problem import Problem
from ...results.solution import Solution

ROUGH = 1e-5  # the tolerance of a solve that only shows where to refine
NEEDS_VALUES = (
    "Under jit or vmap, steady needs a mesh that is known beforehand. Call it outside of them, "
    "where grad works too, or give Refinement an at_least of plain numbers and adapt=False."
)


def settled_mesh(
    problem: Problem, scheme: Scheme, settle: Callable[..., Solution]
) -> tuple[Refined, State | None]:
    """The last mesh, and a guess on it. `settle` finds the steady state on a mesh, from a guess."""
    if not has_values((problem, scheme)):
        raise ValueError(NEEDS_VALUES)
    (known, fixed), roots = constant((problem, scheme)), coarsest_grid(problem, scheme)
    slots = first_grid(known, fixed, constant(roots))
    if not (isinstance(slots, Refined) and has_values(slots)):
        raise ValueError(NEEDS_VALUES)
    levels, guess, stepper = slots.levels[slots.levels >= 0], None, None
    for _level in range(slots.depth):
        found = constant(
            settle(known, fixed, Refined.of(slots.base, levels, slots.depth), guess, ROUGH)
        )
        if not found.ok:  # the last solve meets the same failure, and reports it
            break
        if stepper is None:
            stepper, _ = make_stepper(
                known, fixed, slots, found.u, lambda: state_on(known, fixed, slots)
            )
            stepper = constant(with_adaptor(known, fixed, slots, stepper, found.u))
        assert stepper.adaptor is not None
        spare = np.pad(levels, (0, len(slots.levels) - len(levels)), constant_values=-1)
        mesh = Adapted(spare, stepper.adaptor.indicator.no_scales(found.u), jnp.int32(0), None)  # type: ignore[arg-type]
        layout = Layout((len(levels),), slots.dimensions, len(spare))
        mesh, u = _refined(stepper, mesh, layout.flatten(found.u), found.t)
        if mesh.starved:
            warn("Some elements stayed coarse. Give Refinement a larger max_elements.")
        levels = np.asarray(mesh.levels)[np.asarray(mesh.levels) >= 0]
        guess = dataclasses.replace(layout, elements=levels.shape).public(u)
    return Refined.of(roots, levels, slots.depth), guess


@eqx.filter_jit
@rewritten
def _refined(stepper: Stepper, old: Adapted, u: State, t: Scalar) -> tuple[Adapted, State]:
    adaptor, operator = (
        stepper.adaptor,
        stepper.on(old._replace(initial=u)).measured(steps=False).operator,
    )
    assert adaptor is not None
    change, new = adaptor.planned(operator, old, parts(u), t, jnp.bool_(True))
    return new, join(adaptor.moved(parts(u), change, operator, old, new))
