"""Viscous terms and their boundaries, against exact solutions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx, central_difference, long, slow, studies
from jax.scipy.special import erfc

import jaxdg as dg

FRONT, PLAIN = dg.Scheme(3, 40), dg.Scheme(3, 40, None)


def test_a_resolved_front_is_left_alone():
    problem = dg.problems.viscous_burgers(0.02)
    captured, plain = dg.solve(problem, FRONT), dg.solve(problem, PLAIN)
    assert captured.error()[0] < 3e-5 and captured.flagged == 0
    np.testing.assert_allclose(captured.u, plain.u, atol=1e-13)


@pytest.mark.parametrize("viscosity", [3e-3, 1e-6])
def test_an_unresolved_front_is_captured(viscosity):
    problem = dg.problems.viscous_burgers(viscosity)
    captured, plain = dg.solve(problem, FRONT), dg.solve(problem, PLAIN)
    assert abs(captured.u - 0.5).max() < 0.501 and abs(plain.u - 0.5).max() > 0.51
    assert captured.error()[0] < 0.01


@slow
@pytest.mark.parametrize(
    "name, meshes", [("viscous_burgers", [20, 40]), *studies(("becker", [32, 64]))]
)
def test_fronts_converge_at_the_degree(name, meshes):
    table = dg.convergence(getattr(dg.problems, name)(), FRONT, meshes)
    assert (table.l2_order[-1] > 3).all()


def test_beckers_shock_is_the_published_one():
    """Becker (1922): the place as a function of the velocity."""
    v, behind = np.linspace(0.27, 0.99, 9), 7 / 27
    sonic = behind**0.5
    x = np.log((1 - v) / (1 - sonic)) - behind * np.log((v - behind) / (sonic - behind))
    x *= 2.8 * 0.01 / (2.4 * 0.75) / (1 - behind)
    problem = dg.problems.becker()
    found = problem.equation.to_primitive(problem.exact(x + 0.1, 0.5))
    np.testing.assert_allclose(found, [1 / v, v + 0.2, (6 * behind - v * v) / (7 * v)], rtol=1e-10)


@pytest.mark.parametrize("diffusivity", [0.0, 1e-3, 1e-2, 0.1, 1e4])
@slow
def test_the_automatic_step_is_stable(diffusivity):
    noise = np.random.default_rng(0).normal(size=(1, 6, 5))
    sides = dg.Dirichlet(dg.problems.advection(0.0).exact)  # zero at both ends
    problem = dg.Problem(dg.Advection(1.0, diffusivity), (0, 1), noise, 1.0, sides)
    problem = problem.replace(t_final=3 / (1 + 30 * diffusivity))
    solution = dg.solve(problem, dg.Scheme(4, 6, None), save_at=30)
    assert solution.steps > 100 and (np.diff(solution.entropy) < 1e-20).all()


@long
def test_a_step_in_temperature_leaves_no_sawtooth():
    def exact(x, t):
        return erfc(x / jnp.sqrt(0.04 * t)) / 2

    heat = dg.Advection(0.0, 0.01)
    problem = dg.Problem(heat, (-1, 1), lambda x: 1.0 * (x < 0), 1.0, dg.Outflow(), exact=exact)
    solution = dg.solve(problem, dg.Scheme(3, 21, None))
    assert solution.error("linf")[0] < 2e-3 and abs(solution.u[0, -1]).max() < 1e-7
    with pytest.warns(RuntimeWarning, match="past the stable limit"):
        dg.solve(problem.replace(t_final=0.1), dg.Scheme(3, 21, None, dt=0.03))


@slow
def test_two_layers_conduct_in_series():
    layers = dg.Advection(0.0, dg.Varying(lambda x: jnp.where(x < 0.5, 1.0, 4.0)))
    problem = dg.Problem(layers, (0, 1), jnp.sin, 2.0, dg.Dirichlet(lambda x, t: x))
    steady = dg.solve(problem, dg.Scheme(3, 4)).evaluate([0.25, 0.5, 0.75])[0]
    np.testing.assert_allclose(steady, [0.4, 0.8, 0.9], atol=1e-9)


@slow
def test_a_scalar_piles_up_at_a_wall():
    problem = dg.Problem(dg.Advection(1.0, 0.2), (0, 1), jnp.ones_like, 8.0, dg.Wall())
    solution = dg.solve(problem, dg.Scheme(3, 12))
    np.testing.assert_allclose(solution.u[0], 5 * np.exp(5 * solution.x) / np.expm1(5), atol=1e-3)
    assert abs(solution.mass_drift[0]) < 1e-12


@slow
@pytest.mark.parametrize("viscosity", [1e-3, 0.1])
def test_heat_conduction_keeps_a_cold_gas_positive(viscosity):
    problem = dg.problems.strong_shock().replace(equation=dg.NavierStokes(1.4, viscosity))
    solution = dg.solve(problem.replace(boundary=dg.Wall()), dg.Scheme(3, 25))
    assert abs(solution.mass_drift / solution.initial_mass[::2].max())[::2].max() < 1e-13
    assert viscosity > 1e-3 or solution.error()[0] < 0.15  # without viscosity, 0.143


class Porous(dg.Equation):
    """u_t = (u^2)_xx, or backwards."""

    sign: float = 1.0

    def flux(self, u, axis):
        return 0 * u

    def max_speed(self, u, axis):
        return 0.0

    def viscous_flux(self, u, gradient, axis):
        return self.sign * 2 * abs(u) * gradient[axis]


@slow
def test_a_users_nonlinear_diffusion():
    def barenblatt(x, t=1.0):
        return jnp.maximum(1 - x * x / (12 * t ** (2 / 3)), 0) / t ** (1 / 3)

    problem = dg.Problem(Porous(), (-6, 6), barenblatt, 3.0, exact=barenblatt, t_initial=1.0)
    solution = dg.solve(problem, FRONT)
    assert solution.error()[0] < 5e-3 and abs(solution.mass_drift[0]) < 1e-13
    with pytest.raises(dg.SolverError, match="viscosity is negative"):
        dg.solve(problem.replace(equation=Porous(-1.0)), FRONT)


class Dyed(dg.Equation):
    """Inviscid Burgers, beside a dye that only diffuses."""

    def flux(self, u, axis):
        return jnp.stack([u[0] ** 2 / 2, 0 * u[1]])

    def max_speed(self, u, axis):
        return abs(u[0])

    def viscous_flux(self, u, gradient, axis):
        return jnp.stack([0 * u[0], 0.05 * gradient[axis][1]])


@slow
def test_a_shock_is_captured_beside_a_variable_that_diffuses():
    def initial(x):
        return jnp.sin(jnp.pi * x) + 0.3, 2 + jnp.sin(jnp.pi * x)

    solution = dg.solve(dg.Problem(Dyed(), (0, 2), initial, 0.6), FRONT)
    dye = 2 + jnp.exp(-0.03 * jnp.pi**2) * jnp.sin(jnp.pi * solution.x)
    assert abs(solution.u[0] - 0.3).max() < 1 and np.median(abs(solution.u[1] - dye)) < 1e-3


GAS = dg.NavierStokes(1.4, 0.1)


def channel(sides, walls, t_final, initial=lambda x, y: GAS.from_primitive(1 + 0 * x, 0, 0, 1)):
    return dg.Problem(GAS, ((0, 4), (0, 1)), initial, t_final, (sides, walls))


@long
def test_couette_flow_heats_itself():
    walls = dg.NoSlip(temperature=1.0), dg.NoSlip(velocity=0.8)
    solution = dg.solve(channel(dg.Outflow(), walls, 50.0), dg.Scheme(3, (2, 3)))
    (rho, vx, vy, p), y = GAS.to_primitive(solution.u), solution.x[1]
    np.testing.assert_allclose([vx, vy], [0.8 * y, 0 * y], atol=1e-5)
    np.testing.assert_allclose(p / rho, 1 + 0.72 / 3.5 * 0.64 * (y - y * y / 2), atol=1e-5)


@long
def test_walls_at_rest_keep_mass_and_energy():
    def stirred(x, y):
        return GAS.from_primitive(1 + 0.5 * (x < 2), jnp.sin(3 * y), 0.3 * jnp.cos(x), 1 + y)

    problem = channel((dg.NoSlip(), dg.Wall()), (dg.Wall(), dg.NoSlip()), 1.0, stirred)
    solution = dg.solve(problem, dg.Scheme(3, (6, 3)), save_at=5)
    assert abs(solution.mass_drift[::3]).max() < 1e-12 and (np.diff(solution.entropy) < 0).all()


def test_the_stress_and_the_heat_flux():
    def flow(place):
        x, y = place
        return GAS.from_primitive(1 + x * y, x + 2 * y, 3 * x - 5 * y, (1 + x * y) * (1 + 7 * y))

    place = jnp.array([0.2, 0.1])
    flux = GAS.viscous_flux(flow(place), jax.jacfwd(flow)(place).T, 1)
    shear, normal = 2 + 3, -10 - 2 / 3 * (1 - 5)
    expected = [0, shear, normal, 0.4 * shear + 0.1 * normal + 3.5 / 0.72 * 7]
    np.testing.assert_allclose(flux, 0.1 * np.array(expected), rtol=1e-13)


@long
def test_derivatives_in_the_viscosity():
    def loss(viscosity):
        return (dg.solve(dg.problems.viscous_burgers(viscosity, 0.3), FRONT).u ** 2).sum()

    values = jnp.array([0.02, 0.002])
    expected = [central_difference(loss, value, 1e-9) for value in values]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(loss)))(values), expected, rtol=1e-4)


@long
def test_tune_finds_a_viscosity_from_a_trajectory():
    def decay(run):
        return run.entropy / run.entropy[0]

    def problem(diffusivity):
        return dg.Problem(dg.Advection(1.0, diffusivity), (0, 2 * np.pi), jnp.sin, 2.0)

    def loss(run):
        return ((decay(run) - jnp.exp(-0.2 * run.ts)) ** 2).sum()

    found = dg.tune(problem(0.3), dg.Scheme(3, 8, None), params="diffusivity", loss=loss, save_at=4)
    assert found.values["diffusivity"] == approx(0.1, rel=0.02)


def test_bad_viscosities_and_walls_are_refused():
    for make in (dg.Burgers, lambda nu: dg.Advection(1, nu), lambda nu: dg.NavierStokes(1.4, nu)):
        with pytest.raises(ValueError, match="must be finite and at least 0"):
            make(-1e-3)
    with pytest.raises(TypeError, match="needs a viscosity"):
        dg.NavierStokes(1.4)
    with pytest.raises(ValueError, match="NoSlip needs viscosity"):
        dg.problems.sod().replace(boundary=dg.NoSlip())
    with pytest.raises(ValueError, match="can only slide along itself"):
        channel(dg.Periodic(), (dg.NoSlip((0, 1)), dg.NoSlip()), 1.0)
    problem = dg.problems.viscous_burgers()
    unchecked = eqx.tree_at(lambda p: p.equation.viscosity, problem, np.float64(-1e-3))
    assert dg.solve(unchecked, FRONT, throw=False).failure.code == 5
