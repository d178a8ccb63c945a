import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    SCALAR,
    TINY,
    approx,
    box,
    central_difference,
    lobatto,
    long,
    slow,
)

import jaxdg as dg
from jaxdg._internal.xla.loop import loop

P = dg.problems


def assert_matches_differences(loss, gradient, point, rel, h=1e-7):
    for slope, axis in zip(gradient, np.eye(len(point)), strict=True):
        expected = central_difference(lambda s, axis=axis: loss(point + s * axis), 0.0, h)
        assert slope == approx(expected, rel=rel)


def assert_both_modes_match_differences(loss, h):
    """At 0. The forward program also gives the values, so that they need none of their own."""
    forward = jax.jit(lambda s: jax.jvp(loss, (s,), (1.0,)))
    expected = central_difference(lambda s: forward(s)[0], 0.0, h)
    assert forward(0.0)[1] == approx(expected, rel=1e-5)
    assert jax.jit(jax.grad(loss))(0.0) == approx(expected, rel=1e-5)


def shock_loss(numbers, max_steps=None):
    lambda_max, kappa, weight, offset, amplitude, t_final, cfl, end = numbers
    problem = P.burgers(offset, amplitude, t_final).replace(domain=(0, end))
    scheme = SCALAR.replace(capturing=dg.L1(lambda_max, kappa, (1.0, weight)), cfl=cfl)
    solution = dg.solve(problem, scheme, max_steps=max_steps)
    return jnp.mean(solution.u**2 * (1 + solution.x[None]))


@pytest.fixture(scope="module")
def shock_gradient():
    return jax.jit(jax.grad(shock_loss))


@pytest.mark.parametrize("t_final", [0.2, 1.0])
@slow
def test_every_number_in_both_modes_with_cfl_steps(shock_gradient, t_final):
    point = np.array([0.08, 0.5, 0.3, 0.3, 1.0, t_final, 0.4, 2.0])
    gradient = shock_gradient(point, 1000)
    moving = slice(None) if t_final == 1 else slice(3, 6)  # before the shock nothing is flagged
    slopes = [
        central_difference(lambda s, e=e: shock_loss(point + s * e), 0.0, 1e-7)
        for e in np.eye(8)[moving]
    ]
    np.testing.assert_allclose(gradient[moving], slopes, rtol=1e-4)
    direction = np.arange(1.0, 9.0)
    assert jax.jvp(shock_loss, (point,), (direction,))[1] == approx(gradient @ direction, rel=1e-9)


@slow
def test_the_step_budget_changes_nothing_until_it_runs_out(shock_gradient):
    point = np.array([0.08, 0.5, 0.3, 0.3, 1.0, 0.16, 0.4, 2.0])  # 20 steps
    np.testing.assert_array_equal(shock_gradient(point, 32), shock_gradient(point, 32_768))
    assert np.isnan(shock_gradient(point, 10)[4])


@slow
def test_memory_does_not_grow_with_steps_or_budget():
    def temporary_bytes(steps, max_steps):
        def loss(amplitude):
            scheme = dg.Scheme(1, 64, None, dt=0.1 / steps)
            return dg.solve(P.burgers(0, amplitude, 0.1), scheme, max_steps=max_steps).u.std()

        return jax.jit(jax.grad(loss)).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(10_000, 10**6) <= 10**0.5 * temporary_bytes(1000, 1000)


@pytest.mark.parametrize("count", [0, 1, 33, 5000])
def test_checkpoints_reproduce_a_closed_form(count):
    def power(rate):
        def body(carry):
            return (
                (carry[0] * rate, carry[1] - 1),
                None,
                jnp.minimum(carry[1] - 1, 7),
            )  # a bad estimate

        return loop(body, (jnp.ones(()), jnp.int32(count)), jnp.int32(count), share=32)[0]

    assert jax.grad(power)(1.0001) == approx(count * 1.0001 ** (count - 1), rel=1e-10)


@slow
def test_hessian_of_a_smooth_run():
    def loss(amplitude):
        return jnp.mean(dg.solve(P.burgers(0.2, amplitude, 0.1), TINY.replace(dt=0.01)).u ** 4)

    expected = (loss(1.0001) - 2 * loss(1.0) + loss(0.9999)) / 1e-8
    assert jax.hessian(loss)(1.0) == approx(expected, rel=1e-5)


