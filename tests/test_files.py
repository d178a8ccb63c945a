import json
import urllib.parse
from pathlib import Path

import equinox as eqx
import matplotlib
import meshio
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import ROOT, TINY, TUBE, finish, python, slow, traffic_jam
from unsolved import unsolved

import jaxdg as dg
from jaxdg.io import older
from jaxdg.io.settings import decode


@pytest.fixture(scope="module")
def tube(tmp_path_factory):
    solution, path = dg.solve(dg.problems.sod(t_final=0.1), TUBE), tmp_path_factory.mktemp("tube")
    solution.save(path / "sod.nc")
    return solution, (path / "sod.nc").read_bytes()


@pytest.fixture
def saved(tube):
    Path("sod.nc").write_bytes(tube[1])
    return tube[0]


def test_a_solution_comes_back_whole(saved):
    loaded = dg.load("sod.nc")
    xr.testing.assert_identical(loaded.to_xarray(), saved.to_xarray())
    np.testing.assert_array_equal(loaded.error("l2"), saved.error("l2"))
    assert repr(loaded) == repr(saved)
    plain = xr.load_dataset("sod.nc")
    np.testing.assert_array_equal(plain.density, saved.u[0])
    np.testing.assert_array_equal(plain.x, saved.x)
    assert plain.format_version == 3 and plain.degree == 3


def test_a_resumed_run_equals_the_unbroken_one(saved):
    loaded = dg.load("sod.nc")
    resumed = dg.solve(loaded.problem.replace(t_final=0.2), loaded.scheme, resume=loaded)
    unbroken = dg.solve(dg.problems.sod(), TUBE)
    np.testing.assert_array_equal(resumed.u, unbroken.u)
    assert (resumed.steps, resumed.flagged) == (unbroken.steps, unbroken.flagged)


@pytest.mark.parametrize("name", dg.problems.CATALOGUE)
def test_stored_settings_give_every_catalogue_problem(name):
    """The stored settings name classes and fields, so renaming one needs a migration."""
    files = (ROOT / f"tests/data/problems_version_{k}.json" for k in (1, 2, 3, 4))
    stored = next(known[name] for file in files if name in (known := json.loads(file.read_text())))
    problem = dg.problems.CATALOGUE[name]()
    # The meshes are left out. solution_version_3.nc has one.
    assert decode({"domain": problem.domain} | stored, (), None) == problem


def test_version_3_holds_a_mesh_its_conditions_and_residuals():
    loaded = dg.load(ROOT / "tests/data/solution_version_3.nc")
    mesh = loaded.problem.domain
    assert (mesh.elements, mesh.size, mesh.boundaries[:2]) == (6, pytest.approx(1), ("floor", 7))
    assert loaded.problem.boundary["floor"] == dg.Wall() and len(loaded.residuals) == loaded.steps
    assert np.asarray(loaded.u) == pytest.approx(2 * np.ones((1, 6, 2, 2)))


def test_old_settings_keep_their_meaning_when_classes_change(monkeypatch):
    scheme = dg.load(ROOT / "tests/data/version_1.nc").scheme
    assert (scheme.sampling, scheme.capturing.by_speed) == ("nodes", 0.264)
    monkeypatch.setitem(older.RENAMED_CLASSES, "Gas1", "Euler")
    monkeypatch.setitem(older.RETIRED_FIELDS, "Gas1", {"colour"})
    assert decode({"class": "Gas1", "gamma": 1.3, "colour": 7}, (), None) == dg.Euler(1.3)


def test_a_stored_reference_has_a_mesh_of_its_own():
    mesh = {"class": "Mesh", "domain": [[0.0, 1.0]], "degree": 1, "elements": [2], "slabs": 1}
    stored = {"class": "Reference", "mesh": mesh, "u": {"array": 0}, "only_at": 0.5}
    truth = decode(stored, (), lambda _: np.array([[[0.0, 1.0], [1.0, 2.0]]]))
    np.testing.assert_allclose(truth(np.array([0.25, 0.75])), [[0.5, 1.5]])


