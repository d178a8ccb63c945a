import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import SCALAR, TUBE, slow

import jaxdg as dg

BURGERS, SOD = dg.problems.burgers(), dg.problems.sod()
REFUSALS = {
    "degree 2 is too low for the sensor": lambda: dg.Scheme(2, 10),
    "elements must be a plain integer": lambda: dg.Scheme(3, 10.5),
    r"kappa must be in \[0, 1\)": lambda: dg.L1(kappa=1),
    "lambda_max must be finite": lambda: dg.GlaubitzGelb(np.nan),
    "one weight for each": lambda: dg.L1(orders=(3,), weights=(1, 2)),
    "dt and cfl": lambda: dg.Scheme(3, 10, dt=0.1, cfl=0.1),
    "Did you mean 'ssprk33'": lambda: dg.Scheme(3, 10, integrator="ssprk3"),
    "must be symmetric": lambda: dg.Scheme(3, 10, volume_flux="llf"),
    "capturing must be an instance": lambda: dg.Scheme(3, 10, dg.L1),
    "Burgers has no surface_flux 'hllc'": lambda: dg.solve(
        BURGERS, SCALAR.replace(surface_flux="hllc")
    ),
    "Periodic joins": lambda: BURGERS.replace(boundary=(dg.Periodic(), dg.Wall())),
    "Wall needs a mirror state": lambda: dg.solve(BURGERS.replace(boundary=dg.Wall()), SCALAR),
    "lower end first": lambda: BURGERS.replace(domain=(1, 0)),
    "initial is not finite": lambda: dg.solve(
        BURGERS.replace(initial=lambda x: jnp.log(x - 1)), SCALAR
    ),
    "initial has shape": lambda: dg.solve(BURGERS.replace(initial=np.ones((3, 3))), SCALAR),
    "pressure that is zero or negative": lambda: dg.solve(
        SOD.replace(initial=lambda x: (1, 0, x - 0.5)), TUBE
    ),
    "u has shape": lambda: dg.rhs(SOD, TUBE, np.ones((2, 50, 4))),
    "must be sorted": lambda: dg.solve(BURGERS, SCALAR, save_at=[0.2, 0.1]),
    "outside the run": lambda: dg.solve(BURGERS, SCALAR, save_at=[0.5]),
    "Problem and then a Scheme": lambda: dg.solve(SCALAR, BURGERS),
    "no exact solution": lambda: dg.solve(BURGERS.replace(exact=None), SCALAR).error(),
    "outside the domain": lambda: dg.solve(BURGERS, SCALAR).evaluate(3.0),
    "order 4 needs": lambda: dg.annihilation_matrix(3, 4),
    "sensor needs a degree": lambda: dg.sensor(np.ones(3)),
    "lam must be at least 0": lambda: dg.regularize(np.ones(5), -1),
    "Did you mean 'kappa'": lambda: dg.sweep(BURGERS, SCALAR, kapa=[0.5]),
    "kappa must be in": lambda: dg.sweep(BURGERS, SCALAR, kappa=[0.5, 1.5]),
    "fixes the shape": lambda: dg.sweep(BURGERS, SCALAR, degree=[3, 4]),
    "Unknown real parameter 'lambda_max'": lambda: dg.tune(BURGERS, SCALAR.replace(capturing=None)),
    "degree must be at most 128": lambda: dg.Scheme(500, 2),
    "Did you mean 'projection'": lambda: dg.Scheme(3, 10, sampling="project"),
    "t_final must be at least t_initial": lambda: BURGERS.replace(t_initial=1),
    "cannot tell the times": lambda: dg.solve(
        BURGERS.replace(t_initial=1e15, t_final=1e15 + 1), SCALAR
    ),
    "the function adam, but": lambda: dg.tune(BURGERS, SCALAR, optimizer=optax.adam),
    "optimizer is 'adam'": lambda: dg.tune(BURGERS, SCALAR, optimizer="adam"),
    "optimizer lookahead": lambda: dg.tune(
        BURGERS, SCALAR, optimizer=optax.lookahead(optax.sgd(1), 2, 0.5)
    ),
    "optimizer sam": lambda: dg.tune(
        BURGERS, SCALAR, optimizer=optax.contrib.sam(optax.sgd(1), optax.sgd(1))
    ),
    "fps must be": lambda: dg.solve(BURGERS, SCALAR).animate(fps=0),
    "initial uses NumPy.*domain varies": lambda: dg.sweep(
        BURGERS.replace(initial=np.sin), SCALAR, domain__1=[2, 3]
    ),
    "elements must increase": lambda: dg.convergence(BURGERS, SCALAR, [8, 4]),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused_by_name(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSALS[message]()


@slow
def test_a_traced_parameter_out_of_range_is_marked():
    batch = jax.vmap(lambda kappa: dg.solve(BURGERS, SCALAR.replace(capturing=dg.L1(kappa=kappa))))
    solutions = batch(jnp.array([0.5, 1.5]))
    assert solutions.ok.tolist() == [True, False] and "range" in solutions.failure.cause[1]
    assert np.isnan(solutions.error("l1")[:, 0]).tolist() == [False, True]
