"""No result comes from what a user's code used to be, with a checkpoint or without."""

import shlex
import shutil
import types
from pathlib import Path

import earlier
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, TINY, compilations, slow, slow_cases

import jaxdg as dg
from jaxdg.cli import main
from jaxdg.sweeps import sweep as sweeps

STILL = dg.Problem(dg.Advection(0.0), (0, 1), np.ones((8, 2)), 0.5)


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


class Reversed(eqx.Module):
    rate: float

    def __call__(self, u, x, t):
        return self.rate * (u - x)


Reversed.__name__ = earlier.Relaxation.__name__  # as if that class had been edited


@pytest.mark.usefixtures("loose_ranks")
@pytest.mark.parametrize("name", ["d3009d0", *slow_cases("trajectories_d3009d0")])
def test_a_checkpoint_of_the_second_release_resumes_unless_the_code_changed(name, caplog):
    options = {"save_at": 3} if "trajectories" in name else {}
    path = Path(shutil.copy(ROOT / f"tests/data/own_code_{name}.nc", "sweep.nc"))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"different sweep: your code now gives another.*l1_error"):
        earlier.sweep(path, Reversed(1.0), **options)
    assert path.read_bytes() == before
    with earlier.sweep(path, **options) as resumed:
        xr.testing.assert_allclose(resumed, earlier.sweep(None, **options), atol=1e-13)
    assert "Read 2 of 4" in caplog.text


@pytest.mark.usefixtures("loose_ranks")
def test_a_checkpoint_of_the_first_release_resumes_on_trust():
    old = xr.load_dataset(shutil.copy(ROOT / "tests/data/own_code_7aef839.nc", "sweep.nc"))
    with pytest.warns(RuntimeWarning, match="on trust"):
        new = earlier.sweep("sweep.nc")
    assert new.ok.all() and (new.l1_error[:2] == old.l1_error[:2]).all()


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

    def elsewhere(*arguments):
        """As if each state came out a few floats apart."""
        parts = spread(*arguments)
        u = parts["u"] * (1 + 2e-15)
        return parts | {"u": u, "loss": np.sin(1e11 * u.mean((1, 2, 3)))}

    first, spread = sweep(), sweeps.spread
    assert abs(first.loss - np.sin(1e11 * (1 + 2e-15))) > 1e-5
    monkeypatch.setattr(sweeps, "spread", elsewhere)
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


@pytest.mark.usefixtures("loose_ranks")
def test_a_run_of_the_second_release_resumes_on_trust(jaxdg, capsys):
    shutil.copy(ROOT / "tests/data/own_code_run_d3009d0.nc", "run.nc")
    shutil.copy(earlier.__file__, "mine.py")
    line = "run mine.py:problem -p 1 -n 8 -m none --no-plot --checkpoint run.nc --resume"
    assert "source.rate is 1 there and 2 here" in jaxdg(f"{line} --set rate=2", 2)
    assert main(shlex.split(line)) == 0 and "on trust" in capsys.readouterr().err
    np.testing.assert_allclose(dg.load("run.nc").u, dg.solve(earlier.problem(), TINY).u, atol=1e-13)
