"""Files, plots and the command, on refined meshes."""

import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import long, slow
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from unsolved import annulus, unsolved

import jaxdg as dg
from jaxdg.io.identity import as_json, differences, identify

SCHEME = dg.Scheme(3, 8, refine=2)
FLAGS = "run burgers -p 3 -n 8 --refine 2"
SQUARE = ((0.0, 1.0), (0.0, 1.0))


def on_fixed_mesh(domain=SQUARE, elements=2, **more):
    """At its initial time, with one level more where x > 0.6."""
    problem = dg.Problem(dg.Burgers(), domain, lambda *x: sum(x), 0.1, dg.Outflow(), **more)
    refine = dg.Refinement(1, at_least=lambda x, *_: 1 * (x > 0.6), adapt=False)
    scheme = dg.Scheme(1, elements, None, sampling="nodes", refine=refine)
    return unsolved(problem, scheme)


@pytest.fixture(scope="module")
def run():
    return dg.solve(dg.problems.burgers(), SCHEME, save_at=3)


def drawn_length(ax):
    paths = ax.collections[-1].get_paths()
    return sum(np.nansum(np.linalg.norm(np.diff(p.vertices, axis=0), axis=1)) for p in paths)


def assert_same(a, b):
    for name in ("u", "us", "strength", "fields", "_levels", "_frames", "_restart", "_positions"):
        jax.tree.map(assert_array_equal, getattr(a, name), getattr(b, name))


@slow
@pytest.mark.parametrize("d", [2, 3])
def test_every_element_is_outlined(d):
    ax = on_fixed_mesh(((0.0, 1.0),) * d).plot(mesh=True)
    assert_allclose(drawn_length(ax), 2 * 4 / 2 + 8 * 4 / 4)


@slow
@pytest.mark.parametrize(
    "where",
    [{}, {"mapping": lambda x, y: (x + y / 4, y)}, {"domain": annulus(), "elements": None}],
    ids=["box", "mapped", "mesh"],
)
def test_a_fixed_mesh_comes_back_and_is_exported(where):
    solution = on_fixed_mesh(**where)
    solution.save("a.nc")
    loaded = dg.load("a.nc")
    assert_same(loaded, solution)
    assert_array_equal(loaded.x, solution.x)
    dg.load("a.nc", solution.problem, solution.scheme)
    with pytest.raises(ValueError, match="Give the same mesh"):
        dg.load("a.nc", scheme=solution.scheme.replace(refine=None))
    loaded.save("a.vtu")
    mesh = meshio.read("a.vtu")
    assert_array_equal(mesh.point_data["level"], np.repeat(solution.levels, 4))
    assert_allclose(mesh.point_data["u"], mesh.points.sum(1), atol=1e-12)


@slow
def test_a_loaded_run_goes_on_bit_for_bit(run):
    run.save("a.nc")
    loaded = dg.load("a.nc")
    assert_same(loaded, run)
    later = run.problem.replace(t_final=2 * run.problem.t_final)
    assert_same(*(dg.solve(later, SCHEME, resume=start) for start in (loaded, run)))
    dataset = xr.load_dataset("a.nc")
    assert_array_equal(dataset["x_saved"][0], run.at(0).x)
    assert_array_equal(dataset["level_saved"][0], run.at(0).levels)


@slow
def test_spare_slots_are_neither_exported_nor_drawn(run):
    run.save("a.csv")
    table, count = pd.read_csv("a.csv"), int((run.levels >= 0).sum())
    assert count < len(run.levels)
    assert_array_equal(table["level"], np.repeat(run.levels[:count], 4))
    for index in (0, -1):
        ax = run.plot(index=index, mesh=True)
        assert (np.diff(x := ax.lines[0].get_xdata())[~np.isnan(np.diff(x))] > 0).all()
        assert_allclose(drawn_length(ax), 0.04 * (1 + (run.at(index).levels >= 0).sum()))
    run.animate("a.gif", mesh=True)
    assert Image.open("a.gif").n_frames == 3


