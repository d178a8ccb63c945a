import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import lobatto, slow

import jaxdg as dg


@pytest.mark.parametrize("degree, volume", [(1, "central"), (24, "central"), (24, "averaged")])
def test_rhs_differentiates_polynomials_exactly(degree, volume):
    problem = dg.Problem(dg.Advection(2.0), (-1, 1), lambda x: x**degree, 1.0, dg.Outflow())
    scheme = dg.Scheme(degree, 3, None, volume_flux=volume)
    x = dg.nodes(problem, scheme)
    rate = dg.rhs(problem, scheme, x[None] ** degree, 0.0)
    np.testing.assert_allclose(rate[0], -2 * degree * x ** (degree - 1), atol=1e-10)


@pytest.mark.parametrize(
    "equation, variables, dimensions",
    [
        (dg.Burgers(), 1, 1),
        (dg.ChaosBurgers(), 2, 1),
        (dg.Euler(), 3, 1),
        (dg.ShallowWater(), 3, 2),
    ],
)
def test_entropy_conservative_rhs_keeps_mass_and_entropy(equation, variables, dimensions):
    shape = (variables, *(5, 4)[:dimensions], *(4,) * dimensions)
    u = np.random.default_rng(0).uniform(0.5, 1.5, shape)
    u = equation.from_primitive(*u) if variables == 3 else jnp.asarray(u)
    problem = dg.Problem(equation, ((0, 1), (0, 2))[:dimensions], u, 1.0)
    flux = "entropy_conservative"
    rate = np.asarray(dg.rhs(problem, dg.Scheme(3, (5, 4)[:dimensions], None, flux, flux), u, 0.0))
    weights = lobatto(3)[1] if dimensions == 1 else np.outer(lobatto(3)[1], lobatto(3)[1])
    production = (
        np.asarray(jax.jit(jax.grad(lambda u: equation.entropy(u).sum()))(u)) * rate * weights
    )
    assert abs(production.sum()) < 1e-14 * np.abs(production).sum()
    assert np.abs((rate * weights).reshape(variables, -1).sum(1)).max() < 1e-14 * np.abs(rate).sum()


@slow
def test_smooth_flow_keeps_its_order_with_capturing_on():
    scheme = dg.Scheme(3, 8, integrator="ssprk54", cfl=0.3)
    table = dg.convergence(dg.problems.advection(t_final=0.5), scheme, elements=[16, 32])
    assert table.l2_order.values[-1, 0] == pytest.approx(4, abs=0.1)
    assert table.ok.all()


def test_outflow_lets_a_smooth_wave_leave_at_full_accuracy():
    def exact(x, t):
        return jnp.sin(3 * (x - t))

    sides = (dg.Dirichlet(exact), dg.Outflow())
    problem = dg.Problem(dg.Advection(), (0, 1), lambda x: exact(x, 0), 1.0, sides, exact=exact)
    assert dg.solve(problem, dg.Scheme(6, 5, None, dt=2e-4)).error("linf")[0] < 1e-8


@slow
def test_a_users_boundary_sends_waves_into_a_state_at_rest():
    class Valve(dg.Boundary):
        def outer_state(self, equation, inner, axis, x, t):
            return jnp.where(x[0] < 0.5, 1.0, inner[0])

    problem = dg.Problem(dg.Burgers(), (0, 1), lambda x: 0 * x, 1.0, Valve())
    solution = dg.solve(problem, dg.Scheme(3, 40))
    assert solution.mass[-1, 0] == pytest.approx(0.5, abs=0.01)  # a shock of speed 1/2
    assert solution.u.min() >= -0.01 and solution.u.max() <= 1.01
    with pytest.raises(NotImplementedError, match="needs a method outer_state"):
        dg.solve(problem.replace(boundary=dg.Boundary()), dg.Scheme(3, 40))


def test_outflow_is_stable_where_waves_enter():
    noise = 1e-6 * np.random.default_rng(0).normal(size=(1, 10, 8))
    problem = dg.Problem(dg.Advection(), (0, 1), 1 + noise, 20.0, dg.Outflow())
    assert np.abs(dg.solve(problem, dg.Scheme(7, 10, None)).u - 1).max() < 1e-4
