"""Fields by name, in `evaluate`, plots, files and the command."""

import dataclasses

import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from grids import grid
from helpers import TINY, central_difference, long, slow
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from unsolved import unsolved

import jaxdg as dg

GAS = dg.Euler()
SQUARE = ((0, 1), (0, 1))
CUBIC = dg.Scheme(3, 10, sampling="nodes")
HALVED = dg.Refinement(1, at_least=lambda x: 1 * (x > 0.7), adapt=False)
NAMES = ["mach", "temperature", "vorticity", "schlieren"]
X, Y, Z = np.random.default_rng(0).uniform(0, 1, (3, 200))


def waves(x, y):
    return GAS.from_primitive(2 + jnp.sin(2 * x + y), 1 + jnp.sin(2 * y), x * x, 1 + x * y)


def fields_of_waves(x, y):
    temperature = (1 + x * y) / (2 + np.sin(2 * x + y))
    mach = np.hypot(1 + np.sin(2 * y), x * x) / np.sqrt(1.4 * temperature)
    return [mach, temperature, 2 * x - 2 * np.cos(2 * y), 5**0.5 * abs(np.cos(2 * x + y))]


def flow(initial=waves, domain=SQUARE, scheme=CUBIC, law=GAS, **more):
    return unsolved(dg.Problem(law, domain, initial, 1, dg.Outflow(), **more), scheme)


@pytest.fixture(scope="module")
def smooth():
    return flow()


def with_noise(solution):
    noise = np.random.default_rng(0).uniform(0.9, 1.1, solution.u.shape[1:])
    return dataclasses.replace(solution, u=solution.u * noise[None])


def test_fields_at_points_and_at_the_nodes(smooth):
    assert_allclose(smooth.evaluate(X, Y, variable=NAMES), fields_of_waves(X, Y), atol=1e-3)
    assert_allclose(smooth.evaluate(variable=NAMES), fields_of_waves(*smooth.x), atol=1e-3)
    u = smooth.evaluate(X, Y)
    assert_allclose(smooth.evaluate(X, Y, variable="pressure"), GAS.pressure(u))
    assert_array_equal(smooth.evaluate(X, Y, variable=["energy", 1]), u[np.array([3, 1])])


@long
@pytest.mark.parametrize(
    "where",
    [
        {"mapping": lambda x, y: (1 - x, (y + 9 * y**2) / 10)},
        {
            "mapping": lambda *x: [
                a + 0.1 * jnp.sin(np.pi * x[0]) * jnp.sin(np.pi * x[1]) for a in x
            ]
        },
        {
            "domain": dg.Mesh(*grid(2, 2, simplices=True, seed=1)),
            "scheme": CUBIC.replace(elements=3),
        },
        {
            "scheme": CUBIC.replace(
                refine=dg.Refinement(2, at_least=lambda x, y: 2 * (x > y), adapt=False)
            )
        },
    ],
    ids=["stretched", "warped", "triangles", "refined"],
)
def test_slopes_are_right_and_continuous_on_any_mesh(where):
    solution = flow(**where)
    assert_allclose(solution.evaluate(X, Y, variable=NAMES), fields_of_waves(X, Y), atol=1e-2)
    # Nodes that lie in one place have one value, also where the state is rough.
    places = np.reshape(solution.x, (2, -1)).T.round(9)
    _, first, twins = np.unique(places + 0, axis=0, return_index=True, return_inverse=True)
    for values in with_noise(solution).evaluate(variable=NAMES[2:]).reshape(2, -1):
        assert_allclose(values, values[first][twins.ravel()], atol=1e-3 * abs(values).max())


def test_a_jump_on_a_face_shows_with_its_whole_size():
    solution = flow(lambda x, y: GAS.from_primitive(1.0 + (x > 0.5), 0.0, 3.0 * (x > 0.5), 1.0))
    x = (np.arange(200) + 0.5) / 200
    vorticity, schlieren = solution.evaluate(x, 0.43 + 0 * x, variable=NAMES[2:])
    assert vorticity.mean() == pytest.approx(3, rel=0.01)
    assert 1 <= schlieren.mean() < 1.3 and abs(x[schlieren.argmax()] - 0.5) < 0.01


