"""Stopping and going on, from the command."""

import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, SCALAR, python, slow

import jaxdg as dg
from jaxdg._internal.paths import Claim
from jaxdg._internal.version import METHOD, method_of
from jaxdg.io import identity

RUN = "run burgers -n 15 --no-plot"
COMMAND = "import sys; from jaxdg.cli import main; sys.exit(main())"
DECAY = """
import equinox as eqx, jaxdg as dg

class Decay(eqx.Module):
    rate: float
    def __call__(self, u, x, t):
        return -self.rate * u

wave = dg.problems.advection(t_final=0.01).replace(source=Decay(1.0))
"""


def kill_once_saved(line, path):
    process = python(COMMAND, *line.split())
    try:
        while not Path(path).exists() and process.poll() is None:
            time.sleep(0.01)
    finally:
        process.kill()
        process.communicate()


@slow
def test_a_killed_run_resumes_with_its_frames(jaxdg):
    line = f"{RUN} --t-final 3 --checkpoint run.nc --resume"
    kill_once_saved(f"{line} --save-at 4 --checkpoint-seconds 0", "run.nc")
    assert dg.load("run.nc").t < 3
    assert f"kappa is {dg.L1().kappa} there and 0.1 here" in jaxdg(f"{line} --kappa 0.1", 2)
    unbroken = dg.solve(dg.problems.burgers(t_final=3), SCALAR, save_at=4)
    for _ in range(2):  # the second time there is nothing left to do
        jaxdg(line)
        np.testing.assert_allclose(dg.load("run.nc").us, unbroken.us, atol=1e-13)
    assert [path.name for path in Path().iterdir()] == ["run.nc"]
    assert "Give a later --t-final" in jaxdg(f"{line} --t-final 2", 2)
    jaxdg(f"{line} --t-final 4 --save-at 3")
    assert dg.load("run.nc").ts.tolist() == [0, 1, 2, 3, 4]


LONG_RUN = f"{RUN} --t-final 1e3 --checkpoint saved.nc --checkpoint-seconds 1e4"
SWEEP = "sweep advection -p 1 -n 4 -m none velocity=1:2:9 --chunk-size 1 -o saved.nc"


@slow
@pytest.mark.parametrize(
    "line, kind, status",
    [
        (LONG_RUN, "SIGINT", 130),
        *((line, "SIGTERM", -signal.SIGTERM) for line in (LONG_RUN, SWEEP)),
    ],
    ids=["Ctrl-C", "run", "sweep"],
)
def test_a_signal_saves_the_work_so_far(line, kind, status):
    owner, name = "jaxdg.solvers.job:Job", "drive"
    if line == SWEEP:
        owner, name = "jaxdg.studies.sweeps.members:Members", "run"
    signal_in_third_call = f"""
import itertools, pkgutil, signal
owner, calls = pkgutil.resolve_name("{owner}"), itertools.count(1)
work = owner.{name}

def counting(*arguments, **options):
    result = work(*arguments, **options)
    if next(calls) == 3:
        signal.raise_signal(signal.{kind})
    return result

owner.{name} = counting
"""
    process = python(signal_in_third_call + COMMAND, *line.split())
    try:
        _, err = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == status, err
    saved = xr.load_dataset("saved.nc")
    assert saved.finished == 3 if line == SWEEP else 3 <= saved.steps <= 1 + 8 + 64


def test_a_held_signal_still_ends_the_run():
    seen = []

    def interrupt_once(solution):
        seen.append(solution)
        if len(seen) == 1:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        dg.solve(dg.problems.burgers(), SCALAR, on_pause=interrupt_once)
    assert len(seen) == 1 and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_run_out_of_steps_keeps_its_work(jaxdg):
    jaxdg(f"{RUN} --checkpoint run.nc --max-steps 12", 1)
    assert dg.load("run.nc").steps == 12
    jaxdg(f"{RUN} --checkpoint run.nc --resume")
    np.testing.assert_array_equal(dg.load("run.nc").u, dg.solve(dg.problems.burgers(), SCALAR).u)


def test_no_other_run_is_overwritten(jaxdg):
    jaxdg(f"{RUN} --t-final 0.1 -o a.nc")
    jaxdg(f"{RUN} --t-final 0.1 --kappa 0.2 -o b.nc")
    jaxdg(f"{RUN} --t-final 0.05 --save-at 3 -o c.nc")
    before = {name: Path(name).read_bytes() for name in ("b.nc", "c.nc")}
    assert "b.nc holds another run" in jaxdg(f"{RUN} --resume a.nc --checkpoint b.nc", 2)
    assert "would be lost" in jaxdg(f"{RUN} --resume a.nc --checkpoint c.nc", 2)
    assert before == {name: Path(name).read_bytes() for name in before}
    jaxdg(f"{RUN} --t-final 0.2 --resume a.nc --checkpoint d.nc")
    assert "t = 0.2 in d.nc" in jaxdg(f"{RUN} --resume a.nc --checkpoint d.nc")

    claim = Claim(Path("a.nc"))
    shutil.copy("b.nc", "a.nc")
    with pytest.raises(FileExistsError, match="Another job"), claim.writing():
        pass


