"""The calls that a step makes to a user's code, each by itself, to see what that code does."""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..capturing.base import StepInfo
from ..capturing.l1.strength import FEATURES
from ..equations.base import Equation
from ..equations.states import State
from ..space.boundaries import Across, Boundary, Place, outer_state
from ..support.user_code import holds_users_code, is_users, revision
from .stepper import Scalar, Stepper


class Hook(NamedTuple):
    name: str
    shape: tuple[int, ...]  # of one variable of the states that it takes
    call: Callable[[State, State, Scalar], Any]  # of two states in the public layout, and a time
    is_timed: bool = False


def hooks(stepper: Stepper) -> Iterator[Hook]:
    mesh, axes = stepper.mesh, range(stepper.mesh.dimensions)
    equation = stepper.medium.map(mesh.swap).local

    def on_faces(flux: Callable, u: State, v: State, t: Scalar) -> list[State]:
        return [flux(equation, u, v, axis) for axis in axes]

    if holds_users_code(source := stepper.source):
        assert source is not None
        x = functools.partial(mesh.points, inward=True)
        yield Hook("problem.source", mesh.shape, lambda u, _, t: source(u, *x(), t), True)
    if callable(equation.rain_on_water()) and (ground := stepper.ground) is not None:
        yield Hook("problem.equation.rain", mesh.shape, lambda u, _, t: ground.rain(t), True)
    for axis, pair in enumerate(stepper.boundaries):
        for side, boundary in enumerate(pair):
            if holds_users_code(boundary):
                yield _at_side(stepper, boundary, axis, side)
    for name in ("surface_flux", "volume_flux"):
        if holds_users_code(flux := getattr(stepper, name)):
            yield Hook(f"scheme.{name}", mesh.shape, functools.partial(on_faces, flux))
    for name, call in _of_equation(equation, axes).items():
        yield Hook(f"problem.equation.{name}", mesh.shape, call)
    for name, call in _of_capturing(stepper, equation).items():
        yield Hook(f"scheme.capturing.{name}", mesh.shape, call)


def revision_of(stepper: Stepper, variables: int, dtype: Any) -> str:
    """Changes whenever a user's code in `stepper` would compute something else."""

    def responses(stepper: Stepper) -> list[Any]:
        found = []
        for hook in hooks(stepper):
            state = jnp.zeros((variables, *hook.shape), dtype)
            # A hook that the run needs raises again there, where the message is of more use.
            with contextlib.suppress(Exception):
                result = hook.call(state, -state, jnp.zeros((), dtype))
                found += [jnp.asarray(leaf) for leaf in jax.tree.leaves(result)]
        return found

    return revision(responses, stepper)


def _at_side(stepper: Stepper, boundary: Boundary, axis: int, side: int) -> Hook:
    mesh, d = stepper.mesh, stepper.mesh.dimensions
    end = slice(-1, None) if side else slice(1)
    there = operator.itemgetter(
        (..., *(end if k % d == axis else slice(None) for k in range(2 * d)))
    )

    def call(u: State, _: State, t: Scalar) -> State:
        equation = stepper.medium.map(mesh.swap).map(there).local
        x = list(map(there, mesh.points(inward=True)))
        if mesh.positions is not None:
            normal = [jnp.full_like(u[:1], d**-0.5)] * d
            return outer_state(boundary, u, Place(equation, Across(axis, side), x, t, normal))
        x[axis] = jnp.full_like(x[axis], mesh.absolute([ends[side] for ends in mesh.domain])[axis])
        return outer_state(boundary, u, Place(equation, Across(axis, side), x, t))

    shape = tuple(1 if k % d == axis else size for k, size in enumerate(mesh.shape))
    return Hook(f"problem.boundary.{'xyz'[axis]}.{('low', 'high')[side]}", shape, call, True)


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


def _of_capturing(stepper: Stepper, equation: Equation) -> dict[str, Callable]:
    method: Any = stepper.capturing

    def after_step(u: State, _: State, t: Scalar) -> Any:
        mesh = stepper.measured().mesh
        courant = jnp.full((mesh.dimensions, *mesh.elements), 0.1, u.dtype)
        dt = jnp.full_like(t, 2.0**-8)
        return method.after_step(u, StepInfo(equation, mesh, dt, courant, jnp.int32(1)))

    def blending(u: State, _: State, t: Scalar) -> Any:
        return method.blending(u, equation, stepper.measured().mesh, stepper.sides.periodic)

    def ramp(u: State, _: State, t: Scalar) -> Any:
        return method.ramp(jnp.linspace(0, 2, u[0].size, dtype=u.dtype).reshape(u[:1].shape))

    def strength_factors(u: State, _: State, t: Scalar) -> Any:
        shapes = jnp.sin(jnp.arange(16 * FEATURES, dtype=u.dtype)).reshape(-1, FEATURES) ** 2
        return jax.vmap(method.strength_factors)(shapes)

    calls = after_step, blending, ramp, strength_factors
    return _overridden(method, {call.__name__: call for call in calls})


def _overridden(owner: Any, calls: dict[str, Callable]) -> dict[str, Callable]:
    return {name: f for name, f in calls.items() if is_users(getattr(type(owner), name, None))}
