import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx, long, slow

import jaxdg as dg

GAS = dg.Euler()
OFF_AND_ON = dg.L1(0.0), dg.L1()  # a strength of 0 is plain DG, and needs no program of its own


def transposed(u):
    """The state with x and y exchanged."""
    u = np.asarray(u).transpose(0, 2, 1, 4, 3)
    return u if len(u) == 1 else u[[0, 2, 1, 3][: len(u)]]


@slow
def test_shock_tubes_along_each_direction_agree_with_1d():
    """The colliding streams catch a flux that is consistent but wrong along one axis."""
    for left, right in [((1, 0, 1), (0.125, 0, 0.1)), ((1, 1, 1e-2), (1, -1, 1e-2))]:
        tube, scheme = dg.problems.shock_tube(left, right, 0.1), dg.Scheme(3, 10, dt=1e-3)
        flat = np.asarray(dg.solve(tube, scheme).u)
        expected = np.broadcast_to(np.insert(flat, 2, 0, 0)[:, :, None, :, None], (4, 10, 10, 4, 4))
        start = np.insert(np.asarray(dg.initial_state(tube, scheme)), 2, 0, 0)
        start = np.broadcast_to(start[:, :, None, :, None], expected.shape)

        def mirrored(u):
            return GAS.reflect(jnp.asarray(u)[:, ::-1, :, ::-1], 0)

        for turn in (np.asarray, mirrored, transposed, lambda u: transposed(mirrored(u))):
            problem = dg.Problem(GAS, ((0, 1), (0, 1)), turn(start), 0.1, dg.Outflow())
            np.testing.assert_allclose(dg.solve(problem, scheme).u, turn(expected), atol=1e-7)


@slow
def test_quadrants_is_symmetric_early_on():
    solution = dg.solve(dg.problems.quadrants(t_final=0.1), dg.Scheme(3, 10))
    assert solution.flagged > 0
    np.testing.assert_allclose(transposed(solution.u), solution.u, atol=1e-7)


@long
def test_advection_on_a_mesh_that_is_not_square():
    def exact(x, y, t):
        return jnp.sin(jnp.pi * (x - t)) * jnp.cos(2 * jnp.pi * (y + 0.5 * t))

    sides = ((dg.Dirichlet(exact), dg.Outflow()), (dg.Periodic(), dg.Periodic()))
    problem = dg.Problem(
        dg.Advection((1, -0.5)),
        ((0, 3), (0, 1)),
        lambda x, y: exact(x, y, 0),
        0.5,
        sides,
        exact=exact,
    )
    solution = dg.solve(problem, dg.Scheme(4, (12, 8), cfl=0.2))
    assert solution.u.shape == (1, 12, 8, 5, 5) and solution.error("linf")[0] < 2e-4
    assert solution.evaluate(1.2, 0.3)[0] == approx(exact(1.2, 0.3, 0.5), abs=2e-4)


@long
def test_a_round_dam_in_a_box_keeps_water_and_symmetry():
    def dam(x, y):
        return jnp.where(x**2 + y**2 < 0.2, 2.0, 1.0), 0 * x, 0 * y

    problem = dg.Problem(dg.ShallowWater(1.0), ((-1, 1), (-1, 1)), dam, 0.6, dg.Wall())
    solution = dg.solve(problem, dg.Scheme(3, 8))
    assert abs(solution.mass_drift[0]) < 1e-12 and solution.flagged > 0
    np.testing.assert_allclose(transposed(solution.u), solution.u, atol=1e-7)


@slow
def test_the_published_algorithm_keeps_mass_and_symmetry():
    problem = dg.Problem(dg.Burgers(), ((0, 1), (0, 1)), lambda x, y: 1.0 * (x + y < 0.93), 0.03)
    solution = dg.solve(problem, dg.Scheme(3, 4, dg.GlaubitzGelb()))
    assert abs(solution.mass_drift[0]) < 1e-12 and solution.flagged > 0
    np.testing.assert_allclose(transposed(solution.u), solution.u, atol=1e-9)


@long
def test_a_coarse_vortex_is_not_flattened_from_its_tails():
    plain, captured = (dg.solve(dg.problems.vortex(), dg.Scheme(4, 20, c)) for c in OFF_AND_ON)
    assert captured.error("l1")[0] < 1.5 * plain.error("l1")[0]


@long
def test_the_vortex_converges_like_plain_dg():
    plain, captured = (
        dg.convergence(dg.problems.vortex(t_final=2), dg.Scheme(3, 16, c), [16, 32, 64])
        for c in OFF_AND_ON
    )
    assert (captured.l2_order[-1] > plain.l2_order[-1] - 0.1).all()
    assert (captured.l2_error[-1] < 1.05 * plain.l2_error[-1]).all()


@long
def test_sedovs_shock_is_round_and_where_the_similarity_solution_has_it():
    solution = dg.solve(dg.problems.sedov(), dg.Scheme(3, 24))
    assert solution.initial_mass[-1] == approx(0.311357, rel=0.01)
    r = np.linspace(0.5, 0.95, 451)
    for angle in (0, 0.4, np.pi / 4):
        density = solution.evaluate(r * np.cos(angle), r * np.sin(angle))[0]
        assert r[density > 2.5].max() == pytest.approx(0.75, rel=0.04)


@long
def test_the_incident_shock_of_double_mach_keeps_its_speed():
    x = np.linspace(2.5, 3.5, 1001)
    density = dg.solve(dg.problems.double_mach(), dg.Scheme(3, (64, 16))).evaluate(x, 1.0)[0]
    assert x[density > 4.7].max() == pytest.approx(3.05342, abs=0.03)


@long
def test_the_mach_2000_jet_finishes():
    """Ha, Gardner, Gelb and Shu (2005)."""
    gas = dg.Euler(5 / 3)

    def nozzle(x, y, t):
        return gas.from_primitive(0.5 + 4.5 * (abs(y) < 0.05), 800 * (abs(y) < 0.05), 0, 0.4127)

    sides = ((dg.Dirichlet(nozzle), dg.Outflow()), dg.Outflow())
    problem = dg.Problem(
        gas, ((0, 1), (-0.25, 0.25)), lambda x, y: nozzle(x, y + 1, 0), 1e-3, sides
    )
    solution = dg.solve(problem, dg.Scheme(3, (40, 20)))
    assert solution.u[0].min() > 0 and gas.pressure(solution.u).min() > 0
    # Its head moves at 800 / (1 + sqrt(0.5 / 5)), by the balance of momentum.
    np.testing.assert_allclose(solution.evaluate([0.4, 0.8], 0.0)[0], [5, 0.5], rtol=0.05)


@long
def test_the_straight_shocks_of_quadrants_do_not_overshoot():
    solution = dg.solve(dg.problems.quadrants(), dg.Scheme(3, 32))
    density = np.asarray(solution.u[0, :, -1, :, -1])  # along the top
    assert density.min() > 0.97 * 0.5323 and density.max() < 1.03 * 1.5
