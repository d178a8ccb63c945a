"""The calls that a step makes to a user's code, each by itself, to see what that code does."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._internal.data import number_at
from .._internal.user_code import holds_users_code, is_users
from .._internal.wide import in_float64
from ..boundaries.base import Across, Outflow, Place, outer_state
from ..capturing.base import Past, StepInfo
from ..capturing.l1.strength import FEATURES
from ..equations.base import Equation
from ..equations.states import State
from ..equations.vectors import unit_vector
from ..meshes.box import Mesh
from ..meshes.flat import FlatMesh
from .setup import Setup
from .stepper import Scalar


class Hook(NamedTuple):
    name: str
    shape: tuple[int, ...]  # of one variable of the states that it takes
    call: Callable[[State, State, Scalar], Any]  # of two states in the public layout, and a time
    is_timed: bool = False


def hooks(setup: Setup) -> Iterator[Hook]:
    mesh, axes, equation = setup.mesh, range(setup.mesh.dimensions), setup.medium.local
    source: Any = setup.source
    rain = equation.rain_on_water()
    x = (
        mesh.replace(origin=None).points(inward=True)
        if callable(rain) or holds_users_code((source, setup.boundaries))
        else []
    )

    def on_faces(flux: Callable, u: State, v: State, t: Scalar) -> list[State]:
        return [flux(equation, u, v, axis) for axis in axes]

    def rainfall(u: State, _: State, t: Scalar) -> State:
        return mesh.swap(in_float64(functools.partial(number_at, "rain", rain), x, t, mesh.origin))

    def gain(u: State, _: State, t: Scalar) -> Any:
        return in_float64(lambda x, t: source(u, *x, t), x, t, mesh.origin)

    if source is not None and holds_users_code(source):
        yield Hook("problem.source", mesh.shape, gain, True)
    if callable(rain):
        yield Hook("problem.equation.rain", mesh.shape, rainfall, True)
    for name, axis in setup.facings.items():
        if holds_users_code(setup.boundaries[name]):
            yield _at_side(setup, x, name, axis)
    for name in ("surface_flux", "volume_flux"):
        if holds_users_code(flux := getattr(setup, name)):
            yield Hook(f"scheme.{name}", mesh.shape, functools.partial(on_faces, flux))
    for name, call in _of_equation(equation, axes).items():
        yield Hook(f"problem.equation.{name}", mesh.shape, call)
    for name, call in _of_capturing(setup, equation).items():
        yield Hook(f"scheme.capturing.{name}", mesh.shape, call)


def side_points(mesh: Mesh, points: list[Array], name: str, axis: Across) -> list[Array]:
    """From the nodes' `points`, which have been moved inward."""
    x = [mesh.on_side(entry, name, axis, axis.side) for entry in points]
    if mesh.positions is None:
        origin = 0 if mesh.origin is None else mesh.origin[axis]
        x[axis] = jnp.full_like(x[axis], mesh.domain[axis][axis.side] + origin)
    return x


def _at_side(setup: Setup, points: list[Array], name: str, axis: Across) -> Hook:
    mesh, d = setup.mesh, setup.mesh.dimensions
    equation = setup.medium.map(lambda field: mesh.on_side(field, name, axis, axis.side)).local
    x = side_points(mesh.replace(origin=None), points, name, axis)

    def beyond(u: State, x: Any, t: Scalar) -> State:
        oblique = [jnp.full_like(u[:1], d**-0.5)] * d
        normal = unit_vector(axis, d) if mesh.positions is None else oblique
        return outer_state(setup.boundaries[name], u, Place(equation, axis, x, t, normal))

    def call(u: State, _: State, t: Scalar) -> State:
        return in_float64(functools.partial(beyond, u), x, t, mesh.origin)

    return Hook(f"problem.boundary.{name}", x[0].shape, call, True)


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
        "indicator_variable": lambda u, v, t: law.indicator_variable(u),
        "positive_quantities": lambda u, v, t: [f(u) for f in law.positive_quantities().values()],
        "limited_quantities": lambda u, v, t: [f(u) for f in law.limited_quantities(v)],
        "own_fluxes": lambda u, v, t: [f(u, v, k) for f in law.own_fluxes().values() for k in axes],
    }
    if law.has_viscous_flux():
        optional |= {name: with_gradient(name) for name in ("viscous_flux", "max_diffusivity")}
    return always | _overridden(law, optional)


def _of_capturing(setup: Setup, equation: Equation) -> dict[str, Callable]:
    method: Any = setup.capturing
    box = setup.mesh

    def measured(periodic: tuple[bool, ...] | None) -> FlatMesh:
        return box.flat(box.layout(padded=False), periodic).replace(box=box).measured()

    def after_step(u: State, _: State, t: Scalar) -> Any:
        courant = jnp.full((box.dimensions, *box.elements), 0.1, u.dtype)
        dt, mesh = jnp.full_like(t, 2.0**-8), measured(None)
        sides: Any = {side.name: Outflow() for side in mesh.sides}
        past = Past(mesh.inner(u), t, sides, True, setup.medium.map(mesh.inner))
        return method.after_step(u, StepInfo(equation, mesh, dt, courant, jnp.int32(1), past))

    def blending(u: State, _: State, t: Scalar) -> Any:
        return method.blending(u, equation, measured(setup.periodic), setup.periodic)

    def ramp(u: State, _: State, t: Scalar) -> Any:
        return method.ramp(jnp.linspace(0, 2, u[0].size, dtype=u.dtype).reshape(u[:1].shape))

    def strength_factors(u: State, _: State, t: Scalar) -> Any:
        shapes = jnp.sin(jnp.arange(16 * FEATURES, dtype=u.dtype)).reshape(-1, FEATURES) ** 2
        return jax.vmap(method.strength_factors)(shapes)

    calls = after_step, blending, ramp, strength_factors
    return _overridden(method, {call.__name__: call for call in calls})


def _overridden(owner: Any, calls: dict[str, Callable]) -> dict[str, Callable]:
    return {name: f for name, f in calls.items() if is_users(getattr(type(owner), name, None))}
