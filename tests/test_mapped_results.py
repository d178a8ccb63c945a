"""Mappings as users give them, and the results that follow them: points, plots, files, studies."""

import equinox as eqx
import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pytest
from helpers import approx, box, central_difference, long, ring, slow, warp

import jaxdg as dg

PLAIN = dg.Scheme(2, 8, None)


class Stretch(eqx.Module):
    bulge: float

    def __call__(self, x):
        return x + self.bulge * jnp.sin(2 * jnp.pi * x)


def travelling(x, t=0.0):
    return jnp.sin(2 * jnp.pi * (x - t))


def line(mapping, **changes):
    problem = dg.Problem(dg.Advection(), (0, 1), travelling, 0.3, exact=travelling, mapping=mapping)
    return problem.replace(**changes)


@pytest.fixture(scope="module")
def annulus():
    """Mirrored, with a cut, and with a thin layer of elements along the inner side."""

    def mapping(angle, depth):
        return ring(1 + jnp.expm1(6 * depth) / np.expm1(6), angle)

    sides = ((dg.Periodic(), dg.Periodic()), dg.Outflow())
    domain = (0, 2 * np.pi), (0, 1)
    problem = dg.Problem(dg.Advection(), domain, lambda x, y: x - 2 * y, 0, sides, mapping=mapping)
    return dg.solve(problem, dg.Scheme(4, (10, 6), None))


@pytest.mark.parametrize(
    "mapping, message",
    [
        (Stretch(0.2), r"Near x = 0\.5\d*, which comes from x = 0\.4375 .* folds"),
        (lambda x: x * x, "collapses"),
        (lambda x: jnp.log(x), "not finite"),
        (lambda x: (x, x), "must return x in space"),
        (lambda x: None, "must return x in space"),
    ],
)
def test_a_bad_mapping_is_refused(mapping, message):
    with pytest.raises(ValueError, match=message):
        dg.solve(line(mapping), PLAIN)


def test_what_a_mapped_mesh_cannot_offer_is_named():
    with pytest.raises(ValueError, match=r"averages, cells.*mapped mesh"):
        dg.solve(line(Stretch(0.1)), PLAIN).averages(4)
    with pytest.raises(ValueError, match=r"averages, cells.*mapped mesh"):
        dg.sweep(line(Stretch(0.1)), PLAIN, bulge=[0.0], cells=4)
    with pytest.raises(ValueError, match="Across y, the mapping gives two periodic sides"):
        dg.nodes(dg.problems.wedge().replace(boundary=((dg.Wall(),) * 2, dg.Periodic())), PLAIN)


@slow
def test_an_error_against_an_undefined_solution_is_nan():
    problem = dg.problems.advection(t_final=0).replace(exact=lambda x, t: jnp.sqrt(x - 1))
    with pytest.warns(RuntimeWarning, match="exact is NaN at x = "):
        assert np.isnan(dg.solve(problem, dg.Scheme(3, 200, None)).error("linf")).all()


def test_a_jump_on_a_mapped_face_stays_there():
    problem = line(lambda x: 100 + x**3 + x, initial=lambda x: 1.0 * (x <= 100.625))
    u = dg.initial_state(problem, PLAIN)
    assert np.ptp(u, axis=-1).max() == 0 and u.sum() == 12


@slow
def test_points_and_integrals_in_a_ring(annulus):
    random = np.random.default_rng(0)
    radius = 1 + np.append(random.uniform(0, 1, 5000) ** 4, [0.0, 1.0, 1.0, 0.5])
    x, y = ring(radius, np.append(random.uniform(0, 7, 5000), [0.0, 1.0, -1e-9, 1e-9]))
    np.testing.assert_allclose(annulus.evaluate(x, y)[0], x - 2 * y, atol=2e-5)
    slopes = jax.grad(lambda *x: annulus.evaluate(*x)[0], (0, 1))(0.3, 1.4)
    np.testing.assert_allclose(slopes, (1, -2), atol=1e-9)
    area = annulus.error(exact=lambda x, y, t: x - 2 * y + 1)[0]
    assert area == approx(3 * np.pi, rel=1e-5)
    with pytest.raises(ValueError, match=r"x = 0\.5, y = 0 is outside the mapped mesh"):
        annulus.evaluate([1.5, 0.5], 0.0)


