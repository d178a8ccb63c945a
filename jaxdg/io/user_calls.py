"""The calls that a step makes to a user's code, each by itself, for the probes."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from .._internal.data import number_at
from .._internal.trees import cast
from .._internal.user_code import holds_users_code, is_users
from .._internal.wide import in_float64
from ..boundaries.base import Across, Boundary, Outflow, Place, outer_state
from ..boundaries.conditions import facings, periodic_axes
from ..capturing.base import Past, StepInfo
from ..capturing.l1.strength import FEATURES
from ..discretization.fields import make_medium
from ..discretization.scheme import Scheme
from ..equations.base import Equation
from ..equations.states import State
from ..equations.varying import Medium
from ..equations.vectors import unit_vector
from ..meshes.box import Mesh
from ..problem import Problem, cells_of, conditions_of

Function = Callable[[State, State, Array], PyTree]  # of two states in the public layout, and a time


class UserCall(NamedTuple):
    name: str
    shape: tuple[int, ...]  # of one variable of the states that it takes
    function: Function
    is_timed: bool = False


def user_calls(
    problem: Problem, scheme: Scheme, mesh: Mesh, dtype: DTypeLike
) -> Iterator[UserCall]:
    medium = make_medium(problem.equation, mesh, scheme.sampling)
    parts = medium, mesh.near_origin(), problem.source, conditions_of(problem).by_name, scheme
    medium, mesh, source, sides, scheme = cast(parts, dtype)
    law, axes, is_box = medium.local, range(mesh.dimensions), cells_of(problem) is None
    x = mesh.replace(origin=None).points(inward=True)

    def gain(u: State, _: State, t: Array) -> State:
        return in_float64(lambda x, t: source(u, *x, t), x, t, mesh.origin)  # type: ignore[misc]

    def rainfall(u: State, _: State, t: Array) -> Array:
        return in_float64(functools.partial(number_at, "rain", rain), x, t, mesh.origin)

    def on_faces(flux: Callable, u: State, v: State, t: Array) -> list[State]:
        return [flux(law, u, v, axis) for axis in axes]

    if holds_users_code(source):
        yield UserCall("problem.source", mesh.shape, gain, True)
    if callable(rain := law.rain_on_water()):
        yield UserCall("problem.equation.rain", mesh.shape, rainfall, True)
    for name, axis in facings(sides, mesh.dimensions, is_box).items():
        if holds_users_code(sides[name]):
            yield _of_boundary(sides[name], name, axis, medium, mesh, x)
    for name in ("surface_flux", "volume_flux"):
        if holds_users_code(flux := getattr(scheme, name)):
            yield UserCall(f"scheme.{name}", mesh.shape, functools.partial(on_faces, flux))
    for name, call in _of_equation(law, axes).items():
        yield UserCall(f"problem.equation.{name}", mesh.shape, call)
    periodic = periodic_axes(sides, mesh.dimensions, is_box)
    for name, call in _of_capturing(scheme.capturing, medium, mesh, periodic).items():
        yield UserCall(f"scheme.capturing.{name}", mesh.shape, call)


def _of_boundary(
    boundary: Boundary, name: str, axis: Across, medium: Medium, mesh: Mesh, nodes: list[Array]
) -> UserCall:
    on_side = functools.partial(mesh.on_side, name=name, axis=axis, side=axis.side)
    law, x, d = medium.map(on_side).local, list(map(on_side, nodes)), mesh.dimensions
    if mesh.positions is None:  # the nodes have been moved inward
        x[axis] = jnp.full_like(x[axis], mesh.domain[axis][axis.side])

    def call(u: State, _: State, t: Array) -> State:
        oblique = [jnp.full_like(u[:1], d**-0.5)] * d
        normal = unit_vector(axis, d) if mesh.positions is None else oblique
        return in_float64(
            lambda x, t: outer_state(boundary, u, Place(law, axis, x, t, normal)), x, t, mesh.origin
        )

    return UserCall(f"problem.boundary.{name}", x[0].shape, call, True)


def _of_equation(law: Equation, axes: range) -> dict[str, Function]:
    def along_axes(name: str) -> Function:
        return lambda u, v, t: [getattr(law, name)(u, k) for k in axes]

    def with_gradient(name: str) -> Function:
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


def _of_capturing(
    method: Any, medium: Medium, box: Mesh, periodic: tuple[bool, ...]
) -> dict[str, Function]:
    def after_step(u: State, _: State, t: Array) -> PyTree:
        mesh = box.flat(box.layout(padded=False)).replace(box=box).measured()
        dt, courant = (
            jnp.full_like(t, 2**-8),
            jnp.full((box.dimensions, *box.elements), 0.1, u.dtype),
        )
        sides: dict[str, Boundary] = {side.name: Outflow() for side in mesh.sides}
        past = Past(mesh.inner(u), t, sides, True, medium.map(mesh.inner))
        return method.after_step(u, StepInfo(medium.local, mesh, dt, courant, jnp.int32(1), past))

    def blending(u: State, _: State, t: Array) -> Array:
        mesh = box.flat(box.layout(padded=False), periodic).replace(box=box).measured()
        return method.blending(u, medium.local, mesh, periodic)

    def ramp(u: State, _: State, t: Array) -> Array:
        return method.ramp(jnp.linspace(0, 2, u[0].size, dtype=u.dtype).reshape(u[:1].shape))

    def strength_factors(u: State, _: State, t: Array) -> Array:
        shapes = jnp.sin(jnp.arange(16 * FEATURES, dtype=u.dtype)).reshape(-1, FEATURES) ** 2
        return jax.vmap(method.strength_factors)(shapes)

    calls = after_step, blending, ramp, strength_factors
    return _overridden(method, {call.__name__: call for call in calls})


def _overridden(owner: object, calls: dict[str, Function]) -> dict[str, Function]:
    return {name: f for name, f in calls.items() if is_users(getattr(type(owner), name, None))}
