"""Several materials: interfaces, bounds, Riemann problems, and a shock on a cylinder of helium."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TUBE, approx, long, slow, studies

import jaxdg as dg
from jaxdg.equations.base import Equation
from jaxdg.problems import material_tube

WATER_AND_AIR = dg.Mixture((4.4, 1.4), (6e8, 0))
THREE = dg.Mixture((1.4, 4.4, 1.648), (0, 50, 0))
SQUARE = ((0, 1), (0, 1))


def tube(left, right, t_final, gamma=(1.4, 1.6), stiffness=(0, 0), position=0.5):
    """All of these share one program."""
    return material_tube(left, right, t_final, gamma=gamma, stiffness=stiffness, position=position)


def assert_in_balance(law, u, velocity, pressure, tolerance=1e-12):
    """The tolerance is relative to the stiffest material's p + p_inf, and to the speed."""
    _, *v, p = law.to_primitive(u)
    assert abs(p - pressure).max() < tolerance * (pressure + max(law.stiffness))
    for found, given in zip(v, velocity, strict=True):
        assert abs(found - given).max() < tolerance * np.abs(velocity).max()
    assert 0 <= law.fractions(u).min() <= law.fractions(u).max() <= 1
    assert law.partial_densities(u).min() >= 0


def assert_masses_kept(solution, tolerance=1e-12):
    kept = [k for k, name in enumerate(solution.names) if not name.startswith("fraction")]
    found, given = (
        np.asarray(m).reshape(-1, len(solution.names))[-1]
        for m in (solution.mass, solution.initial_mass)
    )
    np.testing.assert_allclose(found[kept], given[kept], tolerance)


def random_states(law, dimensions, seed, count=50):
    rng, materials = np.random.default_rng(seed), len(law.gamma)
    fractions = rng.dirichlet(np.ones(materials), count).T
    densities, flow = (
        10 ** rng.uniform(-1, 1, (materials, count)),
        rng.normal(size=(dimensions, count)),
    )
    return law.from_primitive(densities, *flow, rng.uniform(0.5, 5, count), fractions=fractions)


# Pointwise


def test_each_material_has_its_own_equation_of_state():
    u = WATER_AND_AIR.from_primitive((1000, 1.2), 3, 4, 1e5, fractions=np.eye(2))
    np.testing.assert_allclose(WATER_AND_AIR.density(u), [1000, 1.2])
    np.testing.assert_allclose(WATER_AND_AIR.pressure(u), 1e5, 1e-10)
    np.testing.assert_allclose(WATER_AND_AIR.sound_speed(u), [1624.94, 341.565], 1e-5)
    by_name = WATER_AND_AIR.from_primitive((1000, 1.2), 3, 4, pressure=1e5, fractions=np.eye(2))
    np.testing.assert_array_equal(by_name, u)


def test_the_waves_have_the_speeds_of_the_flow_and_of_sound():
    u = random_states(THREE, 2, 0)[:, 0]
    product = jax.jacfwd(lambda slope: THREE.nonconservative_product(u, slope, 1))(u)
    speeds = np.sort(np.linalg.eigvals(jax.jacfwd(THREE.flux)(u, 1) + product).real)
    np.testing.assert_allclose(speeds[[0, -1]], THREE.speed_range(u, 1), 1e-9)


def test_the_shares_are_the_pointwise_product_for_small_jumps():
    left = random_states(THREE, 2, 1)
    right = left + 1e-6 * (random_states(THREE, 2, 2) - left)
    flux = THREE.own_fluxes()["ranocha"](left, right, 0)
    own, general = (
        law.product_shares(THREE, flux, left, right, 0) for law in (dg.Mixture, Equation)
    )
    np.testing.assert_allclose(own, general, 1e-3, 1e-12)


@pytest.mark.parametrize("name", ["hllc", "ranocha"])
def test_a_pure_material_has_a_gas_s_fluxes(name):
    gas, law = dg.Euler(1.648), dg.Mixture((1.4, 1.648))
    rng = np.random.default_rng(3)
    sides = [
        (10 ** rng.uniform(-1, 1, 99), *rng.normal(size=(2, 99)), rng.uniform(0.1, 9, 99))
        for _ in "lr"
    ]
    mixed = (law.from_primitive((7, rho), *rest, fractions=(0, 1)) for rho, *rest in sides)
    expected = gas.own_fluxes()[name](*(gas.from_primitive(*side) for side in sides), 1)
    found = np.asarray(law.own_fluxes()[name](*mixed, 1))
    np.testing.assert_allclose(found[[0, 1, 2, -1]], expected, 1e-10, 1e-12)


