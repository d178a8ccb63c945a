"""Coefficients that depend on position, against exact solutions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx, central_difference, long, slow

import jaxdg as dg

ROAD = dg.Scheme(3, 40)


class Road(dg.Equation):
    limit: float

    def flux(self, u, axis):
        assert self.limit.shape == u[0].shape
        return (self.limit * u[0] * (1 - u[0]))[None]

    def max_speed(self, u, axis):
        assert self.limit.shape == u[0].shape
        return self.limit * jnp.abs(1 - 2 * u[0])


class Rod(dg.Equation):
    """Strain and momentum."""

    stiffness: float
    density: float

    def flux(self, u, axis):
        return jnp.stack([-u[1] / self.density, -self.stiffness * u[0]])

    def max_speed(self, u, axis):
        return jnp.sqrt(self.stiffness / self.density)


def step(before, after, place=0.0):
    return dg.Varying(lambda x: jnp.where(x < place, before, after))


def road(limit, density=0.3):
    return dg.Problem(Road(limit), (-1, 1), lambda x: density + 0 * x, 2.0, dg.Outflow())


@pytest.mark.parametrize("place", [0.0, 0.013, 0.03], ids=["on a face", "inside", "further in"])
def test_a_queue_behind_a_lower_speed_limit(place):
    solution = dg.solve(road(step(1.0, 0.5, place)), ROAD)
    np.testing.assert_allclose(solution.evaluate([-0.2, -0.1, -0.03]), 0.8535534, atol=1e-4)
    assert solution.evaluate(0.2)[0] == approx((1 - (0.2 - place)) / 2, abs=0.01)  # in the fan
    assert solution.u.min() > 0.299 and solution.u.max() < 0.855
    limit = np.where(solution.x + 1e-9 * np.array([[1, 0, 0, -1]]) < place, 1, 0.5)
    np.testing.assert_array_equal(solution.fields["limit"], limit)


def test_a_road_that_opens_and_one_that_closes():
    opening = dg.solve(road(step(0.5, 1.0), 0.7), ROAD)  # the slow part delivers its capacity
    assert opening.evaluate(0.1)[0] == approx(1 - 0.8535534, abs=1e-4)
    closed = dg.solve(road(step(1.0, 0.0)), ROAD)
    np.testing.assert_allclose(closed.evaluate([-0.2, 0.2])[0], [1, 0.3], atol=1e-4)


@slow
@pytest.mark.parametrize("stiffness, density", [(4.0, 4.0), (100.0, 100.0), (0.5, 0.125)])
def test_a_wave_crosses_into_another_material(stiffness, density):
    def pulse(x):
        return jnp.exp(-(((x + 0.5) / 0.1) ** 2))

    rod = Rod(step(1.0, stiffness), step(1.0, density))
    problem = dg.Problem(rod, (-1, 1), lambda x: (pulse(x), -pulse(x)), 0.8, dg.Outflow())
    solution = dg.solve(problem, dg.Scheme(4, 60))
    impedance, speed, x = (stiffness * density) ** 0.5, (stiffness / density) ** 0.5, solution.x
    stress = solution.u[0] * solution.fields["stiffness"]
    passed = 2 * impedance / (1 + impedance)
    reflected = pulse(x - 0.8) + (passed - 1) * pulse(-x - 0.8)
    np.testing.assert_allclose(stress[:30], reflected[:30], atol=2e-3)
    np.testing.assert_allclose(stress[30:], passed * pulse(x / speed - 0.8)[30:], atol=2e-3)


@long
def test_a_smooth_speed_keeps_the_order():
    # Every particle is back after the integral of 1 / speed.
    speed = dg.Varying(lambda x: 1 + jnp.sin(2 * jnp.pi * x) / 2)

    def wave(x, t=0):
        return 2 + jnp.cos(2 * jnp.pi * x)

    problem = dg.Problem(dg.Advection(speed), (0, 1), wave, 0.75**-0.5, exact=wave)
    table = dg.convergence(problem, dg.Scheme(3, 16, integrator="lsrk54"), [16, 32])
    assert table.l2_order[-1, 0] > 3.7 and table.l2_error[-1, 0] < 1e-4


class Layer(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, x):
        return 1 + jax.vmap(self.network)(x.ravel()).reshape(x.shape) / 2


@long
def test_gradients_reach_nodal_values_and_a_network():
    scheme, problem = dg.Scheme(3, 10), road(1.0).replace(t_final=0.5)
    x = dg.nodes(problem, scheme)

    def loss(limit):
        return (dg.solve(problem.replace(equation=Road(dg.Varying(limit))), scheme).u[0] * x).sum()

    layer = Layer(eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=jax.random.key(0)))
    is_slow = x.mean(1, keepdims=True) + 0 * x > 0
    noise = np.random.default_rng(0).normal(size=x.shape)
    for values, direction in ((layer(x), noise), (1 - 0.5 * is_slow, is_slow)):
        along = central_difference(lambda h, v=values, d=direction: loss(v + h * d), 0.0, 1e-7)
        assert (jax.grad(loss)(values) * direction).sum() == approx(along, rel=1e-5)

    def shifted(h):
        return loss(
            eqx.tree_at(lambda m: m.network.layers[0].bias, layer, replace_fn=lambda b: b + h)
        )

    slopes = eqx.filter_grad(loss)(layer).network.layers[0].bias
    assert slopes.sum() == approx(central_difference(shifted, 0.0), rel=1e-5)


def test_bad_fields_are_refused():
    def solve(equation):
        dg.solve(dg.Problem(equation, (-1, 1), jnp.sin, 1.0), ROAD)

    with pytest.raises(ValueError, match=r"velocity has shape \(7,\), but the nodes have"):
        solve(dg.Advection(dg.Varying(np.ones(7))))
    with pytest.raises(ValueError, match="velocity must be finite, but is nan at x = -1"):
        solve(dg.Advection(dg.Varying(jnp.sqrt)))
    with pytest.raises(ValueError, match="viscosity must be finite and at least 0, but is -1"):
        solve(dg.Burgers(dg.Varying(lambda x: x)))
    with pytest.raises(TypeError, match=r"write dg.Varying\(f\)"):
        dg.Advection(jnp.sin)
    with pytest.raises(TypeError, match="Varying needs a function of position"):
        dg.Varying("x")
    with pytest.raises(TypeError, match="gamma must be a real number"):
        dg.Euler(dg.Varying(jnp.exp))
