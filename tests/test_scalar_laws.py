"""Scalar laws keep their bounds, and converge to the entropy solution whatever their flux."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SCALAR, Traffic, long, slow

import jaxdg as dg

P = dg.problems


def overshoot(values, low, high):
    return max(values.max() - high, low - values.min()) / (high - low)


@pytest.mark.parametrize("left, right", [(0, 1), (3, -3)])
@slow
def test_buckley_leverett_converges_to_oshers_solution(left, right):
    coarse, fine = (dg.solve(P.buckley_leverett(left, right), dg.Scheme(3, n)) for n in (50, 800))
    assert fine.error("l1")[0] < coarse.error("l1")[0] / 4
    assert max(overshoot(run.u, *sorted([left, right])) for run in (coarse, fine)) <= 0.01
    if (left, right) == (0, 1):  # the shock has the speed 1.0590170, and 0.1055728 beside it
        np.testing.assert_allclose(fine.evaluate([0.41, 0.435])[0], [0.1055728, 1], atol=0.005)


class Quartic(dg.Equation):
    def flux(self, u, axis):
        return (u * u - 1) * (u * u - 4) / 4

    def max_speed(self, u, axis):
        return 3.0


@long
def test_a_standing_shock_ends_at_the_sonic_points():
    problem = dg.Problem(Quartic(), (-1, 1), lambda x: 2 * jnp.sign(x), 0.3, dg.Outflow())
    (u,) = dg.solve(problem, dg.Scheme(3, 400)).evaluate([-0.03, 0.03])
    np.testing.assert_allclose(u**3 - 2.5 * u, [-0.1, 0.1], atol=0.05)  # f'(u) = x / t in the fans


def first_order_kpp(cells):
    """Lax and Friedrichs's scheme, which is monotone."""
    x, y = np.meshgrid(*[(np.arange(cells) + 0.5) * 4 / cells - a for a in (2, 2.5)], indexing="ij")
    steps = round(0.55 * cells)

    def step(_, u):
        w = jnp.pad(u, 1, "edge")
        along_x = (jnp.sin(w) - w)[2:, 1:-1] - (jnp.sin(w) + w)[:-2, 1:-1]
        along_y = (jnp.cos(w) - w)[1:-1, 2:] - (jnp.cos(w) + w)[1:-1, :-2]
        return u - cells / 8 / steps * (along_x + along_y + 4 * u)

    return x, y, jax.lax.fori_loop(0, steps, step, P.kpp().initial(x, y).astype("float32"))


@long
def test_kpp_winds_into_the_right_spiral():
    x, y, truth = first_order_kpp(800)
    ours, theirs = (
        dg.solve(P.kpp(), dg.Scheme(3, 32, c)) for c in (dg.L1(), dg.HennemannGassner())
    )
    errors = [abs(run.evaluate(x, y)[0] - truth).mean() for run in (ours, theirs)]
    assert errors[0] <= errors[1] and overshoot(ours.u, np.pi / 4, 3.5 * np.pi) <= 0.05


def crowd(x):
    return 0.2 + 0.6 * jnp.exp(-60 * (x - 0.4) ** 2)


@pytest.mark.parametrize(
    "problem, low, high",
    [
        (P.square_wave(), 0, 1),
        (P.burgers(0.3, t_final=1.0), -0.7, 1.3),
        (dg.Problem(Traffic(), (0, 1), crowd, 0.5), 0.2, 0.8),
    ],
)
@slow
def test_no_overshoot_wherever_tuning_may_end(problem, low, high):
    for method in (dg.L1(), dg.L1(0.003, 0.8), dg.L1(1e-6, 0.99), dg.L1(3.0, 0.05)):
        history = dg.solve(problem, SCALAR.replace(capturing=method), save_at=20)
        assert overshoot(history.us, low, high) <= 0.01


def test_random_staircases_keep_their_bounds_and_mass():
    rng = np.random.default_rng(0)
    for _ in range(10):
        u = np.repeat(rng.normal(size=5), 15).reshape(1, 15, 5)
        u = np.roll(u, rng.integers(75))  # so that jumps fall inside elements too
        history = dg.solve(dg.Problem(dg.Burgers(), (0, 2), u, 0.3), SCALAR, save_at=20)
        assert overshoot(history.us, u.min(), u.max()) <= 0.01
        assert abs(history.mass_drift[0]) < 1e-13


@slow
def test_a_source_may_carry_the_state_past_its_bounds():
    def exact(x, t):
        return jnp.exp(t) * jnp.sin(jnp.pi * (x - t))

    problem = dg.Problem(
        dg.Advection(), (0, 2), lambda x: exact(x, 0), 1.0, source=lambda u, x, t: u, exact=exact
    )
    solution = dg.solve(problem, SCALAR)
    assert solution.flagged == 0 and solution.error("linf")[0] < 1e-3
