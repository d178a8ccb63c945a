"""The command, for problems on a `dg.Mesh`."""

from pathlib import Path

import numpy as np
import pytest
from helpers import long
from numpy.testing import assert_allclose

import jaxdg as dg
from jaxdg.cli.parser import parse
from jaxdg.cli.setup import make_case

# Two unit squares, side by side.
SU2 = """NDIME= 2
NELEM= 2
9 0 1 4 3
9 1 2 5 4
NPOIN= 6
0 0
1 0
2 0
0 1
1 1
2 1
NMARK= 1
MARKER_TAG= floor
MARKER_ELEMS= 2
3 0 1
3 1 2
"""
FLOWS = """import jax.numpy as jnp
import jaxdg as dg

gas, mesh = dg.Euler(), dg.read_mesh("hall.su2")
sides = {"floor": dg.Wall(), "unnamed": dg.Outflow()}
calm = dg.Problem(gas, mesh, lambda x, y: gas.from_primitive(1 + 0 * x, 0, 0, 3), 0.1, sides)
wave = lambda x, y, t=0: jnp.sin(x + y - 1.5 * t)
drift = dg.Problem(dg.Advection((1.0, 0.5)), mesh, wave, 0.2, dg.Dirichlet(wave), exact=wave)
"""


@pytest.fixture(autouse=True)
def files(own_folder):
    Path("hall.su2").write_text(SU2)
    Path("flows.py").write_text(FLOWS)


def test_a_mesh_is_described_and_drawn(jaxdg):
    assert "x from 0 to 2" in jaxdg("mesh hall.su2 --zoom -1 1 -1 1")
    assert Path("hall-mesh.png").stat().st_size > 5000
    facts = jaxdg("mesh flows.py:calm --json --no-plot")
    assert facts["elements"] == 2 and facts["size"] == pytest.approx(2)
    assert [(b["name"], b["faces"]) for b in facts["boundaries"]] == [("floor", 2), ("unnamed", 4)]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("mesh hal.su2", "hal.su2"),
        ("mesh sod", "has no mesh"),
        ("run flows.py:calm --steady --checkpoint a.nc", "--checkpoint is for a run in time"),
        ("run flows.py:calm --tolerance 1e-6", "Add --steady"),
        ("mesh flows.py", "flows.py:name"),
        ("mesh hall.su2 --zoom flor", "Did you mean 'floor'"),
        ("run flows.py:calm --zoom flor", "Did you mean 'floor'"),
        ("run flows.py:calm --zoom 0 1", "4 numbers"),
        ("run flows.py:calm --zoom 1 0 0 1", "(low, high)"),
        ("run flows.py:calm -n 2x3", "no axes of its own"),
        ("run sod --zoom x.low", "2D and 3D"),
    ],
)
def test_bad_input(jaxdg, line, message):
    assert message in jaxdg(line, 2)


def test_elements_split_the_cells_only_if_given():
    args = parse(["run", "flows.py:calm"])
    shapes = [dg.nodes(*make_case(args, args.problem, n))[0].shape for n in (None, "3")]
    assert shapes == [(2, 5, 5), (18, 5, 5)]


@long
def test_a_run_reports_forces_and_resumes_only_on_its_mesh(jaxdg):
    line = "run flows.py:calm -p 1 -m none --checkpoint run.nc --resume"
    assert_allclose(jaxdg(f"{line} --json")["forces"]["floor"], [0, -6], atol=1e-12)
    out = jaxdg(f"{line} --t-final 0.2 --zoom floor -o end.vtu")
    assert "Going on from t = 0.1" in out and "force y" in out
    Path("hall.su2").write_text(SU2.replace("\n2 1\n", "\n2 1.01\n"))
    assert "problem.domain.points" in jaxdg(f"{line} --t-final 0.3", 2)


@long
def test_converge_sweep_and_tune(jaxdg):
    runs = jaxdg("converge flows.py:drift -p 2 -m none --json")["runs"]
    assert len(runs) == 3 and runs[-1]["l2_order"] > 2.5
    swept = jaxdg("sweep flows.py:drift -p 2 -m none elements=1,2 --json")["runs"]
    assert_allclose(*([run["l1_error"] for run in table[:2]] for table in (swept, runs)))
    tuned = jaxdg("tune flows.py:drift -p 1 -m none --params velocity.0 --steps 2 --json")
    assert "--elements" not in tuned["flags"] and np.isfinite(tuned["loss"])