def test_version_1_may_hold_a_degree_past_the_limit():
    stored = {"class": "Scheme", "degree": 200, "elements": 1, "capturing": None}
    assert decode(stored, (), None).degree == 200


def test_a_file_of_version_1_opens_and_its_state_starts_a_new_run():
    loaded = dg.load(ROOT / "tests/data/version_1.nc")
    assert loaded.us.shape == (3, 1, 15, 5) and loaded.t == 0.2 and loaded.error("l1")[0] < 1e-4
    assert loaded.scheme.capturing.kappa == 0.5
    sequel = loaded.problem.replace(initial=loaded.u, t_initial=loaded.t, t_final=0.25)
    assert dg.solve(sequel, loaded.scheme).error("l1")[0] < 1e-3


@slow
def test_a_users_code_is_named_but_not_stored():
    problem = traffic_jam().replace(t_final=0.05)
    solution = dg.solve(problem, TINY)
    solution.save("jam.nc")
    loaded = dg.load("jam.nc")
    np.testing.assert_array_equal(loaded.entropy, solution.entropy)
    assert loaded.plot().get_ylabel() == "u"
    with pytest.raises(ValueError, match=r"Traffic\(\) is your own code"):
        dg.solve(loaded.problem.replace(t_final=0.1), TINY, resume=loaded)
    assert dg.load("jam.nc", problem).error() == solution.error()
    later = problem.replace(t_final=0.1)
    np.testing.assert_array_equal(dg.solve(later, TINY, resume=loaded).u, dg.solve(later, TINY).u)


def test_a_failed_run_keeps_its_report():
    failed = dg.solve(dg.problems.sod(), TUBE, max_steps=5, throw=False)
    failed.save("failed.nc")
    loaded = dg.load("failed.nc")
    assert repr(loaded.failure) == repr(failed.failure)
    np.testing.assert_array_equal(loaded.failure.u, failed.failure.u)


