import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx, central_difference, lobatto

import jaxdg as dg

STRENGTHS = np.geomspace(1e-6, 1e3, 10)


def convex_solver(u, lam, matrix, weights):
    """CVXPY's minimiser, polished: its pattern of signs fixes the exact one by linear algebra."""
    # The unknown is the change over its likely size, so that a small lam loses no digits.
    size, change = min(lam, 1.0), cvxpy.Variable(len(u))
    v = u + size * change
    cost = weights @ cvxpy.square(change) / 2 + lam / size * cvxpy.norm1(matrix @ v / size)
    cvxpy.Problem(cvxpy.Minimize(cost)).solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    jumps = matrix @ v.value
    zero = np.abs(jumps) < max(1e-7 * size, 1e-10)
    pushed = u - lam * matrix[~zero].T @ np.sign(jumps[~zero]) / weights
    root = np.sqrt(weights)
    polished = pushed - np.linalg.pinv(matrix[zero] / root, 1e-12) @ (matrix[zero] @ pushed) / root
    np.testing.assert_allclose(polished, v.value, atol=1e-5)
    return polished


@pytest.mark.parametrize(
    "degree, order, norm",
    [(3, 3, "mass"), (6, 1, "mass"), (9, 2, "euclidean"), (18, 3, "mass"), (18, 3, "euclidean")],
)
def test_matches_a_convex_solver(degree, order, norm):
    x, weights = lobatto(degree)
    noise = np.random.default_rng(degree).uniform(-1, 1, degree + 1)
    data = np.stack([noise, np.sign(x - 0.1) - x, np.sin(3 * x)])
    u, lam = np.repeat(data, len(STRENGTHS), 0), np.tile(STRENGTHS, len(data))
    weights = weights if norm == "mass" else np.ones_like(x)
    matrix = dg.annihilation_matrix(degree, order)
    expected = [convex_solver(*case, matrix, weights) for case in zip(u, lam, strict=True)]
    np.testing.assert_allclose(dg.regularize(u, lam, order, norm), expected, atol=1e-7, rtol=0)


def test_keeps_mass_and_adds_no_energy():
    u, (_, weights) = np.random.default_rng(1).normal(size=(30, 7)), lobatto(6)
    v = np.asarray(dg.regularize(u, np.tile(STRENGTHS, 3), 1))
    np.testing.assert_allclose(v @ weights, u @ weights, atol=1e-14)
    assert (v**2 @ weights < u**2 @ weights).all()
    np.testing.assert_array_equal(dg.regularize(u, 0.0, 1), u)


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
