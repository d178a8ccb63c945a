import numpy as np
import pytest
import xarray as xr
from helpers import SCALAR, SMOOTH, approx, central_difference, slow

import jaxdg as dg
from jaxdg.studies.spread import Runner

PROBLEM = dg.problems.burgers(0.3, t_final=0.6)
# The second cfl runs out of steps.
GRID = {"cfl": [0.3, 0.003], "amplitude": [0.8, 1.0, 1.2]}


def single(amplitude, cfl):
    return dg.solve(dg.problems.burgers(0.3, amplitude, 0.6), SCALAR.replace(cfl=cfl)).error("l1")[
        0
    ]


def run(**options):
    return dg.sweep(
        PROBLEM, SCALAR, **{"chunk_size": 4, "max_steps": 500, "gradients": True, **GRID, **options}
    )


@slow
def test_members_equal_single_runs_and_failures_are_marked():
    result = run()
    assert result.ok.values.tolist() == [[True] * 3, [False] * 3]
    failed = result.sel(cfl=0.003)
    assert failed.l1_error.isnull().all() and failed.dloss_dcfl.isnull().all()
    for amplitude in GRID["amplitude"]:
        member = result.sel(cfl=0.3, amplitude=amplitude, variable="u")
        assert float(member.l1_error) == approx(single(amplitude, 0.3), rel=1e-9)
        # The error has kinks, which a wider step can straddle.
        slope = central_difference(lambda cfl, a=amplitude: single(a, cfl), 0.3, 1e-8)
        assert float(member.dloss_dcfl) == approx(slope, rel=1e-6)


@slow
def test_resumes_after_an_interruption(monkeypatch, caplog):
    run_chunk, calls = Runner.map, []

    def failing_once(*arguments, **options):
        calls.append(None)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return run_chunk(*arguments, **options)

    monkeypatch.setattr(Runner, "map", failing_once)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint="sweep.nc")
    partial = xr.load_dataset("sweep.nc")
    assert partial.done.values.ravel().tolist() == [True] * 4 + [False] * 2
    assert partial.failure_code.values.ravel().tolist() == [0, 0, 0, 2, -1, -1]
    resumed = run(checkpoint="sweep.nc")
    assert len(calls) == 3 and "Read 4 of 6 runs" in caplog.text
    xr.testing.assert_identical(resumed, run())
    xr.testing.assert_equal(xr.load_dataset("sweep.nc"), resumed)
    with pytest.raises(
        ValueError, match=r"different sweep: values.cfl is 0.3, 0.003 there and 0.2, 0.3"
    ):
        run(checkpoint="sweep.nc", cfl=[0.2, 0.3])


def test_an_ensemble_of_initial_states():
    states = np.random.default_rng(0).uniform(-1, 1, (3, 1, 15, 5))
    states[1, 0, 0, 0] = np.nan
    result = dg.sweep(PROBLEM, SCALAR, initial=states, states=True)
    assert result.ok.values.tolist() == [True, False, True]
    np.testing.assert_allclose(
        result.u[2], dg.solve(PROBLEM.replace(initial=states[2]), SCALAR).u, atol=1e-8
    )


def test_numpy_data_and_the_mark_of_an_unstable_step():
    def exact(x, t):
        return np.sin(2 * np.pi * (x - t))

    problem = dg.Problem(dg.Advection(), (0, 1), lambda x: exact(x, 0), 0.1, exact=exact)
    with pytest.warns(RuntimeWarning, match="1 of 2 runs"):
        result = dg.sweep(problem, SMOOTH, cfl=[0.3, 30])
    assert result.ok.all() and result.stable.values.tolist() == [True, False]
    alone = dg.solve(problem, SMOOTH.replace(cfl=0.3)).error()[0]
    assert float(result.l1_error[0, 0]) == approx(alone, rel=1e-8)
    tuned = dg.tune(problem, SMOOTH.replace(cfl=0.3), params="cfl", steps=1)
    assert tuned.loss == approx(alone, rel=1e-8)
