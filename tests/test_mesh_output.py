"""Forces, plots and files of solutions on a `dg.Mesh`."""

import dataclasses
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
import xarray as xr
from grids import grid
from helpers import ROOT, long
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from unsolved import annulus, unsolved

import jaxdg as dg
from jaxdg.io.identity import as_json, differences, identify
from jaxdg.results.plots.triangles import sliced

GAS = dg.Euler()
PLAIN = dg.Scheme(2, capturing=None)
POLYGON = 6 * np.sin(np.pi / 6)  # the area within twelve corners on the unit circle
SAMPLES = ROOT.parent / "shared/data/meshes"


def stratified(x, y, *z):
    return GAS.from_primitive(3 + x, *[0.0] * (2 + len(z)), 5 - y)


def around(mesh, **changes):
    walls = {"body": dg.Wall(), 7: dg.Outflow()} | {
        name: dg.Wall() for name in mesh.boundaries if name == "unnamed"
    }
    return dg.Problem(GAS, mesh, stratified, 0.05, walls).replace(**changes)


@pytest.fixture(scope="module")
def still():
    return unsolved(around(annulus()), PLAIN)


def areas(x, y, triangles):
    (a, b), (c, d) = (np.diff(z[triangles]).T for z in (x, y))
    return np.abs(a * d - b * c) / 2


def colour_at(ax, x, y):
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())
    column, row = ax.transData.transform((x, y))
    return pixels[len(pixels) - 1 - int(row), int(column)] / 255


def test_a_body_feels_the_buoyancy_of_archimedes(still):
    assert_allclose(still.force("body"), [0, POLYGON], atol=1e-12)
    assert_allclose(still.force(7), [0, -4 * POLYGON], atol=1e-12)
    with pytest.raises(ValueError, match="Did you mean 'body'"):
        still.force("bdy")


@pytest.mark.parametrize(("name", "turn"), [("body", 1), (7, -1)])
def test_a_surface_goes_once_round(still, name, turn):
    (x, y), normals, state, weights = still.surface(name)
    angles = np.unwrap(np.arctan2(y, x))
    assert (turn * np.diff(angles) > -1e-12).all()
    assert_allclose(angles[[0, -1]], [0, 2 * np.pi * turn], atol=1e-12)
    assert_allclose(state, stratified(x, y), atol=1e-12)
    assert_allclose((normals[0] * x) @ weights, POLYGON * (-1 if name == "body" else 4))


def test_a_picture_has_the_values_in_their_places_and_a_hole(still):
    ax = still.plot(variable="density", vmin=1, vmax=5)
    for x, y in (1.5, 0.1), (-1.2, 0.9), (0.2, -1.6):
        assert_allclose(colour_at(ax, x, y), plt.get_cmap()((2 + x) / 4), atol=0.02)
    assert_array_equal(colour_at(ax, 0.3, 0.3), 1)
    assert_allclose(still.plot(zoom="body").get_xlim(), (-2.2, 2.2))
    assert still.plot(zoom=((1, 2), (0, 0.5))).get_ylim() == (0, 0.5)
    for zoom, message in (((5, 6), (0, 1)), "no part"), ((1, 2), "2 pairs"), ("bod", "'body'"):
        with pytest.raises(ValueError, match=message):
            still.plot(zoom=zoom)


def test_flagged_elements_are_half_tinted(still):
    flags = (still.x[1].mean((1, 2)) > 0)[None] * 1.0
    ax = dataclasses.replace(still, strength=flags).plot(flagged=True, cmap="gray", vmin=9, vmax=10)
    assert_allclose(colour_at(ax, 0.4, 1.3), (0.5, 0.25, 0.025, 1), atol=0.02)
    assert_allclose(colour_at(ax, 0.4, -1.3), (0, 0, 0, 1))


@pytest.mark.parametrize("level", [0, 0.37, 1.5, 3])
def test_a_slice_covers_its_plane_once_also_along_faces(level):
    x = annulus(height=3).nodes(2)
    view = sliced(x, 2, level, None)
    cut = view.triangulation
    assert_allclose(areas(cut.x, cut.y, cut.triangles).sum(), 3 * POLYGON)
    assert_allclose(view.move(x), [cut.x, cut.y, np.full_like(cut.x, level)], atol=1e-12)
    assert sliced(x, 2, 3.01, None) is None


