"""`Outflow` under a source, and the boundaries of channels and ducts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TINY, approx, long, slow, studies, warp
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import brentq
from water import COARSE, G, channel, hills, incline, normal_depth

import jaxdg as dg

GAS = dg.Euler()
NORMAL = normal_depth(1, 0.03, 0.001)
CRITICAL = (4 / G) ** (1 / 3)  # at q = 2


def friction(u, x, t):
    return jnp.stack([0 * x, -G * 0.03**2 * jnp.abs(u[1]) * u[1] / u[0] ** (7 / 3)])


@long
@pytest.mark.parametrize("by", ["manning", "source"])
def test_outflow_at_both_ends_keeps_a_river(by):
    water = dg.ShallowWater(G, incline(0.001), 0.03 if by == "manning" else None)
    start, source = (lambda x: (NORMAL + 0 * x, 1 + 0 * x)), None if by == "manning" else friction
    river = dg.Problem(water, (0, 1000), start, 7200.0, dg.Outflow(), source)
    np.testing.assert_allclose(dg.solve(river, dg.Scheme(3, 20)).u[0], NORMAL, rtol=1e-9)


@long
def test_outflow_keeps_a_backwater_curve():
    held = channel(incline(0.001), 1000, 2e4, q=1.0, start=(1.0, 1.0), outlet=dg.Level(0.5))
    steady = dg.solve(held, COARSE).u
    freed = held.replace(initial=steady, boundary=(dg.Discharge(1.0), dg.Outflow()), t_final=7200.0)
    np.testing.assert_allclose(dg.solve(freed, COARSE).u, steady, rtol=1e-3)


@long
def test_outflow_keeps_a_river_on_a_bent_mesh():
    def mapping(a, b):
        x, y = warp(a, b)
        return 500 * x, 100 * b + 0 * y

    water = dg.ShallowWater(G, incline(0.001), 0.03)
    start = np.array([NORMAL, 1, 0])
    river = dg.Problem(water, ((-1, 1),) * 2, start, 3000.0, dg.Outflow(), mapping=mapping)
    np.testing.assert_allclose(dg.solve(river, dg.Scheme(3, 6)).u[0], NORMAL, rtol=1e-6)


@long
def test_outflow_keeps_a_lake_at_rest_on_a_bent_mesh():
    def bottom(x, y):
        return 0.5 * jnp.sin(3 * x + 1) * jnp.cos(2 * y) + 0.3 * x

    def still(x, y):
        return jnp.maximum(0.4 - bottom(x, y), 0), 0 * x, 0 * x

    water, scheme = dg.ShallowWater(G, bottom, 0.03), dg.Scheme(3, 6)
    lake = dg.Problem(water, ((-1, 1),) * 2, still, 20.0, dg.Outflow(), mapping=warp)
    np.testing.assert_allclose(dg.solve(lake, scheme).u, dg.initial_state(lake, scheme), atol=1e-9)


def valley(slope, foot):
    return lambda x: slope * jnp.abs(x - foot)


def stored_water(bottom, depth, t_final, n=0.03, q=0.0):
    """At 21 times, in a reach of 1,000 m with `Outflow` at both ends."""
    reach = channel(bottom, 1000, t_final, n, start=(depth, q)).replace(boundary=dg.Outflow())
    return dg.solve(reach, dg.Scheme(3, 20), save_at=21).mass[:, 0]


@long
def test_a_valley_gains_no_water_and_a_lake_on_a_slope_drains():
    assert stored_water(valley(0.01, 500), 0.05, 3600.0).max() < 50 + 1e-9
    lake = stored_water(incline(0.001), lambda x: jnp.where(x < 300, 2 + 0.001 * x, 0), 21600.0)
    assert lake.max() < 645 + 1e-9 and lake[-1] < 6


@long
def test_no_more_comes_from_higher_ground_than_at_the_start():
    random = np.random.default_rng(0)
    for _ in range(15):
        slope, depth, n = 10 ** random.uniform([-4, -2, -2], [-1.5, 0.5, -1])
        q, foot = depth * random.choice([0, random.uniform(0, 1)]), random.uniform(200, 800)
        water = stored_water(valley(slope, foot), depth, 1000.0, n, q)
        assert (water < 1000 * depth + q * np.linspace(0, 1000, 21) + 1e-9).all()


@long
def test_a_pond_at_an_open_side_does_not_fill_itself():
    def flood(numbers, z):
        n, q, rain = numbers
        problem = channel(
            lambda x: 0.3 * hills(x, z[:4], 9 * z[4:8]) - z[8] * x,
            100,
            600.0,
            n,
            lambda x, t: q * jnp.exp(-(((t - 80) / 40) ** 2)),
            lambda x, t: 1e-4 * rain * jnp.cos(t / 60),
        )
        return dg.solve(problem, dg.Scheme(3, 25), save_at=21).mass[:, 0].max()

    most, random = jax.jit(flood), np.random.default_rng(0)
    for _ in range(40):
        n, q, rain = random.uniform(0.01, 0.1), 10 ** random.uniform(-2, 0), random.uniform(0.1, 3)
        z = np.r_[random.uniform(-1, 1, 8), 10 ** random.uniform(-3, -1)]
        water = most(np.array([n, q, rain]), z)
        assert water < 71 * q + 1.8 * rain  # all that was given
        assert water < 1.15 * (71 * q + 1.2 * rain)  # some rain soaks away between the showers


def gravity(u, *rest):
    return jnp.stack([*[0 * u[0]] * (len(u) - 2), -u[0], -u[-2]])


def askew(x, y):
    return x + 0.1 * y, y + 0.1 * jnp.sin(x)


@long
@pytest.mark.parametrize("dimensions, bent", [(1, None), (2, askew)])
def test_outflow_holds_an_atmosphere_as_walls_do(dimensions, bent):
    def speed(boundary, pulse=0.0):
        def initial(*x):
            p = jnp.exp(-x[-1])
            bump = 1 + pulse * jnp.exp(-(((x[-1] - 1) / 0.2) ** 2))
            return GAS.from_primitive(p, *[0 * p] * dimensions, p * bump)

        box = ((0, 2),) * dimensions
        air = dg.Problem(GAS, box, initial, 20.0, boundary, gravity, mapping=bent)
        u = dg.solve(air, COARSE).u
        return np.abs(u[1:-1] / u[:1]).max()

    assert speed(dg.Outflow()) < 3 * speed(dg.Wall())
    if dimensions == 1:
        assert speed(dg.Outflow(), 0.05) < 0.02 * speed(dg.Wall(), 0.05)


# The depths of MacDonald's channels, from SWASHES (Delestre et al. 2013), section 3.2.
def hump(x):
    return CRITICAL * (1 + 0.5 * np.exp(-16 * (x / 1000 - 0.5) ** 2))


def long_jump(x):
    s, a = np.maximum(x / 1000 - 0.5, 0), (-0.348427, 0.552264, -0.55558)
    after = 1 + sum(a[k] * np.exp(-20 * (k + 1) * s) for k in range(3)) + 0.8 * np.exp(x / 1000 - 1)
    return CRITICAL * np.where(x <= 500, 0.9 - np.exp(-x / 250) / 6, after)


def short_jump(x):
    s = x / 100 - 2 / 3
    after = CRITICAL * np.polyval([0.674202, 0.674202, -21.7112, 14.492, 1.4305], s)
    return np.where(s <= 0, CRITICAL * (4 / 3 - x / 100) - 0.009 * x * s, after)


@pytest.mark.parametrize(
    "depth, length, n, q, rain, jump",
    [
        pytest.param(hump, 1000, 0.033, 1.0, 1e-3, None, marks=slow),
        pytest.param(short_jump, 100, 0.0328, 2.0, 0.0, 200 / 3, marks=slow),
        *studies((long_jump, 1000, 0.0218, 2.0, 0.0, 500)),
    ],
)
def test_macdonalds_channels_fill(depth, length, n, q, rain, jump):
    x = np.linspace(0, length, 20001)
    h, flow = depth(x), q + rain * x
    rise = (depth(x + 1e-7) - depth(x - 1e-7)) / 2e-7
    rise[np.abs(rise) > 10] = 0
    slope = (flow**2 / (G * h**3) - 1) * rise - 2 * flow * rain / (G * h**2)
    z = cumulative_trapezoid(slope - n**2 * flow**2 / h ** (10 / 3), x, initial=0)

    def bottom(at):
        return jnp.interp(at, x, z - z[-1])

    start = (lambda at: jnp.maximum(h[-1] - bottom(at), 0)) if depth is short_jump else 0.0, 0.0
    problem = channel(bottom, length, 6.0 * length, n, q, rain, start, dg.Level(h[-1]))
    if depth is long_jump:  # a supercritical inflow needs its depth too
        inlet = dg.Dirichlet(lambda x, t: jnp.array([h[0], q]))
        problem = problem.replace(boundary=(inlet, dg.Level(h[-1])))
    far = np.abs(x - (jump or -length)) > 0.05 * length
    run = dg.solve(problem, dg.Scheme(3, 40))
    np.testing.assert_allclose(run.evaluate(x[far][::50])[0], h[far][::50], rtol=0.01)


@slow
def test_a_discharge_brings_exactly_its_volume_onto_dry_ground():
    run = dg.solve(channel(incline(0.001), 1000, 100.0, q=0.7), COARSE)
    assert run.mass[-1, 0] == approx(70, rel=1e-12)


@long
def test_an_inlet_that_stays_at_critical_flow_takes_ordinary_steps(manual):
    """The stream runs down from its inlet, and ebbs."""
    floods = manual("floods")
    terrain = np.array([-0.3912, -0.39, 0.8213, -0.0649, -0.7724, 0.5123, 0.8743, 0.4262, 0.001])
    for n in np.linspace(0.015, 0.022, 15):
        run = dg.solve(floods.flood(n, 0.1226, 4.46e-5, terrain), floods.SCHEME, max_steps=10_000)
        assert run.steps < 3000


@long
def test_the_derivatives_of_floods_follow_their_trend(manual):
    off = manual("floods").errors(25, 0)
    assert np.median(off) < 0.01 and (~(off < 0.25)).sum() <= 1


@slow
def test_a_level_lets_supercritical_flow_leave_unless_it_drowns_it():
    depth = normal_depth(2, 0.015, 0.01)  # Froude number 1.9, whose jump rises to 1.07

    def outlet(tailwater):
        level = dg.Level(tailwater - 2)
        river = channel(incline(0.01), 200, 300.0, 0.015, 2.0, start=(depth, 2.0), outlet=level)
        return dg.solve(river, dg.Scheme(3, 40)).evaluate(200.0)[0]

    assert outlet(-1.0) == approx(depth, rel=0.01) and outlet(0.9) == approx(depth, rel=0.01)
    assert outlet(1.5) == approx(1.5, rel=0.01)


def nozzle(u, x, t):
    """Of the area 1 + 4 (x - 1/2)^2."""
    carried = jnp.stack([u[0], u[1], u[2] + GAS.pressure(u)])
    return -(8 * (x - 0.5) / (1 + 4 * (x - 0.5) ** 2) * u[1] / u[0])[None] * carried


def mass_flow(back):
    def still(x):
        return GAS.from_primitive(1 + 0 * x, 0.0, 1.0)

    sides = dg.Reservoir(1.0, 1.0), dg.BackPressure(back)
    duct = dg.Problem(GAS, (0, 1), still, 60.0, sides, nozzle)
    return dg.solve(duct, dg.Scheme(3, 20)).evaluate(0.5)[1]


def exact_mass_flow(back):
    mach = np.sqrt(5 * (back ** (-2 / 7) - 1))
    unchoked = 2 * mach / (1 + 0.2 * mach**2) ** 3
    return np.sqrt(1.4) * (unchoked if back > 0.94 else 1.2**-3)


@long
@pytest.mark.parametrize("back", [0.75, 0.97])
def test_a_nozzle_passes_its_mass_flow(back):
    assert mass_flow(back) == approx(exact_mass_flow(back), rel=0.005)


def turned(angle):
    c, s = np.cos(angle), np.sin(angle)
    return lambda x, y, *z: (c * x - s * y, s * x + c * y, *z)


@pytest.mark.parametrize(
    "fluid, dimensions, way",
    [("water", 1, -1), ("gas", 1, 1), *studies(("water", 2, 1), ("gas", 2, -1), ("gas", 3, 1))],
)
def test_a_uniform_flow_meets_its_own_boundaries(fluid, dimensions, way):
    angle = 0.7 * (dimensions > 1)
    velocity = (way * 0.5 * np.array([np.cos(angle), np.sin(angle), 0]))[:dimensions]
    if fluid == "water":
        law, pair = dg.ShallowWater(), (dg.Discharge(1.0), dg.Level(2.0))
        state = law.from_primitive(2.0, *velocity)
    else:
        heated = 1 + 0.5**2 / 7
        law, pair = GAS, (dg.Reservoir(heated**3.5, heated), dg.BackPressure(1.0))
        state = law.from_primitive(1.0, *velocity, 1.0)
    sides = (pair[::way], *[dg.Wall()] * (dimensions - 1))
    mapping = turned(angle) if angle else None
    duct = dg.Problem(law, ((0, 1),) * dimensions, lambda *x: state, 1.0, sides, mapping=mapping)
    u = dg.initial_state(duct, TINY)
    np.testing.assert_allclose(dg.rhs(duct, TINY, u), 0, atol=1e-10)
    assert np.abs(dg.rhs(duct, TINY, 1.01 * u)).max() > 0.01


@long
def test_a_raised_level_sends_the_exact_bore():
    sides = dg.Level(2.0), dg.Wall()
    basin = dg.Problem(dg.ShallowWater(G), (0, 100), lambda x: (1 + 0 * x, 0 * x), 12.0, sides)
    speed = brentq(lambda v: v * v - G * (2 + 1) / (2 * 2 * 1), 0, 10)  # Rankine and Hugoniot
    np.testing.assert_allclose(dg.solve(basin, COARSE).evaluate(20.0), [2, 2 * speed], rtol=0.02)


def test_a_boundary_of_ones_own_may_call_an_open_side():
    class Gate(dg.Boundary):
        def outer_state(self, equation, inner, axis, x, t):
            return dg.Level(1.2).outer_state(equation, inner, axis, x, t)

    basin = dg.Problem(dg.ShallowWater(), (0, 1), lambda x: (1 + 0 * x, 0 * x), 1.0, Gate())
    rate = dg.rhs(basin, TINY, dg.initial_state(basin, TINY))[0]
    assert rate[0, 0] > 0 and rate[-1, -1] == approx(rate[0, 0])


def gappy(x, t):
    return jnp.interp(t, np.arange(5.0), np.array([1, 1, np.nan, 1, 1]))


def test_bad_boundaries_are_named():
    with pytest.raises(ValueError, match=r"Level is a boundary for ShallowWater.*BackPressure"):
        dg.problems.sod().replace(boundary=dg.Level(1.0))
    with pytest.raises(ValueError, match=r"Reservoir is a boundary for Euler.*Discharge"):
        channel(incline(0.0), 1, 1.0, outlet=dg.Reservoir(1.0, 1.0))
    with pytest.raises(ValueError, match="pressure must be finite and above 0"):
        dg.BackPressure(0.0)
    with pytest.raises(ValueError, match=r"Discharge's q on 'x.low' .* nan at t = 1"):
        dg.solve(channel(incline(0.0), 1, 4.0, q=gappy), TINY)


@long
def test_a_gap_in_a_hydrograph_is_named_under_jit():
    run = jax.jit(lambda n: dg.solve(channel(incline(0.0), 100, 4.0, n, gappy), TINY))(0.03)
    assert not run.ok and "NaN" in run.failure.cause
    assert run.failure.t == approx(1.0, abs=0.01)
