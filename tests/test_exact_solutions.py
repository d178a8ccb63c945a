import jax
import numpy as np
import pytest
from helpers import slow

import jaxdg as dg

P = dg.problems


@pytest.mark.parametrize(
    "problem, star",
    [  # Toro, Riemann Solvers and Numerical Methods for Fluid Dynamics, table 4.3, and LeBlanc's
        (P.sod(), (0.30313017805, 0.92745262005)),
        (P.lax(), (2.4660979192, 1.5287230266)),
        (P.double_rarefaction(), (0.0018938734201, 0)),
        (P.strong_shock(), (460.89378749, 19.597451389)),
        (P.leblanc(), (5.1557792765e-4, 0.62183867139)),
        (P.dam_break(), (1.8485766031, 0.7448542170)),
    ],
)
def test_star_states(problem, star):
    np.testing.assert_allclose(
        jax.jit(lambda f: f.star())(problem.exact), star, rtol=1e-9, atol=1e-12
    )


@pytest.mark.parametrize(
    "problem",
    [
        P.burgers(0.3, -0.8, 1.5),
        P.chaos_burgers(),
        P.square_wave(0.7),
        P.lax(),
        P.dam_break(),
        P.leblanc(),
        P.buckley_leverett(),
        P.buckley_leverett(-3, 3),
    ],
)
@slow
def test_exact_solutions_solve_the_weak_form(problem):
    """d/dt int phi u = int phi' f(u), for a phi that vanishes at the ends, also across shocks."""
    (a, b), end = problem.domain, problem.t_final
    points, weights = np.polynomial.legendre.leggauss(8)
    x, t = a + (b - a) * (np.arange(20_000) + 0.5) / 20_000, end * (points + 1) / 2
    phase = np.pi * (x - a) / (b - a)
    phi = phase * np.sin(phase) ** 2  # lopsided, so that waves on the two sides do not cancel
    slope = np.gradient(phi, x)
    states = jax.jit(jax.vmap(lambda t: problem.exact(x, t).reshape(-1, len(x)), out_axes=1))
    u = states(np.concatenate([[0, end], t]))
    change = np.asarray(u[:, 1] - u[:, 0]) @ phi
    flow = np.asarray(problem.equation.flux(u[:, 2:], 0)) @ slope @ weights * end / 2
    np.testing.assert_allclose(change, flow, rtol=5e-3)
    np.testing.assert_allclose(u[:, 0], np.reshape(problem.initial(x), u[:, 0].shape), atol=1e-12)


def test_buckley_leverett_follows_oshers_formula():
    speeds = np.linspace(-2.5, 2.5, 301) + 1e-3
    exact = jax.jit(lambda flow: flow(speeds, 1.0))
    for left, right in [(1, 0), (0, 1), *np.random.default_rng(0).uniform(-3, 3, (20, 2))]:
        u = np.linspace(left, right, 20_001)
        cost = np.sign(right - left) * (u**2 / (u**2 + (1 - u) ** 2 / 4) - speeds[:, None] * u)
        found = exact(P.buckley_leverett(left, right).exact)
        np.testing.assert_allclose(found, u[cost.argmin(1)], atol=1e-3)
    beside = P.buckley_leverett().exact(np.array([1.6180339, 1.6180341]), 1.0)
    np.testing.assert_allclose(beside, [5**-0.5, 0], atol=1e-6)


def test_error_norms_of_a_known_difference():
    problem = dg.Problem(dg.Advection(), (0, 2), lambda x: x, 0.0, exact=lambda x, t: 0 * x + 1)
    solution = dg.solve(problem, dg.Scheme(2, 4, None))
    norms = [solution.error(norm)[0] for norm in ("l1", "l2", "linf")]
    np.testing.assert_allclose(norms, [1, np.sqrt(2 / 3), 1], rtol=1e-12)
    np.testing.assert_allclose(solution.evaluate([0, 0.3, 2]), [[0, 0.3, 2]], atol=1e-14)
