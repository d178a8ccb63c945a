"""Random problems, schemes, save times and interruptions: a run is right, or says it is not."""

import signal
import warnings

import numpy as np
import pytest
from helpers import SMOOTH, Decay, decaying_wave, slow_cases, studies

import jaxdg as dg

SCHEMES = [SMOOTH, dg.Scheme(4, 9, integrator="ssprk54", sampling="projection")]


def exact(problem, x, t):
    """The wave is carried and decays; what the pulse adds decays from when it came."""
    source, age = problem.source, t - problem.t_initial
    wave = 1 + np.sin(2 * np.pi * (x - problem.equation.velocity * age)) / 2
    on, off = min(source.start, t), min(source.start + source.width, t)
    added = -np.expm1(-source.rate * (off - on)) * np.exp(-source.rate * (t - off)) / source.rate
    return wave * np.exp(-source.rate * age) + source.height * added


def random_problem(random, fastest=7):
    length = 10 ** random.uniform(-3, 0)
    begin = length * random.choice([0, -0.4, 3.0])
    width = length * 10 ** random.uniform(np.log10(1 / 500), -0.5)
    start = begin + random.uniform(0, length - width)
    source = Decay(
        *map(float, (10 ** random.uniform(-1, fastest), start, width, random.uniform(0, 5) / width))
    )
    return decaying_wave(source, begin + length, random.choice([0, random.uniform(-2, 2)]), begin)


def random_times(random, problem):
    return np.sort(random.uniform(problem.t_initial, problem.t_final, 3))


@pytest.mark.parametrize("seed", [0, *slow_cases(1, 2), *studies(*range(3, 9))])
def test_a_run_is_right_or_says_that_it_is_not(seed):
    random, right = np.random.default_rng(seed), 0
    for _ in range(10):
        problem, scheme = random_problem(random), SCHEMES[seed % 2]
        if seed % 4 == 2:
            scheme = scheme.replace(cfl=10 ** random.uniform(-1, 1))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            times = random_times(random, problem)
            run = dg.solve(problem, scheme, save_at=times, max_steps=20_000, throw=False)
        if not run.stable:
            assert "stable limit" in str(caught[0].message)
        elif not run.ok:
            assert "too stiff" in run.failure.cause and np.isnan(run.u).all()
            assert problem.source.rate * (problem.t_final - problem.t_initial) > 2000
        else:
            right += 1
            for t, u in zip([*times, problem.t_final], [*run.us, run.u], strict=True):
                truth = exact(problem, np.asarray(run.x), t)
                np.testing.assert_allclose(u[0], truth, rtol=0.02, atol=1e-12)
    assert right


@pytest.mark.parametrize("seed", [*slow_cases(0), *studies(*range(1, 6))])
def test_interruptions_change_nothing(seed):
    random = np.random.default_rng(100 + seed)
    problem, scheme = random_problem(random, 3), SCHEMES[seed % 2]
    times = random_times(random, problem)
    unbroken = dg.solve(problem, scheme, save_at=times)
    earlier, frames = None, []

    def keep(so_far):
        if random.random() < 0.02:
            so_far.save("run.nc")
            signal.raise_signal(signal.SIGINT)

    while earlier is None or earlier.t < problem.t_final:
        try:
            run = dg.solve(
                problem, scheme, save_at=times[len(frames) :], resume=earlier, on_pause=keep
            )
            run.save("run.nc")
        except KeyboardInterrupt:
            pass
        earlier = dg.load("run.nc")
        frames += list(earlier.us)
    assert earlier.steps == unbroken.steps
    np.testing.assert_allclose([*frames, earlier.u], [*unbroken.us, unbroken.u], rtol=1e-11)
