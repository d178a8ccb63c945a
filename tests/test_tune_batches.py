"""`tune` with a `batch`, and wild runs with and without one.

Advection keeps a level state, and the loss is the square of its miss. So the optimum is known, and
the tests share their programs.
"""

import collections
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import TINY, approx, compilations, slow

import jaxdg as dg
from jaxdg.studies import spread
from jaxdg.studies.tuning import objective, screening, search

pytestmark = pytest.mark.filterwarnings("ignore:.*(unreliable|broke down):RuntimeWarning")
TARGETS = np.linspace(0.5, 1.5, 12)


class Level(eqx.Module):
    """Above `limit` the run breaks down. `wild` multiplies the derivative, but not the value."""

    target: float
    wild: float = 1.0
    limit: float = np.inf
    shift: float = -0.7
    height: float = 0.0

    def __call__(self, x):
        return jnp.where(self.height > self.limit, jnp.nan, self.height) + 0 * x


@jax.custom_jvp
def steeper(value, factor):
    return value


steeper.defjvp(lambda primals, tangents: (primals[0], primals[1] * tangents[0]))


def miss(run):
    level = run.problem.initial
    return steeper((run.u.mean() - level.target) ** 2, level.wild) + level.shift


def tune(levels, scheme=TINY, **options):
    problems = [dg.Problem(dg.Advection(1.0), (0, 1), level, 0.01) for level in levels]
    return dg.tune(problems, scheme, **{"params": "height", "loss": miss} | options)


def test_each_epoch_takes_every_run_once_in_a_new_order():
    drawn = np.array(list(itertools.islice(search.minibatches(7, 5), 70)))
    epochs = drawn.reshape(-1, 7)
    assert (np.sort(epochs) == np.arange(7)).all() and len(np.unique(epochs, axis=0)) > 40
    assert all(len(set(batch)) == 5 for batch in drawn)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"batch": 0}, "batch must be at least 1"),
        ({"batch": -2}, "batch must be at least 1"),
        ({"batch": 2.5}, "batch must be a plain integer"),
        ({"batch": True}, "batch must be a plain integer"),
        ({"batch": 1, "optimizer": optax.lbfgs()}, "along a line.*Leave batch out"),
    ],
)
def test_bad_batches_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tune([Level(1.0), Level(2.0)], **options)


@slow
def test_finds_the_optimum_of_all_runs_with_one_program_a_shape(monkeypatch):
    runs, function = collections.Counter(), objective._with_slopes

    def counted(shared, member):
        jax.debug.callback(lambda wanted: runs.update([bool(wanted)]), member[1])
        return function(shared, member)

    monkeypatch.setattr(objective, "_with_slopes", counted)
    with compilations() as names:
        result = tune(map(Level, TARGETS), [TINY, TINY.replace(degree=2)], batch=3, steps=120)
    assert sum("sharded_map" in name for name in names) == 2
    assert [point.step for point in result.judged] == [0, 60, 90, 120]
    assert runs.total() == 3 * 120 + 4 * 24 and runs[True] == 3 * 120 + search.SAMPLE
    height = result.values["height"]
    assert height == result.problem.initial.height == approx(1, abs=0.03)
    assert result.initial_loss == approx(np.mean(TARGETS**2) - 0.7)
    assert result.loss == approx(np.mean((TARGETS - height) ** 2) - 0.7)
    assert min(entry.loss for entry in result.history) < result.loss  # a lucky batch
    np.testing.assert_allclose(result.judged[0].losses.T, [TARGETS**2 - 0.7] * 2)
    assert not result.notes and "120 steps, each on 3 of 24 runs" in repr(result)
    assert len(result.plot()) == 2