def test_the_precision_is_the_files(jaxdg):
    line = "run advection -p 1 -n 4 -m none --no-plot"
    jaxdg(f"{line} --t-final 0.1 --float32 -o single.nc")
    assert "goes on in float32" in jaxdg(f"{line} --resume single.nc --json")["notes"][0]
    jaxdg(f"{RUN} -o double.nc")
    assert "Drop --float32" in jaxdg(f"{RUN} --resume double.nc --float32", 2)


@slow
def test_a_number_in_a_users_module_counts(jaxdg):
    Path("decay.py").write_text(DECAY)
    case = "decay.py:wave -p 1 -n 8 -m none"
    for line in (
        f"run {case} --no-plot --checkpoint run.nc --resume",
        f"sweep {case} velocity=1,2",
    ):
        assert "Read" not in jaxdg(line)
        assert "source.rate is 1 there and 100 here" in jaxdg(f"{line} --set rate=100", 2)
    assert "Read 2 of 2 runs" in jaxdg(line)


OLD_RUNS = ["run_version_1_7aef839", "run_version_2_b37807e", "run_version_3_810bb70"]


@pytest.mark.parametrize("name", [*OLD_RUNS, "own_code_run_d3009d0"])
def test_a_run_of_an_earlier_release_opens_whole_and_is_never_continued(jaxdg, name):
    before = Path(shutil.copy(ROOT / f"tests/data/{name}.nc", "run.nc")).read_bytes()
    dg.load("run.nc").save("again.nc")
    for path in ("run.nc", "again.nc"):  # saving it anew does not make it ours
        for flags in (f"--checkpoint {path} --resume", f"--resume {path} --checkpoint new.nc"):
            assert "another version of jaxdg" in jaxdg(f"{RUN} {flags}", 2)
        old = dg.load(path)
        np.testing.assert_array_equal(old.us[:, 0], xr.load_dataset("run.nc").u_saved)
        with pytest.raises(ValueError, match=r"another version of jaxdg.*initial=loaded.u"):
            dg.solve(old.problem.replace(t_final=0.3), old.scheme, resume=old)
    assert Path("run.nc").read_bytes() == before and not Path("new.nc").exists()


@pytest.mark.parametrize("name", ["1_7aef839", "1_505e263", "2_b37807e", "2_810bb70"])
def test_a_sweep_of_an_earlier_release_opens_whole_and_is_never_continued(name):
    path = Path(shutil.copy(ROOT / f"tests/data/sweep_version_{name}.nc", "sweep.nc"))
    before, grid = path.read_bytes(), {"kappa": [0.3, 0.6], "lambda_max": [0.01, 0.1]}
    with pytest.raises(ValueError, match=r"another version of jaxdg.* 2 finished runs.*move it"):
        dg.sweep(dg.problems.burgers(), SCALAR, chunk_size=2, checkpoint=path, **grid)
    assert path.read_bytes() == before
    assert (xr.load_dataset(path).l1_error.isel(kappa=0) < 0.05).all()


def test_a_file_of_a_later_method_is_not_continued_either(jaxdg, monkeypatch):
    case = "advection -p 1 -n 8 -m none --t-final 0.1"
    lines = f"run {case} --no-plot --checkpoint run.nc --resume", f"sweep {case} velocity=1,2"
    with monkeypatch.context() as patch:
        patch.setattr(identity, "METHOD", "0.2.0+0123456789ab")
        for line in lines:
            jaxdg(line)
    for line in lines:
        assert "another version of jaxdg" in jaxdg(line, 2)


def test_any_edit_to_the_solver_is_another_method():
    copy = Path(shutil.copytree(ROOT / "jaxdg", "copy", ignore=shutil.ignore_patterns("*.pyc")))
    sources = sorted(copy.rglob("*.py"))
    for path in sources:  # as Git on Windows checks it out
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    for stray in ("._problem.py", "problem.py~", "results/plots/colours.py"):
        (copy / stray).write_text("more")
    assert method_of(copy) == METHOD
    (copy / "future").mkdir()
    solver = [path for path in sources if not {"cli", "plots", "studies"} & {*path.parts}]
    seen = {METHOD}
    for path in (*np.random.default_rng(0).choice(solver, 20), copy / "future/flux.py"):
        with path.open("a") as file:
            file.write("FLOOR = 1e-4")
        seen.add(method_of(copy))
    assert len(seen) == 22
