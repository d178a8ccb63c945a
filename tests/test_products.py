"""A user's law with a non-conservative product."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import box, long, slow, warp

import jaxdg as dg


class Transport(dg.Equation):
    """u_t + a u_x = 0, which conserves nothing if a varies."""

    a: dg.Varying

    def flux(self, u, axis):
        return 0 * u

    def nonconservative_product(self, u, slope, axis):
        return self.a[None] * slope

    def max_speed(self, u, axis):
        return abs(self.a)


def stretched(rate):
    def exact(x, t):
        return jnp.sin(4 * (1 + x) * jnp.exp(-rate * t))

    law, sides = (
        Transport(dg.Varying(lambda x: rate * (1 + x))),
        (dg.Dirichlet(exact), dg.Outflow()),
    )
    return dg.Problem(law, (0, 1), lambda x: exact(x, 0), 0.5, sides, exact=exact)


def test_a_stretched_wave_has_the_full_order():
    coarse, fine = (
        dg.solve(stretched(1.0), dg.Scheme(3, n, None, cfl=0.1)).error() for n in (4, 8)
    )
    assert fine < 1e-5 and np.log2(coarse / fine) > 3.7


@long
def test_both_modes_give_the_exact_derivative():
    def gauge(rate):
        return dg.solve(stretched(rate), dg.Scheme(3, 16)).evaluate(0.7)[0]

    exact = jax.grad(lambda rate: stretched(rate).exact(0.7, 0.5))(1.0)
    for mode in jax.jacfwd, jax.grad:
        assert mode(gauge)(1.0) == pytest.approx(float(exact), rel=1e-3)


class CoupledBurgers(dg.Equation):
    """u_t + u w_x = 0 for each variable, where their sum w obeys Burgers' equation."""

    def flux(self, u, axis):
        return 0 * u

    def nonconservative_product(self, u, slope, axis):
        return u * slope.sum(0, keepdims=True)

    def max_speed(self, u, axis):
        return abs(u.sum(0))


@pytest.mark.parametrize(
    "shares, capturing",
    [
        ([1.0], dg.L1()),
        pytest.param([0.3, 0.7], dg.L1(), marks=slow),
        pytest.param([0.3, 0.7], dg.HennemannGassner(), marks=long),
    ],
)
def test_a_shock_is_captured_at_its_true_speed(shares, capturing):
    def exact(x, t):
        return jnp.stack([share * jnp.where(x < 0.3 + 1.25 * t, 2.0, 0.5) for share in shares])

    problem = dg.Problem(CoupledBurgers(), (0, 1), lambda x: exact(x, 0), 0.4, dg.Outflow())
    run = dg.solve(problem.replace(exact=exact), dg.Scheme(3, 40, capturing))
    assert run.mass_drift.sum() == pytest.approx(0.4 * (2**2 - 0.5**2) / 2, abs=1e-6)
    assert run.error().sum() < 1.5 / 160  # the jump times a node's share of the domain
    assert run.u.sum(0).min() > 0.5 - 0.075 and run.u.sum(0).max() < 2 + 0.075


class OverBed(dg.Equation):
    """Shallow water whose bottom is a third variable."""

    def flux(self, u, axis):
        return jnp.stack([u[1], u[1] ** 2 / u[0] + 9.81 * u[0] ** 2 / 2, 0 * u[2]])

    def nonconservative_product(self, u, slope, axis):
        return jnp.stack([0 * u[0], 9.81 * u[0] * slope[2], 0 * u[0]])

    def max_speed(self, u, axis):
        return abs(u[1] / u[0]) + jnp.sqrt(9.81 * u[0])


def test_a_bottom_of_the_users_own_acts_as_the_built_in_one():
    def bed(x):
        return 0.3 * jnp.sin(2 * jnp.pi * x)

    def rate(law, initial):
        problem, scheme = dg.Problem(law, (0, 1), initial, 1.0), dg.Scheme(5, 16, None)
        return dg.rhs(problem, scheme, dg.initial_state(problem, scheme))

    assert abs(rate(OverBed(), lambda x: (1 - bed(x), 0 * x, bed(x)))).max() < 1e-11
    expected = rate(dg.ShallowWater(bottom=bed), lambda x: (1 + bed(x), 0.5 + 0 * x))
    own = rate(OverBed(), lambda x: (1 + bed(x), 0.5 + 0 * x, bed(x)))
    np.testing.assert_allclose(own[:2], expected, atol=1e-4 * abs(expected).max())


class Sound(dg.Equation):
    def flux(self, u, axis):
        return 0 * u

    def nonconservative_product(self, u, slope, axis):
        return jnp.zeros_like(u).at[0].set(slope[1 + axis]).at[1 + axis].set(slope[0])

    def max_speed(self, u, axis):
        return 1.0


@slow
@pytest.mark.parametrize("flux", ["llf", "hll"])
def test_a_product_that_is_a_divergence_equals_that_flux_on_a_bent_mesh(flux):
    class Conserved(dg.Equation):
        def flux(self, u, axis):
            return Sound().nonconservative_product(u, u, axis)

        def max_speed(self, u, axis):
            return 1.0

    u = np.random.default_rng(0).normal(size=(3, 3, 3, 4, 4))
    scheme = dg.Scheme(3, 3, None, flux, "averaged")
    one, other = (
        dg.rhs(dg.Problem(law, box(2), u, 1.0, mapping=warp), scheme, u)
        for law in (Sound(), Conserved())
    )
    np.testing.assert_allclose(one, other, atol=1e-10)


@slow
def test_sound_leaves_through_outflow_for_good():
    pulse = dg.Problem(Sound(), (-1, 1), lambda x: (jnp.exp(-40 * x**2), 0 * x), 50.0, dg.Outflow())
    assert abs(dg.solve(pulse, dg.Scheme(3, 30)).u).max() < 1e-3


def test_a_product_of_a_wrong_shape_is_refused():
    class Short(Sound):
        def nonconservative_product(self, u, slope, axis):
            return slope[:1]

    u = np.ones((2, 4, 2))
    with pytest.raises(ValueError, match=r"Short\.nonconservative_product has shape"):
        dg.rhs(dg.Problem(Short(), (0, 1), u, 1.0), dg.Scheme(1, 4, None), u)