def test_unusable_files_are_named_as_such(saved):
    whole = Path("sod.nc").read_bytes()
    for size in (0, 5, len(whole) // 2, len(whole) - 1):
        Path("cut.nc").write_bytes(whole[:size])
        with pytest.raises(ValueError, match="cut off"):
            dg.load("cut.nc")
    Path("text.nc").write_text("x,u\n0,1\n")
    xr.Dataset({"a": ("x", [1.0])}).to_netcdf("other.nc", engine="h5netcdf")
    for name in ("text.nc", "other.nc"):
        with pytest.raises(ValueError, match="not a jaxdg solution"):
            dg.load(name)
    saved.to_xarray().assign_attrs(format_version=5).to_netcdf("new.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match="newer jaxdg"):
        dg.load("new.nc")


def test_a_failed_write_leaves_the_old_file(saved, monkeypatch):
    def half_write(self, path, **options):
        Path(path).write_bytes(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(xr.Dataset, "to_netcdf", half_write)
    with pytest.raises(OSError, match="disk full"):
        saved.save("sod.nc")
    assert dg.load("sod.nc").ok and [path.name for path in Path().iterdir()] == ["sod.nc"]


@slow
def test_csv_and_vtk(saved):
    saved.save("sod.csv")
    np.testing.assert_allclose(pd.read_csv("sod.csv").energy, saved.u[2].ravel(), rtol=1e-14)
    solution = unsolved(dg.problems.quadrants(), dg.Scheme(3, 10))
    solution.save("flow.vtu")
    grid = meshio.read("flow.vtu")
    x, y, _ = grid.points[grid.cells_dict["quad"]].T
    assert np.sum(x * np.roll(y, -1, 0) - y * np.roll(x, -1, 0)) / 2 == pytest.approx(1)
    assert (grid.point_data["density"][(grid.points[:, :2] > 0.81).all(1)] == 1.5).all()
    solution.save("flow.nc")
    np.testing.assert_array_equal(dg.load("flow.nc").u, solution.u)


def test_any_damage_is_refused(saved):
    whole, random = Path("sod.nc").read_bytes(), np.random.default_rng(0)
    for start in range(0, len(whole), 1024):
        zeroed, flipped = bytearray(whole), bytearray(whole)
        zeroed[start : start + 4096] = bytes(len(whole[start : start + 4096]))
        flipped[random.integers(len(whole))] ^= 1 << random.integers(8)
        for content in (zeroed, flipped):
            Path("hurt.nc").write_bytes(content)
            with pytest.raises(ValueError, match="damaged"):
                dg.load("hurt.nc")


def test_a_file_that_xarray_wrote_again_still_opens(saved):
    xr.load_dataset("sod.nc").assign_attrs(note="mine").to_netcdf("again.nc", engine="h5netcdf")
    np.testing.assert_array_equal(dg.load("again.nc").u, saved.u)


NAMES = ("total_mass", "restart_u", "x", "x_", "a<b&c", "a b", "=1+1", "a", "a_saved", 'é/"', "")


class Named(dg.Advection):
    def variable_names(self, dimensions):
        return NAMES


def named_solution(domain):
    shape = (len(NAMES), *(2,) * np.size(domain))
    problem = dg.Problem(
        Named(np.ones(np.ndim(domain)).tolist()), domain, np.random.default_rng(0).random(shape), 0
    )
    return unsolved(problem, dg.Scheme(1, 2, None))


@slow
def test_any_name_is_saved_and_comes_back():
    line, square = named_solution((0, 1)), named_solution(((0, 1), (0, 1)))
    for solution in (line, square):
        solution.save("named.nc")
        loaded = dg.load("named.nc")
        assert loaded.names == NAMES
        xr.testing.assert_identical(loaded.to_xarray(), solution.to_xarray())
        np.testing.assert_array_equal(loaded.us, solution.us)
    line.save("named.csv")
    table = pd.read_csv("named.csv")
    np.testing.assert_allclose(table.values.T, [line.x.ravel(), *line.u.reshape(len(NAMES), -1)])
    assert "'=1+1" in table and "a<b&c" in table
    for name, unquote in (("named.vtu", str), ("named.vtk", urllib.parse.unquote)):
        square.save(name)
        data = meshio.read(name).point_data
        assert [unquote(key) for key in data] == [*NAMES[:-1], "_"]
        np.testing.assert_array_equal(list(data.values()), square.u.reshape(len(NAMES), -1))


def test_any_array_of_a_problem_is_saved(saved):
    class Weights(eqx.Module):
        arrays: tuple

        def __call__(self, u, x, t):
            return 0 * u

    arrays = (np.arange(6.0).reshape(2, 3), np.array([1j, 2]), np.array([True, False]), np.zeros(0))
    truth = dg.reference(saved.problem, TUBE)
    problem = saved.problem.replace(initial=[1.0, 0.0, 2.5], source=Weights(arrays), exact=truth)
    dg.load("sod.nc", problem).save("arrays.nc")
    loaded = dg.load("arrays.nc")
    assert loaded.problem.initial.tolist() == [1, 0, 2.5] and loaded.error().max() < 1e-12
    for array, back in zip(arrays, loaded.problem.source.numbers.values(), strict=True):
        np.testing.assert_array_equal(back, array, strict=True)


def test_a_private_file_stays_private(saved):
    Path("sod.nc").chmod(0o600)
    saved.save("sod.nc")
    assert Path("sod.nc").stat().st_mode & 0o777 == 0o600


def test_what_a_kill_leaves_is_cleared_by_the_next_write(saved):
    code = """
import os, pathlib
from jaxdg._internal.paths import atomic
with atomic(pathlib.Path("sod.nc")):
    os._exit(0)
"""
    finish(python(code))
    assert len(list(Path().iterdir())) == 2
    saved.save("sod.nc")
    assert [path.name for path in Path().iterdir()] == ["sod.nc"]


def test_mp4_without_ffmpeg_says_so(saved, monkeypatch):
    monkeypatch.setitem(matplotlib.rcParams, "animation.ffmpeg_path", "no-such-program")
    with pytest.raises(ValueError, match="needs ffmpeg"):
        saved.animate("sod.mp4")
