"""The right-hand side and one time step, for a loop of the user's own."""

import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._internal.checks import NON_NEGATIVE, real
from .._internal.trees import cast
from .._internal.xla.kernels import stored
from ..discretization.assembly import make_stepper
from ..discretization.initial.state import checked_state, state_on
from ..discretization.meshing import make_grid
from ..discretization.scheme import Scheme
from ..discretization.stepper import Stepper, compiled
from ..equations.states import Real, Scalar, State, join, parts
from ..meshes.layout import Layout
from ..problem import Problem
from .devices import committed_devices, following


def _prepare(
    problem: Problem, scheme: Scheme, u: ArrayLike, t: Real
) -> tuple[Stepper, Layout, State, Scalar]:
    grid = make_grid(problem, scheme)
    if scheme._adapts:
        raise ValueError(
            "Only solve and steady adapt a mesh. Give rhs and step one that stays as it is: "
            "Refinement(levels, at_least=..., adapt=False)."
        )
    state = checked_state("u", u, problem, grid)
    made = make_stepper(problem, scheme, grid, state, lambda: state_on(problem, scheme, grid))
    return *made, state, cast(real("t", t), state.dtype)


def rhs(problem: Problem, scheme: Scheme, u: ArrayLike, t: Real = 0.0) -> State:
    """du/dt of the semi-discretization, with sources and subcell blending."""
    with following(committed_devices(u)):
        return _rhs(*_prepare(problem, scheme, u, t))


@compiled
def _rhs(stepper: Stepper, layout: Layout, u: State, t: Scalar) -> State:
    return layout.public(stepper.operator.whole_rate(layout.flatten(u), t))


def step(problem: Problem, scheme: Scheme, u: ArrayLike, t: Real, dt: Real) -> State:
    """One Runge-Kutta step of length `dt` from time `t`, with limiter and shock capturing.

    In a `lax.scan` it equals `solve` with that fixed `dt`, but does not check its result.
    """
    with following(committed_devices(u)):
        stepper, layout, state, t = _prepare(problem, scheme, u, t)
        return _step(stepper, layout, state, t, cast(real("dt", dt, NON_NEGATIVE), state.dtype))


@compiled
def _step(stepper: Stepper, layout: Layout, u: State, t: Scalar, dt: Scalar) -> State:
    start = stored(parts)(layout.flatten(u))
    new = stepper.step(start, t, dt, jnp.stack(stepper.crossing_rates(start, t)), None).u
    return layout.public(join(new))
