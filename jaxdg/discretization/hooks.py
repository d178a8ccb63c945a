"""The calls that a step makes to a user's code, each by itself, and what they show of that code."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from .._internal.data import number_at
from .._internal.origin import in_float64
from .._internal.tracing import mixes_entries
from .._internal.user_code import holds_users_code, overrides, program_of, revision_of
from ..boundaries.base import Outflow, Place, outer_state
from ..boundaries.sides import Sides
from ..capturing.base import Step, blending_of, treatment_of
from ..capturing.l1.strength import FEATURES
from ..equations.base import Equation, checked_product
from ..equations.states import Fields, Parts, Scalar, State, parts
from ..equations.varying import Medium
from ..equations.vectors import unit_vector
from ..meshes.grid import Grid
from ..meshes.partition import Side
from .operator import Operator

# Numbers of elements that no array of a user's is likely to have by chance.
TRIAL_COUNTS = (11, 19), (13, 23), (17, 29)


class Hook(NamedTuple):
    name: str
    shape: tuple[int, ...]  # of one variable of the states that it takes
    call: Callable[[State, State, Scalar], PyTree]  # of two states in the public layout, and a time
    is_timed: bool = False


def examined(
    operator: Operator, grid: Grid, variables: int, dtype: DTypeLike, may_share: bool
) -> tuple[str, bool]:
    """The `revision` of a user's code, and whether that is pointwise.

    Such code neither combines the values of different elements, nor holds an array that fits one
    mesh. Only then may a mesh be padded or split. If it is, and `may_share` a program with other
    meshes, the revision is that on one trial mesh for all.
    """

    def responses(is_trial: bool, operator: Operator, grid: Grid) -> list[Array]:
        found: list[Array] = []
        fields = [jnp.ones((1, *grid.shape), dtype) for _ in operator.medium.fields]
        for hook in hooks(operator, grid, fields):
            state, t = jnp.zeros((variables, *hook.shape), dtype), jnp.zeros((), dtype)
            # A hook that the run needs raises again there, where the message is of more use.
            with contextlib.suppress(*() if is_trial else (Exception,)):
                found += map(jnp.asarray, jax.tree.leaves(hook.call(state, -state, t)))
        return found

    if may_share:
        trial = _trial(grid, dtype)
        with contextlib.suppress(Exception):
            program = program_of(responses, True, operator, trial)
            if not mixes_entries(program, trial.elements):
                return revision_of(program), True
    return revision_of(program_of(responses, False, operator, grid)), False


def first_not_pointwise(operator: Operator, grid: Grid, like: State) -> str | None:
    """The name of a user's function that could tell spare elements from real ones, if any."""
    trial = _trial(grid, like.dtype)
    fields = [jnp.ones((1, *trial.shape), like.dtype) for _ in operator.medium.fields]
    for hook in hooks(operator, trial, fields):
        state = jax.ShapeDtypeStruct((len(like), *hook.shape), like.dtype)
        program = jax.make_jaxpr(hook.call)(state, state, jax.ShapeDtypeStruct((), like.dtype))
        if mixes_entries(program, trial.elements):
            return hook.name
    return None


def _trial(grid: Grid, dtype: DTypeLike) -> Grid:
    counts = tuple(pair[pair[0] in grid.elements] for pair in TRIAL_COUNTS[: grid.dimensions])
    trial = grid.replace(elements=counts, positions=None, coarse=None, joined=())
    if grid.positions is None:
        return trial
    return trial.replace(positions=np.ones((len(counts), *trial.shape), dtype))


def hooks(operator: Operator, grid: Grid, fields: Parts) -> Iterator[Hook]:
    """`fields` are the medium's, in the public layout."""
    medium, axes = Medium(operator.medium.equation, fields), range(grid.dimensions)
    source, boundaries = operator.source, operator.sides.boundaries
    forcings = medium.local.forcings()
    is_placed = forcings or holds_users_code((source, boundaries))
    x = grid.replace(origin=None).points(inward=True) if is_placed else []

    def on_faces(flux: Callable, u: State, v: State, t: Scalar) -> list[State]:
        return [flux(medium.local, u, v, axis) for axis in axes]

    def forcing(name: str, u: State, _: State, t: Scalar) -> State:
        return in_float64(functools.partial(number_at, name, forcings[name]), x, t, grid.origin)

    if source is not None and holds_users_code(source):

        def gain(u: State, _: State, t: Scalar) -> State:
            return in_float64(lambda x, t: source(u, *x, t), x, t, grid.origin)

        yield Hook("problem.source", grid.shape, gain, True)
    for name in forcings:
        yield Hook(f"problem.equation.{name}", grid.shape, functools.partial(forcing, name), True)
    for side in operator.mesh.sides:
        if holds_users_code(boundaries[side.name]):
            yield _at_side(operator, medium, grid, x, side)
    for name in ("surface_flux", "volume_flux"):
        if holds_users_code(flux := getattr(operator, name)):
            yield Hook(f"scheme.{name}", grid.shape, functools.partial(on_faces, flux))
    for name, call in _of_equation(medium.local, axes).items():
        yield Hook(f"problem.equation.{name}", grid.shape, call)
    for name, call in _of_capturing(operator.capturing, medium, grid).items():
        yield Hook(f"scheme.capturing.{name}", grid.shape, call)


