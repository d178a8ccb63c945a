from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pytest
from helpers import (
    approx,
    box,
    central_difference,
    finish,
    long,
    python,
    warp,
)

import jaxdg as dg

GAS = dg.Euler()


@long
@pytest.mark.parametrize("axis", range(3))
def test_sod_along_each_axis_is_the_1d_run(axis):
    """The shock reflects. With walls all round, the three axes share a program."""
    tube = dg.problems.sod(t_final=0.35).replace(boundary=dg.Wall())
    flat = dg.solve(tube, dg.Scheme(3, 20, dt=1e-3)).u

    def initial(*x):
        density, _, energy = tube.initial(x[axis])
        return density, 0, 0, 0, energy

    scheme = dg.Scheme(3, tuple(20 if k == axis else 1 for k in range(3)), dt=1e-3)
    u = dg.solve(dg.Problem(GAS, ((0, 1),) * 3, initial, 0.35, dg.Wall()), scheme).u
    lines = np.moveaxis(np.asarray(u), (0, 1 + axis, 4 + axis), (-3, -2, -1))
    assert abs(lines[..., [0, 1 + axis, 4], :, :] - np.asarray(flat)).max() < 1e-8


@long
def test_sedov_is_round():
    """An eighth of it, between walls. The similarity solution has radius 1."""
    problem = dg.problems.sedov_3d().replace(domain=((0, 1.2),) * 3, boundary=dg.Wall())
    solution, r = dg.solve(problem, dg.Scheme(3, 10)), np.linspace(0, 1.19, 600)
    for direction in [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (1, 1, 1), (1, 2, 3)]:
        (density,) = solution.evaluate(*np.outer(direction / np.linalg.norm(direction), r))[:1]
        assert r[density.argmax()] == approx(1, rel=0.03)
    assert GAS.pressure(solution.u).min() > 0 and abs(solution.mass_drift[0]) < 1e-12


@long
def test_taylor_green_follows_the_published_enstrophy():
    """An eighth of it, between walls, against the High-Order CFD Workshop's 512^3 run."""
    problem = dg.problems.taylor_green().replace(domain=((0, np.pi),) * 3, boundary=dg.Wall())
    points, solution = jnp.stack(jnp.meshgrid(*[(np.arange(48) + 0.5) * np.pi / 48] * 3)), None
    for t, published in [(1, 0.415055), (2, 0.566048)]:
        solution = dg.solve(problem.replace(t_final=t), dg.Scheme(3, 6), resume=solution)

        def velocity(shift, solution=solution):
            return GAS.to_primitive(solution.evaluate(*points + shift[:, None, None, None]))[1:4]

        slopes = jax.jacfwd(velocity)(jnp.zeros(3))
        enstrophy = ((slopes - slopes.swapaxes(0, -1)) ** 2).sum((0, -1)).mean() / 4
        assert enstrophy == approx(published, rel=0.02)


@long
def test_plots_and_files_of_a_curved_mesh():
    def initial(x, y, z):
        return jnp.where(x + y + z < 0, 0.2, 0.9)

    problem = dg.Problem(dg.Advection(0.0), box(3), initial, 1.0, mapping=warp)
    still = dg.solve(problem, dg.Scheme(1, 15, None), save_at=3)
    ax = still.plot(x=0.5)
    (image,) = ax.collections
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("y", "z")
    beyond = 0.5 + np.concatenate([triangle.vertices for triangle in image.get_paths()]).sum(1)
    assert beyond.min() < -0.6 and beyond.max() > 0.6
    np.testing.assert_allclose(image.get_array()[beyond < -0.6], 0.2)
    np.testing.assert_allclose(image.get_array()[beyond > 0.6], 0.9)
    with pytest.raises(ValueError, match="z = 3 misses the mesh"):
        still.plot(z=3)
    still.save("still.nc")
    np.testing.assert_array_equal(dg.load("still.nc").mass, still.mass)

    still.save("still.pvd")
    frames = ElementTree.parse("still.pvd").findall("Collection/DataSet")
    assert [float(frame.get("timestep")) for frame in frames] == [0, 0.5, 1]
    last = meshio.read(frames[-1].get("file"))
    np.testing.assert_array_equal(last.point_data["u"], np.ravel(still.u))
    corners = last.points[last.cells_dict["hexahedron"]]
    volumes = np.linalg.det(corners[:, [1, 3, 4]] - corners[:, :1])
    assert len(volumes) == 15**3 and volumes.min() > 0 and volumes.sum() == approx(8, rel=0.01)


LARGE = """
import sys, jax, jax.numpy as jnp, numpy as np, jaxdg as dg
jax.config.update("jax_enable_x64", True)
def bent(x, y, z):
    return x + 0.1 * jnp.sin(2 * y), y + 0.1 * jnp.sin(2 * z), z + 0.1 * jnp.sin(2 * x)
def ball(x, y, z, t=0.0):
    return 1.0 * (x * x + y * y + z * z < 0.4)
problem = dg.Problem(dg.Burgers(), ((0, np.pi),) * 3, ball, 0.02, exact=ball, mapping=bent)
run = dg.solve(problem, dg.Scheme(3, 16, dg.HennemannGassner(), sampling="projection"), save_at=2)
measures = [run.mass, run.entropy, run.error("l2"), run.flagged, run.strength, run.u]
np.save(sys.argv[1], np.concatenate([np.ravel(entry) for entry in measures]))
"""


@long
def test_a_large_run_does_not_meet_the_faulty_fusion_of_jaxlib_0_10():
    """JAX issues 39103 and 39257: wrong sums of products in large arrays, and crashes at rank 7."""
    off = "--xla_cpu_experimental_ynn_fusion_type="
    runs = python(LARGE, "on.npy"), python(LARGE, "off.npy", XLA_FLAGS=off)
    for process in runs:
        finish(process)
    np.testing.assert_allclose(np.load("on.npy"), np.load("off.npy"), rtol=1e-8, atol=1e-9)


@long
def test_the_derivative_in_the_shape():
    def loss(size):
        def mapping(*x):
            return [a + size * (b - a) for a, b in zip(x, warp(*x), strict=True)]

        def hill(*x):
            return jnp.exp(-4 * sum(a * a for a in x))

        problem = dg.Problem(dg.Burgers(0.01), box(3), hill, 0.2, mapping=mapping)
        solution = dg.solve(problem, dg.Scheme(2, 3, None))
        return solution.entropy[0] + solution.evaluate(0.1, 0.2, 0.0)[0]

    value_and_slope = jax.jit(jax.value_and_grad(loss))
    slope = central_difference(lambda size: value_and_slope(size)[0], 0.8)
    assert value_and_slope(0.8)[1] == approx(slope, rel=1e-6)


def test_what_3d_cannot_offer_is_named():
    with pytest.raises(ValueError, match=r"ShallowWater.*1D or 2D"):
        dg.Problem(dg.ShallowWater(), box(3), jnp.sin, 1.0)
    with pytest.raises(ValueError, match="one per axis"):
        dg.problems.taylor_green().replace(boundary=dg.NoSlip(1.0))
    with pytest.raises(ValueError, match="two or three axes"):
        dg.Problem(dg.Burgers(), box(4), jnp.sin, 1.0)