@slow
def test_plots_and_files_follow_the_mapping(annulus):
    triangles = annulus.plot(flagged=True).collections[0].get_paths()
    radius = np.hypot(*np.concatenate([triangle.vertices for triangle in triangles]).T)
    assert (radius.min(), radius.max()) == pytest.approx((1, 2), abs=1e-4)
    annulus.save("ring.vtu")
    cells = meshio.read("ring.vtu")
    x, y, _ = cells.points[cells.cells_dict["quad"]].T
    areas = (x * np.roll(y, -1, 0) - y * np.roll(x, -1, 0)).sum(0) / 2
    assert areas.min() > 0 and areas.sum() == approx(3 * np.pi, rel=0.01)
    np.testing.assert_allclose(cells.point_data["u"], cells.points @ [1, -2, 0], atol=1e-12)


@slow
def test_a_file_goes_on_without_the_users_mapping():
    problem = line(lambda x: np.expm1(x) / np.expm1(1))
    dg.solve(problem.replace(t_final=0.1), PLAIN).save("first.nc")
    dg.load("first.nc").save("again.nc")
    earlier, whole = dg.load("again.nc"), dg.solve(problem, PLAIN)
    later = dg.solve(earlier.problem.replace(t_final=0.3), PLAIN, resume=earlier)
    np.testing.assert_array_equal(later.u, whole.u)
    np.testing.assert_array_equal(earlier.x, whole.x)
    assert earlier.plot().lines[0].get_xdata()[125 + 1] == approx(whole.x[1, 0])
    for other in (None, Stretch(0.1)):
        with pytest.raises(ValueError, match="another mapping"):
            dg.solve(line(other), PLAIN, resume=earlier)
        with pytest.raises(ValueError, match="another mapping"):
            dg.load("first.nc", line(other))
    swept = dg.sweep(problem, PLAIN, velocity=[1.0], save_at=2)
    np.testing.assert_allclose(swept.us[0, -1], whole.u, atol=1e-13)
    np.testing.assert_array_equal(swept.x, whole.x)


@long
def test_a_sweep_of_the_mapping_has_derivatives_and_reports_a_fold():
    def error(bulge):
        return dg.solve(line(lambda x: Stretch(bulge)(x)), PLAIN).error("l1")[0]

    result = dg.sweep(line(Stretch(0.0)), PLAIN, bulge=[0.05, 0.2], gradients=True)
    assert list(result.failure_code) == [0, 10] and np.isnan(result.loss[1])
    slope = central_difference(error, 0.05)
    assert result.dloss_dbulge[0] == approx(slope, rel=1e-5)
    assert jax.jvp(error, (0.05,), (1.0,))[1] == approx(slope, rel=1e-5)
    batch = jax.vmap(lambda b: dg.solve(line(lambda x: Stretch(b)(x)), PLAIN))(
        np.array([0.05, 0.2])
    )
    assert batch.error()[0, 0] == approx(error(0.05)) and batch.failure.x[1, 0] == approx(
        0.5, abs=0.1
    )


@long
def test_tuning_moves_the_elements_to_a_front():
    problem = dg.problems.viscous_burgers(0.02, 0.1).replace(domain=(-0.7, 0.3))

    class Gather(Stretch):
        def __call__(self, x):
            return super().__call__(x + 0.7) - 0.7

    result = dg.tune(problem.replace(mapping=Gather(0.0)), PLAIN, params="bulge", steps=15)
    assert result.values["bulge"] > 0.05 and result.loss < 0.5 * result.history[0].loss


@long
def test_a_finer_run_is_the_reference_on_a_curved_mesh():
    def exact(x, y, t=0.0):
        return jnp.sin(jnp.pi * (x + y - 2 * t))

    problem = dg.Problem(dg.Advection(), box(2), exact, 0.2, mapping=warp)
    coarse = dg.solve(problem, dg.Scheme(2, 5, None))
    fine = dg.reference(problem, dg.Scheme(4, 16, None))
    assert coarse.error(exact=fine)[0] == approx(coarse.error(exact=exact)[0], rel=0.01)
