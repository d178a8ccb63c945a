"""Gases in a potential."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import lobatto, long, slow
from pytest import approx

import jaxdg as dg
from jaxdg.discretization.meshing import make_grid

SQUARE, COLUMN = ((0, 1), (0, 1)), dg.Scheme(3, 8)
JUMPS = dg.Refinement(
    2, at_least=lambda x, y: 2 * (jnp.hypot(x - 0.5, y - 0.5) < 0.15), adapt=False
)


def height(x):
    return 3 * x


def bowl(x, y):
    return 2 * y + 0.5 * x * x


def bent(x, y):
    return x + 0.06 * jnp.sin(6 * y), y * (1 + 0.1 * jnp.sin(6 * x + 1))


GAS = dg.Euler(1.4, height)


def isothermal(phi):
    return jnp.exp(-phi), jnp.exp(-phi)


def isentropic(phi):
    return (1 - phi / 3.5) ** 2.5, (1 - phi / 3.5) ** 3.5


def stable(phi):
    """With one buoyancy frequency throughout. It is no polytrope."""
    theta = jnp.exp(0.3 * phi)
    exner = 1 + (1 / theta - 1) / (0.3 * 3.5)
    return exner**2.5 / theta, exner**3.5


def atmosphere(gas, profile, t_final, domain=(0, 1), **options):
    def initial(*x):
        rho, p = profile(gas.potential(*x))
        return gas.from_primitive(rho, *(0 * a for a in x), p)

    return dg.Problem(gas, domain, initial, t_final, **{"boundary": dg.Wall()} | options)


def drift(problem, scheme):
    solution = dg.solve(problem, scheme, save_at=2)
    return abs((solution.us[1] - solution.us[0]) / solution.us[0, :1]).max()


def total_energy(solution):
    x = solution.x if isinstance(solution.x, tuple) else (solution.x,)
    phi, mesh = (
        solution.problem.equation.potential(*x),
        make_grid(solution.problem, solution.scheme),
    )
    return np.asarray(mesh.integrate(solution.us[:, -1] + phi[None] * solution.us[:, 0]))


def tube(gas, t_final, pressure=1.0, **options):
    def initial(x):
        is_low = x < 0.47
        return gas.from_primitive(
            jnp.where(is_low, 1, 0.125), 0 * x, jnp.where(is_low, pressure, 0.1)
        )

    return dg.Problem(gas, (0, 1), initial, t_final, dg.Wall(), **options)


@slow
def test_polytropes_rest_and_other_atmospheres_do_so_to_the_order():
    for profile in (isothermal, isentropic):
        assert drift(atmosphere(GAS, profile, 20.0), COLUMN) < 1e-12
        assert drift(atmosphere(GAS, profile, 20.0), dg.Scheme(3, 2)) < 1e-12
    coarse, fine = (drift(atmosphere(GAS, stable, 10.0), dg.Scheme(3, n)) for n in (8, 16))
    assert coarse < 1e-4 and np.log2(coarse / fine) > 3
    assert drift(atmosphere(GAS, stable, 200.0), COLUMN) < 2 * coarse


@slow
def test_shocks_and_a_cold_fall_keep_the_total_energy():
    cold = tube(GAS, 1.5).replace(initial=lambda x: GAS.from_primitive(1, 0 * x, 0.002))
    for problem in (tube(GAS, 2.0), cold):
        first, last = total_energy(dg.solve(problem, dg.Scheme(3, 16), save_at=2))
        assert last == approx(first, rel=1e-12)


@long
@pytest.mark.parametrize("symmetry", [None, "cylindrical"])
def test_curved_meshes_with_level_jumps_keep_an_atmosphere_and_the_energy(symmetry):
    gas, scheme = dg.Euler(potential=bowl), dg.Scheme(3, 4, refine=JUMPS)
    for profile in (isothermal, isentropic):
        problem = atmosphere(gas, profile, 1.0, SQUARE, mapping=bent, symmetry=symmetry)
        assert drift(problem, scheme) < 1e-11

    def blast(x, y):
        return problem.initial(x, y).at[-1].add(5 * (jnp.hypot(x - 0.3, y - 0.2) < 0.2))

    first, last = total_energy(
        dg.solve(problem.replace(initial=blast, t_final=0.4), scheme, save_at=2)
    )
    assert last == approx(first, rel=1e-12)


@long
@pytest.mark.parametrize(
    ("gas", "options", "scheme"),
    [
        (GAS, {"boundary": dg.Outflow()}, COLUMN),
        (GAS, {"symmetry": "spherical"}, COLUMN),
        (GAS, {}, COLUMN.replace(refine=2)),
        (GAS, {}, COLUMN.replace(volume_flux="central", capturing=dg.HennemannGassner())),
        (dg.NavierStokes(1.4, 0.01, potential=height), {}, COLUMN),
    ],
)
def test_an_atmosphere_rests_under_other_settings(gas, options, scheme):
    assert drift(atmosphere(gas, isothermal, 5.0, **options), scheme) < 1e-11


@long
def test_a_plasma_and_a_sea_rest():
    plasma = dg.MHD(potential=height)
    sea = dg.Mixture((4.4, 1.4), (6e8, 0), potential=lambda x: 98100 * x)

    def magnetised(x):
        return plasma.from_primitive(jnp.exp(-3 * x), 0, 0, 0, jnp.exp(-3 * x), 0.5, 0.3, 0)

    def deep(x):
        rho = jnp.exp(-98100 * (x - 1) / 6.001e5)
        return sea.from_primitive((1000 * rho, 1.0), 0 * x, 6.001e8 * rho - 6e8, fractions=(1, 0))

    for gas, initial, t in ((plasma, magnetised, 5.0), (sea, deep, 0.005)):
        solution = dg.solve(dg.Problem(gas, (0, 1), initial, t, dg.Wall()), COLUMN)
        assert abs(solution.evaluate(variable="mach")).max() < 1e-12


@long
def test_a_periodic_gas_falls_freely_as_the_mesh_adapts():
    def wave(x, t=0):
        rho = 1 + 0.5 * jnp.exp(-20 * jnp.sin(np.pi * (x + 1.5 * t * t)) ** 2)
        return GAS.from_primitive(rho, -3 * t + 0 * x, 1)

    solution = dg.solve(dg.Problem(GAS, (0, 1), wave, 0.7, exact=wave), COLUMN.replace(refine=2))
    assert solution.error().max() < 2e-3


@long
def test_an_adapting_mesh_keeps_the_total_energy():
    def total(solution):
        x, weights = solution.x, lobatto(3)[1]
        energy = (solution.u[-1] + height(x) * solution.u[0]) @ weights
        return float((energy * (x[:, -1] - x[:, 0]) / 2)[solution.levels >= 0].sum())

    first, last = (total(dg.solve(tube(GAS, t), COLUMN.replace(refine=3))) for t in (1e-9, 1.0))
    assert last == approx(first, rel=1e-12)


@long
def test_the_derivative_in_gravity_matches_differences_in_both_modes():
    def centre(g):
        solution = dg.solve(tube(dg.Euler(1.4, lambda x: g * x), 0.5), dg.Scheme(3, 40))
        return (solution.averages(400)[0, 0] * (np.arange(400) + 0.5) / 400).mean()

    assert (slope := jax.grad(centre)(1.0)) == approx(
        float(centre(1.1) - centre(0.9)) / 0.2, rel=0.01
    )
    assert jax.jvp(centre, (1.0,), (1.0,))[1] == approx(float(slope), rel=1e-8)
    # Without gravity, and in a gas at rest, the fit of an atmosphere has nothing to go by.
    assert jax.grad(centre)(0.0) == approx(float(centre(0.1) - centre(-0.1)) / 0.2, rel=0.01)


@long
def test_rayleigh_and_taylors_growth_rate(manual):
    found, expected = manual("gravity").growth_rates()
    assert found == approx(expected, rel=0.02)


@long
def test_a_warm_bubble_rises_as_in_an_incompressible_fluid(manual):
    *found, energy = manual("gravity").rising_bubble()
    assert found == approx(manual("gravity").boussinesq_bubble(), rel=0.03) and energy < 1e-12
