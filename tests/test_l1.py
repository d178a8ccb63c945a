import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    SCALAR,
    TUBE,
    known_limit,
    lobatto,
    long,
    slow,
    slow_cases,
    studies,
    traffic_jam,
)

import jaxdg as dg
from jaxdg.capturing.l1.centre import centred
from jaxdg.capturing.l1.group_admm import group_change, line_penalty
from jaxdg.problems.paper.flows import paper_scheme


@pytest.mark.parametrize("dimensions", [1, *slow_cases(2)])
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


@slow
def test_resolved_advection_is_plain_dg():
    assert dg.solve(dg.problems.advection(), SCALAR.replace(elements=8)).flagged == 0


@long
def test_sharper_than_the_published_scheme_on_a_moving_shock():
    problem = dg.problems.burgers(offset=0.3, t_final=1.0)
    ratios = [
        dg.solve(problem, dg.Scheme(p, n)).error("l1")
        / dg.solve(problem, paper_scheme(p, n, dg.GlaubitzGelb())).error("l1")
        for p in (3, 4, 6, 9)
        for n in (15, 31)
    ]
    assert np.exp(np.log(ratios).mean()) <= 0.35


@pytest.mark.parametrize(
    "names, degrees, most_error, most_variation",
    [
        (["sod", "lax", "strong_shock"], (3,), 0.6, 1.12),
        *studies(
            (None, (3, 4), 0.58, 1.16),
            (None, (7,), 0.8, 1.28),
            (["shu_osher"], (3,), 0.5, 1.0),
            ("unseen", (3, 4), 0.6, 1.15),
        ),
    ],
)
@slow
def test_sharper_than_subcell_blending_without_ringing(
    names, degrees, most_error, most_variation, manual
):
    sharpness, tubes = manual("sharpness"), manual("tubes")
    if names == "unseen":
        problems = tubes.unseen()
    else:
        problems = {name: tubes.with_truth(name) for name in names or tubes.TWELVE}
    table = sharpness.measure(problems, degrees).query("method == 'L1'")
    error, ringing = np.exp(np.log(table[["error", "variation"]]).mean())
    assert error <= most_error and ringing <= most_variation
    if degrees == (7,):
        known_limit(ringing <= 1.15, "slow shocks ring: the variation is 1.27")
    assert names == "unseen" or table.error.max() <= 1


@long
def test_the_waves_behind_shu_and_oshers_shock_are_sharper_than_muscls(manual):
    problem = manual("tubes").with_truth("shu_osher")
    assert manual("sharpness").over_muscl(problem, (3, 4, 7)).max() <= 0.7


def test_a_rough_gas_keeps_its_mass_and_gains_no_energy():
    rng, gas, weights = np.random.default_rng(0), dg.Euler(), lobatto(3)[1]
    u = gas.from_primitive(*rng.uniform([1, -1, 1], [3, 1, 3], (50, 4, 3)).transpose(2, 0, 1))
    problem = dg.problems.sod()

    def energy(values):
        """In the manual's norm, at each element's mean."""
        mean = values @ weights / 2
        rho, v, p = gas.to_primitive(mean)[..., None]
        d_rho, d_m, d_e = values - mean[..., None]
        pressure = 0.4 * (d_e - v * d_m + v**2 / 2 * d_rho) / (1.4 * p)
        velocity_squared = (d_m - v * d_rho) ** 2 / (1.4 * p * rho)
        return ((d_rho / rho - pressure) ** 2 + velocity_squared + pressure**2) @ weights

    plain, *treated = (
        dg.step(problem, TUBE.replace(capturing=dg.L1(lam)), u, 0.0, 1e-5)
        for lam in (0, 0.1, 10, 1e3, 1e9)
    )
    for v in treated:
        np.testing.assert_allclose(v @ weights, plain @ weights, atol=1e-13)
        assert (energy(v) <= energy(plain) * (1 + 1e-14)).all()
        assert energy(v).sum() < energy(plain).sum()


