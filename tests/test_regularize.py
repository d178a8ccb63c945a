import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx, central_difference, lobatto, slow, slow_cases
from scipy.optimize import lsq_linear

import jaxdg as dg

STRENGTHS = np.geomspace(1e-6, 1e3, 10)


def by_cvxpy(u, lam, matrix, weights):
    """An interior-point solve of the problem as stated, good to about five digits."""
    v = cvxpy.Variable(len(u))
    cost = weights @ cvxpy.square(v - u) / 2 + lam * cvxpy.norm1(matrix @ v)
    cvxpy.Problem(cvxpy.Minimize(cost)).solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    return v.value


def by_active_sets(u, lam, matrix, weights):
    """The dual is a bounded least-squares problem, which SciPy solves to round-off."""
    root = np.sqrt(weights)
    lift = (matrix / root).T
    z = lsq_linear(lift, root * u, (-lam, lam), "bvls", tol=1e-15, max_iter=10_000).x
    return u - lift @ z / root


@pytest.mark.parametrize(
    "degree, order, norm",
    [
        (3, 3, "mass"),
        (6, 1, "mass"),
        *slow_cases((9, 2, "euclidean"), (18, 3, "mass"), (18, 3, "euclidean")),
    ],
)
def test_matches_a_convex_solver(degree, order, norm):
    x, weights = lobatto(degree)
    noise = np.random.default_rng(degree).uniform(-1, 1, degree + 1)
    data = np.stack([noise, np.sign(x - 0.1) - x, np.sin(3 * x)])
    u, lam = np.repeat(data, len(STRENGTHS), 0), np.tile(STRENGTHS, len(data))
    weights = weights if norm == "mass" else np.ones_like(x)
    matrix = dg.annihilation_matrix(degree, order)
    ours = dg.regularize(u, lam, order, norm)
    for solver, accuracy in [(by_active_sets, 1e-7), (by_cvxpy, 1e-5)]:
        expected = [solver(*case, matrix, weights) for case in zip(u, lam, strict=True)]
        np.testing.assert_allclose(ours, expected, atol=accuracy, rtol=0)


def test_keeps_mass_and_adds_no_energy():
    u, (_, weights) = np.random.default_rng(1).normal(size=(30, 7)), lobatto(6)
    v = np.asarray(dg.regularize(u, np.tile(STRENGTHS, 3), 1))
    np.testing.assert_allclose(v @ weights, u @ weights, atol=1e-14)
    assert (v**2 @ weights < u**2 @ weights).all()
    np.testing.assert_array_equal(dg.regularize(u, 0.0, 1), u)


@slow
def test_derivatives_match_differences_in_both_modes():
    u, direction = np.random.default_rng(2).normal(size=(2, 8, 6))

    @jax.jit
    def loss(s):
        return jnp.sum(jnp.sin(dg.regularize(u + s * direction, 0.05 + s)))

    expected = central_difference(loss, 0.0)
    assert jax.grad(loss)(0.0) == approx(expected, rel=1e-7)
    assert jax.jvp(loss, (0.0,), (1.0,))[1] == approx(expected, rel=1e-7)


def test_the_cap_is_reported():
    u = np.random.default_rng(3).normal(size=(20, 10))
    with pytest.raises(RuntimeError, match="max_iterations"):
        dg.regularize(u, 0.1, max_iterations=1)
