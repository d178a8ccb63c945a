"""What the operator and the capturing methods guarantee on mapped meshes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    Traffic,
    approx,
    box,
    hllc_roe,
    jacobian,
    lobatto,
    long,
    ring,
    separate_max,
    slow,
    slow_cases,
    studies,
    warp,
)

import jaxdg as dg

GAS = dg.Euler()
RING, AROUND = ((1, 2), (0, 2 * np.pi)), (dg.Wall(), (dg.Periodic(), dg.Periodic()))


class Sound(dg.Equation):
    """A user's system, with pressure and velocity."""

    def flux(self, u, axis):
        return jnp.stack([u[1 + axis], *(u[0] * (k == axis) for k in range(len(u) - 1))])

    def max_speed(self, u, axis):
        return jnp.ones_like(u[0])

    def reflect(self, u, axis):
        return u.at[1 + axis].multiply(-1)


def masses(problem, scheme):
    """Each node's quadrature weight, apart from the package's."""
    d = problem.dimensions
    x = np.asarray(dg.nodes(problem, scheme))
    weights = functools.reduce(np.multiply.outer, [lobatto(scheme.degree)[1]] * d)
    return jacobian(x[None] if d == 1 else x) * weights


def rough_gas(problem, scheme, seed=0):
    d, shape = problem.dimensions, masses(problem, scheme).shape
    values = np.random.default_rng(seed).uniform(0.5, 1.5, (d + 2, *shape))
    return GAS.from_primitive(values[0], *(values[1:-1] - 1), values[-1])


class HalfAndHalf(dg.Capturing):
    def blending(self, u, equation, mesh, periodic):
        return jnp.linspace(0, 1, np.prod(mesh.elements)).reshape(mesh.elements)


@pytest.mark.parametrize("d", [1, *slow_cases(3)])
def test_any_blend_keeps_a_uniform_flow_and_the_mass_of_a_rough_one(d):
    uniform = GAS.from_primitive(1.0, *(0.3, -0.2, 0.5)[:d], 1.0)
    problem = dg.Problem(dg.NavierStokes(1.4, 0.01), box(d), uniform, 1.0, mapping=warp)
    scheme = dg.Scheme(3, 3, HalfAndHalf())
    assert abs(dg.rhs(problem, scheme, dg.initial_state(problem, scheme))).max() < 1e-12
    rate = np.asarray(dg.rhs(problem, scheme, rough_gas(problem, scheme))) * masses(problem, scheme)
    assert abs(rate.reshape(d + 2, -1).sum(1)).max() < 1e-14 * abs(rate).sum()


@long
def test_smooth_flow_converges_at_full_order():
    def exact(x, y, t=0.0):
        return GAS.from_primitive(2 + jnp.sin(jnp.pi * (x + y - 0.8 * t)), 0.5, 0.3, 1.0)

    problem = dg.Problem(GAS, box(2), exact, 0.4, exact=exact, mapping=warp)
    order = dg.convergence(problem, dg.Scheme(3, 16), [16, 32]).l2_order[-1, 0]
    assert order > 3.7


@long
def test_a_turned_and_mirrored_box_gives_the_plain_result():
    matrix = np.array([[0.6, 0.8], [0.8, -0.6]])

    def turn(u):
        return jnp.concatenate([u[:1], jnp.tensordot(matrix, u[1:3], 1), u[3:]])

    def blast(x, y):
        return GAS.from_primitive(1.0, 0.2, 0.0, jnp.where((x - 0.3) ** 2 + y**2 < 0.2, 20.0, 1.0))

    sides = (dg.Wall(), dg.Outflow()), (dg.Outflow(), dg.Wall())
    problem, scheme = dg.Problem(GAS, box(2), blast, 0.3, sides), dg.Scheme(3, 10)
    turned = problem.replace(
        initial=turn(dg.initial_state(problem, scheme)),
        mapping=lambda *x: jnp.tensordot(matrix, jnp.stack(x), 1),
    )
    plain, mapped = dg.solve(problem, scheme), dg.solve(turned, scheme)
    assert plain.flagged > 0.1 and plain.steps == mapped.steps
    np.testing.assert_allclose(mapped.u, turn(plain.u), atol=1e-7)


@pytest.mark.parametrize("d", [1, *slow_cases(2), *studies(3)])
def test_l1_keeps_each_elements_mass_and_adds_no_energy(d):
    """Nothing moves within the tiny step, but `lambda_max` makes up for its length."""
    problem = dg.Problem(dg.Burgers(), box(d), jnp.sin, 1.0, mapping=warp)
    scheme = dg.Scheme(3, 3, dg.L1(1e15))
    weights, inside = masses(problem, scheme), tuple(range(-d, 0))
    u = np.random.default_rng(d).normal(size=weights.shape)
    for strength in (1e13, 1e15, 1e17):
        v = np.asarray(dg.step(problem, scheme.replace(capturing=dg.L1(strength)), u, 0, 1e-16)[0])
        np.testing.assert_allclose(((v - u) * weights).sum(inside), 0, atol=1e-13)
        assert ((v * v - u * u) * weights).sum(inside).max() < 1e-13 and abs(v - u).max() > 1e-4


