"""The default capturing leaves flows without jumps as plain DG has them."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import slow, slow_cases, studies

import jaxdg as dg

SEED = 7  # the method was designed with others
GAS = dg.Euler()


@pytest.mark.parametrize(
    "family, count, degrees",
    [
        *slow_cases(
            *((family, 3, (3, 7)) for family in ("sound", "pulses", "entropy_waves", "bumps")),
            ("scalar_waves_and_bumps", 8, (4,)),
            ("eddies_in_gas", 2, (3,)),
            ("vortices", 2, (3,)),
        ),
        # Most families measure against a run of degree 7, so that degree costs no other program.
        *studies(
            ("water_waves", 4, (5, 7)),
            ("waves_of_a_users_law", 4, (7,)),
            ("stratified_gas", 4, (3,)),
            ("sound_and_a_shock", 4, (3, 7)),
            ("eddies_in_water", 2, (3,)),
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


@slow
def test_30_km_of_still_air_are_not_heated():
    """A steep gradient that a force holds must not pass for a shock."""
    g, rt = 9.81, 287 * 250.0

    def air(x):
        pressure = 1e5 * jnp.exp(-g * x / rt)
        return GAS.from_primitive(pressure / rt, 0, pressure)

    def gravity(u, x, t):
        return -g * jnp.stack([0 * u[0], u[0], u[1]])

    def drift(method):
        problem = dg.Problem(GAS, (0, 3e4), air, 3600.0, dg.Wall(), gravity)
        u = dg.solve(problem, dg.Scheme(7, 3, method)).u
        return np.abs(GAS.pressure(u) / u[0] / 287 - 250).max()

    assert drift(dg.L1()) <= 1.2 * drift(dg.L1(0.0))