@slow
def test_follows_an_optimizer_and_repeats_itself(monkeypatch):
    result = tune(map(Level, TARGETS), batch=99, optimizer=optax.sgd(0.1), steps=5)
    heights = [entry.values["height"] for entry in result.history]
    assert result.batch == 12 and heights == pytest.approx(1 - 0.8 ** np.arange(5))
    results = []
    for cores in (1, 3):
        monkeypatch.setattr(spread, "threads_per_device", lambda _, cores=cores: cores)
        results.append(tune(map(Level, TARGETS), batch=4, steps=9))
    first, second = results
    assert first.history == second.history and first.values == second.values


@pytest.mark.parametrize("wild", [-1e6, -1e80, np.nan])
@pytest.mark.parametrize("batch", [1, 2, None])
@slow
def test_a_wild_run_steers_no_step(batch, wild):
    # Beside so large a loss, only the other runs show what is wild.
    levels = [Level(1.0, factor, shift=1e7) for factor in (1.0, 1.0, wild, 1.0)]
    result = tune(levels, batch=batch, optimizer=optax.sgd(0.1), steps=12)
    heights = np.array([entry.values["height"] for entry in result.history])
    assert (np.diff(heights) >= 0).all() and 0.75 < heights[-1] < 1
    assert sum(not entry.reliable for entry in result.history) == 3 * (batch or 4)
    assert "unreliable" in result.notes[0]


@slow
def test_a_steep_run_is_cut_short():
    levels = [Level(1.0), Level(1.0), Level(1.0, -50.0), Level(1.0), Level(1.0), Level(1.0)]
    result = tune(levels, batch=6, optimizer=optax.sgd(0.3), steps=2)
    assert result.history[1].values["height"] == approx(0.3 * 2 * (5 - screening.LONGEST) / 6)


@slow
def test_without_a_batch_a_run_may_be_truly_steeper_and_losses_may_cancel():
    result = tune([Level(1e-6), Level(1.0)] * 2, optimizer=optax.sgd(0.25), steps=2)
    assert result.history[0].reliable and result.values["height"] == approx(0.25, rel=1e-4)
    result = tune([Level(1.0, shift=0.0), Level(1.0, shift=-1.999)] * 2, steps=1)
    assert result.history[0].reliable


@slow
def test_breakdowns():
    with pytest.warns(RuntimeWarning, match="every judged point.*problem 1 with scheme 0"):
        levels = [Level(0.3), Level(-9.0, shift=np.nan), Level(0.3)]
        result = tune(levels, batch=1, steps=120)
    assert np.isnan(result.loss) and result.values["height"] == approx(0.3, abs=0.03)

    with pytest.warns(RuntimeWarning, match="last point was not kept"):
        levels = [Level(1.0), Level(1.0, limit=0.7), Level(1.0)]
        result = tune(levels, batch=2, optimizer=optax.sgd(0.1), steps=12)
    assert 0.4 < result.values["height"] < 0.7 and result.loss < result.initial_loss

    result = tune([Level(1.0, limit=0.5)] * 3, batch=2, optimizer=optax.sgd(0.4), steps=9)
    assert "backed away" in result.notes[1] and 0.3 < result.values["height"] <= 0.5


@slow
def test_is_never_worse_than_the_start():
    result = tune(map(Level, TARGETS), batch=2, optimizer=optax.sgd(-0.1), steps=8)
    assert result.values == {"height": 0} and result.loss == result.initial_loss
    assert "better than the start" in result.notes[0]


@pytest.mark.parametrize("twice", [False, True])
@slow
def test_ctrl_c_keeps_a_judged_point(monkeypatch, twice):
    evaluate, calls = objective.Objective.__call__, itertools.count()

    def interrupted(*arguments):
        if next(calls) in (6, 6 + twice):
            raise KeyboardInterrupt
        return evaluate(*arguments)

    monkeypatch.setattr(objective.Objective, "__call__", interrupted)
    result = tune(map(Level, TARGETS), batch=2)
    height = result.values["height"]
    assert result.interrupted and len(result.history) == 5 and (height == 0) == twice
    assert result.loss == approx(np.mean((TARGETS - height) ** 2) - 0.7)
