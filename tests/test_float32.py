"""What float32 would round away: slow sources, and the nodes of a mesh on a map."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TINY, long, slow, studies

import jaxdg as dg

SITE = 500000.3, 4000000.1


@pytest.fixture(autouse=True)
def single():
    with jax.enable_x64(False):
        yield


@slow
@pytest.mark.parametrize("by", ["rain", *studies("source")])
def test_a_drizzle_on_a_deep_lake_adds_up_also_when_resumed(by):
    speed = 0.01 / 3600
    water = dg.ShallowWater(rain=speed if by == "rain" else None)
    source = None if by == "rain" else lambda u, x, t: jnp.array([speed, 0])
    lake = dg.Problem(water, (0, 20), lambda x: (10 + 0 * x, 0 * x), 3600.0, dg.Wall(), source)
    whole = dg.solve(lake, TINY)
    assert whole.u.dtype == np.float32
    np.testing.assert_allclose(np.asarray(whole.u[0], float) - 10, 0.01, rtol=2e-3)
    dg.solve(lake.replace(t_final=1000.0), TINY).save("lake.nc")
    np.testing.assert_array_equal(dg.solve(lake, TINY, resume=dg.load("lake.nc")).u, whole.u)


def reach(east, north, kind):
    """A channel whose corner is there, by its domain or by its mapping."""
    x0, y0 = (0, 0) if kind == "mapping" else (east, north)

    def mapping(a, b):
        return a - x0 + east, b - y0 + north + 10 * jnp.sin((a - x0) / 30)

    def initial(x, y):
        return 1 + 0.2 * jnp.exp(-(((x - east - 50) / 10) ** 2)), 0 * x, 0 * x

    water = dg.ShallowWater(bottom=lambda x, y: 0.01 * (east - x) + 0.001 * (y - north))
    box = (x0, x0 + 100.3), (y0, y0 + 20.1)
    return dg.Problem(
        water, box, initial, 10.0, dg.Wall(), mapping=(kind != "box" and mapping) or None
    )


@pytest.mark.parametrize("kind", [pytest.param("mapping", marks=slow), *studies("box", "both")])
def test_map_coordinates_change_nothing(kind):
    home, far = (dg.solve(reach(*site, kind), TINY) for site in ((0.0, 0.0), SITE))
    assert far.u.dtype == np.float32
    np.testing.assert_allclose(far.u, home.u, atol=1e-4)
    np.testing.assert_allclose(far.mass, home.mass, rtol=1e-4, atol=1e-2)
    far.save("far.nc")
    for run in (far, dg.load("far.nc")):
        there = run.evaluate(SITE[0] + 40.1, SITE[1] + 15.07)
        np.testing.assert_allclose(there, home.evaluate(40.1, 15.07), atol=1e-4)


@long
def test_map_coordinates_change_no_derivative():
    def flow(n, site):
        problem = reach(*site, "mapping")
        run = dg.solve(problem.replace(equation=problem.equation.replace(manning=n)), TINY)
        return run.evaluate(site[0] + 40.1, site[1] + 15.07)[1]

    slope = jax.jit(jax.grad(flow), static_argnums=1)
    np.testing.assert_allclose(slope(0.03, SITE), slope(0.03, (0.0, 0.0)), rtol=1e-3)


@long
def test_where_it_cannot_serve_it_names_the_remedy():
    traced = jax.jit(lambda problem: dg.solve(problem, TINY))(reach(*SITE, "mapping"))
    assert not traced.ok and "Subtract the site's coordinates" in traced.failure.remedy
    problem = reach(*SITE, "box")
    storm = problem.equation.replace(rain=lambda x, y, t: 1e-6 * (y - SITE[1]))
    with pytest.warns(RuntimeWarning, match="rain changes with position.*float64"):
        dg.solve(problem.replace(equation=storm), TINY)
