"""Faults at shocks that once came marked `ok`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TUBE, approx, central_difference, long, slow, studies, variation

import jaxdg as dg

P, GAS = dg.problems, dg.Euler()


def lone_shock(mach, speed):
    """(rho, v, p) on the two sides of a shock that moves right at `speed`."""
    compression = 6 * mach**2 / (mach**2 + 5)
    behind = (compression, speed - mach / compression, (7 * mach**2 - 1) / 6 / 1.4)
    return behind, (1.0, speed - mach, 1 / 1.4)


@long
def test_a_plane_shock_grows_no_carbuncle():
    noise = 1e-6 * np.random.default_rng(0).uniform(-1, 1, (48, 4, 4, 4))

    def initial(x, y):
        rho, v, p = (jnp.where(x < 3, *pair) for pair in zip(*lone_shock(6, 6), strict=True))
        return GAS.from_primitive(1.4 * rho + noise, v, 0, 1.4 * p)

    problem = dg.Problem(GAS, ((0, 48), (0, 4)), initial, 7.0, (dg.Outflow(), (dg.Periodic(),) * 2))
    u = dg.solve(problem, dg.Scheme(3, (48, 4))).u
    assert abs(u[2] / u[0]).max() < 1e-3


@slow
def test_a_fast_contact_leaves_the_pressure_alone():
    def initial(x):
        return GAS.from_primitive(jnp.where(abs(x - 0.5) < 0.2, 1000, 1), 30, 1)

    solution = dg.solve(dg.Problem(GAS, (0, 1), initial, 1 / 30), TUBE)
    assert solution.flagged > 0
    np.testing.assert_allclose(GAS.pressure(solution.u), 1, atol=1e-6)


class Traced(dg.Equation):
    """A gas that carries two more densities, with no more than a user must write."""

    def flux(self, u, axis):
        return jnp.concatenate([GAS.flux(u[:3], axis), u[3:] * (u[1:2] / u[:1])])

    def max_speed(self, u, axis):
        return GAS.max_speed(u[:3], axis)


@long
def test_tracers_keep_their_sum():
    sod = P.sod()

    def initial(x):
        u = sod.initial(x)
        return jnp.concatenate([u, jnp.stack([u[0] * (x < 0.5), u[0] * (x >= 0.5)])])

    solution = dg.solve(dg.Problem(Traced(), (0, 1), initial, 0.2, dg.Outflow()), TUBE)
    u = solution.u
    np.testing.assert_allclose((u[3] + u[4]) / u[0], 1, atol=1e-12)
    assert abs(u[0] - sod.exact(solution.x, 0.2)[0]).mean() < 0.01
    assert variation(u[0]) < 1.12 * 0.875


@slow
def test_derivatives_behind_slow_shocks_are_the_exact_solutions():
    def functional(pressure, left, right, t_final, cells):
        problem = P.shock_tube((*left[:2], pressure), right, t_final)
        x = (jnp.arange(cells or 8000) + 0.5) / (cells or 8000)
        u = problem.exact(x, t_final) if cells else dg.solve(problem, dg.Scheme(3, 200)).evaluate(x)
        return jnp.mean(u[0] * jnp.sin(2 * x))

    computed = jax.jit(jax.jacfwd(lambda *case: functional(*case, None)))
    exact = jax.jit(lambda *case: functional(*case, 2_000_000))
    cases = [((3.857143, -0.6778, 7.381), (1.0, -2.9, 1 / 1.4), 0.15)]
    cases += [(*lone_shock(m, s), t) for m, s, t in [(2.0, 0.05, 0.3), (6.0, 0.3, 0.1)]]
    for case in cases:
        p = case[0][2]
        expected = central_difference(lambda p, case=case: exact(p, *case), p, 0.02 * p)
        assert computed(p, *case) == approx(expected, rel=0.02)


@pytest.mark.parametrize("method", [dg.L1(), dg.HennemannGassner()])
@slow
def test_float32_does_not_depend_on_units(method):
    scheme = TUBE.replace(capturing=method)

    def sod(rho, v):
        problem = P.shock_tube((rho, 0, rho * v**2), (rho / 8, 0, rho * v**2 / 10), 0.2 / v)
        start = dg.initial_state(problem, scheme).astype("float32")
        u = dg.solve(problem.replace(initial=start), scheme).u
        return np.asarray(u, float) / np.reshape([rho, rho * v, rho * v**2], (3, 1, 1))

    for units in [(1e-20, 1), (1e-24, 1e6), (1e25, 1), (1, 1e-9)]:
        np.testing.assert_allclose(sod(*units), sod(1, 1), atol=1e-3)
    for units in [(1e-34, 1), (1, 1e-12), (1e10, 1e9)]:
        with pytest.raises(dg.SolverError, match="Rescale"):
            sod(*units)


@slow
@pytest.mark.parametrize("elements", [50, *studies(200)])
def test_a_shock_that_leaves_reflects_nothing(elements):
    for problem in (P.sod(t_final=0.4), P.shock_tube(*lone_shock(1.9, 1.9), 0.5)):
        u = dg.solve(problem, dg.Scheme(3, elements)).evaluate(np.linspace(0.9, 1, 21))
        np.testing.assert_allclose(GAS.pressure(u), problem.exact.star()[0], rtol=0.01)


def test_a_shock_that_comes_in_is_not_pushed_out():
    problem = P.shock_tube(*lone_shock(3, -0.5), 0.4, position=0.98)
    behind, ahead = dg.solve(problem, TUBE).evaluate([0.7, 0.9])[0]
    assert behind > 2.5 * ahead