def test_a_mesh_is_drawn_with_its_names():
    ax = annulus().plot()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["body", "7"]
    for lines, radius in zip(ax.collections[1:], (1, 2), strict=True):
        assert_allclose(np.hypot(*np.concatenate(lines.get_segments()).T), radius)
    solid = annulus(height=1)
    assert len(solid.plot(zoom=7).collections) == 3
    with pytest.raises(ValueError, match="projection"):
        solid.plot(ax)


def test_a_file_holds_the_mesh_and_its_conditions(still):
    still.save("still.nc")
    loaded, plain = dg.load("still.nc"), xr.load_dataset("still.nc")
    assert loaded.problem.domain == still.problem.domain
    assert loaded.problem.boundary == still.problem.boundary
    assert loaded.residuals is None
    assert plain.format_version == 3 and plain.density.dims == ("element", "node_i", "node_j")
    assert_allclose(plain.density, 3 + plain.x, atol=1e-12)
    assert_array_equal(loaded.force("body"), still.force("body"))
    assert_array_equal(dg.load("still.nc", still.problem).u, still.u)
    for other in annulus(8, 3), annulus(6):
        with pytest.raises(ValueError, match=r"another mesh|Give the same mesh"):
            dg.load("still.nc", around(other))


def test_residuals_are_saved_and_shown(still):
    residuals = jnp.array([1, 2.5e-9, np.nan])
    dataclasses.replace(still, residuals=residuals, steps=jnp.int32(2)).save("steady.nc")
    loaded = dg.load("steady.nc")
    assert_array_equal(loaded.residuals, residuals)
    assert "steady after 2 iterations, residual 2.5e-09" in repr(loaded)


@pytest.mark.parametrize("suffix", ["vtu", "vtk"])
def test_exported_cells_fill_the_mesh(still, suffix):
    still.save(f"still.{suffix}")
    read = meshio.read(f"still.{suffix}")
    (x, y, _), quads = read.points.T, read.cells_dict["quad"]
    signed = (x[quads] * np.roll(y[quads], -1, 1) - y[quads] * np.roll(x[quads], -1, 1)).sum(1) / 2
    assert signed.min() > 0 and signed.sum() == pytest.approx(3 * POLYGON)
    assert_allclose(read.point_data["density"].ravel(), 3 + x, atol=1e-12)


def test_a_mesh_is_known_again_up_to_round_off():
    points, cells, sides = grid(9, 8)

    def differing(points, sides):
        mesh = dg.Mesh(points, cells, sides)
        return identify(dg.problems.kpp().replace(domain=mesh, boundary=dg.Outflow()), PLAIN)

    saved, moved = as_json(differing(points, sides)), points.copy()
    moved[40, 0] += 1e-6
    assert not differences(saved, differing(points * (1 + 2e-16), sides))
    assert differences(saved, differing(moved, sides)) == ["problem.domain.points differs"]
    assert differences(saved, differing(points, sides | {"x0": sides["x1"], "x1": sides["x0"]}))


@long
def test_a_loaded_run_goes_on_as_if_unbroken():
    problem = around(annulus(), mapping=lambda x, y: (-x, y + 0.1 * x * x))
    scheme = dg.Scheme(2, 2, None)
    half = dg.solve(problem, scheme, save_at=3)
    half.save("half.nc")
    dg.load("half.nc").save("again.nc")
    loaded = dg.load("again.nc")
    resumed = dg.solve(loaded.problem.replace(t_final=0.1), loaded.scheme, resume=loaded)
    assert_allclose(resumed.u, dg.solve(problem.replace(t_final=0.1), scheme).u, atol=1e-12)
    assert_allclose(loaded.evaluate(1.5, 0.2), half.evaluate(1.5, 0.2))
    loaded.plot(flagged=True)
    loaded.plot_strength(zoom="body")
    loaded.animate("run.gif", zoom="body")
    loaded.save("run.pvd")
    assert Image.open("run.gif").n_frames == len(list(Path().glob("run_*.vtu"))) == 3