@long
def test_the_papers_algorithm_keeps_the_mass():
    problem = dg.problems.burgers(t_final=0.4).replace(mapping=lambda x: warp(x)[0])
    solution = dg.solve(problem, dg.Scheme(4, 15, dg.GlaubitzGelb()))
    assert solution.flagged > 0 and abs(solution.mass_drift[0]) < 1e-14


@long
def test_a_disc_goes_round_a_ring_within_its_bounds():
    def disc(x, y, t=0.0):
        return 1.0 * (jnp.hypot(x - 1.5 * jnp.cos(t), y - 1.5 * jnp.sin(t)) < 0.35)

    swirl = dg.Advection((dg.Varying(lambda x, y: -y), dg.Varying(lambda x, y: x)))
    sides = (dg.Outflow(), AROUND[1])
    problem = dg.Problem(swirl, RING, disc, 2.0, sides, exact=disc, mapping=ring)
    solution = dg.solve(problem, dg.Scheme(3, (6, 40), sampling="projection"))
    assert solution.initial_mass[0] == approx(np.pi * 0.35**2, rel=1e-3)
    assert solution.u.min() > -1e-3 and solution.u.max() < 1.001 and solution.error()[0] < 0.12
    assert solution.steps < 200  # the thin direction, along which nothing moves, sets no limit


@long
def test_a_users_scalar_law_with_its_own_flux_keeps_its_bounds_and_its_shock_speed():
    def godunov(law, left, right, axis):
        demand, supply = jnp.minimum(left, 0.5), jnp.maximum(right, 0.5)
        return jnp.minimum(law.flux(demand, axis), law.flux(supply, axis))

    def exact(x, y, t=0.0):
        return jnp.where(x < -0.1 * t, 0.2, 0.9)

    problem = dg.Problem(Traffic(), box(2), exact, 2.0, dg.Dirichlet(exact), mapping=warp)
    solution = dg.solve(problem, dg.Scheme(3, 10, surface_flux=godunov))
    assert abs(solution.u - 0.55).max() < 0.35 + 0.01 * 0.7  # the overshoot that 1D may have
    assert solution.error(exact=exact)[0] < 0.06


@long
def test_a_vortex_is_steady_between_round_walls_also_with_a_users_flux_and_boundary():
    class OwnWall(dg.Boundary):
        def outer_state(self, equation, inner, axis, x, t):
            assert isinstance(equation, dg.Euler)
            return dg.Wall().outer_state(equation, inner, axis, x, t)

    def swirl(x, y, t=0.0):
        return GAS.from_primitive(1.0, -0.3 * y, 0.3 * x, 1 + 0.045 * (x * x + y * y))

    sides = ((OwnWall(), dg.Wall()), AROUND[1])
    problem = dg.Problem(GAS, RING, swirl, 1.0, sides, exact=swirl, mapping=ring)
    solution = dg.solve(problem, dg.Scheme(4, (2, 12), None, hllc_roe))
    assert solution.error("linf").max() < 1e-4 and abs(solution.mass_drift[0]) < 1e-12


@long
def test_a_users_system_reflects_in_the_true_normal():
    def flow(x, y, t=0.0):  # without divergence, along the walls
        return 1 + 0 * x, -y, x

    problem = dg.Problem(Sound(), RING, flow, 0.5, AROUND, exact=flow, mapping=ring)
    assert dg.solve(problem, dg.Scheme(4, (2, 12))).error("linf").max() < 1e-4


def test_a_wall_without_a_known_vector_is_refused():
    class Light(Sound):
        def reflect(self, u, axis):
            return u.at[2 - axis].multiply(-1)

    problem = dg.Problem(Light(), RING, np.ones(3), 0.5, AROUND, mapping=ring)
    with pytest.raises(ValueError, match=r"Wall on a mapped mesh.*equation\.normal"):
        dg.rhs(problem, dg.Scheme(1, 4, None), np.ones((3, 4, 4, 2, 2)))


@long
def test_couette_flow_between_cylinders():
    def speed(r):
        return 0.1 * (4 / r - r) / 3

    def couette(x, y):
        r = jnp.hypot(x, y)
        return GAS.from_primitive(1.0, -speed(r) * y / r, speed(r) * x / r, 1.0)

    sides = ((dg.NoSlip(0.1), dg.NoSlip()), AROUND[1])
    rest = GAS.from_primitive(1.0, 0.0, 0.0, 1.0)
    problem = dg.Problem(dg.NavierStokes(1.4, 0.2), RING, rest, 4.0, sides, mapping=ring)
    solution = dg.solve(problem, dg.Scheme(3, (3, 12)))
    found, wanted = (GAS.to_primitive(u)[1:3] for u in (solution.u, couette(*solution.x)))
    np.testing.assert_allclose(found, wanted, atol=2e-4)