def _at_side(operator: Operator, medium: Medium, grid: Grid, points: Fields, side: Side) -> Hook:
    equation, d = medium.map(lambda field: grid.on_side(field, side)).local, grid.dimensions
    x = grid.replace(origin=None).side_points(points, side)

    def beyond(u: State, x: Fields, t: Scalar) -> State:
        oblique = [jnp.full_like(u[:1], d**-0.5)] * d
        normal = unit_vector(side.axis, d) if grid.positions is None else oblique
        place = Place(equation, side, x, t, normal)
        return outer_state(operator.sides.boundaries[side.name], u, place)

    def call(u: State, _: State, t: Scalar) -> State:
        return in_float64(functools.partial(beyond, u), x, t, grid.origin)

    return Hook(f"problem.boundary.{side.name}", x[0].shape, call, True)


def _of_equation(law: Equation, axes: range) -> dict[str, Callable]:
    def along_axes(name: str) -> Callable:
        return lambda u, v, t: [getattr(law, name)(u, k) for k in axes]

    def with_gradient(name: str) -> Callable:
        return lambda u, v, t: [
            getattr(law, name)(u, jnp.stack([v * (1 + j) for j in axes]), k) for k in axes
        ]

    # These two also show what the helpers that they call return.
    always = {name: along_axes(name) for name in ("flux", "max_speed") if holds_users_code(law)}
    optional = {name: along_axes(name) for name in ("speed_range", "reflect")} | {
        "nonconservative_product": lambda u, v, t: [checked_product(law, u, v, k) for k in axes],
        "indicator_variable": lambda u, v, t: law.indicator_variable(u),
        "positive_quantities": lambda u, v, t: [f(u) for f in law.positive_quantities().values()],
        "limited_quantities": lambda u, v, t: [f(u) for f in law.limited_quantities(v)],
        "own_fluxes": lambda u, v, t: [f(u, v, k) for f in law.own_fluxes().values() for k in axes],
    }
    if law.has_viscous_flux():
        optional |= {name: with_gradient(name) for name in ("viscous_flux", "max_diffusivity")}
    return always | {name: call for name, call in optional.items() if overrides(law, name)}


def _of_capturing(method: Any, medium: Medium, grid: Grid) -> dict[str, Callable]:
    def on_one_device() -> Sides:
        mesh = grid.flat(grid.layout(padded=False)).replace(grid=grid).measured()
        return Sides(medium.map(mesh.flatten), mesh, {side.name: Outflow() for side in mesh.sides})

    def after_step(u: State, _: State, t: Scalar) -> PyTree:
        mesh = (sides := on_one_device()).mesh
        courant, dt = jnp.full((grid.dimensions, mesh.capacity), 0.1, u.dtype), 2.0**-8 + 0 * t
        step = Step(sides, mesh.flatten(u), t, dt, courant, jnp.int32(1), False)
        return treatment_of(method, parts(step.u), step)

    def blending(u: State, _: State, t: Scalar) -> PyTree:
        mesh = (sides := on_one_device()).mesh
        return blending_of(method, [mesh.flatten(u)], sides.medium, mesh)

    def ramp(u: State, _: State, t: Scalar) -> Array:
        return method.ramp(jnp.linspace(0, 2, u[0].size, dtype=u.dtype).reshape(u[:1].shape))

    def strength_factors(u: State, _: State, t: Scalar) -> Array:
        shapes = jnp.sin(jnp.arange(16 * FEATURES, dtype=u.dtype)).reshape(-1, FEATURES) ** 2
        return jax.vmap(method.strength_factors)(shapes)

    calls = after_step, blending, ramp, strength_factors
    return {call.__name__: call for call in calls if overrides(method, call.__name__)}