def test_ringing_is_brought_into_range_with_its_means_and_its_balance():
    rng, weights = np.random.default_rng(4), np.array([1, 5, 5, 1]) / 12

    def average(values):
        return (values * weights[None, None]).sum(-1, keepdims=True)

    means = rng.dirichlet([0.3] * 3, 200).T[..., None]
    ringing = rng.normal(size=(3, 200, 4)) * 10 ** rng.uniform(-3, -0.5, (1, 200, 1))
    ringing -= ringing.mean(0, keepdims=True)
    pure = THREE.from_primitive((1, 10, 0.1), 0.7, 2, fractions=np.eye(3))
    u = jnp.einsum("vk,ken->ven", pure, means + ringing - average(ringing))
    assert THREE.fractions(u).min() < -0.1
    v = THREE.constrained(u, average(u), average)
    assert_in_balance(THREE, v, [0.7], 2)
    np.testing.assert_allclose(average(v), average(u), 1e-12, 1e-14)
    is_in_range = (THREE.fractions(u) > 0).all((0, 2))
    np.testing.assert_allclose(v[:, is_in_range], u[:, is_in_range], 1e-14)


def test_a_trace_whose_mass_and_volume_disagree_has_tame_derivatives():
    ones, trace = jnp.ones(2), jnp.array([3e-30, -1e-30])
    u = jnp.stack([ones, 0 * ones, ones, 1e-10 * ones, ones, trace, 1e9 * ones])

    def mended(u):
        return WATER_AND_AIR.constrained(u, u.mean(1, keepdims=True), lambda a: a.mean(1)[:, None])

    assert abs(jax.jit(jax.jacfwd(mended))(u)[0]).max() < 200


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dg.Mixture(1.4), "one number for each material"),
        (lambda: dg.Mixture((1.4, 1)), "gamma must be finite and above 1"),
        (lambda: dg.Mixture((1.4, 4.4), (6e8,)), "each of the 2 materials in gamma, but has 1"),
        (lambda: dg.Mixture((1.4, 4.4), (0, -1)), "stiffness must be finite and at least 0"),
        (lambda: THREE.from_primitive((1, 1, 1), 0, 1, fractions=(0.5, 0.6, 0)), "sum to 1.1"),
        (lambda: THREE.from_primitive((1, 1, 1), 0, 1, fractions=(1.2, -0.2, 0)), "one is -0.2"),
        (lambda: THREE.from_primitive((1, -1, 1), 0, 1, fractions=(0, 1, 0)), "densities must not"),
        (lambda: THREE.from_primitive(1, 0, 1, fractions=(0, 1, 0)), "densities .* is one number"),
        (lambda: THREE.from_primitive((1, 1, 1), 0, 1, fractions=(0, 1)), "fractions .* has 2"),
        (lambda: THREE.from_primitive((1, 1, 1), 0, 1), "fractions="),
        (lambda: THREE.pressure(jnp.ones(3)), "Make it with from_primitive"),
    ],
)
def test_bad_values_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ([1, 0, 0.5, 0.5, 0.5, 0.6, 1e9], "fractions that do not sum to 1"),
        ([1, 0, 0.5, 0.6, 0.5, 0.5, 1e9], "do not sum to the density"),
        ([1, 0, 0.5, 0.5, -0.5, 1.5, 1e9], "a negative fraction"),
        ([1, 0, 1, 0, 1, 0, 5e8], "pressure plus stiffness that is zero or negative"),
    ],
)
def test_bad_states_are_refused(state, message):
    with pytest.raises(ValueError, match=message):
        dg.initial_state(dg.Problem(WATER_AND_AIR, (0, 1), np.array(state), 1), TUBE)