def test_a_front_looks_the_same_wherever_it_crosses_the_elements():
    def density(x, y):
        return 2 + jnp.tanh(40 * (x - 0.3 - 0.4 * y))  # about as sharp as a captured shock

    solution = flow(lambda x, y: GAS.from_primitive(density(x, y), 0.0, 0.0, 1.0))
    y = np.linspace(0.2, 0.8, 200)
    crest = solution.evaluate(0.3 + 0.4 * y, y, variable="schlieren")
    assert np.ptp(crest) < 0.2 * crest.mean()


def test_mach_is_finite_where_the_polynomials_pressure_is_negative():
    solution = flow(lambda x, y: GAS.from_primitive(1.0, 1.0, 0.0, jnp.where(x < 0.51, 1e3, 0.01)))
    x = np.linspace(0.5, 0.6, 200)
    assert GAS.pressure(solution.evaluate(x, Y)).min() < -1
    assert solution.evaluate(x, Y, variable="mach").max() <= 1.001 / np.sqrt(1.4 * 0.005)


@slow
def test_derivatives_and_batches():
    def gauges(a):
        solution = flow(lambda x, y: waves(a * x, y), ((0, a), (0, 1)), dg.Scheme(1, 3, None))
        return solution.evaluate(0.7 * a * a, 0.4, variable=NAMES)

    batch = jax.jit(jax.vmap(lambda a: jax.jvp(gauges, (a,), (1.0,))))
    values, slopes = batch(1.1 + 1e-6 * np.arange(-1, 2))
    assert_allclose(slopes[1], (values[2] - values[0]) / 2e-6, rtol=1e-6)


@long
def test_reverse_mode_in_a_shape_and_at_rest():
    def total(a, initial):
        solution = flow(initial, mapping=lambda x, y: (x + a * x * y, y))
        return solution.evaluate(0.73, 0.41, variable=NAMES).sum()

    slope = central_difference(lambda a: total(a, waves), 0.2)
    assert_allclose(jax.grad(total)(0.2, waves), slope, rtol=1e-5, atol=1e-8)
    rest = GAS.from_primitive(1.0, 0.0, 0.0, 1.0)
    assert np.isfinite(jax.grad(lambda u: total(0.2, u))(rest)).all()


@long
def test_vorticity_in_3d_is_a_vector_and_its_size():
    def turning(x, y, z):
        return GAS.from_primitive(1 + x + 2 * y + 2 * z, 2 * z - 6 * y, 0 * x, 3 * y, 1.0)

    solution = flow(turning, ((0, 1),) * 3, dg.Scheme(2, 2, None, sampling="nodes"))
    names = ["vorticity_x", "vorticity_y", "vorticity_z", "vorticity", "schlieren"]
    assert_allclose(solution.evaluate(X, Y, Z, variable=names).T, [[3, 2, 6, 7, 3]] * len(X))
    assert_allclose(solution.plot(variable="vorticity", y=0.3).images[0].get_array(), 7)


@slow
def test_water_has_vorticity_and_is_seen_by_its_surface():
    water = dg.ShallowWater(4.0, bottom=lambda x, y: x * y)
    whirl = flow(lambda x, y: water.from_primitive(2 + 0.5 * x - x * y, -y, x), law=water)
    found = whirl.evaluate(X, Y, variable=["vorticity", "schlieren", "bottom", "froude"])
    froude = np.hypot(X, Y) / np.sqrt(4 * (2 + 0.5 * X - X * Y))
    assert_allclose(found, np.broadcast_arrays(2, 0.5, X * Y, froude), atol=1e-10)
    with pytest.raises(ValueError, match=r"'mach' needs a gas.*froude"):
        whirl.plot(variable="mach")


def test_a_missing_field_is_refused_with_the_reason(smooth):
    tube, wave = (unsolved(problem(), TINY) for problem in (dg.problems.sod, dg.problems.burgers))
    for solution, name, message in [
        (tube, "vorticity", "two components.* in 1D"),
        (wave, "temperature", "needs a gas.*Burgers.*u, schlieren"),
        (smooth, "vorticity_x", "three components"),
        (smooth, "Mach", "Did you mean 'mach'"),
        (smooth, 4, "no variable 4"),
    ]:
        with pytest.raises(ValueError, match=message):
            solution.evaluate(variable=name)
    with pytest.raises(TypeError, match="variable='mach'"):
        smooth.evaluate("mach", X, Y)


