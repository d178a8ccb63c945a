"""Find a problem's steady state."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from ..._internal.checks import POSITIVE, is_traced, real, whole
from ..._internal.progress import progress_bar
from ..._internal.trees import cast, with_attributes
from ..._internal.xla.host import constant, has_values, stacked
from ..._internal.xla.rewriting import trace
from ...capturing.base import sees_whole_states
from ...discretization import limits
from ...discretization.meshing import bare_grid, make_grid
from ...discretization.scheme import Scheme
from ...discretization.stepper import Stepper
from ...equations.euler import Euler
from ...equations.states import State
from ...meshes.grid import Grid
from ...meshes.refined.grid import Refined
from ...problem import Problem
from ...results.failure import Failure, SolverError
from ...results.solution import Solution
from ..devices import committed_devices, following
from ..job import Job
from ..run import Run
from .correction import Correction
from .derivative import Root, implicit, steady_equations
from .linear import root_weights
from .pseudo_time import PseudoTime, with_unsteady_data
from .refining import NEEDS_VALUES, settled_mesh
from .search import Search, search
from .sparse import pattern


def steady(
    problem: Problem,
    scheme: Scheme,
    *,
    tolerance: float | None = None,
    max_iterations: int = 500,
    progress: bool = False,
    throw: bool = True,
) -> Solution:
    """The steady state from `problem.initial`. Works under `jit`, `vmap`, `grad` and `jvp`.

    `t_final` is not used. Derivatives come from the steady equations, not from the iterations.
    A mesh that adapts does so between solves, one level at a time, and not under `jit` or `vmap`.

    Args:
        problem: What to solve. Its source and boundary data must not change in time.
        scheme: How to solve it.
        tolerance: The residual to reach: the change in a step, as a share of the state's size.
            By default 1e-12, or 1e-8 in float32, or the level at which the state only trembles.
        max_iterations: The most iterations, each of 16 (degree + 1)^2 steps and a correction.
        progress: Show a progress bar. Has no effect under `jit` or `vmap`.
        throw: Raise `SolverError` if the flow does not settle. If false, and under `jit`, `grad`
            or `vmap`, the solution has `ok` false, `u` NaN, and the facts in `failure`.
    """
    with following(committed_devices((problem, scheme))):
        most = whole("max_iterations", max_iterations)
        settle = functools.partial(_steady, most=most, progress=progress)
        limits.require_run(problem, bare_grid(problem, scheme))
        grid, guess = settled_mesh(problem, scheme, settle) if scheme._adapts else (None, None)
        solution = settle(problem, scheme, grid, guess, tolerance)
    if throw and not is_traced(solution) and not solution.ok:
        raise SolverError(solution._failure)
    return solution


def _steady(
    problem: Problem,
    scheme: Scheme,
    grid: Grid | None,
    guess: State | None,
    tolerance: Any,
    most: int,
    progress: bool,
) -> Solution:
    """On a refined `grid`, from the `guess` that a coarser one gave."""
    if grid is None and scheme.refine is not None:
        grid = make_grid(problem, scheme)
    if isinstance(grid, Refined) and is_traced(grid.levels):
        raise ValueError(NEEDS_VALUES)
    job = Job.of(problem, scheme, may_pad=False, grid=grid)
    if guess is not None:  # what the flow conserves has the derivative of the initial data
        start = guess + (job.point.u - constant(job.point.u))
        job = with_attributes(job, point=job.point._replace(u=start))
    stepper, controller, run = job.stepper, job.controller, job.begin()
    operator, initial, t = stepper.operator, run.now.u, jnp.asarray(controller.begin)
    if tolerance is not None:
        tolerance = cast(real("tolerance", tolerance, POSITIVE), t.dtype)

    # Viscous terms read past the neighbours, at the corners; shores and a user's method anywhere.
    far = bool(operator.medium.fields) or sees_whole_states(operator.capturing)
    is_viscous = operator.viscous is not None
    links = (
        grid.neighbours if isinstance(grid, Refined) else bare_grid(problem, scheme).connectivity
    )
    couplings = functools.cache(lambda: pattern(links(), is_viscous or far, far))
    correction = None
    # An implicit step would still the waves of a flow that nothing drives or damps.
    if operator.is_forced or operator.is_driven or is_viscous:
        correction = Correction.of(couplings(), initial, operator.may_run_empty)
    # Steps of their own need an inflow, and a check that it wipes out the start. A gas's does.
    is_open = bool(operator.sides.with_data())
    is_local = is_open and (correction is not None or isinstance(problem.equation, Euler))
    cfl, dt = (getattr(controller, name, None) for name in ("cfl", "dt"))
    flow = PseudoTime(_measured(stepper), t, cfl, dt, jnp.asarray(not is_local))

    def find(flow: PseudoTime, tolerance: Array | None, u: State, cause: Array) -> Search:
        cause = with_unsteady_data(flow, u, cause) if operator.is_forced else cause
        with progress_bar("steady", None, progress and has_values((flow, u))) as bar:
            return search(flow, correction, u, cause, tolerance, most, _shown_on(bar))

    searching = Partial(find, *constant((flow, tolerance, initial, run.cause)))
    # What a user's function closes over must become an argument, to have a derivative or none.
    if stepper.hides_tracer:
        searching = constant(_opened(searching))
    found = searching()
    equations = Partial(
        steady_equations, flow.timed(found.keeps_time).shortened(found.share), initial
    )
    if stepper.hides_tracer:
        equations = _opened(equations, found.u)
    facts = Failure(
        found.cause, t, jnp.zeros(problem.dimensions, t.dtype), found.iterations, found.u
    )
    weights = root_weights(constant(flow.stepper.mesh), found.u)
    root = constant(Root(found.u, found.sizes, weights, found.keeps_time, found.has_spilt, facts))
    u = implicit(equations, root, pattern=couplings, may_run_empty=operator.may_run_empty)

    run, residuals = _ended(run, found, u), found.residuals
    if not is_traced(found.iterations):
        residuals = jnp.asarray(np.asarray(residuals)[: int(found.iterations)])
    report = job.report(run, stacked([job.keep(run)]), initial)
    return job.solution(report, ts=t.reshape(1), residuals=residuals)


@eqx.filter_jit
def _measured(stepper: Stepper) -> Stepper:
    """Once, for all the programs that follow."""
    return stepper.measured()


def _opened(function: Partial, *examples: Array) -> Partial:
    """The same function, with all that it closes over among its leaves."""
    traced, constants = trace(function, *examples)
    return Partial(traced.__call__, constants)


def _shown_on(bar: Any) -> Callable[[Search], None]:
    def show(now: Search) -> None:
        bar.set_postfix_str(f"residual {float(now.residual):.1e}", refresh=False)
        bar.update()

    return show


def _ended(run: Run, found: Search, u: State) -> Run:
    # As if summed over the steps.
    flagged = found.iterations * (found.strength > 0).mean(dtype=u.dtype)
    now = run.now._replace(u=u, steps=found.iterations, flagged=flagged)
    trouble = jnp.where(found.iterations > 0, found.trouble, run.trouble)
    return run._replace(
        now=now, before=now, strength=found.strength, trouble=trouble, cause=found.cause
    )
