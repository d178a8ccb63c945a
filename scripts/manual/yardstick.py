"""How good a run's derivatives are, on a Riemann problem in a domain of length 1."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxdg as dg
from jaxdg._internal.trees import cast

CENTRES, WIDTH = np.linspace(0.2, 0.8, 5), 0.12
EDGES = np.linspace(0, 1, 6401)
POINTS = (EDGES[1:] + EDGES[:-1]) / 2
TIMES = (np.arange(1, 41) / 40) ** 2  # densities dip most in the first steps


def windows(x: np.ndarray) -> np.ndarray:
    return np.exp(-(((x[None] - CENTRES[:, None]) / WIDTH) ** 2))


def raised(problem: dg.Problem, log: jax.Array) -> dg.Problem:
    """The problem with its higher pressure or depth, or a scalar's left value, times e^log."""
    flow = problem.exact
    name = next((name for name in ("pressure", "depth") if hasattr(flow.left, name)), None)
    if name is None:
        flow = eqx.tree_at(lambda flow: flow.left, flow, flow.left * jnp.exp(log))
    else:

        def both(flow: eqx.Module) -> tuple:
            return getattr(flow.left, name), getattr(flow.right, name)

        a, b = both(flow)
        flow = eqx.tree_at(both, flow, (a * jnp.exp(log * (a > b)), b * jnp.exp(log * (a <= b))))
    return problem.replace(initial=flow, exact=flow)


def first_variable(problem: dg.Problem, x: np.ndarray) -> tuple[jax.Array, jax.Array]:
    """The exact one and its flux, at `x` from the domain's start."""
    u = problem.exact(problem.domain[0] + x, problem.t_final).reshape(-1, len(x))
    return u[0], problem.equation.flux(u, 0)[0]


@eqx.filter_jit
def true_derivative(problem: dg.Problem, change: Callable = raised) -> jax.Array:
    """That of the integrals against the windows, in `change`'s argument.

    They are integrated by parts: (x - 1/2) u - t f(u) is a primitive of u, and has no jumps.
    """

    def integrals(log: float) -> jax.Array:
        u, flux = first_variable(change(problem, log), EDGES)
        mass, w = (EDGES - 0.5) * u - problem.t_final * flux, windows(EDGES)
        return w[:, -1] * mass[-1] - w[:, 0] * mass[0] - np.diff(w) @ (mass[1:] + mass[:-1]) / 2

    return (integrals(1e-3) - integrals(-1e-3)) / 2e-3


@eqx.filter_jit
def _run(
    problem: dg.Problem, scheme: dg.Scheme, truth: jax.Array, direction: jax.Array, change: Callable
) -> tuple:
    def measures(logs: jax.Array) -> tuple:
        strength = scheme.capturing.lambda_max * jnp.exp(logs[0])
        stronger = eqx.tree_at(lambda scheme: scheme.capturing.lambda_max, scheme, strength)
        changed, times = change(problem, logs[1]), problem.t_final * TIMES
        run = dg.solve(changed, stronger, save_at=times, max_steps=50_000)
        u = run.evaluate(problem.domain[0] + POINTS)[0]
        return jnp.log(abs(u - truth).mean()), windows(POINTS) @ u / len(u), run.us[:, 0].min()

    return jax.jvp(measures, (jnp.zeros(2),), (direction,))


@jax.jit
def _truth(problem: dg.Problem) -> jax.Array:
    return first_variable(problem, POINTS)[0]


def measure(
    problems: list[dg.Problem], scheme: dg.Scheme, change: Callable = raised
) -> pd.DataFrame:
    """For each problem, of its first variable:

    - `slope`: the size of the derivative of its log l1 error in log `lambda_max`;
    - `off`: the distance of its integrals' derivative from `true_derivative`, over that's length;
    - `least`: its least value at any of `TIMES`, over the exact solution's.
    """
    rows = []
    for case in problems:
        problem, arrays = cast((case, scheme.capturing), float)
        truth, expected = _truth(problem), true_derivative(problem, change)
        runs = [
            _run(problem, scheme.replace(capturing=arrays), truth, axis, change)
            for axis in np.eye(2)
        ]
        ((*_, least), (slope, *_)), (_, (_, found, _)) = runs
        off = np.linalg.norm(found - expected) / np.linalg.norm(expected)
        rows.append([abs(slope), off, least / truth.min()])
    table = pd.DataFrame(np.array(rows, float), columns=["slope", "off", "least"])
    return table.fillna({"slope": np.inf, "off": np.inf, "least": 0})
