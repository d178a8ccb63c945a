"""No result comes from what a user's code used to be, with a checkpoint or without."""

import shutil
import types
from pathlib import Path

import earlier
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, TINY, compilations, slow

import jaxdg as dg
from jaxdg.studies.spread import Runner

STILL = dg.Problem(dg.Advection(0.0), (0, 1), np.ones((8, 2)), 0.5)


@slow
def test_what_functions_read_may_change_between_calls():
    now = types.SimpleNamespace(start=1.0, gain=np.ones(1), truth=0.0, weight=1.0)

    class Start(eqx.Module):
        def __call__(self, x):
            return now.start + 0 * x

    problem = STILL.replace(
        initial=Start(),
        source=lambda u, x, t: 0 * u + now.gain[None, None],
        exact=lambda x, t: now.truth + 0 * x,
    )

    def loss(solution):
        return now.weight * solution.error()[0]

    def assert_is_current():
        expected = now.weight * (now.start + now.gain[0] / 2 - now.truth)
        assert dg.sweep(problem, TINY, velocity=[0.0], loss=loss).loss == pytest.approx(expected)
        assert loss(dg.solve(problem, TINY)) == pytest.approx(expected)
        assert dg.rhs(problem, TINY, STILL.initial).mean() == pytest.approx(now.gain[0])

    assert_is_current()
    with compilations() as names:
        assert_is_current()
    assert not names
    for name, value in {"start": 5.0, "truth": 0.25, "weight": 1 + 1e-5}.items():
        setattr(now, name, value)
        assert_is_current()
    now.gain[0] = 3.0
    assert_is_current()


@slow
def test_tune_sees_a_changed_global():
    weight = [1.0]

    def loss(solution):
        return weight[0] * solution.problem.equation.velocity

    for weight[0] in (1.0, 5.0):
        problem = STILL.replace(equation=dg.Advection(1.0))
        assert dg.tune(problem, TINY, params="velocity", loss=loss, steps=1).loss == weight[0]


@pytest.mark.usefixtures("loose_ranks")
@pytest.mark.parametrize("name", ["7aef839", "d3009d0", "trajectories_d3009d0"])
def test_an_earlier_releases_sweep_is_not_taken_on_trust(name):
    path = Path(shutil.copy(ROOT / f"tests/data/own_code_{name}.nc", "sweep.nc"))
    before = path.read_bytes()
    with pytest.raises(ValueError, match="another version of jaxdg"):
        earlier.sweep(path, **{"save_at": 3} if "trajectories" in name else {})
    assert path.read_bytes() == before
    assert np.isfinite(xr.load_dataset(path).l1_error[:2]).all()


@slow
def test_an_edit_that_no_probe_meets_is_found_by_a_member():
    def sweep(gain):
        def source(u, x, t):
            return 0 * u + jnp.where(t > 0.6, gain, 1.0)  # past the problem's own end

        problem = STILL.replace(source=source)
        return dg.sweep(problem, TINY, t_final=[0.1, 0.2, 1.0], chunk_size=1, checkpoint="a.nc")

    xr.testing.assert_identical(sweep(1.0), sweep(1.0))
    with pytest.raises(ValueError, match="now gives another mass_drift"):
        sweep(1 + 1e-6)


@slow
def test_round_off_that_a_run_amplifies_is_forgiven(monkeypatch):
    def loss(solution):
        return jnp.sin(1e11 * solution.u.mean())

    def sweep():
        return dg.sweep(STILL, TINY, velocity=[0.0], loss=loss, states=True, checkpoint="a.nc")

    def elsewhere(*arguments, **options):
        """As if each state came out a few floats apart."""
        parts = run(*arguments, **options)
        u = parts["u"] * (1 + 2e-15)
        return parts | {"u": u, "loss": np.sin(1e11 * u.mean((1, 2, 3)))}

    first, run = sweep(), Runner.map
    assert abs(first.loss - np.sin(1e11 * (1 + 2e-15))) > 1e-5
    monkeypatch.setattr(Runner, "map", elsewhere)
    xr.testing.assert_identical(sweep(), first)


@slow
def test_the_command_refuses_a_checkpoint_after_an_edit(jaxdg):
    def write(body):
        problem = f"dg.problems.advection(t_final=0.01).replace(source=lambda u, x, t: {body})"
        Path("mine.py").write_text(f"import jaxdg as dg\nwave = {problem}")

    line = "run mine.py:wave -p 1 -n 8 -m none --no-plot --checkpoint run.nc --resume"
    write("t - u")
    jaxdg(line)
    write("u - t")
    assert "problem.source returns other values" in jaxdg(line, 2)
    write("t - u")
    for end in (0.02, 0.03):
        assert "Going on" in jaxdg(f"{line} --t-final {end}")


GUARDED = """
import equinox as eqx, jaxdg as dg

def source(u, x, t):
    return -eqx.error_if(u, abs(u) > 1.5, "too large")

wave = dg.problems.advection(t_final=0.01).replace(source=source)
"""


@slow
def test_the_command_does_not_resume_code_that_it_cannot_check(jaxdg):
    Path("mine.py").write_text(GUARDED)
    line = "run mine.py:wave -p 1 -n 8 -m none --no-plot --checkpoint run.nc --resume"
    assert "--resume will refuse run.nc: problem.source raises" in jaxdg(line)
    assert "Cannot resume run.nc: problem.source raises" in jaxdg(line, 2)