@pytest.mark.parametrize("share", [0.0, 0.4, 1.0])
def test_the_centre_of_mass_is_held_by_entropy_alone(share):
    rng, (x, w) = np.random.default_rng(0), lobatto(4)
    mean = [jnp.full((1, 1, 20), value) for value in (2.0, 1.0, 5.0)]
    y, change = rng.uniform(-0.2, 0.2, (2, 3, 1, 5, 20))
    frame = dg.Euler().wave_frame(mean, 1)
    speeds = share + 0 * mean[0], (1 - share) / 2 + 0 * mean[0]
    held = np.array(centred(frame, *map(list, jnp.array([y, change])), *speeds, 0))
    before, after = (np.asarray(frame.back(list(parts))[0]) for parts in (change, held))
    np.testing.assert_array_equal(held[1:], change[1:])
    np.testing.assert_allclose(w @ after, w @ before, atol=1e-15)
    np.testing.assert_allclose((w * x) @ after, (1 - share) * (w * x) @ before, atol=1e-15)


@slow
@pytest.mark.parametrize("degree, norm", [(6, "mass"), (3, "euclidean")])
def test_admm_converges_to_the_minimiser_that_cvxpy_finds(degree, norm):
    import cvxpy as cp

    rng, weights = np.random.default_rng(degree), lobatto(degree)[1]
    y, beside = rng.normal(size=(3, degree + 1)), rng.normal(size=(3, 2))
    y -= (y @ weights / 2)[:, None]
    face, (first, third) = 0.03, rng.uniform(0, 0.05, (2, degree))
    first += face
    v = cp.Variable(y.shape)
    mass = weights if norm == "mass" else np.ones(degree + 1)
    cost = cp.sum(cp.square(v - y) @ mass) / 2
    cost += face * (cp.norm(v[:, 0] - beside[:, 0]) + cp.norm(v[:, -1] - beside[:, 1]))
    for order, lam in [(1, first), (3, third)]:
        cost += lam @ cp.norm(v @ dg.annihilation_matrix(degree, order).T, axis=0)
    cp.Problem(cp.Minimize(cost), [v @ weights == 0]).solve(cp.CLARABEL)

    y_parts, before, after = ([jnp.asarray(a[..., None])] for a in (y, *np.hsplit(beside, 2)))
    lambdas = [jnp.reshape(a, (1, -1, 1)) for a in (face, first, third)]
    tables = y_parts, [before, after], lambdas
    (change,) = group_change(line_penalty(degree, (1, 3), norm), 3000, 0, *tables)
    np.testing.assert_allclose(y - change[..., 0], v.value, atol=1e-4)


@slow
def test_other_orders_and_norms_keep_mass():
    problem = dg.problems.burgers(offset=0.3, t_final=1.0)
    solution = dg.solve(
        problem, SCALAR.replace(capturing=dg.L1(orders=3, weights=1, norm="euclidean"))
    )
    plain = dg.solve(problem, SCALAR.replace(capturing=None))
    assert abs(solution.mass_drift[0]) < 1e-13 and solution.error("l1")[0] < plain.error("l1")[0]


@slow
def test_a_ramp_of_zero_is_plain_dg():
    class Never(dg.L1):
        def ramp(self, s):
            return 0 * s

    problem = dg.problems.burgers(offset=0.3, t_final=1.0)
    never, plain = (dg.solve(problem, SCALAR.replace(capturing=c)) for c in (Never(), None))
    assert never.flagged == 0
    np.testing.assert_allclose(never.u, plain.u, atol=1e-9)


@slow
def test_reaching_the_cap_is_counted_and_keeps_mass():
    problem = dg.problems.burgers(offset=0.3, t_final=1.0)
    assert dg.solve(problem, SCALAR).capped == 0
    solution = dg.solve(problem, SCALAR.replace(capturing=dg.L1(max_iterations=1)))
    assert solution.capped > 0 and abs(solution.mass_drift[0]) < 1e-13
    assert "cap" in repr(solution)


@slow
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


@long
def test_variables_that_stay_zero_change_nothing():
    """Past six variables a state is no longer taken apart, so this compares two layouts."""

    class Copies(dg.Equation):
        def flux(self, u, axis):
            return 0.5 * u * u

        def max_speed(self, u, axis):
            return jnp.abs(u).max(0)

    def run(count):
        def initial(x):
            return jnp.stack([0.3 + jnp.sin(jnp.pi * x)] + [0 * x] * (count - 1))

        return dg.solve(dg.Problem(Copies(), (0, 2), initial, 0.6, dg.Outflow()), SCALAR)

    few, many = run(2), run(7)
    assert few.flagged > 0.01 and not many.u[1:].any()
    np.testing.assert_allclose(many.u[0], few.u[0], atol=1e-11)
