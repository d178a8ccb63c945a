"""A box as a `Mesh`, with its cells in any order and orientation, must give the box's result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from grids import grid
from helpers import box, long, warp
from scipy.spatial import KDTree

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
    "open gas": (problem(GAS, blast, STREAM, STREAM), dg.Scheme(3, (7, 6))),
    "open gas 3D": (problem(GAS, blast, OPEN, WALLS, ROUND), dg.Scheme(3, (4, 3, 3))),
    "subcells": (problem(GAS, blast, WALLS, ROUND), dg.Scheme(3, (7, 6), dg.HennemannGassner())),
    "viscous": (problem(dg.NavierStokes(1.4, 1e-3), blast, WALLS, ROUND), dg.Scheme(3, (7, 6))),
    "water": (problem(RIVER, flood, WALLS, OPEN, t_final=0.1), dg.Scheme(3, (7, 6))),
    "scalar 3D": (problem(dg.Burgers(), ball, OPEN, ROUND, ROUND), dg.Scheme(3, (4, 3, 3))),
}


def shuffled(case, scheme, seed):
    points, cells, sides = grid(*scheme.elements, seed=seed)
    boundary = {}
    for axis, given in zip("xyz", case.boundary, strict=False):
        pair = (dg.Periodic(f"{axis}1"), ROUND) if given is ROUND else given
        boundary |= {f"{axis}{side}": condition for side, condition in enumerate(pair)}
    mesh = dg.Mesh(2 * points - 1, np.random.default_rng(seed).permutation(cells), sides)
    assert not mesh.connectivity().is_aligned and mesh.connectivity().turns.any()
    return case.replace(domain=mesh, boundary=boundary), scheme.replace(elements=None)


def pairing(run, expected):
    """For each node of `run`, the node of the box that lies there in the same element."""

    def labels(solution):
        x = np.reshape(solution.x, (len(solution.x), -1, run.u[0, 0].size))
        return (x + x.mean(-1, keepdims=True) / np.pi).reshape(len(x), -1).T

    gaps, nodes = KDTree(labels(expected)).query(labels(run))
    assert gaps.max() < 1e-12 and len(set(nodes)) == len(nodes)
    return nodes


@long
@pytest.mark.parametrize("name", CASES)
def test_a_shuffled_turned_and_mirrored_box_gives_the_same_result_through_shocks(name):
    expected = dg.solve(*CASES[name])
    assert expected.flagged > 0.1
    for seed in range(3):
        run = dg.solve(*shuffled(*CASES[name], seed))
        nodes, size = pairing(run, expected), run.u[0, 0].size
        assert run.steps == expected.steps and run.flagged == pytest.approx(float(expected.flagged))
        u = np.reshape(expected.u, (len(run.u), -1))[:, nodes].reshape(run.u.shape)
        np.testing.assert_allclose(run.u, u, rtol=0, atol=1e-10)
        strength = np.ravel(expected.strength)[nodes[::size] // size]
        np.testing.assert_allclose(run.strength[0], strength, rtol=0, atol=1e-10)
        np.testing.assert_allclose(run.mass, expected.mass, rtol=0, atol=1e-10)


@long
def test_a_shuffled_box_gives_the_same_gradient():
    def loss(kappa, case, scheme):
        return (dg.solve(case, scheme.replace(capturing=dg.L1(kappa=kappa))).u ** 2).mean()

    slope = jax.grad(loss)(0.25, *shuffled(*CASES["gas 2D"], 0))
    above, below = (loss(0.25 + h, *CASES["gas 2D"]) for h in (1e-6, -1e-6))
    assert slope == pytest.approx(float(above - below) / 2e-6, rel=1e-4)
