"""Cylindrical and spherical symmetry."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from grids import grid
from helpers import TINY, long, slow, studies
from numpy.testing import assert_allclose
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros

import jaxdg as dg
from jaxdg.discretization.meshing import make_grid

GAS, SQUARE = dg.Euler(), ((0, 1), (0, 1))
ANGLES = {"cylindrical": 1, "spherical": 2}
RADII = dg.Scheme(3, 40)
JUMP = dg.Refinement(1, at_least=lambda x, y: 1.0 * (x + y < 0.6), adapt=False)


def bent(x, y):
    return x + 0.05 * jnp.sin(5 * y + 1), y * (1 + 0.1 * jnp.sin(5 * x))


def ball(gas, symmetry, t_final=0.5, inside=1.0):
    def initial(x):
        return gas.from_primitive(*jnp.where(x[None] < 0.41, *column(x, inside)))

    def column(x, p):
        shape = (3, *(1,) * x.ndim)
        return jnp.array([1, 0, p]).reshape(shape), jnp.array([0.125, 0, 0.1]).reshape(shape)

    return dg.Problem(gas, (0, 1), initial, t_final, dg.Wall(), symmetry=symmetry)


def sedov(symmetry, energy, radius=0.01):
    volume = 4 / 3 * np.pi * radius**3 if symmetry == "spherical" else np.pi * radius**2

    def initial(x):
        return GAS.from_primitive(1, 0 * x, jnp.where(x < radius, 0.4 * energy / volume, 1e-8))

    return dg.Problem(GAS, (0, 1.2), initial, 1.0, dg.Outflow(), symmetry=symmetry)


def front(solution, level):
    """Where the density last falls through this level."""
    x = np.linspace(*solution.problem.domain, 4000)
    return x[np.flatnonzero(solution.evaluate(x)[0] > level)[-1]]


@pytest.mark.parametrize(
    "symmetry", [pytest.param("spherical", marks=slow), *studies("cylindrical")]
)
def test_sedovs_and_nohs_shocks_are_in_place(symmetry):
    """Kamm and Timmes's (2007) energies, and Noh's (1987) solution."""
    energy, place = {"spherical": (0.851072, 1), "cylindrical": (0.311357, 0.75)}[symmetry]
    blast = dg.solve(sedov(symmetry, energy), RADII, save_at=2)
    assert front(blast, 3.5) == approx(place, rel=0.01)
    assert_allclose(blast.mass[1, ::2], blast.mass[0, ::2], rtol=1e-12)
    assert blast.mass[0, 2] == approx(energy, rel=5e-3)

    gas, k = dg.Euler(5 / 3), ANGLES[symmetry]
    cold = dg.Problem(
        gas, (0, 1), lambda x: gas.from_primitive(1, 0 * x - 1, 1e-8), 0.6, dg.Outflow()
    )
    noh = dg.solve(cold.replace(symmetry=symmetry), dg.Scheme(3, 200))
    assert front(noh, 0.625 * 4 ** (k + 1)) == approx(0.2, rel=0.01)
    assert noh.evaluate(np.linspace(0.05, 0.18, 50))[0].mean() == approx(4 ** (k + 1), rel=0.08)
    assert noh.u[0].max() < 1.2 * 4 ** (k + 1)  # nothing piles up on the axis


@long
@pytest.mark.parametrize("symmetry", ANGLES)
def test_a_standing_sound_wave_converges_and_is_not_flagged(symmetry):
    if symmetry == "spherical":
        k = brentq(lambda z: np.tan(z) - z, 4, 4.7)

        def shapes(z):
            z = np.maximum(z, 1e-4)
            return np.sin(z) / z, (np.sin(z) / z - np.cos(z)) / z
    else:
        k, shapes = jn_zeros(1, 1)[0], lambda z: (j0(z), j1(z))

    def wave(x, t):
        p, v = (1e-7 * a for a in shapes(k * np.asarray(x)))
        p, v = p * np.cos(k * t), v * np.sin(k * t)
        return GAS.from_primitive(1 + p, v, 1 / 1.4 + p)

    def error(elements):
        scheme = dg.Scheme(3, elements, integrator="ssprk54")
        problem = dg.Problem(GAS, (0, 1), lambda x: 0, 1.0, dg.Wall(), symmetry=symmetry)
        start = wave(x := dg.nodes(problem, scheme), 0)
        solution = dg.solve(problem.replace(initial=start), scheme)
        assert solution.flagged == 0
        return abs(solution.u - wave(x, 1.0))[1].mean()

    assert np.log2(error(4) / error(8)) > 3.5


@long
@pytest.mark.parametrize("symmetry", ANGLES)
def test_the_viscous_terms_are_those_of_the_curvilinear_equations(symmetry):
    gas, k = dg.NavierStokes(1.4, 0.3, 0.7), ANGLES[symmetry]

    def flow(r):
        return 1 + 0.2 * jnp.cos(2 * r), 0.3 * jnp.sin(2 * r), 1 + 0.3 * r * r  # rho, v, T

    def fluxes(r):
        (rho, v, temperature), (_, dv, dt) = jax.jvp(flow, (r,), (jnp.ones_like(r),))
        p, squeeze = rho * temperature, 2 / 3 * (dv + k * v / r)
        radial, hoop = p - 0.3 * (2 * dv - squeeze), p - 0.3 * (2 * v / r - squeeze)
        energy = (p / 0.4 + 0.5 * rho * v * v + radial) * v - 0.3 * 3.5 / 0.7 * dt
        return r[None] ** k * jnp.stack([rho * v, rho * v * v + radial, energy]), hoop

    def state(x, t=0):
        rho, v, temperature = flow(x)
        return gas.from_primitive(rho, v, rho * temperature)

    problem = dg.Problem(
        gas, (0, 1), state, 1.0, {"x.high": dg.Dirichlet(state)}, symmetry=symmetry
    )
    scheme = dg.Scheme(7, 4, None)
    x = jnp.maximum(nodes := dg.nodes(problem, scheme), 1e-4)
    (_, hoop), (slopes, _) = jax.jvp(fluxes, (x,), (jnp.ones_like(x),))
    expected = (-slopes / x[None] ** k).at[1].add(k * hoop / x)
    assert_allclose(dg.rhs(problem, scheme, state(nodes), 0.0), expected, atol=1e-3)


@pytest.mark.parametrize("kind", [pytest.param("box", marks=slow), *studies("curved", "triangles")])
def test_a_stream_along_the_axis_stays_and_any_flow_keeps_its_totals(kind):
    gas = GAS if kind == "box" else dg.NavierStokes(1.4, 0.01)
    domain = dg.Mesh(*grid(2, 2, simplices=True, seed=0)) if kind == "triangles" else SQUARE
    scheme = dg.Scheme(
        3, 1 if kind == "triangles" else 3, refine=JUMP if kind == "curved" else None
    )

    def stream(x, y, t=0):
        return gas.from_primitive(1 + 0 * x, 0.7, 0, 1)

    options = {"mapping": bent if kind == "curved" else None, "symmetry": "cylindrical"}
    problem = dg.Problem(gas, domain, stream, 1.0, dg.Dirichlet(stream), **options)
    u = dg.initial_state(problem, scheme)
    if kind != "box":
        assert abs(dg.rhs(problem, scheme, u, 0.0)).max() < 1e-11

    closed, rng = problem.replace(boundary=dg.Wall()), np.random.default_rng(0)
    rest = gas.from_primitive(u[0], 0, 0, 1)
    assert abs(dg.rhs(closed, scheme, rest, 0.0)).max() < 1e-11
    rough = gas.from_primitive(*(rng.uniform(0.5, 1.5, u.shape)))
    rate, mesh = dg.rhs(closed, scheme, rough, 0.0), make_grid(closed, scheme)
    assert (abs(mesh.integrate(rate)) < 1e-13 * mesh.integrate(abs(rate)))[np.array([0, 3])].all()


@long
def test_a_ball_in_two_dimensions_is_the_sphere_of_one_and_keeps_its_totals_as_it_adapts():
    line = ball(GAS, "spherical", 0.25)
    plane = dg.Problem(
        GAS,
        SQUARE,
        lambda x, y: jnp.insert(line.initial(jnp.hypot(x, y)), 1, 0, axis=0),
        0.25,
        dg.Wall(),
        symmetry="cylindrical",
    )
    scheme = dg.Scheme(3, 8, refine=dg.Refinement(2, max_elements=900))
    found, r = dg.solve(plane, scheme, save_at=2), np.linspace(0, 0.99, 200)
    expected = dg.solve(line, dg.Scheme(3, 200)).evaluate(r)[0]
    allowed = 2 * abs(dg.solve(line, dg.Scheme(3, 32)).evaluate(r)[0] - expected).mean()
    for angle in (0, 0.6, np.pi / 2):
        assert (
            abs(found.evaluate(r * np.cos(angle), r * np.sin(angle))[0] - expected).mean() < allowed
        )
    assert_allclose(found.mass[1, ::3], found.mass[0, ::3], rtol=1e-12)


@long
def test_the_derivative_of_a_sphere_matches_differences_in_both_modes():
    def outer_pressure(inside):
        solution = dg.solve(ball(GAS, "spherical", 0.2, inside), RADII)
        x = jnp.linspace(0, 1, 400)
        return (GAS.pressure(solution.evaluate(x)) * jnp.exp(-30 * (x - 0.7) ** 2)).mean()

    wide = float(outer_pressure(1.05) - outer_pressure(0.95)) / 0.1
    assert (slope := jax.grad(outer_pressure)(1.0)) == approx(wide, rel=0.02)
    assert jax.jvp(outer_pressure, (1.0,), (1.0,))[1] == approx(float(slope), rel=1e-8)


def cone_pressure(angle, mach=2.0):
    """Taylor and Maccoll's, in units of the speed at which the gas would have no heat left."""

    def slope(theta, v):
        square = 0.2 * (1 - v @ v)
        return v[1], (v[0] * v[1] ** 2 - square * (2 * v[0] + v[1] / np.tan(theta))) / (
            square - v[1] ** 2
        )

    def behind(shock):
        normal, speed = (mach * np.sin(shock)) ** 2, (1 + 5 / mach**2) ** -0.5
        first = speed * np.array([np.cos(shock), -np.sin(shock) * (normal + 5) / (6 * normal)])
        span = shock, np.radians(angle)
        last = solve_ivp(slope, span, first, rtol=1e-11, atol=1e-13).y[:, -1]
        return last[1], (7 * normal - 1) / 6 * ((1 - last @ last) / (1 - first @ first)) ** 3.5

    return behind(brentq(lambda shock: behind(shock)[0], 0.53, 0.7, xtol=1e-13))[1]


