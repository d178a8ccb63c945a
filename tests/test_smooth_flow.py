"""The default capturing leaves flows without jumps as plain DG has them."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import long, slow, slow_cases, studies

import jaxdg as dg

SEED = 7  # the method was designed with others
GAS = dg.Euler()


@pytest.mark.parametrize(
    "family, count, degrees",
    [
        *slow_cases(
            *((family, 6, (3, 7)) for family in ("sound", "pulses", "entropy_waves", "bumps")),
            ("scalar_waves_and_bumps", 10, (3, 7)),
            ("eddies_in_gas", 3, (3,)),
            ("vortices", 3, (3,)),
        ),
        *studies(
            *((family, 6, (3, 4, 5, 7)) for family in ("water_waves", "waves_of_a_users_law")),
            *((family, 6, (3, 7)) for family in ("stratified_gas", "sound_and_a_shock")),
            *((family, 3, (3,)) for family in ("eddies_in_water", "eddies_of_a_users_law")),
            *((family, 3, (3,)) for family in ("shear_layers", "boundary_layers", "bodies")),
            *((family, 2, (3,)) for family in ("eddies_and_a_shock", "taylor_green")),
        ),
    ],
)
def test_random_flows_fare_as_without_capturing(manual, family, count, degrees):
    assert manual("smooth_flows").measure(family, count, degrees, SEED).ratio.max() <= 1.2


@slow
@pytest.mark.parametrize("degree", [3, 7])
def test_sound_with_16_nodes_a_wave_is_never_flagged(manual, degree):
    flows = manual("smooth_flows")
    wave = dg.Problem(GAS, flows.UNIT, flows.flow(flows._sound, 15, 1e-3, 0.0), 20 / 15)
    assert flows.Case(wave, (240,), id).run(degree, dg.L1()).flagged == 0


@pytest.mark.parametrize("degree, elements", [*slow_cases((7, 3)), *studies((3, 10))])
def test_30_km_of_still_air_are_not_heated(degree, elements):
    """A steep gradient that a force holds must not pass for a shock."""
    g, rt = 9.81, 287 * 250.0

    def air(x):
        pressure = 1e5 * jnp.exp(-g * x / rt)
        return GAS.from_primitive(pressure / rt, 0, pressure)

    def gravity(u, x, t):
        return -g * jnp.stack([0 * u[0], u[0], u[1]])

    def drift(method):
        problem = dg.Problem(GAS, (0, 3e4), air, 3600.0, dg.Wall(), gravity)
        u = dg.solve(problem, dg.Scheme(degree, elements, method)).u
        return np.abs(GAS.pressure(u) / u[0] / 287 - 250).max()

    assert drift(dg.L1()) <= 1.2 * drift(dg.L1(0.0))


@long
def test_the_waves_behind_shu_and_oshers_shock_are_sharper_than_muscls(manual):
    problem = manual("tubes").with_truth(dg.problems.shu_osher())
    assert manual("sharpness").over_muscl(problem, (3, 4, 7)).max() <= 0.7


@long
def test_solve_keeps_the_steady_flow_round_an_aerofoil():
    problem, scheme = dg.problems.aerofoil(0.5), dg.Scheme(3)
    settled = dg.steady(problem, scheme)
    marched = dg.solve(problem.replace(initial=settled.u, t_final=1.0), scheme)
    np.testing.assert_allclose(marched.force("wall"), settled.force("wall"), atol=2e-6)
