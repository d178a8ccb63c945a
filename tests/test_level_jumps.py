"""Meshes that are refined in places, and stay so.

The errors of Trixi.jl are from trixi-framework/Trixi.jl, commit 37ff4ac (MIT):
test_tree_2d_advection.jl, test_p4est_2d.jl and test_tree_2d_euler.jl.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from grids import grid
from helpers import (
    assert_matches,
    box,
    hllc_roe,
    long,
    ring,
    slow,
    slow_cases,
    studies,
    trixi_scheme,
    warp,
)
from numpy import pi

import jaxdg as dg

GAS = dg.Euler()


def fixed(levels, at_least):
    return dg.Refinement(levels, at_least=at_least, adapt=False)


def spots(*x):
    """Two levels round a point, and one in a corner, where the jumps meet the sides."""
    near = sum((a - 0.3 + 0.2 * k) ** 2 for k, a in enumerate(x)) < 0.05
    return jnp.where(near, 2, 1 * (sum(x) < 0.5 - len(x)))


SPOTS, RIGHT_HALF = fixed(2, spots), fixed(1, lambda x, *_: x > 0)


def at_start(problem, scheme, u=None):
    """A solution that holds `u`, for its integrals."""
    problem = problem if u is None else problem.replace(initial=u)
    return dg.solve(problem.replace(t_final=0.0), scheme)


def shuffled_box(d, seed):
    """[-1, 1]^d with its cells turned and mirrored at random, and its periodic pairs."""
    points, cells, sides = grid(*(3,) * d, seed=seed)
    pairs = {f"{a}{k}": dg.Periodic(f"{a}{1 - k}") for a in "xyz"[:d] for k in range(2)}
    return dg.Mesh(2 * points - 1, cells, sides), pairs


# Trixi.jl


def ripples(x, y, t=0.0):
    return 1 + jnp.sin(pi * (x - 0.2 * t + y + 0.7 * t)) / 2


@pytest.mark.filterwarnings("ignore:dt = ")
def test_advection_has_the_errors_of_trixi():
    problem = dg.Problem(dg.Advection((0.2, -0.7)), box(2), ripples, 1.0)
    solution = dg.solve(problem, trixi_scheme(3, 4, dt=1 / 9).replace(refine=RIGHT_HALF))
    assert np.bincount(solution.levels).tolist() == [8, 32]
    errors = [0.0015188466707237375], [0.008446655719187679]
    assert_matches(solution, lambda *x: ripples(*x, 1.0), *errors, rtol=1e-9)


@slow
@pytest.mark.filterwarnings("ignore:dt = ")
def test_a_curved_mesh_with_three_levels_has_the_errors_of_trixi():
    cubic = np.array([0, 1 - 5**-0.5, 1 + 5**-0.5, 2]) / 3  # the nodes of a tree

    def lift(x):
        start = jnp.floor(jnp.clip((x + 1) * 1.5, 0, 2.5)) / 1.5 - 1
        weights = (
            jnp.prod(jnp.stack([(x - start - b) / (a - b) for b in cubic if b != a]), 0)
            for a in cubic
        )
        return sum(w * jnp.sin(pi * (start + a) / 2) for w, a in zip(weights, cubic, strict=True))

    def corners(x, y):
        return 1 + 3 * (((x + 1) % (2 / 3) < 0.01) & ((y - lift(x) + 1) % 1 < 0.01))

    law = dg.Advection((0.2, -0.7))
    problem = dg.Problem(law, box(2), ripples, 0.2, mapping=lambda x, y: (x, y + lift(x)))
    scheme = trixi_scheme(4, (3, 2), dt=0.019946008381173375).replace(refine=fixed(4, corners))
    solution = dg.solve(problem, scheme)
    assert np.bincount(solution.levels).tolist() == [0, 0, 78, 66, 24]
    errors = [3.198940059144588e-5], [0.00030636069494005547]
    assert_matches(solution, lambda *x: ripples(*x, 0.2), *errors, rtol=1e-7)


@long
@pytest.mark.filterwarnings("ignore:cfl = ")
def test_a_vortex_on_the_mortars_has_the_errors_of_trixi():
    def vortex(x, y, t=0.0):
        x, y = (x - t + 10) % 20 - 10, (y - t + 10) % 20 - 10
        swirl = 5 / (2 * pi) * jnp.exp((1 - x * x - y * y) / 2)
        theta = 1 - swirl**2 / 175
        return GAS.from_primitive(theta**2.5, 1 - swirl * y, 1 + swirl * x, 25 * theta**3.5)

    problem = dg.Problem(GAS, ((-10, 10),) * 2, vortex, 1.0)
    solution = dg.solve(problem, trixi_scheme(3, 16, 1.4, hllc_roe).replace(refine=RIGHT_HALF))
    l2 = 3.1363505551305216e-5, 0.0006614564510650079, 0.0006466955139840528, 0.002661217863027477
    linf = 0.0010628052760547346, 0.028186424944457555, 0.01130123802781463, 0.07516351234122709
    assert_matches(solution, lambda *x: vortex(*x, 1.0), l2, linf, rtol=1e-5)


# The mesh


@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_leaves_fill_the_domain_with_one_level_between_neighbours(d):
    problem = dg.Problem(dg.Burgers(), box(d), lambda *x: x[0], 0.0)
    for seed in range(3):
        point = np.random.default_rng(seed).uniform(-1, 1, d)

        def around(*x, point=point):
            return 3 * (np.max([abs(a - b) for a, b in zip(x, point, strict=True)], 0) < 0.16)

        x = np.reshape(dg.nodes(problem, dg.Scheme(3, 3, refine=fixed(3, around))), (d, -1, 4**d))
        low, high = x.min(-1), x.max(-1)
        width = (high - low)[0]
        assert np.sum(width**d) == pytest.approx(2**d)
        assert width.min() == pytest.approx(2 / 3 / 8)
        for shift in itertools.product((-2, 0, 2), repeat=d):  # the sides are periodic
            others = (a[:, None] + np.reshape(shift, (d, 1, 1)) for a in (low, high))
            overlap = -np.maximum(low[..., None], next(others))
            overlap += np.minimum(high[..., None], next(others))
            meet = (overlap > -1e-9).all(0) & ((overlap > 1e-9).sum(0) == d - 1)
            assert (width[:, None] / width[None])[meet].max(initial=0) < 2.001


def test_children_follow_a_curved_wall():
    sides = (dg.Outflow(), dg.Outflow()), dg.Periodic()
    problem = dg.Problem(dg.Burgers(), ((1, 2), (0, 2 * pi)), jnp.hypot, 0.0, sides, mapping=ring)
    x, y = dg.nodes(problem, dg.Scheme(4, (2, 8), refine=fixed(3, lambda x, y: 3 * (y > x))))
    radii = np.hypot(x, y)[:, 0]
    on_wall = radii[radii.min(1) < 1.01]
    assert len(on_wall) > 4 * 8
    assert abs(on_wall - 1).max() < 1e-4  # a straight side would miss by 0.08


# What the operator keeps


def gas_on(d, kind, law=GAS):
    domain, boundary = shuffled_box(d, 1) if kind == "cells" else (box(d), dg.Periodic())
    uniform = law.from_primitive(1.2, *(0.3, -0.4, 0.2)[:d], 0.9)
    mapping = None if kind == "box" else warp
    problem = dg.Problem(law, domain, lambda *x: uniform, 1.0, boundary, mapping=mapping)
    return problem, dg.Scheme(3, None if kind == "cells" else 3, None, refine=SPOTS)


VISCOUS = dg.NavierStokes(1.4, 0.01)


@pytest.mark.parametrize(
    ("d", "kind", "law"),
    [
        *slow_cases((2, "cells", GAS)),
        *studies((2, "box", VISCOUS), (2, "cells", VISCOUS), (3, "cells", GAS), (3, "box", GAS)),
    ],
)
def test_mass_and_a_uniform_flow_are_kept(d, kind, law):
    problem, scheme = gas_on(d, kind, law)
    u = dg.initial_state(problem, scheme)
    assert abs(dg.rhs(problem, scheme, u)).max() < 1e-11
    volume = dg.Problem(dg.Burgers(), problem.domain, u[0], 0.0, problem.boundary)
    volume = volume.replace(mapping=problem.mapping)
    rng = np.random.default_rng(0)
    # The roughest states are negative between their nodes.
    for spread in (0.1, 3.0):
        rho, *velocity, p = rng.normal(size=u.shape)
        state = law.from_primitive(np.exp(spread * rho), *velocity, np.exp(spread * p))
        rate = dg.rhs(problem, scheme, state)
        masses = [at_start(volume, scheme, part).initial_mass for part in rate]
        assert np.abs(masses).max() < 1e-13 * abs(rate).max()


def ball(*x):
    return 1.0 * (sum((a - 0.1 * k) ** 2 for k, a in enumerate(x, 1)) < 0.3)


@pytest.mark.parametrize("d", [*slow_cases(2), *studies(3)])
def test_cells_in_any_orientation_give_the_result_of_the_box(d):
    law, scheme = dg.Burgers(viscosity=0.002), dg.Scheme(3, 3, sampling="nodes", refine=SPOTS)
    problem = dg.Problem(law, box(d), ball, 0.2, mapping=warp)
    expected = dg.solve(problem, scheme)
    inside = [0.1 * np.mean(x, tuple(range(-d, 0)), keepdims=True) + 0.9 * x for x in expected.x]
    for seed in range(2):
        cells, pairs = shuffled_box(d, seed)
        turned = problem.replace(domain=cells, boundary=pairs)
        solution = dg.solve(turned, scheme.replace(elements=None))
        np.testing.assert_allclose(solution.evaluate(*inside), expected.evaluate(*inside), 0, 1e-9)


def hills(x, y):
    return 0.5 * jnp.sin(3 * x + 1) * jnp.cos(2 * y) + 0.2 * (x + y > 0.4)


@pytest.mark.parametrize("mapping", [*slow_cases(None), *studies(warp)])
def test_a_lake_stays_at_rest_with_shores_across_the_level_jumps(mapping):
    water, scheme = dg.ShallowWater(bottom=hills), dg.Scheme(3, 4, refine=SPOTS)
    for level in (1.0, 0.3, 0.1, -0.2):

        def lake(x, y, level=level):
            return jnp.stack([jnp.maximum(level - hills(x, y), 0), 0 * x, 0 * x])

        problem = dg.Problem(water, box(2), lake, 0.2, dg.Wall(), mapping=mapping)
        solution = dg.solve(problem, scheme)
        assert abs(solution.u - dg.initial_state(problem, scheme)).max() < 1e-12


@pytest.mark.parametrize("law", studies(dg.Advection((1.0, 0.6)), dg.Burgers()))
def test_a_scalar_keeps_its_bounds(law):
    solution = dg.solve(
        dg.Problem(law, box(2), ball, 2.0), dg.Scheme(3, 8, refine=SPOTS), save_at=41
    )
    # As on an even mesh, L1 clips in full from twice its negligible share of the range on.
    assert abs(solution.us - 0.5).max() < 0.5 + 2e-3
    assert abs(solution.mass_drift).max() < 1e-13


@long
def test_a_blast_into_a_near_vacuum_crosses_the_level_jumps():
    def blast(x, y):
        inside = ball(2 * x, 2 * y)
        return GAS.from_primitive(1e-3 + inside, 0 * x, 0 * x, 1e-8 + inside)

    problem = dg.Problem(GAS, box(2), blast, 0.6, dg.Wall())
    solution = dg.solve(problem, dg.Scheme(3, 8, refine=SPOTS), save_at=13)
    assert np.min([GAS.to_primitive(u)[::3] for u in solution.us]) > 0
    assert abs(solution.mass_drift[::3]).max() < 1e-13


@pytest.mark.parametrize(("viscosity", "mapping"), studies((0.0, None), (0.05, warp)))
def test_smooth_flow_keeps_its_order(viscosity, mapping):
    def exact(x, y, t=0.0):
        return 1 + (ripples(x, y, t) - 1) * jnp.exp(-2 * pi**2 * viscosity * t)

    law = dg.Advection((0.2, -0.7), diffusivity=viscosity or None)
    problem = dg.Problem(law, box(2), exact, 0.25, exact=exact, mapping=mapping)
    refine = fixed(1, lambda x, y: (abs(x - 0.25) < 0.24) | (abs(y + 0.25) < 0.24))
    schemes = (dg.Scheme(3, n, integrator="ssprk54", refine=refine) for n in (16, 32))
    errors = [dg.solve(problem, scheme).error("l2")[0] for scheme in schemes]
    assert np.log2(np.divide(errors[:-1], errors[1:])).min() > 3.6


@long
@pytest.mark.parametrize("capturing", [None, dg.L1()])
def test_a_long_coarse_run_gains_no_entropy(capturing):
    def shear(x, y):
        layer = jnp.tanh(15 * y + 7.5) - jnp.tanh(15 * y - 7.5)
        velocity = (layer - 1) / 2, 0.1 * jnp.sin(2 * pi * x)
        return GAS.from_primitive(0.5 + 0.75 * layer, *velocity, 1 + 0 * x)

    problem = dg.Problem(GAS, box(2), shear, 30.0)
    solution = dg.solve(problem, dg.Scheme(3, 6, capturing, refine=SPOTS), save_at=601)
    assert np.diff(solution.entropy).max() < 0


@slow
def test_reverse_mode_is_the_transpose_of_forward_mode():
    problem = dg.Problem(dg.Burgers(viscosity=0.01), box(2), ball, 1.0)
    scheme = dg.Scheme(2, 3, None, refine=SPOTS)
    u, along, weights = np.random.default_rng(0).normal(
        size=(3, 1, *dg.nodes(problem, scheme)[0].shape)
    )

    def total(u):
        return jnp.vdot(weights, dg.rhs(problem, scheme, u))

    difference = (total(u + 1e-6 * along) - total(u - 1e-6 * along)) / 2e-6
    assert jnp.vdot(jax.grad(total)(u), along) == pytest.approx(float(difference), rel=1e-7)
