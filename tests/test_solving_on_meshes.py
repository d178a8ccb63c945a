"""What the solver guarantees on unstructured, curved cells."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from grids import grid
from helpers import (
    ROOT,
    approx,
    central_difference,
    finish,
    jacobian,
    lobatto,
    long,
    python,
    slow,
    slow_cases,
    studies,
)
from unsolved import unsolved

import jaxdg as dg

GAS = dg.Euler()
SAMPLES = ROOT.parent / "shared" / "data" / "meshes"
PLAIN = dg.Scheme(2, capturing=None)


def cells(*counts, simplices=True):
    """The unit square or cube, with its inner points moved at random."""
    points, cells, sides = grid(*counts, simplices=simplices, seed=0)
    moves = np.random.default_rng(0).uniform(-0.15, 0.15, points.shape) / counts
    return dg.Mesh(points + moves * (points % 1 > 0).all(1, keepdims=True), cells, sides)


def bent(*x):
    return [a + 0.06 * jnp.sin(3 * x[k - 1] + a) for k, a in enumerate(x)]


def masses(problem, scheme):
    """Each node's quadrature weight, apart from the package's."""
    weights = jacobian(np.asarray(dg.nodes(problem, scheme)))
    for axis in range(1, weights.ndim):
        weights = (weights.swapaxes(axis, -1) * lobatto(scheme.degree)[1]).swapaxes(axis, -1)
    return weights


def sample(name):
    if not SAMPLES.exists():
        pytest.skip("needs the shared meshes")
    return dg.read_mesh(SAMPLES / name)


def plane(x, y, t=0.0):
    return 1 + (x - t) - 2 * (y - 0.5 * t)


def drift(mesh, t_final=0.1, **changes):
    law = dg.Advection((1.0, 0.5))
    return dg.Problem(law, mesh, plane, t_final, dg.Dirichlet(plane), exact=plane, **changes)


@pytest.mark.parametrize("counts", [*slow_cases(((3, 2),)), *studies(((2, 1, 1),))])
def test_curved_walls_keep_entropy_mass_and_energy(counts):
    problem = dg.Problem(GAS, cells(*counts), jnp.sin, 1.0, dg.Wall(), mapping=bent)
    scheme = dg.Scheme(3, None, None, "ranocha")
    weights = masses(problem, scheme)
    values = np.random.default_rng(0).uniform(0.5, 1.5, (len(counts) + 2, *weights.shape))
    u = GAS.from_primitive(values[0], *(values[1:-1] - 1), values[-1])
    rate = dg.rhs(problem, scheme, u)
    for density in (jax.jvp(GAS.entropy, (u,), (rate,))[1], rate[0], rate[-1]):
        assert abs((density * weights).sum()) < 1e-14 * abs(density * weights).sum()


@long
@pytest.mark.parametrize("name", ["nek_pipe_binary.msh", "trixi_sd7003.inp"])
def test_a_sample_has_its_size_and_finds_its_own_points(name):
    mesh = sample(name)
    problem = dg.Problem(dg.Burgers(), mesh, lambda *x: 1.0, 0.0, dg.Outflow())
    run = unsolved(problem, dg.Scheme(max(3, mesh.order), capturing=None))
    x = jnp.stack(run.x)
    assert run.mass[0, 0] == approx(mesh.size, rel=1e-6)
    assert_finds(eqx.tree_at(lambda s: s.u, run, x), 1e-12 * abs(x).max())


def assert_finds(run, tolerance, count=5000):
    """The state of `run` is its coordinates. A tenth of the points lie on faces."""
    x, rng = np.asarray(run.u, float), np.random.default_rng(0)
    nodes, points = lobatto(x.shape[-1] - 1)[0], x[:, rng.integers(x.shape[1], size=count)]
    for _ in x:
        where = np.clip(rng.uniform(-1.05, 1.05, count), -1, 1)
        basis = np.vander(where, len(nodes)) @ np.linalg.inv(np.vander(nodes))
        points = np.einsum("dp...n,pn->dp...", points, basis)
    np.testing.assert_allclose(run.evaluate(*points), points, rtol=0, atol=tolerance)


@slow
def test_a_plane_wave_is_exact_and_is_found_everywhere_and_resumes_on_its_own_mesh_alone():
    problem = drift(cells(3, 2))
    run = dg.solve(problem, PLAIN)
    assert run.u.shape == (1, 36, 3, 3) and run.error("linf")[0] < 1e-12
    assert run.mass[0, 0] == approx(0.5)
    x, y = np.clip(np.random.default_rng(0).uniform(-0.1, 1.1, (2, 500)), 0, 1)
    np.testing.assert_allclose(run.evaluate(x, y)[0], plane(x, y, 0.1), atol=1e-12)
    with pytest.raises(ValueError, match=r"x = 1\.1, y = .* is outside the mesh"):
        run.evaluate(np.full(500, 1.1), y)
    later = problem.replace(t_final=0.2)
    np.testing.assert_array_equal(dg.solve(later, PLAIN, resume=run).u, dg.solve(later, PLAIN).u)
    with pytest.raises(ValueError, match="another mesh"):
        dg.solve(later.replace(domain=cells(2, 3)), PLAIN, resume=run)
    with pytest.raises(ValueError, match="equal cells"):
        run.averages(4)


@long
def test_points_are_found_in_thin_curved_cells_round_a_hole_each_in_its_own():
    def ring(s, angle):
        radius, angle = 1 + jnp.expm1(8 * s) / 300, 2 * np.pi * angle + s
        return radius * jnp.cos(angle), radius * jnp.sin(angle)

    problem = drift(dg.Mesh(*grid(12, 16, seed=0)), 0.0, mapping=ring)
    run = dg.solve(problem, dg.Scheme(4, capturing=None))
    assert_finds(eqx.tree_at(lambda s: s.u, run, jnp.stack(run.x)), 1e-11)
    assert np.isnan(jax.jit(lambda s: s.evaluate(0.5, 0.0))(run))
    # Data that jump on every face come back as they were. Round-off decides a sharp corner's side.
    steps = np.arange(192.0)[:, None, None] * np.ones((5, 5))
    again = dg.reference(problem.replace(initial=steps), dg.Scheme(4, capturing=None))
    no_corner = np.ones((5, 5), bool)
    no_corner[::4, ::4] = False
    np.testing.assert_allclose(np.asarray(again.u)[0][:, no_corner], steps[:, no_corner], atol=1e-9)


def vortex(x, y, t=0.0):
    """Aftosmis et al. (1994)."""
    r2 = x * x + y * y
    density = (1 + 0.2 * 2.25**2 * (1 - 1 / r2)) ** 2.5
    return GAS.from_primitive(density, -2.25 * y / r2, 2.25 * x / r2, density**1.4 / 1.4)


@long
def test_a_density_wave_converges_at_full_order():
    def wave(x, y, t=0.0):
        return GAS.from_primitive(2 + jnp.sin(3 * (x + y - 1.5 * t)) / 2, 1.0, 0.5, 1.0)

    problem = dg.Problem(GAS, cells(2, 2), wave, 1.0, dg.Dirichlet(wave), exact=wave, mapping=bent)
    assert dg.convergence(problem, dg.Scheme(3), [4, 8]).l2_order[-1, 0] > 3.9


@long
@pytest.mark.parametrize(
    "degree, simplices, order, error",
    [
        (2, False, 2.9, 5e-5),
        (2, True, 2.5, 2.4e-4),
        (3, False, 3.2, 1.1e-6),
        (3, True, 3.35, 2.7e-6),
    ],
)
def test_the_supersonic_vortex_converges(degree, simplices, order, error):
    """Steady flow between curved walls may have only order p + 1/2; see docs/meshes.md.

    The bounds lie just beyond the measured values. Degree 2 is too low for `L1`.
    """

    def quarter(s, angle):
        radius, angle = 1 + 0.384 * s, np.pi / 2 * angle
        return radius * jnp.cos(angle), radius * jnp.sin(angle)

    sides = {"x0": dg.Wall(), "x1": dg.Wall(), "y0": dg.Dirichlet(vortex), "y1": dg.Outflow()}
    mesh = cells(*(1, 4) if simplices else (2, 8), simplices=simplices)
    problem = dg.Problem(GAS, mesh, vortex, 2.0, sides, exact=vortex, mapping=quarter)
    table = dg.convergence(problem, dg.Scheme(degree, capturing=None), [2, 4])
    assert table.l2_order[-1, 0] > order and table.l2_error[-1, 0] < error


@long
def test_a_lake_stays_at_rest_and_rain_adds_its_volume():
    def bottom(x, y):
        return 0.3 * jnp.sin(3 * x) * y + 0.2 * (x + y > 1.1)

    def lake(x, y):
        return 1 - bottom(x, y), 0, 0

    sides = {"x0": dg.Discharge(0.0), "x1": dg.Level(lambda x, y, t: 1 + 0 * x)}
    sides |= {"y0": dg.Wall(), "y1": dg.Outflow()}
    problem = dg.Problem(dg.ShallowWater(1.0, bottom), cells(3, 2), lake, 0.5, sides, mapping=bent)
    scheme = dg.Scheme(3, sampling="projection")
    assert abs(dg.solve(problem, scheme).u - dg.initial_state(problem, scheme)).max() < 1e-12
    wet = dg.ShallowWater(1.0, bottom, manning=0.03, rain=lambda x, y, t: 0.1 * x)
    run = dg.solve(problem.replace(equation=wet, boundary=dg.Wall(), mapping=None), scheme)
    assert run.mass_drift[0] == approx(0.025, rel=1e-10)


@long
def test_projection_keeps_the_integral_of_a_disc():
    problem = drift(cells(3, 3)).replace(initial=lambda x, y: jnp.hypot(x - 0.4, y - 0.5) < 0.3)
    scheme = dg.Scheme(3, 2, sampling="projection")
    u = dg.initial_state(problem, scheme)[0]
    assert (u * masses(problem, scheme)).sum() == approx(np.pi * 0.09, rel=1e-4)
    assert u.min() >= 0 and u.max() <= 1


@long
def test_a_wall_slides_with_the_flow_on_its_left():
    """Couette's flow is steady, but for its heating."""

    def shear(x, y):
        return GAS.from_primitive(1.0, 0.1 - 0.3 * y, 0.0, 1.0)

    law, ends = dg.NavierStokes(1.4, 0.1), {"x0": dg.Periodic("x1")}
    for floor, roof, is_steady in [
        (0.1, 0.2, True),
        ((0.1, 0), (-0.2, 0), True),
        (0.1, -0.2, False),
    ]:
        sides = ends | {"y0": dg.NoSlip(floor), "y1": dg.NoSlip(roof)}
        problem, scheme = dg.Problem(law, cells(2, 2), shear, 1.0, sides), dg.Scheme(4, 2, None)
        rate = dg.rhs(problem, scheme, dg.initial_state(problem, scheme))
        assert (abs(rate[:3]).max() < 1e-4) == is_steady


