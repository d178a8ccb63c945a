"""`L1`'s numbers by name, and subclasses that scale its strengths or have names of their own."""

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import SCALAR, approx, central_difference, lobatto, slow

import jaxdg as dg
from jaxdg._internal.parameters import assign, find, parameters

ROUGH = np.random.default_rng(0).normal(size=(1, 15, 5))
ROUGH[:, 10:] = 2.0
WEIGHTS = lobatto(4)[1]


class Scaled(dg.L1):
    matrix: jax.Array = eqx.field(kw_only=True)

    def strength_factors(self, shape):
        return 1 + self.matrix @ shape


def after_a_step(method, u=ROUGH):
    # With a source, no bounds act beside the strengths.
    problem = dg.Problem(dg.Burgers(), (0, 2), u, 1.0, source=no_source)
    return dg.step(problem, SCALAR.replace(capturing=method), u, 0.0, 1e-3)


def no_source(u, x, t):
    return 0 * u


def test_any_factors_keep_the_guarantees():
    rng, plain = np.random.default_rng(0), after_a_step(Scaled(0.0, matrix=np.zeros((5, 7))))
    unscaled = after_a_step(Scaled(matrix=np.zeros((5, 7))))
    np.testing.assert_allclose(unscaled, after_a_step(dg.L1()), atol=1e-13)
    for size in np.geomspace(0.3, 1e6, 12):
        method = Scaled(matrix=size * rng.normal(size=(5, 7)))  # some factors are negative
        u = after_a_step(method)
        np.testing.assert_allclose(u @ WEIGHTS, plain @ WEIGHTS, atol=1e-13)
        assert (u**2 @ WEIGHTS <= plain**2 @ WEIGHTS + 1e-13).all()
        np.testing.assert_array_equal(u[:, 12], plain[:, 12])
        mirrored = after_a_step(method, -ROUGH[:, ::-1, ::-1])
        np.testing.assert_allclose(-mirrored[:, ::-1, ::-1], u, atol=1e-10)
        assert abs(u - unscaled).max() > 1e-6


@slow
def test_the_factors_have_derivatives():
    def loss(size):
        return (after_a_step(Scaled(matrix=size * np.ones((5, 7)))) ** 4).sum()

    assert jax.grad(loss)(0.5) == approx(central_difference(loss, 0.5, 1e-6), rel=1e-5)


def test_factors_of_a_wrong_shape_are_refused():
    with pytest.raises(ValueError, match=r"strength_factors returned the shape \(3,\).*or 5"):
        after_a_step(Scaled(matrix=np.zeros((3, 7))))


def test_factors_that_read_a_global_are_not_stale():
    class Global(dg.L1):
        def strength_factors(self, shape):
            return factor

    factor = 1.0
    before = after_a_step(Global())
    factor = 0.0
    assert abs(after_a_step(Global()) - before).max() > 1e-6


@slow
def test_every_number_acts_on_a_gas():
    rng = np.random.default_rng(0)
    u = dg.Euler().from_primitive(*rng.uniform([1, -1, 1], [3, 1, 3], (50, 4, 3)).T.swapaxes(1, 2))

    @jax.jit
    def loss(method):
        return (dg.step(dg.problems.sod(), dg.Scheme(3, 50, method), u, 0.0, 1e-4) ** 2).sum()

    for parameter in parameters(dg.L1()):
        name = ".".join(parameter.path)
        assert [p.path for p in find(dg.L1(), name)] == [parameter.path]
        doubled = assign(dg.L1(), {parameter.path: 2 * parameter.value})
        assert loss(doubled) != loss(dg.L1()), name


def test_a_name_in_both_the_problem_and_the_scheme_is_refused():
    class Drag(eqx.Module):
        damping: float = 0.5

    case = Drag(), SCALAR
    with pytest.raises(ValueError, match=r"damping, capturing\.damping"):
        find(case, "damping")
    assert [p.value for p in find(case, "capturing.damping")] == [dg.L1().damping]
