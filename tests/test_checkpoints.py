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
from jaxdg.support.paths import Claim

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


@pytest.mark.parametrize("kind, status", [("SIGINT", 130), ("SIGTERM", -signal.SIGTERM)])
@pytest.mark.parametrize(
    "worker, line",
    [
        (
            "jaxdg.solving.solve.drive",
            f"{RUN} --t-final 1e3 --checkpoint saved.nc --checkpoint-seconds 1e4",
        ),
        (
            "jaxdg.sweeps.sweep.spread",
            "sweep advection -p 1 -n 4 -m none velocity=1:2:9 --chunk-size 1 -o saved.nc",
        ),
    ],
    ids=["run", "sweep"],
)
@slow
def test_a_signal_saves_the_work_so_far(worker, line, kind, status):
    module, _, name = worker.rpartition(".")
    signal_in_third_call = f"""
import importlib, itertools, signal
module, calls = importlib.import_module("{module}"), itertools.count(1)
work = module.{name}

def counting(*arguments):
    result = work(*arguments)
    if next(calls) == 3:
        signal.raise_signal(signal.{kind})
    return result

module.{name} = counting
"""
    process = python(signal_in_third_call + COMMAND, *line.split())
    try:
        _, err = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == status, err
    saved = xr.load_dataset("saved.nc")
    assert saved.finished == 3 if name == "spread" else 3 <= saved.steps <= 1 + 8 + 64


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


def test_a_run_of_the_first_release_resumes_by_its_own_command(jaxdg):
    shutil.copy(ROOT / "tests/data/run_version_1_7aef839.nc", "run.nc")
    old = dg.load("run.nc")
    assert "kappa is 0.39 there and 0.1 here" in jaxdg(f"{RUN} --resume run.nc --kappa 0.1", 2)
    for t_final in (0.25, 0.3):  # from version 1, and then from version 2
        facts = jaxdg(f"{RUN} --t-final {t_final} --checkpoint run.nc --resume --json")
        assert "earlier defaults" in facts["notes"][0] and facts["errors"]["l1"][0] < 0.01
    new = dg.load("run.nc")
    assert new.ts.tolist() == [0, 0.1, 0.2, 0.25, 0.3] and new.scheme == old.scheme
    np.testing.assert_array_equal(new.us[:3], old.us)


@pytest.mark.parametrize("release", ["2_b37807e", "3_810bb70"])
def test_a_run_of_a_later_release_resumes_by_its_own_command(jaxdg, release):
    shutil.copy(ROOT / f"tests/data/run_version_{release}.nc", "run.nc")
    old = dg.load("run.nc")
    facts = jaxdg(f"{RUN} --t-final 0.25 --checkpoint run.nc --resume --json")
    assert facts["errors"]["l1"][0] < 0.01
    np.testing.assert_array_equal(dg.load("run.nc").us[:3], old.us)


@pytest.mark.parametrize("version, commit", [(1, "7aef839"), (1, "505e263"), (2, "b37807e")])
def test_a_sweep_of_an_earlier_release_resumes(version, commit):
    shutil.copy(ROOT / f"tests/data/sweep_version_{version}_{commit}.nc", "sweep.nc")
    old, problem = xr.load_dataset("sweep.nc"), dg.problems.burgers()
    assert old.format_version == version and old.finished == 2

    def sweep(problem):
        grid = {"kappa": [0.3, 0.6], "lambda_max": [0.01, 0.1]}
        return dg.sweep(problem, SCALAR, chunk_size=2, checkpoint="sweep.nc", **grid)

    with pytest.raises(ValueError, match="different sweep"):
        sweep(problem.replace(t_final=0.3))
    new = sweep(problem)
    xr.testing.assert_equal(new[list(old)].isel(kappa=0), old.isel(kappa=0))
    assert new.ok.all() and new.stable.all() and (new.l1_error < 0.05).all()
    xr.testing.assert_identical(sweep(problem), new)
    # The other members keep the defaults that the sweep was begun with.
    weight, local, compression = (0.178, 1.16, 3.15) if commit == "7aef839" else (0.235, 3.04, 2.25)
    method = dg.L1(0.1, 0.6, (1.0, weight), local=local, compression=compression, floor=1e-4)
    expected = dg.solve(problem, SCALAR.replace(capturing=method)).error()
    np.testing.assert_allclose(new.l1_error[1, 1], expected, rtol=1e-9)
