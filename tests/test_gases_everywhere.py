"""Each gas, gravity and symmetry in the settings that their own tests leave out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import long
from numpy.testing import assert_allclose

import jaxdg as dg

LAWS = {
    "plasma": dg.MHD(),
    "mixture": dg.Mixture((1.4, 1.6)),
    "gravity": dg.Euler(potential=lambda *x: x[0]),
    "sphere": dg.Euler(),
}


def tube(name, pressure=1.0, dimensions=1):
    law = LAWS[name]

    def initial(x, *others):
        is_left, rest = x < 0.5, [0 * x] * dimensions
        rho, p = jnp.where(is_left, 1, 0.2), jnp.where(is_left, pressure, 0.1)
        if name == "plasma":
            return law.from_primitive(rho, 0, 0, 0, p, 0.4, rho, 0.2)
        if name == "mixture":
            return law.from_primitive((rho, rho), *rest, p, fractions=(is_left, ~is_left))
        return law.from_primitive(rho, *rest, p)

    sides = ((dg.Wall(), dg.Wall()), *[dg.Periodic()] * (dimensions - 1))
    symmetry = "spherical" if name == "sphere" else None
    return dg.Problem(law, ((0, 1),) * dimensions, initial, 0.1, sides, symmetry=symmetry)


def density(problem, scheme):
    return dg.solve(problem, scheme).averages(10)[0, 0]


@long
@pytest.mark.parametrize("name", ["plasma", "mixture", "gravity"])
def test_a_tube_in_space_is_that_on_a_line(name):
    found = density(tube(name, dimensions=3), dg.Scheme(3, (20, 1, 1)))
    expected = density(tube(name), dg.Scheme(3, 20))
    assert_allclose(found, np.broadcast_to(expected[:, None, None], found.shape), atol=5e-3)


@long
@pytest.mark.parametrize("name", LAWS)
def test_a_batch_float32_and_another_degree_agree(name):
    problem, scheme = tube(name), dg.Scheme(3, 40)
    expected = density(problem, scheme)
    batch = jax.vmap(lambda p: density(tube(name, p), scheme))(jnp.array([2.0, 1.0]))
    assert_allclose(batch[1], expected, rtol=1e-8)
    single = problem.replace(initial=dg.initial_state(problem, scheme).astype("float32"))
    assert_allclose(density(single, scheme), expected, rtol=1e-3)
    assert_allclose(density(problem, dg.Scheme(7, 20)), expected, atol=0.01)


@long
def test_a_steady_cone_has_its_exact_pressure():
    problem = dg.problems.cone()
    wall = dg.steady(problem, dg.Scheme(3, 8)).surface("y.low")
    exact = problem.equation.pressure(
        problem.exact(jnp.ones(1), jnp.tan(jnp.radians(jnp.full(1, 15))))
    )
    assert_allclose(problem.equation.pressure(wall.state)[-16:], exact[0], rtol=0.01)
