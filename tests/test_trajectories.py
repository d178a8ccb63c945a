"""Means over cells, sweeps that keep trajectories, and the files that hold them."""

import hashlib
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
from jaxdg.io import journal
from jaxdg.studies.sweeps import growing

SCHEME = dg.Scheme(2, 12, None)
HEAT = dg.Problem(dg.Advection(0.0, 0.1), (0, 2), jnp.sin, 1.0)
AMPLITUDES = np.arange(1.0, 8)
STATES = AMPLITUDES[:, None, None] * np.sin(np.pi * np.asarray(dg.nodes(HEAT, SCHEME)))[None]


def sweep(**options):
    given = {"initial": STATES, "diffusivity": [0.1, 0.2, 0.3], "save_at": 6, "cells": 500}
    return dg.sweep(HEAT, SCHEME, chunk_size=4, **given | options)


def assert_is_heat_flow(data):
    exact = np.sin(np.pi * data.x) * np.exp(-(np.pi**2) * data.diffusivity * data.time)
    assert abs(data.us / xr.DataArray(AMPLITUDES, dims="initial") - exact).max() < 2e-3
    assert data.us.dims == ("initial", "diffusivity", "time", "variable", "x")
    assert data.ok.all() and data.done.all() and not data.us.isnull().any()


@pytest.mark.parametrize("cells", [(1, 1), (3, 5), (2, 7), (11, 2), (6, 10)])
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


@pytest.mark.parametrize("moment", [3, 4, 5], ids=["before", "with", "after its journal"])
def test_a_write_that_is_cut_off_loses_nothing(moment, monkeypatch, caplog):
    flush, calls = journal._flush, iter(range(100))

    def failing(file):
        flush(file)
        if next(calls) == moment:
            raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(journal, "_flush", failing)
        sweep(checkpoint="heat.nc")
    with xr.open_dataset("heat.nc") as partial:  # and it stays open
        assert partial.done.sum() == partial.finished >= 4
        assert partial.us[-1].isnull().all() and (partial.failure_code[-1] == -1).all()
        with sweep(checkpoint="heat.nc") as whole:
            assert_is_heat_flow(whole)
            assert_is_heat_flow(pickle.loads(pickle.dumps(whole)))
    assert f"Read {4 if moment == 3 else 8} of 21" in caplog.text
    assert [path.name for path in Path().iterdir()] == ["heat.nc"]


def killed_with_its_journal(monkeypatch, chunks):
    """A sweep that dies once the journal of so many chunks is written; its patches."""
    play, calls = journal._play, iter(range(100))

    def failing(*files):
        if next(calls) == 2 * chunks - 1:
            raise Killed
        play(*files)

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(journal, "_play", failing)
        sweep(checkpoint="heat.nc")
    with open("heat.nc", "rb") as file:
        return journal._owed(journal.journal_of(Path("heat.nc")).read_bytes()[:-32], file)


def as_the_second_release_wrote_it(patches):
    record = b"".join(journal._PATCH.pack(at, len(patch)) + patch for at, patch in patches)
    journal.journal_of(Path("heat.nc")).write_bytes(record + hashlib.sha256(record).digest())


@pytest.mark.parametrize("is_marked", [True, False])
@pytest.mark.parametrize("chunks", [2, 6])
def test_a_journal_touches_no_file_that_took_its_owners_name(chunks, is_marked, monkeypatch):
    other = {"diffusivity": [0.1, 0.2, 0.4]}
    sweep(checkpoint="same.nc").close()
    sweep(checkpoint="other.nc", **other).close()
    for name, options in (("same.nc", {}), ("other.nc", other)):
        patches = killed_with_its_journal(monkeypatch, chunks)
        assert patches
        if not is_marked:
            as_the_second_release_wrote_it(patches)
        shutil.copy(name, "heat.nc")  # which keeps even the inode
        with sweep(checkpoint="heat.nc", **options) as whole:
            assert_is_heat_flow(whole)
        assert Path("heat.nc").read_bytes() == Path(name).read_bytes()
        Path("heat.nc").unlink()


@pytest.mark.parametrize("is_marked", [True, False])
def test_a_journal_mends_its_own_file_wherever_the_patches_stopped(is_marked, monkeypatch):
    patches, path = killed_with_its_journal(monkeypatch, 2), Path("heat.nc")
    if not is_marked:
        as_the_second_release_wrote_it(patches)
    record, stages = journal.journal_of(path).read_bytes(), [path.read_bytes()]
    for at, patch in patches:
        stages.append(stages[-1][:at] + patch + stages[-1][at + len(patch) :])
    for stage in stages[not is_marked :]:
        path.write_bytes(stage)
        journal.journal_of(path).write_bytes(record)
        journal.recover(path)
        assert path.read_bytes() == stages[-1]


def test_each_chunk_changes_little_of_the_file(monkeypatch):
    add, copies = growing.GrowingResults.add, []

    def watched(*arguments):
        add(*arguments)
        copies.append(np.fromfile("heat.nc", np.uint8))

    monkeypatch.setattr(growing.GrowingResults, "add", watched)
    sweep(checkpoint="heat.nc").close()
    before, after = copies[-3:-1]
    assert len(after) > len(before) and (after[: len(before)] != before).mean() < 0.2


def test_damage_and_a_second_writer_are_refused(monkeypatch):
    sweep(checkpoint="heat.nc").close()
    path = Path("heat.nc")
    with journal.transaction(path), pytest.raises(FileExistsError, match="Another job"):
        journal.recover(path)
    whole = path.read_bytes()
    middle = len(whole) // 2
    for spoilt in (whole[:middle] + bytes(4096) + whole[middle + 4096 :], whole[:middle]):
        path.write_bytes(spoilt)
        with pytest.raises(ValueError, match="cut off or damaged"):
            sweep(checkpoint=path)
        assert path.read_bytes() == spoilt


@long
def test_the_command_resumes_a_data_set_after_a_kill(jaxdg):
    problem, scheme = dg.problems.viscous_burgers(), dg.Scheme(3, 20)
    x = np.asarray(dg.nodes(problem, scheme))
    states = np.stack([problem.initial(x + shift) for shift in np.linspace(0, 0.3, 400)])
    np.save("states.npy", states)
    line = "sweep viscous_burgers -p 3 -n 20 --initial states.npy --save-at 0.5,1 --chunk-size 2"
    line += " -o data.nc --json"
    process = python("import sys, jaxdg.cli; jaxdg.cli.main(sys.argv[1:])", *line.split())
    while process.poll() is None and not (
        Path("data.nc").exists() and Path("data.nc").stat().st_size > states.nbytes + 400_000
    ):
        time.sleep(0.01)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    assert "left to compute" in jaxdg(line)["notes"][0]
    with xr.open_dataset("data.nc") as data:
        for k in (0, 399):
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