@long
def test_heat_spreads_on_a_skewed_mesh_at_a_stable_step():
    def exact(x, y, t=0.0):
        return jnp.exp(-2 * t) * jnp.sin(x) * jnp.cos(y)

    def skewed(x, y):
        return warp(x + 3 * y, y)

    law, sides = dg.Advection(0.0, 1.0), dg.Dirichlet(exact)
    problem = dg.Problem(law, box(2), exact, 0.05, sides, exact=exact, mapping=skewed)
    assert dg.solve(problem, dg.Scheme(4, 10)).error("l2")[0] < 2e-4


@slow
@pytest.mark.parametrize(
    "level, options",
    [(0.5, {}), (2.0, {"volume_flux": "central", "surface_flux": separate_max, "capturing": None})],
    ids=["island", "collocation"],
)
def test_a_lake_is_balanced(level, options):
    def bottom(x, y):
        return jnp.exp(-6 * (x * x + y * y)) + 0.1 * jnp.sin(3 * x + y)

    def lake(x, y):
        return jnp.maximum(level - bottom(x, y), 0), 0, 0

    problem = dg.Problem(dg.ShallowWater(9.81, bottom), box(2), lake, 0.2, dg.Wall(), mapping=warp)
    scheme = dg.Scheme(3, 6, **options)
    u = dg.initial_state(problem, scheme)
    assert problem.t_final * abs(dg.rhs(problem, scheme, u)).max() < 1e-12


@long
def test_water_over_a_bottom_keeps_its_energy():
    water = dg.ShallowWater(9.81, np.random.default_rng(1).uniform(0, 0.2, (3, 3, 4, 4)))
    problem = dg.Problem(water, box(2), jnp.sin, 1.0, mapping=warp)
    scheme = dg.Scheme(3, 3, None, "fjordholm")
    u = rough_gas(problem, scheme)[:3] + np.reshape([1, 0, 0], (3, 1, 1, 1, 1))

    def energy(u):
        return (u[1:] ** 2).sum(0) / (2 * u[0]) + 9.81 * u[0] * (u[0] / 2 + water.bottom.f)

    rate = jax.jvp(energy, (u,), (dg.rhs(problem, scheme, u),))[1] * masses(problem, scheme)
    assert abs(rate.sum()) < 1e-14 * abs(rate).sum()


@slow
def test_a_stretched_tube_stays_positive_and_keeps_its_mass():
    def stretch(x):
        return 9 * jnp.expm1(x / 4) / np.expm1(9 / 4)

    problem, scheme = dg.problems.leblanc().replace(mapping=stretch), dg.Scheme(3, 50)
    solution = dg.solve(problem.replace(boundary=dg.Wall(), t_final=4), scheme)
    assert problem.equation.pressure(solution.u).min() > 0
    assert abs(solution.mass_drift[0]) < 300 * np.finfo(float).eps
    plain = dg.solve(dg.problems.leblanc(t_final=4), scheme)
    assert solution.error()[0] < 1.2 * plain.error()[0]  # its elements are wider at the shock


@long
def test_the_wedge_and_its_derivative_in_the_angle():
    """Against the oblique shock's relations, solved apart from the package's."""
    from scipy.optimize import brentq

    def exact(angle):
        def turn(b):
            return 2 / np.tan(b) * (4 * np.sin(b) ** 2 - 1) / (4 * (1.4 + np.cos(2 * b)) + 2)

        shock = brentq(lambda b: turn(b) - np.tan(np.radians(angle)), 0.53, 1.1, xtol=1e-14)
        return 1 + 2.8 / 2.4 * (4 * np.sin(shock) ** 2 - 1)

    def wall(angle):
        x, solution = jnp.linspace(0.3, 1, 50), dg.solve(dg.problems.wedge(angle), dg.Scheme(3, 10))
        pressure = GAS.pressure(solution.evaluate(x, x * jnp.tan(jnp.radians(angle))))
        return pressure.mean(), (pressure, solution.error()[0])

    _, slope, (pressure, error) = jax.jvp(wall, (10.0,), (1.0,), has_aux=True)
    assert exact(10) == approx(1.706579, abs=1e-6) and error < 0.02
    np.testing.assert_allclose(pressure, exact(10), rtol=0.01)
    assert slope == approx((exact(10.001) - exact(9.999)) / 0.002, rel=0.05)


def test_a_detached_shock_is_refused():
    with pytest.raises(ValueError, match="detaches"):
        dg.problems.wedge(25)