@long
def test_the_published_algorithm_on_a_short_run():
    u = np.random.default_rng(0).normal(size=(1, 3, 5))

    def loss(numbers):
        problem = dg.Problem(dg.Burgers(), (0, 1), numbers[2] * u, 0.002)
        scheme = dg.Scheme(4, 3, dg.GlaubitzGelb(numbers[0], numbers[1]), dt=0.001)
        return jnp.sum(jnp.sin(dg.solve(problem, scheme).u))

    point = np.array([2.0, 0.1, 1.0])
    assert_matches_differences(loss, jax.grad(loss)(point), point, 1e-5, h=1e-6)


GAS_SCHEME = dg.Scheme(3, 20)


def gas_run(u, numbers):
    gamma, lambda_max, kappa = numbers
    problem = dg.Problem(dg.Euler(gamma), (0, 1), u, 0.01, dg.Outflow())
    solution = dg.solve(problem, GAS_SCHEME.replace(capturing=dg.L1(lambda_max, kappa)))
    return jnp.mean(solution.u[0] ** 2), solution.ok


@long
def test_a_batch_of_gas_gradients_with_one_bad_member():
    pressures = np.array([1.0, 10.0, -1.0, 100.0, 0.1])
    left = np.repeat(np.arange(20) < 10, 4).reshape(20, 4)
    densities = [np.where(left, 1, 0.125)] * 4 + [np.ones((20, 4))]  # the last is at rest
    states = jnp.stack(
        [
            dg.Euler().from_primitive(rho, 0, np.where(left, p, 0.1))
            for rho, p in zip(densities, pressures, strict=True)
        ]
    )
    numbers = np.array([1.4, 0.08, 0.5])
    batched = jax.vmap(jax.value_and_grad(gas_run, (0, 1), has_aux=True), (0, None))
    (values, ok), (by_state, by_numbers) = jax.jit(batched)(states, numbers)
    assert ok.tolist() == [True, True, False, True, True] and np.isnan(values[2])
    assert np.isfinite(by_state[ok]).all() and np.isfinite(by_numbers[ok]).all()
    for k in (0, 1, 3):
        assert values[k] == approx(gas_run(states[k], numbers)[0], rel=1e-11)
        assert_matches_differences(
            lambda n, k=k: gas_run(states[k], n)[0], by_numbers[k], numbers, 1e-4
        )


@long
def test_both_modes_agree_on_a_whole_run_with_subcell_blending():
    problem, scheme = P.sod(), dg.Scheme(3, 20, dg.HennemannGassner())
    u = dg.initial_state(problem, scheme)
    start = u * np.random.default_rng(0).uniform(0.99, 1.01, u.shape)

    def loss(s):
        return jnp.mean(dg.solve(problem.replace(initial=start + s * u**2), scheme).u ** 2)

    assert_both_modes_match_differences(loss, 1e-8)


@long
def test_both_modes_agree_on_a_rough_step_in_2d():
    u, direction, weights = np.random.default_rng(0).normal(size=(3, 1, 3, 2, 4, 4))
    problem, scheme = dg.Problem(dg.Burgers(), box(2), u, 1.0), dg.Scheme(3, (3, 2))

    def loss(s):
        return (dg.step(problem, scheme, u + s * direction, 0.0, 0.01) * weights).sum()

    assert_both_modes_match_differences(loss, 1e-7)


@long
def test_mass_depends_on_a_state_at_rest_through_the_weights():
    @jax.jit
    @jax.grad
    def by_state(u):
        return dg.solve(dg.Problem(dg.Burgers(), (0, 3), u, 0.1), SCALAR).mass[-1, 0]

    for level in (0.0, 1.0):
        expected = np.broadcast_to(lobatto(4)[1] / 10, (1, 15, 5))
        np.testing.assert_allclose(by_state(jnp.full((1, 15, 5), level)), expected, atol=1e-13)


@long
def test_sod_derivative_approaches_the_exact_one():
    def problem(pressure):
        return P.shock_tube((1, 0, pressure), (0.125, 0, 0.1), 0.2)

    x = (np.arange(400_000) + 0.5) / 400_000
    weight = np.exp(-(((x - 0.7) / 0.15) ** 2))
    expected = central_difference(
        lambda p: np.mean(weight * problem(p).exact(x, 0.2)[0]), 1.0, 1e-2
    )
    slope = jax.jacfwd(
        lambda p: jnp.mean(weight * dg.solve(problem(p), dg.Scheme(3, 400)).evaluate(x)[0])
    )
    assert slope(jnp.array(1.0)) == approx(expected, rel=0.02)