class Blend(dg.Capturing):
    def blending(self, u, equation, mesh, periodic):
        assert u.shape == (1, *mesh.elements, 4, 4) and periodic == (False, False)
        return 1.0 * (jnp.ptp(u[0], (1, 2)) > 0.1)


class Inflow(dg.Boundary):
    def outer_state(self, equation, inner, axis, x, t):
        enters = equation.normal[0] + 0.5 * equation.normal[1] < 0
        return jnp.where(enters, front(*x, t), inner[0])


def front(x, y, t=0.0):
    return 1.0 * (x - t + y - 0.5 * t < 0.5)


@long
@pytest.mark.parametrize(
    "method, error",
    [(dg.L1(), 0.08), (dg.GlaubitzGelb(), 0.08), (dg.HennemannGassner(), 0.1), (Blend(), 0.15)],
)
def test_each_method_carries_a_front_in_through_a_users_boundary(method, error):
    problem = drift(cells(4, 4), 0.4).replace(initial=front, exact=front, boundary=Inflow())
    run = dg.solve(problem, dg.Scheme(3, capturing=method))
    # Blending in first order smears the front more.
    assert run.flagged > 0 and run.error()[0] < error and run.strength.shape == (1, 96)
    assert run.mass[0, 0] == approx(1 - 0.9**2 / 2, abs=0.01)


