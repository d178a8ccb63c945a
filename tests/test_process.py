"""jaxdg leaves the process as it found it, and lives within the process's limits."""

import os
import sys
import threading
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from helpers import TINY, finish, python, slow

import jaxdg as dg
from jaxdg._internal import memory
from jaxdg.studies.spread import threads_per_device

WAVE = dg.problems.advection(t_final=0.1).replace(exact=None)
only_on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it is Linux's limit")


def test_runs_on_two_threads_leave_the_warning_filters():
    """The two take turns, so that one would put back the filters that the other has set."""
    turns = threading.Barrier(2, timeout=60)

    def initial(x):
        turns.wait()
        seen.append(list(warnings.filters))
        return np.sin(x)

    dg.solve(WAVE.replace(initial=np.sin), TINY, progress=True)
    before, seen = list(warnings.filters), []
    arguments = (WAVE.replace(initial=initial), TINY)
    threads = [threading.Thread(target=dg.solve, args=arguments) for _ in range(2)]
    for action in ("start", "join"):
        for thread in threads:
            getattr(thread, action)()
    assert len(seen) >= 4 and all(filters == before for filters in (*seen, warnings.filters))


def test_data_that_were_opened_lazily_stay_in_their_file():
    xr.Dataset({"seen": ("n", np.arange(1e5))}).to_netcdf("seen.nc", engine="h5netcdf")
    with xr.open_dataset("seen.nc") as data:

        def loss(solution, seen=data.seen):
            return solution.t * data.seen[:12].values.sum() + seen[5].values

        for _ in range(2):
            result = dg.sweep(WAVE, TINY, velocity=[1.0], loss=loss, checkpoint="sweep.nc")
        assert result.loss == pytest.approx(0.1 * 66 + 5)
        assert "100000 values with dtype" in repr(data.seen)


@slow
@only_on_linux
def test_programs_are_forgotten_before_the_memory_maps_run_out():
    code = """
import jax, jaxdg as dg, numpy as np, pathlib
from jaxdg._internal.xla import memory_maps as programs

def use(elements):
    scheme = dg.Scheme(1, elements, None)
    assert not dg.rhs(dg.problems.advection(), scheme, np.ones((elements, 2))).any()
    return programs._count()

first, second = use(2), use(3)
limit = second + 3 * (second - first)
programs.LIMIT, programs.SECONDS_BETWEEN_LOOKS, programs._due = pathlib.Path("limit"), 0, 0
programs.LIMIT.write_text(str(limit))
print(second - first, limit - max(map(use, range(4, 10))))
"""
    each, room = map(int, finish(python(code)).split())
    assert each > 10 and room > 0


def in_cgroup(monkeypatch, version, controller, files):
    """Puts the process in job/step, and these files in job."""
    root = Path("groups").resolve()
    (root / "job/step").mkdir(parents=True)
    group, kind = ("0:", "cgroup2") if version == 2 else (f"4:{controller}", "cgroup")
    Path("cgroup").write_text(f"7:pids:/other\n{group}:/job/step\n")
    Path("mountinfo").write_text(f"36 32 0:33 / {root} rw - {kind} cgroup rw,{controller}\n")
    for name, text in files.items():
        (root / "job" / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "PROCESS", Path())


@pytest.mark.parametrize(
    "version, limit, usage, cached",
    [
        (1, "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        (2, "memory.max", "memory.current", "inactive_file"),
        (2, "memory.high", "memory.current", "active_file"),
    ],
)
def test_the_memory_limit_of_a_parent_cgroup_is_seen(version, limit, usage, cached, monkeypatch):
    files = {limit: 300_000_000, usage: 250_000_000, "memory.stat": f"anon 5\n{cached} 50000000"}
    files[f"step/{limit}"] = "max" if version == 2 else 2**63 - 4096
    in_cgroup(monkeypatch, version, "memory", files)
    with pytest.raises(MemoryError, match=r"0.1 GB are free in this job's cgroup"):
        dg.solve(WAVE, dg.Scheme(3, 10**6))


@only_on_linux
@pytest.mark.parametrize(
    "version, files, threads",
    [
        (2, {"cpu.max": "250000 100000", "step/cpu.max": "max 100000"}, 3),
        (1, {"cpu.cfs_quota_us": 200_000, "cpu.cfs_period_us": 100_000}, 2),
        (1, {"cpu.cfs_quota_us": -1, "cpu.cfs_period_us": 100_000}, 64),
    ],
)
def test_a_quota_of_processor_time_limits_the_threads(version, files, threads, monkeypatch):
    in_cgroup(monkeypatch, version, "cpu,cpuacct", files)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    assert threads_per_device(jax.devices()[:1]) == threads
