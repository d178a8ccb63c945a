"""Flow that comes back through an open side brings no energy that the outside lacks."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TINY, approx, long
from water import COARSE, G

import jaxdg as dg

GAS, WATER = dg.Euler(), dg.ShallowWater(1.0)  # both with waves of speed 1
AMBIENT = 1 / 1.4
OUTLETS = {
    "BackPressure": lambda stream: dg.BackPressure(AMBIENT),
    "Reservoir": lambda stream: dg.Reservoir(AMBIENT, AMBIENT),
    "Level": lambda stream: dg.Level(1.0),
    "Discharge": lambda stream: dg.Discharge(-stream),
}


class Uniform(eqx.Module):
    """Unlike closures, all of these share a program."""

    state: jax.Array

    def __call__(self, x, y, t):
        return jnp.multiply.outer(self.state, jnp.ones_like(x))


def fastest(outlet, stream, swirl, radius, y0):
    """The greatest speed while a vortex leaves a channel of 8 x 8, and for long after."""
    is_gas = outlet in ("BackPressure", "Reservoir")

    def vortex(x, y, swirl=swirl):
        a, b = (x - 5) / radius, (y - y0) / radius
        spin = swirl * jnp.exp(0.5 * (1 - a * a - b * b))
        velocity = stream - b * spin, a * spin
        if not is_gas:
            return WATER.from_primitive(1 - 0.5 * spin**2, *velocity)
        cooled = 1 - 0.2 * spin**2
        return GAS.from_primitive(cooled**2.5, *velocity, AMBIENT * cooled**3.5)

    inlet = dg.Dirichlet(Uniform(vortex(*jnp.zeros(2), 0.0)))
    sides = (inlet, OUTLETS[outlet](stream)), dg.Wall()
    channel = dg.Problem(GAS if is_gas else WATER, ((0, 8),) * 2, vortex, 200.0, sides)
    us = dg.solve(channel, dg.Scheme(3, 8), save_at=41).us
    return (np.hypot(us[:, 1], us[:, 2]) / us[:, 0]).max()


@long
@pytest.mark.parametrize("outlet", OUTLETS)
def test_a_vortex_leaves_and_drives_no_jet(outlet):
    """A side that fixes the discharge is a wall to the vortex, whose image then adds its swirl."""
    random, images = np.random.default_rng(0), 1 + (outlet == "Discharge")
    cases = random.uniform([0.02, 0.08, 0.7, 3], [0.08, 0.3, 1.1, 5], (1, 4))
    for stream, swirl, *rest in [(0.05, 0.1, 1.0, 4.0), *cases.tolist()]:
        assert fastest(outlet, stream, swirl, *rest) < 1.05 * (stream + images * swirl)


@long
@pytest.mark.parametrize("low", [0.2, 0.95])
def test_gas_drawn_back_through_an_outlet_flows_as_from_still_air(low):
    sides = dg.BackPressure(low), dg.BackPressure(1.0)
    pipe = dg.Problem(GAS, (0, 1), lambda x: GAS.from_primitive(1 + 0 * x, 0.0, 1.0), 150.0, sides)
    mach = min(np.sqrt(5 * (low ** (-2 / 7) - 1)), 1)
    isentropic = np.sqrt(1.4) * mach / (1 + 0.2 * mach**2) ** 3
    assert dg.solve(pipe, COARSE).evaluate(0.5)[1] == approx(-isentropic, rel=1e-3)


@long
@pytest.mark.parametrize("low", [0.1, 0.95])
def test_water_drawn_from_a_still_level_follows_bernoulli(low):
    sides = dg.Level(low), dg.Level(1.0)
    canal = dg.Problem(dg.ShallowWater(G), (0, 1), lambda x: (1 + 0 * x, 0 * x), 50.0, sides)
    depth = max(low, 2 / 3)
    exact = depth * np.sqrt(2 * G * (1 - depth))
    assert dg.solve(canal, COARSE).evaluate(0.5)[1] == approx(-exact, rel=1e-3)


def test_a_flow_that_enters_at_the_start_keeps_entering():
    state = GAS.from_primitive(1.0, 0.5, 1.0)
    pipe = dg.Problem(GAS, (0, 1), lambda x: state, 1.0, dg.BackPressure(1.0))
    np.testing.assert_allclose(dg.rhs(pipe, TINY, dg.initial_state(pipe, TINY)), 0, atol=1e-12)
    faster = dg.initial_state(pipe, TINY) * 0 + GAS.from_primitive(1.0, 0.6, 1.0)[:, None, None]
    assert dg.rhs(pipe, TINY, faster)[1, 0, 0] < -0.1