def blobs(x, y):
    """Three materials that meet, with densities that vary by themselves."""
    disc, band = (x - 0.45) ** 2 + (y - 0.5) ** 2 < 0.06, abs(x - 0.6) < 0.17
    densities = 1 + 0.3 * jnp.sin(2 * np.pi * y), 20, 0.15 + 0.1 * jnp.cos(2 * np.pi * x)
    fractions = ~disc & ~band, disc, band & ~disc
    return THREE.from_primitive(densities, 0.8, -0.5, 1, fractions=fractions)


@pytest.mark.parametrize("sampling", [dg.Scheme(3, 1).sampling, *studies("projection")])
def test_sampling_keeps_an_interface_in_balance(sampling):
    u = dg.initial_state(dg.Problem(THREE, SQUARE, blobs, 1), dg.Scheme(3, 5, sampling=sampling))
    assert_in_balance(THREE, u, [0.8, -0.5], 1)
    weights = np.array([1, 5, 5, 1]) / 60
    area = np.einsum("abij,i,j", THREE.fractions(u)[1], weights, weights).sum()
    assert area == pytest.approx(0.06 * np.pi, rel=1e-3)


# Tubes

# p*, u*, both densities, and the derivative of p* in the right material's gamma.
# The figures come from an exact Riemann solver that is independent of this package.
STARS = {
    "two gases": (0.31168068, 0.90758919, 0.43487476, 0.24338742, 0.0410598),
    "strong": (235.93100, 13.458915, 0.58480451, 4.3183182, 25.7633),
    "water and air": (14190477, 482.61041, 804.44463, 288.16806, 5.63598e6),
}


@slow
@pytest.mark.parametrize("name", STARS)
def test_star_states(name, manual):
    script = manual("mixtures")
    problem = script.three_tubes()[name]
    x = script.plateaus(problem)
    for u, tolerance in (
        (problem.exact(x, problem.t_final), 1e-7),
        (dg.solve(problem, dg.Scheme(3, 400)).evaluate(x), 0.01),
    ):
        found = script.star_means(problem.equation.to_primitive(u))
        np.testing.assert_allclose(found, STARS[name][:4], tolerance)


@slow
@pytest.mark.parametrize("speed", [0, 100, -100])
def test_water_and_air_stay_in_balance(speed):
    sides = (1000, speed, 1e5), (1, speed, 1e5)
    problem = tube(*sides, 2.5e-4, (4.4, 1.4), (6e8, 0), position=0.503)
    u = dg.solve(problem, dg.Scheme(3, 400)).u
    assert abs(WATER_AND_AIR.pressure(u) - 1e5).max() < 1e-13 * 6e8
    assert abs(WATER_AND_AIR.velocity(u)[0] - speed).max() < 1e-9
    assert 0 == WATER_AND_AIR.fractions(u).min() < WATER_AND_AIR.fractions(u).max() == 1
    assert 1 - 1e-3 < u[0].min() < u[0].max() < 1001


@long
@pytest.mark.parametrize("name", STARS)
def test_the_star_pressure_s_derivative_in_gamma(name, manual):
    script = manual("mixtures")
    problem = script.three_tubes()[name]
    _, slopes = script.with_slopes(problem, script.plateaus(problem), script.FINE)
    assert script.star_means(slopes)[0] / problem.equation.gamma[1] == approx(
        STARS[name][4], rel=0.05
    )


@long
def test_a_pure_material_runs_as_a_gas_does():
    gas, law = dg.problems.sod(), dg.Mixture((1.4, 4.4), (0, 6e8))

    def initial(x):
        rho, v, p = gas.equation.to_primitive(gas.initial(x))
        return law.from_primitive((rho, 0), v, p, fractions=(1, 0))

    u = dg.solve(gas.replace(equation=law, initial=initial, exact=None), TUBE).u
    np.testing.assert_allclose(np.asarray(u)[[0, 1, -1]], dg.solve(gas, TUBE).u, atol=1e-8)
    assert (law.fractions(u)[1] == 0).all()


