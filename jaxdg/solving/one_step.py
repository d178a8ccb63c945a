"""The right-hand side and one time step, for a loop of the user's own."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike

from ..compiling.kernels import stored
from ..equations.states import State, join, parts
from ..problem import Problem
from ..sampling.initial import checked_state
from ..sampling.meshing import make_mesh
from ..scheme import Scheme
from ..stepping.stepper import Stepper
from ..support.checks import NON_NEGATIVE, real
from ..support.trees import cast
from .assembly import make_stepper


def _prepare(problem: Problem, scheme: Scheme, u: ArrayLike, t: Any) -> tuple[Stepper, State, Any]:
    mesh = make_mesh(problem, scheme)
    state = checked_state("u", u, problem, mesh)
    stepper = make_stepper(problem, scheme, mesh, len(state), state.dtype)
    return stepper, state, cast(real("t", t), state.dtype)


def rhs(problem: Problem, scheme: Scheme, u: ArrayLike, t: Any = 0.0) -> State:
    """du/dt of the semi-discretization, with sources and subcell blending."""
    return _rhs(*_prepare(problem, scheme, u, t))


@eqx.filter_jit
def _rhs(stepper: Stepper, u: State, t: Array) -> State:
    stepper, state = stepper.measured(), parts(stepper.mesh.swap(u))
    rate = join(stepper.rhs(state, t)[0])
    if (ground := stepper.ground) is not None:
        rate += join(ground.rates(state, t))
    return stepper.mesh.swap(rate)


def step(problem: Problem, scheme: Scheme, u: ArrayLike, t: Any, dt: Any) -> State:
    """One Runge-Kutta step of length `dt` from time `t`, with limiter and shock capturing.

    In a `lax.scan` it equals `solve` with that fixed `dt`, but does not check its result.
    """
    stepper, state, t = _prepare(problem, scheme, u, t)
    return _step(stepper, state, t, cast(real("dt", dt, NON_NEGATIVE), state.dtype))


@eqx.filter_jit
def _step(stepper: Stepper, u: State, t: Array, dt: Array) -> State:
    stepper, start = stepper.measured(), stored(parts(stepper.mesh.swap(u)))
    new = stepper.step(start, t, dt, stepper.crossing_rates(start, t), None).u
    return stepper.mesh.swap(join(new))
