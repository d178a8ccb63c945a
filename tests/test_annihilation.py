import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import lobatto

import jaxdg as dg


@pytest.mark.parametrize("degree", [1, 3, 4, 9, 24])
def test_matrices_annihilate_polynomials_and_measure_jumps(degree):
    x, _ = lobatto(degree)
    for order in range(1, degree + 1):
        matrix = dg.annihilation_matrix(degree, order)
        assert matrix.shape == (degree, degree + 1)
        assert ((matrix != 0).sum(axis=1) == order + 1).all()
        scale = np.abs(matrix).sum(axis=1, keepdims=True)
        np.testing.assert_allclose(matrix @ np.vander(x, order) / scale, 0, atol=1e-12)
        np.testing.assert_allclose(np.triu(matrix, 1).sum(axis=1), 1, atol=1e-9)


def test_sensor_tells_jumps_from_smooth_data():
    x, _ = lobatto(7)
    jump, smooth, parabola, constant, zero = dg.sensor(
        np.stack([np.sign(x), np.sin(x), x**2, 0.1 + 0 * x, 0 * x])
    )
    assert jump >= 1 - 1e-12 and smooth < 0.1 and parabola < 1e-12 and constant == zero == 0


def test_sensor_ignores_scale_offset_and_direction():
    u = np.random.default_rng(0).normal(size=(50, 6))
    np.testing.assert_allclose(dg.sensor(3 - 1e6 * u[:, ::-1]), dg.sensor(u), rtol=1e-10)


def test_sensor_has_finite_derivatives_at_rest():
    assert np.isfinite(jax.jit(jax.jacobian(dg.sensor))(jnp.zeros((2, 5)))).all()