@slow
def test_strengths_of_all_times_are_drawn_where_they_were(run):
    cells = run.plot_strength().collections[0]
    widths = np.diff(cells.get_coordinates()[0, :, 0])
    for k, row in enumerate(cells.get_array().filled(0)):
        then = run.at(k)
        own = np.where(then.levels >= 0, np.ptp(then.x, axis=1), 0)
        assert_allclose(row @ widths, then.strength[0] @ own)


@slow
def test_a_failed_run_is_saved_and_drawn():
    failed = dg.solve(dg.problems.burgers(), SCHEME, save_at=3, max_steps=5, throw=False)
    failed.save("a.nc")
    loaded = dg.load("a.nc")
    loaded.plot(mesh=True)
    loaded.plot_strength()


@slow
def test_the_command_resumes_with_the_meshes_of_earlier_times(jaxdg):
    flags = f"{FLAGS} --save-at 6 --no-plot"
    jaxdg(f"{flags} --output whole.nc")
    jaxdg(f"{flags} --checkpoint a.nc --max-steps 8", 1)
    jaxdg(f"{flags} --checkpoint a.nc --resume --animate a.gif")
    assert_same(dg.load("a.nc"), dg.load("whole.nc"))
    assert "max_elements" in jaxdg(f"{flags} --checkpoint a.nc --resume --max-elements 20", 2)


def test_max_elements_needs_refine(jaxdg):
    assert "Add --refine" in jaxdg("run burgers --max-elements 20", 2)


@slow
@pytest.mark.parametrize("name", ["indicator", "at_least"])
def test_an_edit_to_a_function_of_the_refinement_is_seen(name):
    def identity(factor):
        function = {"indicator": lambda u: u[0] ** factor, "at_least": lambda x: factor * (x > 1)}
        scheme = SCHEME.replace(refine=dg.Refinement(2, **{name: function[name]}))
        return identify(dg.problems.burgers(), scheme, scan=False)

    assert not differences(as_json(identity(1)), identity(1))
    found = differences(as_json(identity(1)), identity(2))
    assert found == [f"scheme.refine.{name} returns other values"]


@long
def test_each_time_has_its_own_bottom():
    def bottom(x):
        return 0.2 * jnp.exp(-40 * (x - 0.6) ** 2)

    def initial(x):
        return jnp.stack([jnp.where(x < 0.3, 1.0, 0.5) - bottom(x), 0 * x])

    water = dg.ShallowWater(bottom=dg.Varying(bottom))
    problem = dg.Problem(water, (0.0, 1.0), initial, 0.1, dg.Wall())
    solution = dg.solve(problem, SCHEME, save_at=3)
    solution.save("a.nc")
    loaded = dg.load("a.nc")
    assert_same(loaded, solution)
    loaded.plot(index=0)
    loaded.animate("a.gif")
    later = problem.replace(t_final=0.15)
    assert_same(*(dg.solve(later, SCHEME, resume=start) for start in (loaded, solution)))
    with pytest.raises(ValueError, match="your own code"):
        dg.solve(loaded.problem.replace(t_final=0.15), SCHEME, resume=loaded)


@long
def test_a_series_has_each_time_on_its_own_mesh():
    def initial(x, y):
        return 1.0 * ((x < 0.3) & (y < 0.3))

    problem = dg.Problem(dg.Burgers(), SQUARE, initial, 0.2, dg.Periodic())
    solution = dg.solve(problem, dg.Scheme(1, 4, None, refine=2), save_at=2)
    solution.save("a.pvd")
    for k in range(2):
        levels = solution.at(k).levels
        found = meshio.read(f"a_{k:04d}.vtu").point_data["level"]
        assert_array_equal(found, np.repeat(levels[levels >= 0], 4))
    solution.animate("a.gif", mesh=True)
