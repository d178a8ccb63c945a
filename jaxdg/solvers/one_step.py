"""The right-hand side and one time step, for a loop of the user's own."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._internal.checks import NON_NEGATIVE, real
from .._internal.trees import cast
from .._internal.xla.kernels import stored
from .._internal.xla.steering import steered
from ..discretization.initial.state import checked_state, state_on
from ..discretization.meshing import make_mesh
from ..discretization.scheme import Scheme
from ..equations.states import State, join, parts
from ..meshes.layout import Layout
from ..problem import Problem
from .assembly import make_setup, with_start
from .placing import placed
from .stepper import Stepper


def _prepare(
    problem: Problem, scheme: Scheme, u: ArrayLike, t: Any
) -> tuple[Stepper, Layout, State, Any]:
    mesh = make_mesh(problem, scheme)
    state = checked_state("u", u, problem, mesh)
    setup = make_setup(problem, scheme, mesh, len(state), state.dtype)
    stepper, layout = placed(setup, len(state), state.dtype)
    if setup.remembers_start:
        stepper = with_start(stepper, layout, problem, state_on(problem, scheme, mesh), state.dtype)
    return stepper, layout, state, cast(real("t", t), state.dtype)


def rhs(problem: Problem, scheme: Scheme, u: ArrayLike, t: Any = 0.0) -> State:
    """du/dt of the semi-discretization, with sources and subcell blending."""
    return _rhs(*_prepare(problem, scheme, u, t))


@eqx.filter_jit
@steered
def _rhs(stepper: Stepper, layout: Layout, u: State, t: Array) -> State:
    return layout.public(stepper.measured().rate(layout.inner(u), t))


def step(problem: Problem, scheme: Scheme, u: ArrayLike, t: Any, dt: Any) -> State:
    """One Runge-Kutta step of length `dt` from time `t`, with limiter and shock capturing.

    In a `lax.scan` it equals `solve` with that fixed `dt`, but does not check its result.
    """
    stepper, layout, state, t = _prepare(problem, scheme, u, t)
    return _step(stepper, layout, state, t, cast(real("dt", dt, NON_NEGATIVE), state.dtype))


@eqx.filter_jit
@steered
def _step(stepper: Stepper, layout: Layout, u: State, t: Array, dt: Array) -> State:
    stepper, start = stepper.measured(), stored(parts)(layout.inner(u))
    new = stepper.step(start, t, dt, jnp.stack(stepper.crossing_rates(start, t)), None).u
    return layout.public(join(new))