@long
def test_forces_slices_and_files_in_3d():
    solution = unsolved(around(annulus(height=3)), PLAIN)
    solution.save("solid.nc")
    loaded = dg.load("solid.nc")
    assert_allclose(loaded.force("body"), [0, 3 * POLYGON, 0], atol=1e-11)
    ax = loaded.plot(variable="pressure", x=0.2, vmin=3, vmax=7)
    assert_allclose(colour_at(ax, 1.5, 1), plt.get_cmap()(0.125), atol=0.02)
    assert_array_equal(colour_at(ax, 0, 1), 1)
    with pytest.raises(ValueError, match="misses the mesh"):
        loaded.plot(z=4)
    loaded.save("solid.vtu")
    assert len(meshio.read("solid.vtu").cells_dict["hexahedron"]) == 48 * 8


@long
def test_periodic_pairs_are_saved_and_have_no_surface():
    sides = {"x0": dg.Periodic("x1"), "y0": dg.Wall(), "y1": dg.Wall()}
    problem = dg.Problem(GAS, dg.Mesh(*grid(3, 3, simplices=True, seed=0)), stratified, 1, sides)
    unsolved(problem, PLAIN).save("channel.nc")
    loaded = dg.load("channel.nc")
    assert_allclose(loaded.force("y1"), [0, 4], atol=1e-12)
    assert (np.diff(loaded.surface("y1").positions[0]) > -1e-14).all()
    with pytest.raises(ValueError, match="'x1' is periodic"):
        loaded.force("x1")


@long
def test_a_sweep_keeps_its_mesh_and_refuses_another():
    def run(mesh):
        return dg.sweep(around(mesh), PLAIN, gamma=[1.3, 1.4], save_at=2, checkpoint="sweep.nc")

    with run(annulus()) as first:
        us = first.us.load()
        assert us.dims[-3:] == ("element", "node_i", "node_j")
        assert_allclose(us.sel(variable="density")[0, 0], 3 + first.x, atol=1e-12)
        assert "cells" in json.loads(first.problem_settings)["domain"]
    with run(annulus()) as again:
        assert_array_equal(again.us, us)
    with pytest.raises(ValueError, match=r"problem\.domain"):
        run(annulus(8, 3))


@long
@pytest.mark.skipif(not SAMPLES.exists(), reason="needs the shared sample meshes")
def test_an_aerofoil_from_gmsh_has_its_area_and_one_outline():
    mesh = dg.read_mesh(SAMPLES / "philip_naca0012.msh")

    def layered(x, y):
        return GAS.from_primitive(jnp.ones_like(x), 0.0, 0.0, 200 - y)

    solution = unsolved(dg.Problem(GAS, mesh, layered, 1, dg.Wall()), dg.Scheme(3))
    assert_allclose(solution.force(1001), [0, 300**2 - 89999.9183], atol=1e-4)
    x = np.asarray(solution.surface(1001).positions).reshape(2, -1, 4)
    assert_allclose(x[:, :, -1], np.roll(x[:, :, 0], -1, 1), atol=1e-12)
    assert x[0, 0, 0] == x[0].max() and x[1, 1, 0] > 0


@long
def test_forces_balance_a_viscous_flow_on_cells_that_meet_in_any_way():
    gas, mesh = dg.NavierStokes(viscosity=0.05), annulus()
    noise = np.random.default_rng(0).uniform(1, 1.5, (4, mesh.elements, 3, 3))
    u = gas.from_primitive(noise[0], *(noise[1:-1] - 1.2), noise[-1])
    problem = dg.Problem(gas, mesh, u, 1, {"body": dg.NoSlip(0.3), 7: dg.Wall()})
    solution = unsolved(problem, PLAIN)
    gain = dataclasses.replace(solution, us=dg.rhs(problem, PLAIN, u)[None]).mass[0, 1:3]
    assert np.abs(gain).min() > 1e-3
    assert_allclose(solution.force("body") + solution.force(7), -gain, atol=1e-12)


@long
def test_buoyancy_follows_the_shape_under_grad_and_vmap():
    mesh = annulus()

    def stretched(width):
        return unsolved(around(mesh, mapping=lambda x, y: (width * x, y)), PLAIN)

    assert_allclose(jax.grad(lambda width: stretched(width).force("body")[1])(1.2), POLYGON)
    widths = np.array([0.5, 1.2])
    batch = jax.jit(jax.vmap(stretched))(widths)
    assert_allclose(batch.force("body")[:, 1], widths * POLYGON)
    assert_allclose(batch.surface("body").positions[:, 0, 0], widths)
