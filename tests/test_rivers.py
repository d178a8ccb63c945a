"""Friction and rain, against Manning's formula, the kinematic wave and exact decays."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TINY, approx, central_difference, long, slow, slow_cases, studies
from water import COARSE, DOWNPOUR, G, channel, hills, incline, normal_depth

import jaxdg as dg


def assert_kinematic(run, n, slope, length):
    stored = normal_depth(DOWNPOUR, n, slope) * length**1.6 / 1.6
    assert run.mass[-1, 0] == approx(stored, rel=0.03)
    x = np.linspace(0.15, 1, 18) * length
    np.testing.assert_allclose(run.evaluate(x)[1], DOWNPOUR * x, rtol=0.03)


# The sheet is 1/10, 1/250 and 1/20 of an element's drop at the foot.
@pytest.mark.parametrize(
    "n, slope, outlet",
    [*slow_cases((0.1, 0.02, None), (0.03, 0.15, None)), *studies((0.03, 0.02, dg.Level(-50.0)))],
)
def test_runoff_is_the_kinematic_wave(n, slope, outlet):
    problem = channel(incline(slope), 50, 3000.0, n, rain=DOWNPOUR, outlet=outlet)
    assert_kinematic(dg.solve(problem, COARSE), n, slope, 50)


@slow
def test_the_rising_limb_is_the_kinematic_wave():
    run = dg.solve(channel(incline(0.02), 50, 150.0, rain=DOWNPOUR), COARSE)
    assert run.evaluate(50.0)[1] == approx((DOWNPOUR * 150) ** (5 / 3) * 0.02**0.5 / 0.03, rel=0.03)


@slow
@pytest.mark.parametrize("depth", [0.0, 2.0])
def test_a_river_finds_its_normal_depth(depth):
    run = dg.solve(channel(incline(0.001), 1000, 14400.0, q=1.0, start=(depth, 0.0)), COARSE)
    np.testing.assert_allclose(run.u[0], normal_depth(1, 0.03, 0.001), rtol=1e-6)


@slow
@pytest.mark.parametrize("seed", range(2))
def test_a_rough_lake_stays_at_rest(seed):
    heights = np.random.default_rng(seed).uniform(-1, 0.4, 12)

    def bottom(x):
        return jnp.interp(x, np.linspace(0, 100, 12), heights)

    lake = channel(bottom, 100, 500.0, start=(lambda x: jnp.maximum(-bottom(x), 0), 0.0))
    np.testing.assert_allclose(dg.solve(lake, COARSE).u, dg.initial_state(lake, COARSE), atol=1e-11)


@long
def test_a_ripple_neither_fills_nor_drains_a_lake_at_an_open_side():
    for heights in np.random.default_rng(0).uniform(-1, 0.4, (25, 12)):
        bottom = functools.partial(jnp.interp, xp=np.linspace(0, 100, 12), fp=heights)

        def rippled(x, bottom=bottom):
            return jnp.maximum(1e-4 * jnp.exp(-(((x - 90) / 5) ** 2)) - bottom(x), 0)

        lake = channel(bottom, 100, 1500.0, start=(rippled, 0.0))
        change = dg.solve(lake, COARSE).u - dg.initial_state(lake, COARSE)
        assert np.abs(change).max() < 1e-3


def drought_then_rain(x, t):
    return jnp.where(t < 700, -1e-3, 1e-4)


@pytest.mark.parametrize(
    "n, integrator", [*slow_cases((0.0, "ssprk33"), (0.03, "ssprk33")), *studies((0.03, "lsrk54"))]
)
def test_a_pond_soaks_away_and_rain_fills_it_again(n, integrator):
    water = dg.ShallowWater(G, lambda x: 0.02 * jnp.abs(x), n, drought_then_rain)
    pond = dg.Problem(
        water, (-50, 50), lambda x: (jnp.maximum(0.5 - water.bottom(x), 0), 0 * x), 1e3, dg.Wall()
    )
    run = dg.solve(pond, dg.Scheme(3, 20, integrator=integrator), save_at=[250.0, 520.0, 1e3])
    assert run.mass[0, 0] == approx(0.25**2 / 0.02, rel=0.01)
    assert not run.us[1].any() and run.us[:, 0].min() >= 0
    assert run.mass[2, 0] == approx(300 * 1e-4 * 100, rel=1e-4)


@slow
@pytest.mark.parametrize("seed", range(4))
def test_no_water_comes_from_beyond_a_rising_outlet(seed):
    """Rain and a stream on random hills, which rise to the open side."""
    random = np.random.default_rng(seed)
    waves, phases = random.uniform(-0.3, 0.3, (2, 3))
    n, q = random.uniform(0.015, 0.1), 10 ** random.uniform(-3, -2)

    def bottom(x):
        return 0.05 * jnp.maximum(x - 80, 0) + hills(x, waves, 30 * phases)

    run = dg.solve(channel(bottom, 100, 300.0, n, q, rain=1e-4), COARSE)
    assert run.u[0].min() >= 0
    assert run.mass[-1, 0] < (1 + 1e-9) * 300 * (q + 100 * 1e-4)


@slow
def test_friction_does_not_shorten_the_step():
    def dam(n):
        start = lambda x: jnp.where(x < 40, 1.0, 0.0), 0.0
        return dg.solve(channel(incline(0.0), 100, 10.0, n, start=start), COARSE)

    smooth, rough, jungle = dam(0.0), dam(0.03), dam(10.0)
    assert jungle.steps <= smooth.steps and rough.steps <= smooth.steps
    assert rough.evaluate(55.0)[0] == approx(0.341, rel=0.02)  # from a fine run with a source


@long
@pytest.mark.parametrize("integrator, order", [("ssprk33", 3), ("ssprk54", 4), ("lsrk54", 4)])
def test_slow_terms_keep_the_order_in_time(integrator, order):
    """Water that soaks away has h = 1 - t / 10, and 1 / v grows by g n^2 / h^(4/3)."""
    water = dg.ShallowWater(G, manning=0.1, rain=-0.1)
    problem = dg.Problem(water, (0, 1000), lambda x: (1 + 0 * x, 1 + 0 * x), 4.0)
    exact = 0.6 / (1 + G * 0.01 * 30 * (0.6 ** (-1 / 3) - 1))
    runs = [dg.solve(problem, TINY.replace(integrator=integrator, dt=dt)) for dt in (0.1, 0.05)]
    coarse, fine = (abs(run.u[1, 0, 0] - exact) for run in runs)
    assert np.log2(coarse / fine) > order - 0.3


def test_the_right_hand_side_has_both_terms():
    water = dg.ShallowWater(G, manning=lambda x: 0.01 * x, rain=lambda x, t: 1e-3 * t)
    problem = dg.Problem(water, (0, 4), lambda x: (2 + 0 * x, -3 + 0 * x), 1.0)
    rate = dg.rhs(problem, TINY, dg.initial_state(problem, TINY), 5.0)
    np.testing.assert_allclose(rate[0], 5e-3, rtol=1e-9)
    n = 0.01 * dg.nodes(problem, TINY)
    np.testing.assert_allclose(rate[1], G * n**2 * 9 / 2 ** (7 / 3), atol=1e-12)


@long
def test_derivatives_from_dry_ground():
    def depths(numbers):
        n, q, rain, surface = numbers
        problem = channel(incline(0.001), 1000, 900.0, n, q, 1e-5 * rain, outlet=dg.Level(surface))
        gauges = np.array([210.0, 510.0, 910.0])
        run = dg.solve(problem, COARSE, save_at=10, observe=lambda now: now.evaluate(gauges)[0])
        return (run.observed**2).sum()

    at = np.array([0.03, 0.3, -1.0, -0.5])
    forward = jax.jit(lambda numbers, along: jax.jvp(depths, (numbers,), (along,)))
    moved = [central_difference(lambda s, e=e: forward(at + s * e, e)[0], 0.0) for e in np.diag(at)]
    np.testing.assert_allclose([forward(at, e)[1] for e in np.diag(at)], moved, rtol=1e-5)


@long
def test_a_dam_break_on_dry_rough_ground_has_a_derivative_in_2d():
    def initial(x, y):
        return jnp.where((x < 15) & (y < 20), 1.0, 0.0), 0 * x, 0 * x

    def depth(n):
        problem = dg.Problem(dg.ShallowWater(manning=n), ((0, 40),) * 2, initial, 4.0, dg.Wall())
        return dg.solve(problem, dg.Scheme(3, 8)).evaluate(18.0, 12.0)[0]

    both = jax.jit(jax.value_and_grad(depth))
    assert both(0.03)[1] == approx(central_difference(lambda n: both(n)[0], 0.03, 1e-5), rel=1e-3)


@long
def test_runoff_on_a_plane_askew_to_the_mesh():
    """The flow runs along (3, 4) / 5, and has come 5 min(x / 3, y / 4) from the walls."""
    water = dg.ShallowWater(bottom=lambda x, y: -0.03 * x - 0.04 * y, manning=0.05, rain=DOWNPOUR)
    sides = dg.Wall(), dg.Outflow()
    plane = dg.Problem(water, ((0, 40),) * 2, lambda x, y: (0 * x,) * 3, 1500.0, sides)
    x, y = np.array([[37.0, 15.0], [15.0, 37.0]])
    _, along_x, along_y = dg.solve(plane, COARSE).evaluate(x, y)
    q = DOWNPOUR * 5 * np.minimum(x / 3, y / 4)
    np.testing.assert_allclose([along_x, along_y], [0.6 * q, 0.8 * q], rtol=0.03)


@pytest.mark.parametrize(
    "options, error, words",
    [
        ({"n": -0.03}, ValueError, "manning must be finite and at least 0"),
        ({"n": lambda x: 0.03 - x}, ValueError, "manning must be .* at x = "),
        ({"rain": np.nan}, ValueError, "rain must be finite"),
        ({"rain": [1e-5, 2e-5]}, TypeError, "jnp.interp"),
        ({"rain": lambda t: 1e-5}, TypeError, r"rain must take \(x, t\)"),
        ({"rain": lambda x, t: jnp.log(0.5 - t)}, ValueError, "rain must be finite.* t = 0.5"),
    ],
)
def test_bad_values_are_named(options, error, words):
    with pytest.raises(error, match=words):
        dg.solve(channel(incline(0.0), 1, 1.0, **options), TINY)
