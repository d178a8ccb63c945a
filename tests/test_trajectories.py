"""Means over cells, sweeps that keep trajectories, and the files that hold them."""

import json
import pickle
import shutil
import signal
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import long, python

import jaxdg as dg
from jaxdg.studies.sweeps import chunks, results

SCHEME = dg.Scheme(2, 12, None)
HEAT = dg.Problem(dg.Advection(0.0, 0.1), (0, 2), jnp.sin, 1.0)
AMPLITUDES = np.arange(1.0, 8)
STATES = AMPLITUDES[:, None, None] * np.sin(np.pi * np.asarray(dg.nodes(HEAT, SCHEME)))[None]


def sweep(**options):
    given = {"initial": STATES, "diffusivity": [0.1, 0.2, 0.3], "save_at": 6, "cells": 500}
    return dg.sweep(HEAT, SCHEME, **given | {"chunk_size": 4} | options)


def assert_is_heat_flow(data):
    exact = np.sin(np.pi * data.x) * np.exp(-(np.pi**2) * data.diffusivity * data.time)
    assert abs(data.us / xr.DataArray(AMPLITUDES, dims="initial") - exact).max() < 2e-3
    assert data.us.dims == ("initial", "diffusivity", "time", "variable", "x")
    assert data.ok.all() and data.done.all() and not data.us.isnull().any()


@pytest.mark.parametrize("cells", [(1, 1), (2, 7), (6, 10)])
def test_averages_are_exact(cells):
    def initial(x, y):
        return x**3 * y**2 + (x > 1), y + 0 * x

    problem = dg.Problem(dg.Advection(), ((0, 3), (-1, 1)), initial, 0.0)
    scheme = dg.Scheme(3, (3, 5), None, integrator="lsrk54")
    x, y = np.linspace(0, 3, cells[0] + 1), np.linspace(-1, 1, cells[1] + 1)

    def means(primitive, edges):
        return np.diff(primitive) / np.diff(edges)

    first = (
        np.outer(means(x**4 / 4, x), means(y**3 / 3, y)) + means(np.maximum(x - 1, 0), x)[:, None]
    )
    found = dg.solve(problem, scheme).averages(cells)
    assert found.shape == (1, 2, *cells)
    np.testing.assert_allclose(found[0], [first, 0 * first + means(y**2 / 2, y)[None]], atol=1e-13)


def test_a_data_set_on_disk_equals_that_in_memory_and_says_what_made_it():
    held = sweep()
    assert_is_heat_flow(held)
    with sweep(checkpoint="heat.nc") as stored:
        assert "..." in repr(stored).split(" us ")[1].splitlines()[0]  # not read yet
        xr.testing.assert_identical(stored.load(), held)
    np.testing.assert_array_equal(held.initial_state[:, 0], STATES)
    assert json.loads(held.problem_settings)["equation"]["velocity"] == 0.0
    assert json.loads(held.scheme_settings)["integrator"] == "ssprk33"
    for other in ({"cells": 50}, {"save_at": 7}, {"initial": STATES[::-1]}):
        with pytest.raises(ValueError, match=f"different sweep.*{min(other)}"):
            sweep(checkpoint="heat.nc", **other)


class Killed(BaseException):
    pass


def killed(monkeypatch, step, calls, **options):
    """A sweep that dies after so many `calls` of a `step` of `chunks`, and returns its folder."""
    function, count = getattr(chunks, step), iter(range(1, 100))

    def failing(*arguments):
        function(*arguments)
        if next(count) == calls:
            raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(chunks, step, failing)
        sweep(checkpoint="heat.nc", **options)
    return Path(xr.load_dataset("heat.nc").chunk_folder)


@pytest.mark.parametrize("step, calls, kept", [("write", 3, 8), ("join", 1, 21)])
def test_a_write_that_is_cut_off_loses_nothing(step, calls, kept, monkeypatch, caplog):
    killed(monkeypatch, step, calls)
    with xr.open_dataset("heat.nc") as partial:  # and it stays open
        assert partial.done.sum() == partial.finished == kept
        assert (partial.failure_code == -1).sum() == 21 - kept
        with sweep(checkpoint="heat.nc", chunk_size=3) as whole:
            assert_is_heat_flow(whole)
            assert_is_heat_flow(pickle.loads(pickle.dumps(whole)))
    assert f"Read {kept} of 21" in caplog.text
    assert [path.name for path in Path().iterdir()] == ["heat.nc"]


