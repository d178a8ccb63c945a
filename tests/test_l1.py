import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SCALAR, TUBE, lobatto, traffic_jam, variation

import jaxdg as dg
from jaxdg.studies.paper.flows import paper_scheme


@pytest.mark.parametrize("dimensions", [1, 2])
def test_guarantees_on_rough_data(dimensions):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(1, *(12, 3)[:dimensions], *(5,) * dimensions))
    u[:, 4:] = 2.0
    u[:, 8:] += lobatto(4)[0]  # constant and linear elements, which must stay unflagged
    problem = dg.Problem(dg.Burgers(), ((0, 1), (0, 1))[:dimensions], u, 1.0)
    weights = lobatto(4)[1] if dimensions == 1 else np.outer(lobatto(4)[1], lobatto(4)[1])

    def after_one_step(lambda_max):
        scheme = dg.Scheme(4, (12, 3)[:dimensions], dg.L1(lambda_max))
        return np.asarray(dg.step(problem, scheme, u, 0.0, 1e-9))

    def integrals(values):
        return (values * weights).sum(tuple(range(-dimensions, 0)))

    plain = after_one_step(0.0)
    for lambda_max in (1e4, 1e6, 1e8, 1e12):
        treated = after_one_step(lambda_max)
        np.testing.assert_allclose(integrals(treated), integrals(plain), atol=1e-13)
        assert (integrals(treated**2) <= integrals(plain**2))[:, :4].all()
        assert np.abs(treated - plain).max() > 1e-6
        np.testing.assert_array_equal(treated[:, 4:], plain[:, 4:])


def test_units_do_not_matter():
    mass, length, time = 2.0**-20, 2.0**7, 2.0**-6
    speed = length / time
    pressure = mass * speed**2
    scaled = dg.problems.shock_tube(
        (mass, 0, pressure),
        (mass / 8, 0, pressure / 10),
        0.2 * time,
        domain=(0, length),
        position=length / 2,
    )
    u = np.asarray(dg.solve(scaled, TUBE).u) / np.reshape([mass, mass * speed, pressure], (3, 1, 1))
    np.testing.assert_allclose(u, dg.solve(dg.problems.sod(), TUBE).u, atol=1e-9)


def test_constant_gas_is_not_flagged():
    for v in (0.0, 0.7):
        assert (
            dg.solve(dg.problems.shock_tube((1.1, v, 0.3), (1.1, v, 0.3), 0.2), TUBE).flagged == 0
        )


def test_a_standing_contact_inside_an_element_stays_sharp():
    problem = dg.problems.shock_tube((1.4, 0, 1), (1, 0, 1), 0.5, position=0.51)
    np.testing.assert_allclose(
        dg.solve(problem, TUBE).u, dg.initial_state(problem, TUBE), atol=1e-9
    )


@pytest.mark.parametrize("degree, elements", [(3, 8), pytest.param(7, 8, marks=pytest.mark.slow)])
def test_resolved_advection_is_plain_dg(degree, elements):
    assert dg.solve(dg.problems.advection(), paper_scheme(degree, elements, dg.L1())).flagged == 0


@pytest.mark.slow
def test_sharper_than_the_published_scheme_on_a_moving_shock():
    problem = dg.problems.burgers(offset=0.3, t_final=1.0)
    ratios = [
        dg.solve(problem, dg.Scheme(p, n)).error("l1")
        / dg.solve(problem, paper_scheme(p, n, dg.GlaubitzGelb())).error("l1")
        for p in (3, 4, 6, 9)
        for n in (15, 31)
    ]
    assert np.exp(np.log(ratios).mean()) <= 0.35


def test_sharper_than_subcell_blending_without_ringing():
    ratios, variations = [], []
    for problem in (dg.problems.sod(), dg.problems.lax(), dg.problems.strong_shock()):
        ours, theirs = (
            dg.solve(problem, dg.Scheme(4, 80, c)) for c in (dg.L1(), dg.HennemannGassner())
        )
        ratios.append(ours.error("l1")[0] / theirs.error("l1")[0])
        exact = problem.exact(jnp.linspace(*problem.domain, 4000), problem.t_final)
        variations.append(variation(ours.u[0]) / variation(exact[0]))
    assert np.exp(np.log(ratios).mean()) <= 0.6 and np.median(variations) <= 1.2


def test_reaching_the_cap_is_counted_and_keeps_mass():
    problem = dg.problems.burgers(offset=0.3, t_final=1.0)
    assert dg.solve(problem, SCALAR).capped == 0
    solution = dg.solve(problem, SCALAR.replace(capturing=dg.L1(max_iterations=1)))
    assert solution.capped > 0 and abs(solution.mass_drift[0]) < 1e-13
    assert "cap" in repr(solution)


def test_a_users_equation_is_captured():
    solution = dg.solve(traffic_jam(), SCALAR)
    jump, spacing = 0.7, 1 / 60  # the error of a shock that is misplaced by one node
    assert solution.flagged > 0 and solution.error("l1")[0] < jump * spacing
    np.testing.assert_allclose(solution.evaluate(np.array([0.3, 0.5]))[0], [0.2, 0.9], atol=0.01)


def test_a_users_capturing_is_applied():
    class Flatten(dg.Capturing):
        def after_step(self, u, step):
            return jnp.broadcast_to(u.mean(-1, keepdims=True), u.shape)

    solution = dg.solve(dg.problems.burgers(), dg.Scheme(1, 200, Flatten()))
    assert np.ptp(solution.u, axis=-1).max() == 0 and solution.error("l1")[0] < 0.03