@long
def test_the_cone_and_its_derivative_in_the_angle():
    def wall(angle):
        x, solution = jnp.linspace(0.3, 1, 50), dg.solve(dg.problems.cone(angle), dg.Scheme(3, 10))
        places = x, x * jnp.tan(jnp.radians(angle))
        pressure = GAS.pressure(solution.evaluate(*places))
        return pressure.mean(), (pressure, GAS.pressure(solution.problem.exact(*places)))

    _, slope, (pressure, exact) = jax.jvp(wall, (15.0,), (1.0,), has_aux=True)
    assert_allclose(exact, cone_pressure(15), rtol=1e-6)
    assert_allclose(pressure, cone_pressure(15), rtol=0.01)
    assert slope == approx((cone_pressure(15.01) - cone_pressure(14.99)) / 0.02, rel=0.05)
    with pytest.raises(ValueError, match="detaches"):
        dg.problems.cone(44)


@long
def test_a_round_lake_rests_and_a_flood_keeps_its_water():
    water = dg.ShallowWater(bottom=lambda x: x * x)

    def basin(surface):
        def initial(x):
            return water.from_primitive(jnp.maximum(surface(x) - x * x, 0), 0 * x)

        problem = dg.Problem(water, (0, 1), initial, 1.0, dg.Wall(), symmetry="cylindrical")
        return dg.solve(problem, RADII, save_at=2)

    assert abs(basin(lambda x: 0.5).u[1]).max() < 1e-12
    flood = basin(lambda x: 0.4 * (x < 0.3))
    assert flood.mass[0, 0] == approx(np.pi * (0.4 * 0.09 - 0.3**4 / 2), rel=1e-3)
    assert flood.mass[1, 0] == approx(float(flood.mass[0, 0]), rel=1e-12)


