"""`observe`, against the same functions of saved states."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    TINY,
    approx,
    central_difference,
    compilations,
    finish,
    long,
    python,
    slow,
    time_loops,
)

import jaxdg as dg

WAVE = dg.problems.advection(t_final=0.5)
TIMES = np.array([0.0, 0.1, 0.3])


def gauges(now):
    return {"at": now.evaluate(np.array([0.2, 0.7]))[0], "rest": (now.t, now.error(), now.steps)}


def test_it_records_what_runs_to_those_times_give():
    run = dg.solve(WAVE, TINY, save_at=TIMES, observe=gauges)
    for k, t in enumerate(TIMES):
        alone = gauges(dg.solve(WAVE.replace(t_final=t), TINY))
        jax.tree.map(lambda a, b, k=k: np.testing.assert_allclose(a[k], b), run.observed, alone)
    np.testing.assert_array_equal(run.ts, TIMES)
    np.testing.assert_allclose(run.us, dg.solve(WAVE, TINY).us, atol=1e-14)


def test_it_is_saved_with_the_solution():
    run = dg.solve(WAVE, TINY, save_at=TIMES, observe=gauges)
    run.save("run.nc")
    loaded = dg.load("run.nc")
    jax.tree.map(np.testing.assert_array_equal, (loaded.observed, loaded.ts), (run.observed, TIMES))
    assert run.to_xarray().observed_at.dims[0] == "observed_time"
    assert loaded.plot(index=-1).lines


def test_a_new_lambda_compiles_nothing_but_is_heeded():
    def scaled(factor):
        return dg.solve(WAVE, TINY, observe=lambda now: now.u[0, :2, 0] * factor).observed

    first = scaled(jnp.ones(2))
    with compilations() as names:
        np.testing.assert_allclose(scaled(3 * jnp.ones(2)), 3 * first)
    assert not time_loops(names)


@slow
def test_pauses_and_failures():
    whole, seen = dg.solve(WAVE, TINY, save_at=TIMES, observe=gauges), []
    paused = dg.solve(WAVE, TINY, save_at=TIMES, observe=gauges, on_pause=seen.append)
    np.testing.assert_allclose(paused.observed["at"], whole.observed["at"], atol=1e-14)
    assert all(len(part.ts) == len(part.observed["at"]) for part in seen)
    failed = dg.solve(WAVE, TINY, save_at=TIMES, observe=gauges, max_steps=1, throw=False)
    assert np.isfinite(failed.observed["at"][0]).all() and np.isnan(failed.observed["at"][2]).all()


@slow
def test_it_works_under_vmap_and_in_both_modes():
    def reading(numbers):
        speed, place = numbers
        problem = WAVE.replace(equation=dg.Advection(speed))
        run = dg.solve(problem, TINY, save_at=TIMES, observe=lambda now: now.evaluate(place))
        return (run.observed**2).sum()

    at, batch = np.array([1.0, 0.3]), jax.jit(jax.vmap(reading))
    moved = central_difference(lambda s: batch(at + s * np.eye(2)), 0.0)
    for mode in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(mode(reading)(at), moved, rtol=1e-6)


@long
def test_it_sees_the_whole_of_a_split_mesh():
    code = """
import json, jax, jaxdg as dg
water = dg.ShallowWater(bottom=lambda x: -0.01 * x, manning=0.03, rain=lambda x, t: 1e-6 * x)
sides = dg.Discharge(0.5), dg.Outflow()
river = dg.Problem(water, (0, 100), lambda x: (0 * x, 0 * x), 200.0, sides)
print(json.dumps([
    dg.solve(river, dg.Scheme(3, 10), save_at=3, observe=lambda now: now.mass, devices=devices)
    .observed.tolist() for devices in (None, jax.devices())
]))
"""
    one, two = json.loads(finish(python(code, JAX_NUM_CPU_DEVICES="2")))
    np.testing.assert_allclose(two, one, rtol=1e-4)
    assert one[-1][0][1] == approx(50, rel=0.02)


@pytest.mark.parametrize(
    "observe, error, words",
    [
        ([0.5], TypeError, "must be a function"),
        (lambda now: None, TypeError, "must return an array"),
        (lambda now: now.evaluate(7.0), ValueError, "outside the domain"),
    ],
)
def test_a_bad_observer_is_refused(observe, error, words):
    with pytest.raises(error, match=words):
        dg.solve(WAVE, TINY, observe=observe)
