import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import SCALAR, TINY, approx, compilations, long, slow

import jaxdg as dg
from jaxdg.studies.tuning import search

MOVING, STANDING = dg.problems.burgers(0.3, t_final=1.0), dg.problems.burgers(t_final=0.6)
pytestmark = pytest.mark.filterwarnings("ignore:.*unreliable:RuntimeWarning")


def start_at(lambda_max, scheme=SCALAR):
    return scheme.replace(capturing=dg.L1(lambda_max))


@pytest.mark.parametrize("problem", [MOVING, STANDING], ids=["moving", "standing"])
@long
def test_ends_near_the_best_point_of_a_grid(problem):
    grid = dg.sweep(
        problem, SCALAR, lambda_max=np.geomspace(0.003, 3, 15), kappa=np.linspace(0.05, 0.95, 12)
    )
    errors = grid.l1_error.sel(variable="u")
    best = float(errors.lambda_max[errors.min("kappa").argmin("lambda_max")])
    for factor in (1 / 30, 30):
        result = dg.tune(problem, start_at(best * factor))
        assert len(result.history) <= 60 and result.loss <= 1.05 * errors.min()
        assert result.loss == approx(dg.solve(problem, result.scheme).error("l1")[0], rel=1e-3)


@slow
def test_compiles_once_and_is_never_worse_than_the_start():
    dg.tune(MOVING, SCALAR, steps=4)
    with compilations() as names:
        result = dg.tune(MOVING, start_at(0.2), optimizer=optax.sgd(1e9), steps=8)
    assert len(names) <= 1  # the new optimizer's update
    assert result.loss <= result.initial_loss == result.history[0].loss
    assert all(0 <= entry.values["kappa"] < 1 for entry in result.history)
    assert len(result.plot()) == 2 and "lambda_max = " in repr(result)


@slow
def test_says_when_derivatives_explode():
    def steepness(scheme):
        return abs(dg.tune(MOVING, scheme, steps=1).history[0].gradient["lambda_max"])

    # Chaos differs between machines, so the test looks for its worst point.
    undamped = [dg.L1(lam, 0.5, damping=0.0) for lam in np.geomspace(1, 30, 12)]
    starts = [SCALAR.replace(capturing=method) for method in undamped]
    with pytest.warns(RuntimeWarning, match="unreliable"):
        result = dg.tune(MOVING, max(starts, key=steepness), steps=20)
    assert not result.history[0].reliable and result.loss < result.initial_loss


@slow
def test_one_wild_run_does_not_throw_the_others():
    def loss(run):
        wild = run.problem.initial.offset > 0.25
        return (run.u.std() - 0.3) ** 2 + wild * 1e-9 * jnp.sin(1e15 * run.u.std())

    problems = [dg.problems.burgers(offset, t_final=0.05) for offset in (0.1, 0.2, 0.3)]
    options = {"params": "amplitude", "loss": loss, "optimizer": optax.sgd(1.0), "steps": 8}
    result = dg.tune(problems, dg.Scheme(1, 8, None), **options)
    assert not result.history[0].reliable and result.loss < 1e-2 * result.initial_loss


@slow
def test_keeps_the_best_point_when_interrupted(monkeypatch):
    evaluate = search.Descent.evaluate

    def interrupted(self, *arguments):
        if len(self.history) == 4:
            raise KeyboardInterrupt
        return evaluate(self, *arguments)

    monkeypatch.setattr(search.Descent, "evaluate", interrupted)
    result = dg.tune(MOVING, start_at(1.0))
    assert result.interrupted and len(result.history) == 4 and result.loss < result.initial_loss


@slow
def test_backs_away_from_breakdowns():
    problem, scheme = dg.problems.advection(t_final=3000), dg.Scheme(1, 3, None, cfl=5.0)
    result = dg.tune(problem, scheme, params="cfl", loss=lambda run: 1 / run.scheme.cfl, steps=15)
    assert np.isnan(result.initial_loss) and "broke down" in result.notes[0]
    assert dg.solve(problem, result.scheme).ok and result.scheme.cfl > 1


class Damping(dg.Capturing):
    """Scales the state at a rate that a network computes."""

    network: eqx.nn.MLP

    def after_step(self, u, step):
        return u * jnp.exp(-step.dt * self.network(jnp.ones(1))[0])


@long
def test_a_network_and_a_problem_parameter_over_several_problems():
    scheme = dg.Scheme(1, 4, Damping(eqx.nn.MLP(1, 1, 4, 1, key=jax.random.key(0))))
    problems = [dg.problems.burgers(1.0, amplitude, t_final=1.0) for amplitude in (0.1, 0.2)]
    result = dg.tune(
        problems,
        scheme,
        params=("network", "offset"),
        steps=60,
        loss=lambda run: (run.u.mean() - 0.5) ** 2 + (run.problem.initial.offset - 1.5) ** 2,
    )
    assert result.loss < 1e-2 * result.initial_loss
    assert result.problem.exact.offset == result.values["offset"] == approx(1.5, abs=0.1)


@long
def test_a_line_search_on_several_meshes_finds_the_velocity_of_a_finer_run():
    problem = dg.problems.advection(t_final=0.1)
    problem = problem.replace(exact=dg.reference(problem, dg.Scheme(1, 64, None)))
    start = problem.replace(equation=dg.Advection(0.5))
    options = {"elements": [16, 32], "optimizer": optax.lbfgs(), "steps": 8}
    result = dg.tune(start, TINY, params="equation.velocity", **options)
    assert result.problem.equation.velocity == approx(1, rel=0.05)


@slow
def test_the_published_algorithm_comes_with_a_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = dg.tune(dg.problems.burgers(), dg.Scheme(4, 7, dg.GlaubitzGelb()), steps=5)
    assert "hardly responds" in str(caught[-1].message) and result.loss <= result.initial_loss
