"""`sweep` and `tune` over `elements`. The tests share two meshes, and so their programs."""

import warnings

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import TINY, approx, central_difference, compilations, slow, time_loops

import jaxdg as dg
from jaxdg.studies import spread
from jaxdg.studies.sweeps.grid import parse
from jaxdg.studies.sweeps.members import Members

MESHES = [8, 6]


class Wave(eqx.Module):
    """A negative `power` gives a state that is not finite."""

    power: float = 1.0

    def __call__(self, x):
        return jnp.sqrt(self.power) * jnp.sin(2 * jnp.pi * x)


def wave(power=1.0):
    return dg.Problem(dg.Advection(), (0, 1), Wave(power), 0.1)


def energy(solution):
    return (solution.u**2).mean()


def alone(elements, power=1.0):
    return energy(dg.solve(wave(power), TINY.replace(elements=elements)))


@pytest.mark.parametrize(
    "message, problem, options",
    [
        ("states keeps values at the nodes.*cells=100", wave(), {"states": True}),
        ("save_at keeps values at the nodes.*cells=100", wave(), {"save_at": 3}),
        ("states belong to one mesh", wave(), {"initial": np.ones((2, 1, 8, 2))}),
        ("initial holds values.*function", wave().replace(initial=np.ones((8, 2))), {}),
        (
            "velocity holds values.*function",
            wave().replace(equation=dg.Advection(dg.Varying(np.ones((8, 2))))),
            {},
        ),
        ("elements is empty", wave(), {"elements": []}),
        ("plain integer", wave(), {"elements": [8, 6.5]}),
        ("at least 1", wave(), {"elements": [8, 0]}),
        ("domain is 1D", wave(), {"elements": [(8, 6)]}),
        ("GB of memory", wave(), {"elements": [8, 10**13]}),
    ],
)
def test_what_fits_one_mesh_alone_is_refused(message, problem, options):
    with pytest.raises((TypeError, ValueError), match=message):
        dg.sweep(problem, TINY, **{"elements": MESHES} | options)


def test_meshes_per_axis_are_labelled_in_words():
    plane = dg.Problem(dg.Burgers(), ((0, 1), (0, 1)), lambda x, y: x, 0.1)
    _, scheme, grid = parse(plane, TINY, {"elements": [4, (3, 7), (5, 2)]})
    assert grid.coordinates["elements"].tolist() == ["4x4", "3x7", "5x2"]
    assert scheme.elements == (3, 7)


@slow
def test_members_equal_single_runs_and_a_bad_one_is_marked(monkeypatch):
    sharing, entered = spread.sharing_a_program, []

    def noted(meshes):
        entered.append([mesh.elements for mesh in meshes])
        return sharing(meshes)

    monkeypatch.setattr(spread, "sharing_a_program", noted)
    result = dg.sweep(wave(), TINY, elements=MESHES, power=[0.5], loss=energy, gradients=True)
    assert result.loss.dims == ("elements", "power") and result.elements.dtype.kind == "i"
    assert entered == [[(8,), (6,)]] * 2
    for count in MESHES:
        member = result.sel(elements=count, power=0.5)
        assert float(member.loss) == approx(alone(count, 0.5), rel=1e-12)
        slope = central_difference(lambda power, n=count: alone(n, power), 0.5)
        assert float(member.dloss_dpower) == approx(slope, rel=1e-7)
    result = dg.sweep(wave(), TINY, power=[-1.0, 1.0], elements=6, loss=energy)
    assert result.failure_code.values.tolist() == [[4], [0]] and np.isnan(result.loss[0, 0])


@slow
def test_cell_means_are_saved_and_resumed(monkeypatch, caplog):
    def run(**options):
        options = {"elements": MESHES, "power": [1.0, 2.0], "chunk_size": 3} | options
        return dg.sweep(wave(), TINY, loss=energy, cells=4, **options)

    run_chunk = Members.run

    def interrupted(members, indices, **options):
        if indices[0] == 3:
            raise KeyboardInterrupt
        return run_chunk(members, indices, **options)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Members, "run", interrupted)
        run(checkpoint="a.nc")
    with run(checkpoint="a.nc") as resumed:
        assert "Read 3 of 4" in caplog.text
        xr.testing.assert_equal(resumed, run())
        means = dg.solve(wave(2.0), TINY.replace(elements=6)).averages(4)
        np.testing.assert_allclose(resumed.us.sel(elements=6, power=2.0), means, atol=1e-13)
    with pytest.raises(ValueError, match=r"values.elements is 8, 6 there and 8, 5 here"):
        run(checkpoint="a.nc", elements=[8, 5])


@slow
def test_the_command(jaxdg):
    line = "sweep advection -p 1 -m none --t-final 0.1 --json"
    runs = jaxdg(f"{line} elements=8,6 cfl=0.3,0.2")["runs"]
    assert [run["elements"] for run in runs] == [8, 8, 6, 6]
    problem = dg.problems.advection(t_final=0.1)
    error = dg.solve(problem, TINY.replace(elements=6, cfl=0.3)).error()[0]
    assert runs[2]["l1_error"] == approx(error, rel=1e-12)
    assert jaxdg(f"{line} elements=8:6:2 cfl=0.3,0.2")["runs"] == runs
    assert "whole number" in jaxdg(f"{line} elements=8,6.5", 2)


@slow
def test_one_warning_serves_all_runs():
    with pytest.warns(RuntimeWarning, match="In 2 of 4 runs") as caught:
        dg.sweep(wave(), TINY, elements=MESHES, cfl=[0.3, 30])
    assert len(caught) == 1


@slow
@pytest.mark.parametrize("batch", [None, 2])
def test_tune_has_the_values_and_slopes_of_single_runs(batch):
    def tune(**options):
        with warnings.catch_warnings(action="error"):
            options |= {"params": "power", "loss": energy, "elements": MESHES, "batch": batch}
            return dg.tune(wave(), TINY, **options)

    def mean(power):
        return np.mean([alone(count, power) for count in MESHES])

    first = tune(steps=1).history[0]
    assert first.loss == approx(mean(1.0), rel=1e-12)
    assert first.gradient["power"] == approx(central_difference(mean, 1.0), rel=1e-7)
    with compilations() as names:
        result = tune(steps=3)
    assert result.loss < first.loss and result.loss == approx(mean(result.values["power"]))
    assert not time_loops(names)
    with pytest.raises(dg.SolverError, match="steps"):
        tune(steps=1, max_steps=1)
