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


@long
@pytest.mark.parametrize("kind", ["mapping", "box", "both"])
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
def test_where_it_cannot_serve_it_names_the_remedy():
    traced = jax.jit(lambda problem: dg.solve(problem, TINY))(reach(*SITE, "mapping"))
    assert not traced.ok and "Subtract the site's coordinates" in traced.failure.remedy


def springs(north):
    """Rain, a source and two inlets, each a few metres wide at a random place."""
    places = iter(north + np.random.default_rng(0).uniform(3, 17, 4))

    def bell():
        centre = float(next(places))
        return lambda x, y, t: jnp.exp(-(((y - (centre + 0.3 * t)) / 2) ** 2))

    rain, spring, inlet, tide = bell(), bell(), bell(), bell()
    ends = dg.Discharge(inlet), dg.Dirichlet(lambda x, y, t: (1 + tide(x, y, t) / 5, 0 * x, 0 * x))
    return dg.Problem(
        dg.ShallowWater(rain=rain),
        ((0, 20), (north, north + 20.1)),
        lambda x, y: (1 + 0 * x, 0 * x, 0 * x),
        1.0,
        (ends, dg.Wall()),
        lambda u, x, y, t: -u * spring(x, y, t)[None],
    )


@long
def test_sources_rain_and_boundaries_read_all_digits():
    home, far = (dg.solve(springs(north), TINY) for north in (0.0, SITE[1]))
    np.testing.assert_allclose(far.u, home.u, atol=1e-4)


def seep(north, strengths, centre=4.0):
    def source(u, x, t):  # the transpose of `interp` makes arrays, which must be float64 too
        return jnp.interp(x - t, north + centre + np.arange(3.0), strengths)

    return dg.Problem(dg.Advection(0.0), (north, north + 10.1), lambda x: 0 * x, 1.0, source=source)


def test_a_source_and_its_derivatives_at_map_coordinates():
    x = np.asarray(dg.nodes(seep(SITE[1], None), TINY)) - SITE[1]
    hats = np.stack([np.interp(x - 0.3, [4, 5, 6], row) for row in np.eye(3)], -1)[None]

    def rate(strengths):
        return dg.rhs(seep(SITE[1], strengths), TINY, np.zeros((1, *x.shape), np.float32), 0.3)

    np.testing.assert_allclose(jax.jit(jax.jacrev(rate))(jnp.ones(3)), hats, atol=1e-5)


@long
def test_a_source_may_close_over_the_parameter_of_a_gradient():
    def mass(strengths, north):
        return dg.solve(seep(north, strengths), TINY, save_at=3).mass[-1, 0]

    # The mass is linear in the strengths.
    strengths = jnp.array([1.0, 3.0, 2.0])
    value, slopes = jax.value_and_grad(mass)(strengths, 0.0)
    np.testing.assert_allclose(slopes @ strengths, value, rtol=1e-4)
    there = jax.vmap(lambda strengths: jax.grad(mass)(strengths, SITE[1]))(strengths[None])
    np.testing.assert_allclose(there[0], slopes, rtol=1e-4)


@long
def test_a_change_below_the_rounding_of_map_coordinates_is_seen():
    centre = [0.0]
    problem = seep(SITE[1], None).replace(source=lambda u, x, t: x - (SITE[1] + centre[0]))
    for centre[0] in (0.0, 0.01):
        rate = dg.rhs(problem, TINY, dg.initial_state(problem, TINY))
        assert rate.min() == pytest.approx(-centre[0], abs=1e-5)


def test_a_module_that_holds_a_map_coordinate_is_refused():
    source = jax.tree_util.Partial(lambda centre, u, x, t: x - centre, SITE[1] + 4)
    with pytest.raises(ValueError, match=r"source holds the coordinate 4000004\.1.*float64"):
        dg.solve(seep(SITE[1], None).replace(source=source), TINY)


@long
@pytest.mark.parametrize("kind", ["box", "both"])
def test_a_solution_leaves_jit_and_vmap_with_its_mesh(kind):
    def lake(site):
        problem = reach(*site, kind).replace(t_final=1.0)
        return problem.replace(exact=lambda x, y, t: problem.initial(x, y))

    home, place = dg.solve(lake((0.0, 0.0)), TINY), (SITE[0] + 45.1, SITE[1] + 15.07)
    batch = jax.jit(jax.vmap(lambda t: dg.solve(lake(SITE).replace(t_final=t), TINY)))(jnp.ones(2))
    far = jax.tree.map(lambda a: a[1], batch)
    far.save("far.nc")
    inside = jax.jit(lambda run: run.evaluate(*place))(far)
    for values in (batch.evaluate(*place)[0], dg.load("far.nc").evaluate(*place), inside):
        np.testing.assert_allclose(values, home.evaluate(45.1, 15.07), atol=1e-4)
    np.testing.assert_allclose(batch.mass[0], home.mass, rtol=1e-5, atol=1e-2)
    np.testing.assert_allclose(far.error(), home.error(), rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(far.x[1] - SITE[1], home.x[1], atol=1e-4)
    wall = far.surface("y.high").positions - np.array(SITE)[:, None]
    np.testing.assert_allclose(wall, home.surface("y.high").positions, atol=1e-4)
