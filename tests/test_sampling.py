import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx, lobatto, slow, studies

import jaxdg as dg
from jaxdg.sampling.initial import checked_initial_state

GAS = dg.Euler()


def integral(u, volume):
    weights = lobatto(u.shape[-1] - 1)[1] / 2
    means = np.asarray(u) @ weights if u.ndim == 2 else np.asarray(u) @ weights @ weights
    return volume * means.mean()


def charge(radius):
    def initial(x, y):
        energy = np.where(np.hypot(x, y) < radius, 1 / (np.pi * radius**2), 2.5e-5)
        return 1.0, 0.0, 0.0, energy

    return dg.Problem(GAS, ((-1, 1), (-1, 1)), initial, 0)


def complaints(problem, scheme):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        checked_initial_state(problem, scheme)
    return [str(entry.message) for entry in caught]


@pytest.mark.parametrize("elements", [20, *studies(21)])
@pytest.mark.parametrize("radius", [0.02, 0.05, 0.1])
@slow
def test_a_narrow_charge(radius, elements):
    problem, scheme = charge(radius), dg.Scheme(3, elements)
    assert "gives energy the integral" in complaints(problem, scheme)[0]
    u = dg.initial_state(problem, scheme.replace(sampling="projection"))
    assert integral(u[3], 4) == approx(1, rel=0.02)
    assert u[3].min() >= 2.5e-5 and u[3].max() <= 1 / (np.pi * radius**2) and (u[0] == 1).all()


def test_solve_warns_and_names_the_remedy():
    problem = dg.problems.advection(t_final=0).replace(initial=lambda x: abs(x - 0.53) < 0.002)
    with pytest.warns(
        RuntimeWarning, match=r'integral 0, .* about 0.00[34].*"projection"'
    ) as caught:
        dg.solve(problem, dg.Scheme(3, 16, None))
    assert caught[0].filename == __file__


@slow
@pytest.mark.parametrize("name", dg.problems.CATALOGUE)
def test_the_catalogue_is_quiet(name):
    problem = dg.problems.CATALOGUE[name]()
    elements = 21 if problem.dimensions < 3 else 12
    is_meshed = isinstance(problem.domain, dg.Mesh)
    assert not complaints(problem, dg.Scheme(3, None if is_meshed else elements))


def test_a_jump_inside_an_element_is_quiet_and_projects_within_its_bounds():
    random = np.random.default_rng(0)
    for degree in (1, 3):
        for place in random.uniform(0.2, 0.8, 20):
            problem = dg.Problem(dg.Burgers(), (0, 1), lambda x, a=place: 1.0 * (x < a), 0)
            assert not complaints(problem, dg.Scheme(degree, 10, None))
            u = dg.initial_state(problem, dg.Scheme(degree, 10, None, sampling="projection"))
            assert integral(u[0], 1) == approx(place, abs=2e-4) and u.min() == 0 and u.max() == 1


def test_data_that_fit_the_nodes_alone_are_quiet():
    noise = np.random.default_rng(0).random((10, 4))
    assert not complaints(
        dg.Problem(dg.Burgers(), (0, 1), lambda x: x + noise, 0), dg.Scheme(3, 10)
    )


@slow
def test_projection_keeps_the_order_and_has_a_derivative():
    def miss(elements):
        problem, scheme = dg.problems.burgers(), dg.Scheme(3, elements)
        projected = dg.initial_state(problem, scheme.replace(sampling="projection"))
        return np.abs(projected - dg.initial_state(problem, scheme)).max()

    assert np.log2(miss(21) / miss(42)) > 3.8

    def mass(width):
        problem = dg.Problem(
            dg.Burgers(), (0, 1), lambda x: jnp.exp(-(((x - 0.52) / width) ** 2)), 0
        )
        u = dg.initial_state(problem, dg.Scheme(3, 10, sampling="projection"))
        return (u @ lobatto(3)[1]).mean() / 2

    slopes = jax.jit(jax.vmap(jax.grad(mass)))(jnp.array([0.003, 0.05]))
    np.testing.assert_allclose(slopes, np.sqrt(np.pi), rtol=1e-6)
