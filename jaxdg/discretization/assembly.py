"""From a problem and a scheme to their stepper, on a mesh that may be padded and split."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._internal.origin import FAR
from .._internal.trees import cast
from .._internal.user_code import CLOSURE, holds_users_code
from ..capturing.base import Capturing, sees_whole_states
from ..equations.base import default_fluxes
from ..equations.fluxes import resolve
from ..equations.states import State
from ..meshes.grid import Grid
from ..meshes.layout import Layout
from ..meshes.refined.grid import Refined
from ..meshes.shapes import BLUR
from ..problem import Problem, conditions_of
from .adapting.adaptor import Adaptor
from .adapting.hierarchy import Hierarchy
from .adapting.indicator import Indicator
from .fields import make_medium
from .hooks import examined, first_not_pointwise
from .kinds import kinds_for
from .operator import Operator
from .runge_kutta import largest_stable_cfl
from .scheme import Scheme
from .stepper import Stepper
from .symmetry import check_law


def make_stepper(
    problem: Problem,
    scheme: Scheme,
    grid: Grid,
    like: State,
    initial: Callable[[], State] | None = None,
    may_pad: bool = False,
    devices: int = 1,
    must_split: bool = True,
) -> tuple[Stepper, Layout]:
    """For states `like` this one. `initial` makes the first, if a boundary needs it.

    With `may_pad`, similar meshes get one program, unless a user's code could tell. Unless it
    `must_split`, such code also keeps the mesh on one device.
    """
    variables, dtype = len(like), like.dtype
    medium, near = make_medium(problem.equation, grid, scheme.sampling), grid.near_origin()
    surface, volume = default_fluxes(problem.equation, variables)
    fluxes = scheme.surface_flux or surface, scheme.volume_flux or volume
    for flux, role in zip(fluxes, ("surface_flux", "volume_flux"), strict=True):
        resolve(problem.equation, flux, role)  # this refuses a flux that the equation lacks
    if problem.symmetry is not None:
        check_law(problem.equation, like)
    boundaries, capturing = conditions_of(problem).by_name, scheme.capturing or Capturing()
    gains = {"source": problem.source, **problem.equation.forcings()}
    if near.origin is not None:
        _refuse_rounded_places(
            [*gains.items(), *(("boundary", b) for b in boundaries.values())], grid
        )
    near, medium, boundaries, terms = cast(
        (near, medium, boundaries, (problem.source, *fluxes, capturing)), dtype
    )

    def built(padded: bool, is_whole: bool) -> tuple[Operator, Layout]:
        layout, (kind, sides) = near.layout(padded, devices), kinds_for(medium.equation)
        mesh = near.flat(layout).replace(grid=near if is_whole else None)
        on_mesh = sides(medium.map(layout.flatten), mesh, boundaries)
        return kind(on_mesh, *terms, scheme.positivity), layout

    # A user's source and capturing method get the states of the whole mesh, in their true shape.
    is_whole = sees_whole_states(capturing) or holds_users_code(gains)
    (operator, layout), revision = built(may_pad and not is_whole, is_whole), ""
    if holds_users_code(operator) and isinstance(near, Refined):
        name = "scheme.capturing" if sees_whole_states(capturing) else None
        if name := name or first_not_pointwise(operator, near.roots, like):
            raise ValueError(
                f"{name} works on whole states, as a sum, a shift or a method's after_step does. "
                "On a refined mesh your code must treat each point by itself. Leave out refine."
            )
        revision, _ = examined(operator, near.roots, variables, dtype, may_share=False)
        operator, layout = built(False, False)
    elif holds_users_code(operator):
        may_split = devices > 1 and not sees_whole_states(capturing)
        may_share = may_split if is_whole else may_pad or not must_split
        revision, is_pointwise = examined(operator, near, variables, dtype, may_share)
        if not (is_pointwise or must_split):
            return make_stepper(problem, scheme, grid, like, initial, may_pad)
        if may_share and is_pointwise == is_whole:
            # Each device calls a pointwise source by itself; a law that is not gets no padding.
            operator, layout = built(False, False)
    if initial is not None and operator.remembers_start:
        start = cast((layout.flatten(initial()), problem.t_initial), dtype)
        operator = dataclasses.replace(operator, initial=start)
    return Stepper(operator, scheme.integrator, revision, revision.endswith(CLOSURE)), layout


def with_adaptor(
    problem: Problem, scheme: Scheme, grid: Refined, stepper: Stepper, like: State
) -> Stepper:
    """The `stepper` of the coarsest `grid` that is allowed, made to adapt."""
    refine: Any = scheme.refine
    hierarchy = Hierarchy.of(grid, stepper.operator, problem.equation, scheme.sampling)
    indicator = Indicator.of(refine._threshold, refine.indicator, like)
    interval = int((grid.degree + 1) / largest_stable_cfl(grid.degree, scheme.integrator))
    adaptor = cast(Adaptor(hierarchy, indicator, max(interval, 1)), like.dtype)
    return dataclasses.replace(stepper, adaptor=adaptor)


def _refuse_rounded_places(owners: list[tuple[str, object]], grid: Grid) -> None:
    """The time loop takes the numbers in a module in float32. Some may be map coordinates."""
    x = np.asarray(grid.domain if grid.positions is None else grid.positions, float)
    spacing = np.ptp(x.reshape(len(x), -1), axis=1).min() / np.prod(grid.shape) ** (1 / len(x))
    origin = np.asarray(grid.near_origin().origin)[:, None]
    for name, owner in owners:
        for leaf in jax.tree.leaves(owner) if holds_users_code(owner) else ():
            if not isinstance(leaf, float | np.ndarray) or np.result_type(leaf) != np.float64:
                continue
            values = np.ravel(leaf)
            places = values[(abs(values - origin) < abs(origin) / FAR).any(0)]
            for place in places[abs(places - places.astype(np.float32)) > BLUR * spacing]:
                raise ValueError(
                    f"The {name} holds the coordinate {place}, which float32 rounds to "
                    f"{float(np.float32(place))}. Let a plain function close over it, subtract "
                    "the site's coordinates, or use float64."
                )
