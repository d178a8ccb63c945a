"""The order and the orientation of the elements must not matter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import box, long, slow_cases, studies, warp
from shuffling import shuffled

import jaxdg as dg

GAS = dg.Euler()


def ball(*x):
    return 1.0 * (sum((a - 0.1 * k) ** 2 for k, a in enumerate(x, 1)) < 0.4)


def blast(*x):
    return GAS.from_primitive(0.2 + ball(*x), *(0.3 - 0.1 * a for a in x), 0.1 + ball(*x))


def flood(x, y):
    return jnp.stack([0.3 + 0.5 * ball(x, y), 0.1 + 0 * x, 0 * x])


def problem(equation, initial, *boundary, t_final=0.3):
    return dg.Problem(equation, box(len(boundary)), initial, t_final, boundary, mapping=warp)


WALLS, OPEN, ROUND = (dg.Wall(), dg.Wall()), (dg.Outflow(), dg.Outflow()), dg.Periodic()
STREAM = dg.Dirichlet(lambda *x_and_t: blast(*x_and_t[:-1])), dg.Outflow()
RIVER = dg.ShallowWater(bottom=lambda x, y: 0.1 * jnp.cos(2 * x) + 0.1 * (y > 0.3), manning=0.02)
CASES = {
    "gas 2D": (problem(GAS, blast, WALLS, ROUND), dg.Scheme(3, (7, 6))),
    "gas 3D": (problem(GAS, blast, WALLS, ROUND, ROUND), dg.Scheme(3, (4, 3, 3))),
    "open gas": (problem(GAS, blast, STREAM, STREAM), dg.Scheme(3, (7, 6))),
    "open gas 3D": (problem(GAS, blast, OPEN, WALLS, ROUND), dg.Scheme(3, (4, 3, 3))),
    "subcells": (problem(GAS, blast, WALLS, ROUND), dg.Scheme(3, (7, 6), dg.HennemannGassner())),
    "viscous": (problem(dg.NavierStokes(1.4, 1e-3), blast, WALLS, ROUND), dg.Scheme(3, (7, 6))),
    "water": (problem(RIVER, flood, WALLS, OPEN, t_final=0.1), dg.Scheme(3, (7, 6))),
    "scalar 2D": (problem(dg.Burgers(), ball, OPEN, ROUND), dg.Scheme(3, (7, 6))),
    "scalar 3D": (problem(dg.Burgers(), ball, OPEN, ROUND, ROUND), dg.Scheme(3, (4, 3, 3))),
}


@pytest.mark.parametrize("name", [*slow_cases(*list(CASES)[:1]), *studies(*list(CASES)[1:])])
def test_a_shuffled_turned_and_mirrored_box_gives_the_same_result_through_shocks(name):
    expected = dg.solve(*CASES[name])
    assert expected.flagged > 0.1
    for seed in range(5):
        with shuffled(seed) as taken:
            run = dg.solve(*CASES[name])
        assert not taken[-1].is_aligned and {*taken[-1].handedness} == {-1, 1}
        assert taken[-1].turns.any() and run.steps == expected.steps
        np.testing.assert_allclose(run.u, expected.u, rtol=0, atol=1e-10)
        np.testing.assert_allclose(run.strength, expected.strength, rtol=0, atol=1e-10)


@long
def test_a_shuffled_box_gives_the_same_gradient():
    case, scheme = CASES["gas 2D"]

    def loss(kappa):
        return (dg.solve(case, scheme.replace(capturing=dg.L1(kappa=kappa))).u ** 2).mean()

    with shuffled(0):
        slope = jax.grad(loss)(0.25)
    assert slope == pytest.approx(float(loss(0.25 + 1e-6) - loss(0.25 - 1e-6)) / 2e-6, rel=1e-4)
