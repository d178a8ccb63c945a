import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SCALAR, approx, central_difference, slow

import jaxdg as dg

PLAIN = dg.Scheme(2, 4, None)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_last_step_lands_without_an_extra_one(dtype):
    problem = dg.Problem(dg.Advection(0.01), (0, 1), np.ones((1, 4, 3), dtype), 1.0)
    for dt, steps in [(1 / 64, 64), (1 / 65, 65), (0.1, 10), (0.3, 4), (1e-4, 10_000)]:
        solution = dg.solve(problem, PLAIN.replace(dt=dt))
        assert (solution.steps, solution.t, solution.u.dtype) == (steps, 1, dtype)


@slow
@pytest.mark.parametrize("integrator, order", [("ssprk33", 3), ("ssprk54", 4), ("lsrk54", 4)])
def test_stage_times_and_order(integrator, order):
    def source(u, x, t):
        return jnp.stack([3 * t**2 + 0 * x, -(u[1] ** 2)])

    problem = dg.Problem(
        dg.Advection(0.0), (0, 1), lambda x: (0 * x, 1 + 0 * x), 1.0, source=source
    )
    runs = [dg.solve(problem, PLAIN.replace(integrator=integrator, dt=dt)) for dt in (0.02, 0.01)]
    np.testing.assert_allclose(runs[0].u[0], 1, atol=1e-14)
    coarse, fine = (abs(run.u[1, 0, 0] - 0.5) for run in runs)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


def test_every_save_slot_is_filled():
    problem = dg.problems.burgers(t_final=0.2)
    final, first = dg.solve(problem, SCALAR), dg.initial_state(problem, SCALAR)
    ends = dg.solve(problem, SCALAR, save_at=[0, 0.2, 0.2])
    np.testing.assert_allclose(ends.us, [first, final.u, final.u], atol=1e-14)
    within_one_step = dg.solve(problem, SCALAR, save_at=[0.1, 0.1001, 0.1002])
    assert within_one_step.steps == final.steps
    np.testing.assert_allclose(within_one_step.u, final.u, atol=1e-14)
    for t, u in zip(within_one_step.ts, within_one_step.us, strict=True):
        np.testing.assert_allclose(u, dg.solve(problem.replace(t_final=t), SCALAR).u, atol=1e-14)
    assert ends.mass.shape == (3, 1) and ends.strength.shape == (3, 15)
    assert ends.entropy[0] == pytest.approx(0.5, rel=1e-8)
    np.testing.assert_array_equal(dg.solve(problem, SCALAR, save_at=[0], progress=True).us, [first])


def test_a_run_of_no_length():
    solution = dg.solve(dg.problems.burgers(t_final=0), SCALAR)
    assert solution.steps == 0 and solution.error("linf", nodal=True)[0] < 1e-13


def test_pauses_change_nothing():
    problem, seen = dg.problems.burgers(0.3, t_final=1), []
    whole = dg.solve(problem, SCALAR, save_at=[0, 0.33, 1])
    paused = dg.solve(problem, SCALAR, save_at=[0, 0.33, 1], progress=True, on_pause=seen.append)
    np.testing.assert_allclose(paused.us, whole.us, atol=1e-13)
    assert paused.steps == whole.steps and len(seen) == 99
    assert seen[49].t == 0.5 and len(seen[49].us) == 2


def test_zero_wave_speed():
    still = dg.solve(dg.problems.burgers(amplitude=0), SCALAR)
    assert still.t == 0.345 and not still.u.any()
    problem = dg.problems.advection(velocity=0)
    np.testing.assert_array_equal(dg.solve(problem, PLAIN).u, dg.initial_state(problem, PLAIN))


def test_step_is_one_step_of_solve():
    problem = dg.problems.burgers(t_final=0.001)
    u = np.random.default_rng(0).uniform(-1, 1, (1, 15, 5))
    expected = dg.solve(problem.replace(initial=u), SCALAR)
    assert expected.steps == 1
    np.testing.assert_allclose(
        jax.jit(dg.step)(problem, SCALAR, u, 0.0, 0.001), expected.u, atol=1e-13
    )


def test_running_out_of_steps_is_reported():
    with pytest.raises(dg.SolverError, match=r"t = .* 10 steps.*x = .*Raise max_steps"):
        dg.solve(dg.problems.burgers(), SCALAR, max_steps=10)
    solution = dg.solve(dg.problems.burgers(), SCALAR, max_steps=10, throw=False)
    assert not solution.ok and np.isnan(solution.u).all()
    assert 0 < solution.failure.t < 0.345 and np.isfinite(solution.failure.u).all()


def test_a_breakdown_is_reported():
    with (
        pytest.warns(RuntimeWarning, match="stable limit"),
        pytest.raises(dg.SolverError, match=r"non-finite.*Lower cfl or dt") as caught,
    ):
        dg.solve(dg.problems.advection(t_final=1000), PLAIN.replace(dt=2.0))
    assert np.isfinite(caught.value.failure.u).all()


def test_a_collapsed_step_does_not_hang():
    with pytest.raises(dg.SolverError, match="collapsed"):
        dg.solve(dg.problems.advection(), PLAIN.replace(dt=1e-300))


@slow
def test_steps_in_a_plain_scan_equal_solve_with_that_dt():
    problem, dt, count = dg.problems.burgers(offset=0.3, t_final=0.6), 0.005, 120

    def scanned(lambda_max):
        scheme = SCALAR.replace(capturing=dg.L1(lambda_max))

        def advance(u, k):
            return dg.step(problem, scheme, u, k * dt, dt), None

        return jax.lax.scan(advance, dg.initial_state(problem, scheme), np.arange(count))[0]

    def solved(lambda_max):
        return dg.solve(problem, SCALAR.replace(capturing=dg.L1(lambda_max), dt=dt)).u

    u, pull_back = jax.vjp(scanned, 0.1)
    np.testing.assert_allclose(u, solved(0.1), atol=1e-12)
    slope = central_difference(lambda value: jnp.sum(u * solved(value)), 0.1)
    assert abs(slope) > 1e-3 and pull_back(u)[0] == approx(slope, rel=1e-5)