@long
def test_a_source_and_a_varying_speed_see_the_nodes_in_float32():
    def exact(x, y, t=0.0):
        return x + y * t

    law = dg.Advection((dg.Varying(lambda x, y: 1 + y), 0.0))
    problem = dg.Problem(
        law, cells(2, 2), exact, 0.2, dg.Dirichlet(exact), lambda u, x, y, t: 1 + 2 * y
    )
    with jax.enable_x64(False):
        value = dg.solve(problem, dg.Scheme(3, capturing=None)).evaluate(0.3, 0.6)
    assert value.dtype == np.float32 and value[0] == approx(exact(0.3, 0.6, 0.2), abs=1e-4)


@long
def test_a_shear_along_an_open_side_stays_though_the_cells_are_askew():
    ends = {"x0": dg.Periodic("x1"), "y0": dg.Outflow(), "y1": dg.Outflow()}
    problem = dg.Problem(dg.Advection((1.0, 0.0)), cells(2, 2), lambda x, y: y, 1.0, ends)
    run = dg.solve(problem, PLAIN)
    np.testing.assert_allclose(run.u[0], run.x[1], atol=1e-12)


@long
def test_float32_keeps_its_digits_in_a_maps_coordinates():
    points, corners, sides = grid(2, 2, simplices=True, seed=0)
    mesh = dg.Mesh(points + np.array([0, 4e6]), corners, sides)
    ends = {"x0": dg.Periodic("x1"), "y0": dg.Outflow(), "y1": dg.Outflow()}
    problem = dg.Problem(dg.Advection((1.0, 0.0)), mesh, lambda x, y: y - 4e6, 0.2, ends)
    with jax.enable_x64(False):
        value = dg.solve(problem, dg.Scheme(3, capturing=None)).evaluate(0.3, 4e6 + 0.6)
    assert value.dtype == np.float32 and value[0] == approx(0.6, abs=1e-4)