@long
def test_reverse_mode_differentiates_in_a_fraction_of_exactly_0():
    """A trace of a second gas changes the speed of sound, and so the phase of a standing wave."""
    law = dg.Mixture((1.4, 5 / 3))

    def phase(share):
        def initial(x):
            v = 1e-5 * jnp.sin(2 * np.pi * x)
            return law.from_primitive((1.4, 0.2), v, 1, fractions=(1 - share, share))

        u = dg.solve(dg.Problem(law, (0, 1), initial, 0.25), dg.Scheme(3, 10)).evaluate(0.25)
        return law.velocity(u)[0] / 1e-5

    # cos(pi c / 2), where c^2 = gamma / rho and 1 / (gamma - 1) = 2.5 - share
    expected = -np.pi / 2 * 0.5 * (0.16 / 1.4 + 1.2 / 1.4)
    assert jax.grad(phase)(0.0) == approx(expected, rel=1e-3)


@long
def test_water_and_air_in_float32():
    with jax.enable_x64(False):
        problem = tube((1000, 0, 1e9), (50, 0, 1e5), 2.4e-4, (4.4, 1.4), (6e8, 0), 0.7)
        solution = dg.solve(problem, dg.Scheme(3, 200))
        _, v, p = problem.equation.to_primitive(solution.evaluate(np.linspace(0.5, 0.75, 99)))
    assert solution.u.dtype == np.float32
    np.testing.assert_allclose([p.mean(), v.mean()], STARS["water and air"][:2], 0.01)
    assert 0 <= solution.u[4:6].min() <= solution.u[4:6].max() <= 1


@long
def test_a_reservoir_drives_water_at_bernoulli_s_speed():
    def initial(x):
        return WATER_AND_AIR.from_primitive((1000, 1), 0, 1e5, fractions=(x < 0.8, x >= 0.8))

    ends = {"x.low": dg.Reservoir(1e7, 1e4), "x.high": dg.BackPressure(1e5)}
    u = dg.solve(dg.Problem(WATER_AND_AIR, (0, 1), initial, 0.06, ends), dg.Scheme(3, 8)).u
    np.testing.assert_allclose(WATER_AND_AIR.fractions(u)[0], 1, atol=1e-6)
    np.testing.assert_allclose(WATER_AND_AIR.velocity(u)[0], (2 * 99e5 / 1000) ** 0.5, 5e-3)


# Planes


def wavy(x, y):
    bump = 0.04 * jnp.sin(2 * np.pi * x) * jnp.sin(2 * np.pi * y)
    return x + bump, y - bump


@long
def test_interfaces_stay_in_balance_on_a_curved_mesh_that_adapts():
    problem = dg.Problem(THREE, SQUARE, blobs, 0.25, mapping=wavy)
    solution = dg.solve(problem, dg.Scheme(3, 6, refine=dg.Refinement(1, tolerance=0.1)))
    assert {0, 1} <= set(np.asarray(solution.levels).tolist())
    assert_in_balance(THREE, solution.u, [0.8, -0.5], 1, 1e-11)
    assert_masses_kept(solution)


@long
def test_a_blast_in_water_crushes_a_bubble_between_the_walls_of_a_mesh():
    def initial(x, y):
        bubble, p = (x - 0.6) ** 2 + y**2 < 0.04, jnp.where(x < 0.25, 1e9, 1e5)
        return WATER_AND_AIR.from_primitive((1000, 1), 0, 0, p, fractions=(~bubble, bubble))

    points = np.indices((11, 11)).reshape(2, -1).T / 10
    points = np.stack(wavy(*points.T), 1)
    corners = np.arange(121).reshape(11, 11)[:-1, :-1].reshape(-1, 1) + np.array([[0, 11, 12, 1]])
    problem = dg.Problem(WATER_AND_AIR, dg.Mesh(points, corners), initial, 7e-4, dg.Wall())
    solution = dg.solve(problem, dg.Scheme(3))
    found, given = np.asarray(solution.mass).reshape(-1, 8)[-1], np.asarray(solution.initial_mass)
    np.testing.assert_allclose(found[[0, 3, 4, 7]], given[[0, 3, 4, 7]], 1e-11)
    assert found[6] < 0.5 * given[6]
    assert 0 <= solution.u[5:7].min() <= solution.u[5:7].max() <= 1


@long
def test_the_helium_cylinder_has_the_measured_speeds(manual):
    script = manual("mixtures")
    assert script.helium_speeds(dg.Scheme(3, (40, 10))) == pytest.approx(script.MEASURED, rel=0.1)