@long
def test_heat_spreads_from_a_point():
    def spot(x, t):
        return (1 + 40 * t) ** -1.5 * jnp.exp(-100 * x * x / (1 + 40 * t))

    law = dg.Advection(0.0, diffusivity=0.1)
    sides = None, dg.Dirichlet(spot)
    problem = dg.Problem(law, (0, 1), lambda x: spot(x, 0), 0.1, sides, symmetry="spherical")
    solution = dg.solve(problem, dg.Scheme(3, 20))
    assert_allclose(solution.u[0], spot(solution.x, 0.1), atol=1e-4)


class Sound(dg.Equation):
    def flux(self, u, axis):
        return u[::-1]

    def max_speed(self, u, axis):
        return 1.0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"domain": (-1, 1)}, "radius, but it goes down to -1"),
        ({"mapping": lambda x: x - 0.5}, "radius, but it goes down to -0.5"),
        ({"domain": ((0, 1),) * 3, "symmetry": "cylindrical"}, "3D domain has no room"),
        ({"domain": SQUARE}, "2D domain has no room for a spherical"),
        ({"symmetry": "round"}, "cylindrical"),
        ({"boundary": dg.Periodic()}, "cannot be periodic"),
        ({"boundary": {"x.low": dg.Wall()}}, "no condition for 'x.high'"),
        ({"domain": (1, 2), "boundary": {"x.high": dg.Wall()}}, "no condition for 'x.low'"),
        ({"mapping": lambda x: x + 1, "boundary": {"x.high": dg.Wall()}}, "reaches the radius 1"),
        ({"equation": dg.ShallowWater()}, "round basin"),
        (
            {"equation": Sound(), "initial": lambda x: jnp.stack([x, x]), "boundary": dg.Outflow()},
            "needs a method hoop_flux",
        ),
    ],
)
def test_what_makes_no_sense_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        dg.solve(ball(GAS, "spherical").replace(**changes), TINY)