@slow
def test_pictures_and_animations_show_the_fields(smooth):
    centres = (np.arange(400) + 0.5) / 400
    expected = fields_of_waves(*np.meshgrid(centres, centres))
    for ax, values in zip(smooth.plot(variable=NAMES), expected, strict=True):
        assert_allclose(ax.images[0].get_array(), values, atol=1e-3)
    uniform = flow(GAS.from_primitive(0.3, 1.0, 0.7, 1.0)).plot(variable="schlieren").images[0]
    assert (uniform.to_rgba(uniform.get_array()) == 1).all()
    us, strength = jnp.stack([smooth.u, with_noise(smooth).u]), jnp.zeros((2, 10, 10))
    run = dataclasses.replace(smooth, ts=jnp.arange(2.0), us=us, strength=strength)
    run.animate("run.gif", variable="schlieren")
    assert Image.open("run.gif").n_frames == 2


@slow
def test_files_hold_the_fields(smooth):
    smooth.save("all.vtu")
    read = meshio.read("all.vtu")
    expected = fields_of_waves(*read.points.T[:2])
    assert_allclose([read.point_data[name] for name in NAMES], expected, atol=1e-3)
    smooth.save("some.pvd", variable=["mach", 0])
    assert list(meshio.read("some_0000.vtu").point_data) == ["mach", "density"]
    smooth.save("more.nc", variable="vorticity")
    vorticity = dg.load("more.nc").evaluate(variable="vorticity")
    assert_array_equal(xr.load_dataset("more.nc").vorticity, vorticity)


class Own(dg.Euler):
    pass


@slow
def test_a_file_without_its_law_has_the_fields_that_need_none(smooth):
    flow(law=Own()).save("own.nc")
    loaded = dg.load("own.nc")
    assert_allclose(*(one.evaluate(variable=NAMES[2:]) for one in (loaded, smooth)), atol=1e-12)
    assert loaded.surface("x.low").stress is None
    with pytest.raises(ValueError, match=r"dg\.load gets its problem"):
        loaded.evaluate(variable="mach")


def test_the_command_checks_the_names_before_it_runs(jaxdg):
    assert "two components" in jaxdg("run sod --variable mach vorticity", 2)


@long
def test_the_command_draws_and_exports_the_fields(jaxdg):
    jaxdg("run sod -p 3 -n 50 --variable mach schlieren --animate sod.gif --save-at 3 -o sod.csv")
    table = pd.read_csv("sod.csv")
    assert_allclose(table.mach[abs(table.x - 0.6) < 0.03], 0.9296, rtol=0.01)
    assert Image.open("sod.gif").n_frames == 3


@long
@pytest.mark.parametrize("symmetry", [None, "cylindrical"])
def test_a_plasma_in_the_plane_has_three_vorticities(symmetry):
    plasma = dg.MHD()

    def swirling(x, y):
        return plasma.from_primitive(1.0, y * y, 0.0, y * (1 + x), 1.0, 1.0, 0.0, 0.0)

    flow(swirling, law=plasma, symmetry=symmetry).save("plasma.nc")
    dg.load("plasma.nc").save("plasma.vtu")
    read = meshio.read("plasma.vtu")
    x, y, _ = read.points.T
    curl = [(1 + x) * (2 if symmetry else 1), -y, -2 * y, -2 * y]
    names = ["vorticity_x", "vorticity_y", "vorticity_z", "vorticity"]
    assert_allclose([read.point_data[name] for name in names], curl, atol=1e-9)


@pytest.mark.parametrize("refine", [None, pytest.param(HALVED, marks=long)])
def test_a_ball_is_measured_by_volume(refine):
    scheme = dg.Scheme(3, 3, None, sampling="nodes", refine=refine)
    ball = flow(lambda r: r * r, (0, 1), scheme, dg.Burgers(), symmetry="spherical")
    edges = np.linspace(0, 1, 5)
    assert_allclose(ball.averages(4)[0, 0], 0.6 * np.diff(edges**5) / np.diff(edges**3))
    assert_allclose(ball.mass, 4 * np.pi / 5)
    assert_allclose(ball.error("l2", exact=lambda r, t: 0 * r), (4 * np.pi / 7) ** 0.5)
    assert ball.plot().get_xlabel() == "r"