class Stretch(eqx.Module):
    amount: float

    def __call__(self, x, y):
        return x * (1 + self.amount * y), y


def hump(x, y):
    return jnp.exp(-10 * ((x - 0.4) ** 2 + (y - 0.5) ** 2))


@long
def test_gauges_have_derivatives_in_the_shape_and_the_place_under_jit_and_vmap():
    def gauge(a):
        problem = drift(cells(2, 2), mapping=Stretch(a)).replace(initial=hump)
        run = dg.solve(problem, PLAIN, save_at=2, observe=lambda now: now.evaluate(0.3 + a, 0.45))
        return run.observed.sum()

    slope = central_difference(gauge, 0.2)
    assert jax.jit(jax.grad(gauge))(0.2) == approx(slope, rel=1e-6)
    np.testing.assert_allclose(jax.vmap(gauge)(jnp.array([0.1, 0.2])), [gauge(0.1), gauge(0.2)])
    with pytest.raises(ValueError, match="folds the mesh"):
        gauge(-1.5)


class Constant(eqx.Module):
    value: float

    def __call__(self, x, y, t):
        return self.value


@long
def test_studies_find_the_numbers_of_a_named_boundary():
    """The mass grows by what flows in at x = 0."""
    sides = {"x0": dg.Dirichlet(Constant(1.0)), "x1": dg.Outflow(), "y0": dg.Periodic("y1")}
    problem = dg.Problem(dg.Advection((1.0, 0.0)), cells(3, 1), lambda x, y: 0.0, 0.1, sides)

    def mass(run):
        return run.mass[-1, 0]

    data = dg.sweep(problem, PLAIN, value=[1, 2], loss=mass, gradients=True, save_at=2)
    np.testing.assert_allclose(data.loss, [0.1, 0.2], rtol=1e-3)
    np.testing.assert_allclose(data.dloss_dvalue, 0.1, rtol=1e-3)
    assert data.us.shape == (2, 2, 1, 18, 3, 3) and data.x.shape == (18, 3, 3)
    data = dg.sweep(problem, PLAIN, elements=[1, 2], loss=mass, checkpoint="meshes.nc")
    np.testing.assert_allclose(data.loss, 0.1, rtol=1e-3)
    assert data.elements.values.tolist() == [1, 2]
    tuned = dg.tune(problem, PLAIN, params="x0", loss=lambda r: (mass(r) - 0.15) ** 2, steps=30)
    assert tuned.problem.boundary["x0"].function.value == approx(1.5, rel=0.02)


@long
def test_a_finer_run_is_the_reference_on_curved_cells():
    def numpy_mapping(x, y):
        return x + 0.05 * np.sin(3 * y), y + 0.05 * np.sin(3 * x)

    problem = drift(cells(2, 2), mapping=numpy_mapping).replace(initial=hump, exact=None)
    problem = problem.replace(boundary=dg.Dirichlet(lambda x, y, t: hump(x - t, y - 0.5 * t)))
    table = dg.convergence(problem, PLAIN, [1, 2])
    true = dg.solve(problem, PLAIN).error(exact=problem.boundary.function)
    assert table.l1_error[0, 0] == approx(true[0], rel=0.02)


@long
def test_devices_share_cells_in_any_order():
    code = f"""
import json, sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
sys.path.insert(0, {str(ROOT / "tests")!r})
from test_shuffled_mesh import CASES, dg, shuffled
problem, scheme = shuffled(*CASES["open gas"], 0)
problem = problem.replace(source=lambda u, x, y, t: -0.1 * u * x[None])
one, three = (dg.solve(problem, scheme, devices=d) for d in (None, jax.devices()))
print(json.dumps([float(abs(one.u - three.u).max()), float(one.flagged), float(three.flagged)]))
"""
    gap, *flagged = json.loads(finish(python(code, JAX_NUM_CPU_DEVICES="3")))
    assert gap < 1e-10 and flagged[0] == approx(flagged[1]) and flagged[0] > 0
