"""A short tour of what leans on JAX's ways. `scripts/newest` takes it on the newest release too."""

import jax
import jax.numpy as jnp
import numpy as np
from helpers import ROOT, SCALAR, TUBE, approx, central_difference, slow

import jaxdg as dg

GAS = dg.Euler()


def test_the_command_runs_sod(jaxdg):
    assert "sod" in jaxdg("run sod --degree 3 --elements 50 --output sod.nc")
    assert dg.load("sod.nc").error("l1")[0] < 0.005


@slow
def test_a_box_with_walls_has_the_tube_in_each_row():
    tube = dg.problems.sod()

    def initial(x, y):
        return jnp.insert(tube.initial(x), 2, 0, axis=0)

    sides = (dg.Outflow(),) * 2, (dg.Wall(),) * 2
    box = dg.Problem(GAS, ((0, 1), (0, 1)), initial, tube.t_final, sides)
    x = np.linspace(0.005, 0.995, 100)
    rows = dg.solve(box, TUBE.replace(elements=(50, 2))).evaluate(x, 0.3 + 0 * x)
    assert abs(rows[0] - tube.exact(x, tube.t_final)[0]).mean() < 0.005


@slow
def test_a_ramp_crosses_a_mesh_from_a_file():
    def ramp(x, y, t=0.0):
        return x - t + 2 * y

    mesh, law = dg.read_mesh(ROOT / "docs/cylinder.msh"), dg.Advection((1.0, 0.0))
    problem = dg.Problem(law, mesh, ramp, 0.1, dg.Dirichlet(ramp), exact=ramp)
    run = dg.solve(problem, dg.Scheme(6, capturing=None))  # exact for a ramp on cubic cells
    np.testing.assert_allclose(run.u[0], ramp(*run.x, 0.1), atol=1e-9)


@slow
def test_a_gradient_leaks_no_tracer():
    def loss(strength):
        scheme = SCALAR.replace(capturing=dg.L1(strength))
        return dg.solve(dg.problems.burgers(), scheme).error("l2").sum()

    with jax.checking_leaks():
        slope = jax.grad(loss)(0.3)
    assert slope == approx(central_difference(loss, 0.3), rel=1e-4)
