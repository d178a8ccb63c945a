import shlex
from pathlib import Path

import pandas as pd
import pytest
from helpers import SCALAR, long, slow

import jaxdg as dg
from jaxdg.cli.parser import parse
from jaxdg.cli.setup import make_case


def test_run_prints_and_plots(jaxdg):
    out = jaxdg("run burgers -n 15")
    assert all(word in out for word in ("l1 error", "mass drift", "steps", "flagged"))
    assert Path("burgers.png").stat().st_size > 5000
    facts = jaxdg("run burgers -n 15 --kappa 0.6 --set offset=0.3 --json --no-plot -o run.csv")
    expected = dg.solve(dg.problems.burgers(0.3), SCALAR.replace(capturing=dg.L1(kappa=0.6)))
    assert (
        facts["errors"]["l1"] == expected.error("l1").tolist() and len(pd.read_csv("run.csv")) == 75
    )


def test_list(jaxdg):
    assert [entry["name"] for entry in jaxdg("list --json")] == list(dg.problems.CATALOGUE)


def test_a_users_problem(jaxdg):
    Path("mine.py").write_text(
        "import jaxdg as dg\nwave = dg.problems.burgers(t_final=0.1)\nbad = lambda: 1 / 0"
    )
    assert jaxdg("run mine.py:wave -n 15 --json --no-plot")["t"] == 0.1
    assert "Did you mean 'wave'" in jaxdg("run mine.py:wav", 2)
    assert "ZeroDivisionError" in jaxdg("run mine.py:bad", 2)


@pytest.mark.parametrize(
    "line, message",
    [
        ("rnu sod", "Did you mean 'run'"),
        ("run sodd", "Did you mean 'sod'"),
        ("run sod --kapa 0.5", "Did you mean '--kappa'"),
        ("run sod --kappa 2", "kappa must be in"),
        ("run sod -m none --kappa 0.5", "none has no kappa"),
        ("run sod -o nowhere/sod.nc", "no folder"),
        ("run sod -o sod.vtu", "must end in .nc or .csv"),
        ("run quadrants -n 100000", "GB of memory"),
        ("run sod -p 500", "at most 128"),
        ("run sod --save-at 1e9", "the limit is"),
        ("sweep sod kappa=0:0.9:1e9", "the limit is"),
        ("run sod --max-steps 1.5", "must be a whole number"),
        ("run sod --kappa 0,5", "decimals with a point"),
        ("run sod --set degree=3", "Use --degree"),
        ("run sod --set t-initial=1", "t_final must be at least"),
        ("sweep burgers kappa=0:1", "FROM:TO:COUNT"),
        ("paper sawtoth", "Did you mean 'sawtooth'"),
    ],
)
def test_mistakes_are_refused_before_any_work(jaxdg, line, message):
    assert message in jaxdg(line, 2)
    assert not list(Path().iterdir())


def test_a_failed_run_exits_with_one(jaxdg):
    assert "ran out of steps" in jaxdg("run burgers -n 15 --max-steps 3", 1)


@pytest.mark.parametrize(
    "typed, plain",
    [
        (
            "SOD --surface-flux HLLC --integrator SSP-RK54",
            "sod --surface-flux hllc --integrator ssprk54",
        ),
        (
            "Shu-Osher --elements 1,000 -m Hennemann_Gassner",
            "shu_osher -n 1000 -m hennemann-gassner",
        ),
        ("quadrants -n 32X16", "quadrants -n 32x16"),
        ("quadrants -n 100,200", "quadrants -n 100x200"),
        ("quadrants -n 1,000", "quadrants -n 1000"),
        ("sod -n 1,500 --max-steps 1e6", "sod -n 1500 --max-steps 1000000"),
        ("sod --set Lambda-Max=0.2 --T_FINAL 0.1", "sod --lambda-max 0.2 --t-final 0.1"),
    ],
)
def test_flags_as_people_type_them(typed, plain):
    def meaning(line):
        args = parse(["run", *shlex.split(line)])
        return make_case(args, args.problem, args.elements), args.max_steps

    assert meaning(typed) == meaning(plain)


def test_a_problem_file_keeps_its_module(jaxdg):
    Path("late.py").write_text("""
from __future__ import annotations
import dataclasses, jaxdg as dg

def wave():
    @dataclasses.dataclass
    class Span:
        end: float = 0.1

    return dg.problems.burgers(t_final=Span().end)
""")
    assert jaxdg("run late.py:wave -n 15 --json --no-plot")["t"] == 0.1


@long
def test_tuned_flags_repeat_the_tuned_run(jaxdg):
    tuned = jaxdg(
        "tune burgers -n 15 --set offset=0.3 --t-final 1 --lambda-max 0.005 --steps 5 --json"
    )
    run = jaxdg(f"run burgers {tuned['flags']} --json --no-plot")
    assert run["errors"]["l1"][0] == pytest.approx(tuned["loss"], rel=1e-8)
    assert tuned["loss"] < tuned["initial_loss"] and Path("burgers-tuning.png").exists()


@slow
def test_sweep_and_converge_write_tables(jaxdg):
    facts = jaxdg("sweep burgers -n 15 kappa=0.3,0.6 --json lambda_max=0.01:1:3:log --csv s.csv")
    assert [run["lambda_max"] for run in facts["runs"]] == pytest.approx([0.01, 0.1, 1] * 2)
    assert pd.read_csv("s.csv").ok.all() and Path("burgers-sweep.nc").exists()
    jaxdg("converge advection -p 1 -m none -n 32 64 --t-final 0.1 -o c.csv")
    assert pd.read_csv("c.csv").l2_order[1] == pytest.approx(2, abs=0.2)


def test_paper_demonstrations(jaxdg):
    facts = jaxdg("paper annihilation sensor --json")
    assert [row["flagged"] for row in facts["sensor"]["table"]] == [True, False, True, True, False]
    assert Path("paper-results/annihilation.png").exists()
