"""A run's mesh: the first one, and its change between two stretches of steps."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._internal.trees import with_attributes
from .._internal.xla.host import constant, repeated
from .._internal.xla.rewriting import rewritten
from ..discretization.adapting.adaptor import Adapted, is_changed
from ..discretization.fields import make_medium
from ..discretization.initial.state import state_on
from ..discretization.scheme import Scheme
from ..discretization.stepper import Stepper
from ..equations.states import Scalar, State, join, parts
from ..meshes.exchange import from_all, own_part
from ..meshes.layout import Layout
from ..meshes.refined.forest import Levels
from ..meshes.refined.grid import Refined
from ..problem import Problem
from ..results.point import Point
from .run import Run


def changed(stepper: Stepper, run: Run, is_due: Bool[Array, ""]) -> Run:
    """The `run`, whose states are in parts, on its next mesh. `stepper` is on the present one."""
    adaptor, operator, now, devices = (
        stepper.adaptor,
        stepper.operator,
        run.now,
        stepper.mesh.devices,
    )
    u: Any = now.u
    old = now.mesh
    assert adaptor is not None and old is not None
    change, new = adaptor.planned(operator, old, u, now.t, is_due)

    def taken_along(values: Array) -> Array:
        return own_part(from_all(values, devices)[..., change.sources], devices)

    def kept(error: State) -> State:
        is_new = own_part(is_changed(change, old), devices)
        return jnp.where(jnp.broadcast_to(is_new, error.shape), 0, taken_along(error))

    def moved(u: Any) -> Any:
        return u and adaptor.moved(u, change, operator, old, new)

    lost: Any = now.u_error and list(map(kept, now.u_error))
    now = now._replace(u=moved(u), u_error=lost, mesh=new._replace(initial=moved(old.initial)))
    strength = taken_along(run.strength)
    return run._replace(now=now, strength=strength, trouble=taken_along(run.trouble))


def first_mesh(
    problem: Problem, scheme: Scheme, grid: Refined, stepper: Stepper, point: Point
) -> tuple[Point, Refined]:
    """The `point` on the mesh that the initial data need. Each trial mesh gets a new sample."""
    sample = functools.partial(_sampled, problem, scheme, grid, stepper)
    adaptor, starts = stepper.adaptor, stepper.operator.initial is not None
    assert adaptor is not None
    whole = constant(_alone(stepper))
    none: Any = np.zeros((), np.int32)
    mesh = Adapted(adaptor.hierarchy.least, adaptor.indicator.no_scales(point.u), none, None)

    def refined(state: tuple) -> tuple:
        passes, _, levels, _ = state
        u = constant(sample(levels))
        after = _next_mesh(whole, mesh._replace(levels=levels), u, constant(point.t))
        return passes + 1, levels, after.levels, after.starved

    def goes_on(state: tuple) -> Any:
        passes, before, levels, _ = state
        # A finer sample may show a new feature, which then has its own levels to go.
        return (passes <= 2 * adaptor.hierarchy.forest.depth) & (levels != before).any()

    *_, levels, starved = repeated(goes_on, refined, (none, mesh.levels - 1, mesh.levels, none))
    u = sample(levels)
    first = mesh._replace(levels=levels, starved=starved, initial=u if starts else None)
    return point._replace(u=u, mesh=first), Refined.of(grid.base, levels, grid.depth)


def _sampled(
    problem: Problem, scheme: Scheme, like: Refined, stepper: Stepper, levels: Levels
) -> State:
    """The initial state on a mesh that adapts."""
    grid = Refined.of(like.base, levels, like.depth)
    u, floor = state_on(problem, scheme, grid), stepper.operator.sides.floor
    if floor is None or stepper.adaptor is None:
        return u
    # The surface stays where it is, over the bottom that has the mean of the finest level.
    given = make_medium(problem.equation, grid, scheme.sampling).fields[floor].astype(u.dtype)
    bottom = grid.layout(padded=False).public(stepper.adaptor.hierarchy.fields_on(levels)[floor])
    depth = jnp.where(u[:1] > 0, jnp.maximum(u[:1] + (given - bottom), 0), u[:1])
    return join([depth, u[1:]])


def _alone(stepper: Stepper) -> Stepper:
    """One that adapts, with all elements on one device."""
    operator = stepper.operator
    sides = operator.sides.replace(mesh=operator.mesh.replace(devices=1))
    return with_attributes(stepper, operator=with_attributes(operator, sides=sides))


@eqx.filter_jit
@rewritten
def _next_mesh(stepper: Stepper, mesh: Adapted, u: State, t: Scalar) -> Adapted:
    """For a state in the public layout, which the boundaries take as the initial one."""
    u = Layout.exact((len(mesh.levels),), stepper.mesh.dimensions).flatten(u)
    operator = stepper.on(mesh._replace(initial=u)).measured(steps=False).operator
    assert stepper.adaptor is not None
    return stepper.adaptor.planned(operator, mesh, parts(u), t, jnp.bool_(True))[1]