def test_a_lost_chunk_is_computed_again_and_a_damaged_one_is_refused(monkeypatch, caplog):
    chunk = killed(monkeypatch, "write", 4) / "4-8.npz"
    chunk.write_bytes(chunk.read_bytes()[:5000] + bytes(8) + chunk.read_bytes()[5008:])
    with pytest.raises(ValueError, match=r"4-8\.npz is cut off or damaged"):
        sweep(checkpoint="heat.nc")
    chunk.unlink()
    with sweep(checkpoint="heat.nc") as whole:
        assert_is_heat_flow(whole)
    assert "Read 4 of 21" in caplog.text


def test_a_sweep_that_was_moved_away_keeps_its_chunks(monkeypatch, caplog):
    killed(monkeypatch, "write", 3)
    shutil.move("heat.nc", "first.nc")
    for name, last in (("heat.nc", 0.4), ("first.nc", 0.3)):
        with sweep(checkpoint=name, diffusivity=[0.1, 0.2, last]) as whole:
            assert_is_heat_flow(whole)
    assert "Read 8 of 21" in caplog.text


def test_an_edited_loss_is_refused_before_and_after_the_chunks_are_joined(monkeypatch):
    def options(power):
        return {"loss": losses[power], "states": True, "diffusivity": [0.1], "chunk_size": 1}

    losses = {power: lambda run, power=power: (run.u**power).sum() for power in (2, 4)}
    killed(monkeypatch, "write", 3, **options(2))
    for _ in range(2):
        with pytest.raises(ValueError, match="now gives another loss than"):
            sweep(checkpoint="heat.nc", **options(4))
        with sweep(checkpoint="heat.nc", **options(2)) as whole:
            np.testing.assert_allclose(whole.loss, (whole.u**2).sum(whole.u.dims[2:]))


def test_damage_and_a_second_writer_are_refused(monkeypatch):
    sweep(checkpoint="heat.nc").close()
    path = Path("heat.nc")
    whole, add = path.read_bytes(), results.Results.add
    middle = len(whole) // 2
    for spoilt in (whole[:middle] + bytes(4096) + whole[middle + 4096 :], whole[:middle]):
        path.write_bytes(spoilt)
        with pytest.raises(ValueError, match="cut off or damaged"):
            sweep(checkpoint=path)
        assert path.read_bytes() == spoilt

    def overtaken(*arguments):
        Path("both.nc").write_bytes(whole)
        add(*arguments)

    monkeypatch.setattr(results.Results, "add", overtaken)
    with pytest.raises(FileExistsError, match="Another job"):
        sweep(checkpoint="both.nc")
    assert Path("both.nc").read_bytes() == whole


@long
def test_the_command_resumes_a_data_set_after_a_kill(jaxdg):
    problem, scheme = dg.problems.viscous_burgers(), dg.Scheme(3, 20)
    x = np.asarray(dg.nodes(problem, scheme))
    states = np.stack([problem.initial(x + shift) for shift in np.linspace(0, 0.3, 100)])
    np.save("states.npy", states)
    line = "sweep viscous_burgers -p 3 -n 20 --initial states.npy --save-at 0.5,1 --chunk-size 2"
    line += " -o data.nc --json"
    process = python("import sys, jaxdg.cli; jaxdg.cli.main(sys.argv[1:])", *line.split())
    while process.poll() is None and not Path("data.nc").exists():
        time.sleep(0.01)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    assert "left to compute" in jaxdg(line)["notes"][0]
    with xr.open_dataset("data.nc") as data:
        for k in (0, 99):
            single = dg.solve(problem.replace(initial=states[k]), scheme, save_at=[0.5, 1.0])
            np.testing.assert_allclose(data.us[k], single.us, atol=1e-12)
        assert data.ok.all() and (data.x == x).all()


def test_bad_requests_are_refused():
    for options, message in [
        ({"cells": 0}, "cells must be at least 1"),
        ({"cells": (4, 4)}, "domain is 1D"),
        ({"save_at": [0.5, 2.0]}, "outside the run"),
        ({"save_at": [0.5], "t_final": [0.2, 1.0]}, "outside the run"),
        ({"cells": 10**8, "save_at": 10**4}, "Give checkpoint="),
        (
            {"cells": 10**6, "save_at": 2, "velocity": range(10**6), "checkpoint": "a.nc"},
            "its disk",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            sweep(**options)
