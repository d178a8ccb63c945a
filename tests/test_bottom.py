"""Water over a bottom and on dry ground."""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import TUBE, approx, central_difference, long, slow, studies

import jaxdg as dg


def rough(x, y=0.0):
    """With a jump inside an element, and two on faces."""
    return (
        0.1 * x * x + 0.02 * jnp.sin(40 * x + 9 * y) + 0.3 * (x + y > 0.33) + 0.1 * (abs(x) < 0.4)
    )


def lake(bottom, level, d=1, boundary=None):
    def initial(*x):
        return jnp.maximum(level - bottom(*x), 0), *(0.0,) * d

    water = dg.ShallowWater(9.81, bottom)
    return dg.Problem(water, ((-2, 2),) * d, initial, 3.0, boundary or dg.Wall())


def assert_stays_at_rest(problem, scheme):
    solution = dg.solve(problem, scheme)
    assert abs(solution.u - dg.initial_state(problem, scheme)).max() < 1e-12
    # GlaubitzGelb's sensor has no floor, and flags the round-off in the momentum.
    assert solution.flagged == 0 or isinstance(scheme.capturing, dg.GlaubitzGelb)
    assert solution.steps > 50


@pytest.mark.parametrize("level", [1.5, 0.42, 0.2], ids=["deep", "with shores", "with cliffs"])
def test_a_lake_stays_at_rest(level):
    assert_stays_at_rest(lake(rough, level), TUBE)


def users_flux(water, left, right, axis):
    mean = (water.flux(left, axis) + water.flux(right, axis)) / 2
    speed = jnp.maximum(water.max_speed(left, axis), water.max_speed(right, axis))
    return mean - speed[None] * (right - left) / 2


LAKES = {
    "an island at degree 7": (lake(lambda x: 2.0 * (abs(x) < 0.9), 1.0), dg.Scheme(7, 10)),
    "subcell blending": (
        lake(rough, 0.42),
        dg.Scheme(3, 10, dg.HennemannGassner(), "llf", "central"),
    ),
    "a user's flux": (
        lake(rough, 1.5),
        dg.Scheme(3, 10, dg.GlaubitzGelb(), users_flux, "averaged"),
    ),
    "projection": (lake(rough, 1.5, 1, dg.Outflow()), dg.Scheme(3, 10, sampling="projection")),
    "2D": (lake(rough, 0.6, 2, (dg.Outflow(), dg.Wall())), dg.Scheme(3, 10)),
}


@slow
@pytest.mark.parametrize("name", ["subcell blending", "a user's flux", "2D"])
def test_a_lake_is_balanced_with_any_scheme(name):
    assert abs(dg.rhs(*LAKES[name], dg.initial_state(*LAKES[name]))).max() < 1e-12


@long
@pytest.mark.parametrize("name", ["an island at degree 7", "a user's flux", "projection"])
def test_a_lake_stays_at_rest_with_any_scheme(name):
    assert_stays_at_rest(*LAKES[name])


@slow
@pytest.mark.parametrize("seed", range(3))
def test_floods_over_random_ground_keep_mass_and_lose_energy(seed):
    random, problem = np.random.default_rng(seed), lake(rough, 1.0)
    x = np.asarray(dg.nodes(problem, TUBE))
    bottom = (
        0.2 * x * x + 0.1 * np.sin(random.uniform(1, 30) * x) + 0.03 * random.normal(size=x.shape)
    )
    bottom += random.uniform(-0.5, 0.5) * (x > random.uniform(-1, 1))
    depth = np.maximum(np.where(x < random.uniform(-1, 1), 1.0, -0.1) - bottom, 0)
    state = np.stack([depth, random.uniform(-3, 3) * depth])
    problem = problem.replace(equation=dg.ShallowWater(9.81, bottom), initial=state)
    solution = dg.solve(problem, TUBE, save_at=10)
    assert solution.us[:, 0].min() == 0 and abs(solution.mass_drift[0]) < 1e-13
    assert (np.diff(solution.entropy) < 0).all() and solution.steps < 2000


def ritter(x, t):
    """A dam breaks onto dry ground (Ritter 1892), with gravity and depth 1."""
    fan = jnp.clip(x / t, -1, 2)
    return dg.ShallowWater().from_primitive((2 - fan) ** 2 / 9, 2 * (fan + 1) / 3)


def dry_dam(depth):
    water = dg.ShallowWater(1.0)
    return dg.Problem(water, (-5, 5), lambda x: (depth * (x < 0), 0 * x), 1.5, dg.Wall())


@slow
def test_a_dam_breaks_onto_flat_dry_ground():
    solution = dg.solve(dry_dam(1.0), TUBE)
    assert solution.u[0].min() >= 0 and abs(solution.mass_drift[0]) < 1e-13
    assert solution.error(exact=ritter)[0] < 0.03


@long
def test_the_flood_on_dry_ground_has_the_exact_solutions_derivative():
    def flooded(depth):
        return dg.solve(dry_dam(depth), TUBE).averages(2)[0, 0, 1] * 5

    # The discharge at the dam is 8/27 depth^(3/2).
    assert jax.jit(jax.jacfwd(flooded))(1.0) == approx(1.5 * 1.5 * 8 / 27, rel=0.02)


def test_the_steady_flows_are_the_published_ones():
    """Delestre et al. (2013), evaluated apart from the package."""
    assert dg.problems.bump().exact(jnp.array(10.0), 0)[0] == approx(1.7073475, abs=1e-7)
    depth = dg.problems.bump_with_jump().exact(jnp.array([0, 11.665617, 11.665619]), 0)[0]
    assert depth[0] == approx(0.4137357, abs=1e-7) and depth[1] < 0.08 and depth[2] > 0.25


@slow
@pytest.mark.parametrize(
    "name, meshes, order, error",
    [
        ("thacker", [25, 50], 1.0, 3e-3),
        *studies(
            ("bump", [25, 50], 3.7, 3e-6),
            ("bump_with_jump", [25, 50], 0.8, 0.02),
            ("thacker_2d", [10, 20], 1.0, 0.03),
        ),
    ],
)
def test_the_catalogue_converges(name, meshes, order, error):
    table = dg.convergence(getattr(dg.problems, name)(), TUBE, meshes).isel(elements=-1, variable=0)
    assert table.l1_order > order and table.l1_error < error


class Hill(eqx.Module):
    height: float
    centre: float

    def __call__(self, x):
        return self.height * jnp.exp(-4 * (x - self.centre) ** 2) + 0.3 * x


def wave_over(bottom, level):
    def initial(x):
        return jnp.maximum(level - 0.3 * x + 0.1 * jnp.exp(-8 * (x + 1) ** 2), 0), 0 * x

    return dg.Problem(dg.ShallowWater(1.0, bottom), (-2, 2), initial, 1.5, dg.Wall())


@slow
def test_gradients_reach_a_bottom_also_across_a_shore():
    scheme, random = dg.Scheme(3, 12), np.random.default_rng(1)
    x = dg.nodes(wave_over(None, 1.0), scheme)

    def loss(bottom, level):
        return (dg.solve(wave_over(bottom, level), scheme).u[0] * jnp.cos(x)).sum()

    slope, bottom, direction = (
        jax.jit(jax.grad(loss)),
        Hill(0.1, -0.5)(x),
        random.normal(size=x.shape),
    )
    for level in (1.5, 0.1):
        along = central_difference(lambda h, a=level: loss(bottom + h * direction, a), 0.0, 1e-8)
        assert (slope(bottom, level) * direction).sum() == approx(along, rel=1e-4)


@slow
def test_a_sweep_takes_a_bottom_that_uses_numpy():
    problem = wave_over(lambda x: 0.1 * np.sin(x), 1.5)
    data = dg.sweep(problem, dg.Scheme(2, 12, None), t_final=[0.5, 1.5], save_at=2)
    np.testing.assert_array_equal(data.ts, [[0, 0.5], [0, 1.5]])
    np.testing.assert_allclose(
        data.us[1, 1], dg.solve(problem, dg.Scheme(2, 12, None)).u, atol=1e-12
    )


def test_files_and_plots_hold_the_bottom():
    problem = lake(lambda x: 0.1 * np.asarray(x) ** 2, 0.2)
    solution = dg.solve(problem, TUBE)
    solution.save("lake.nc")
    solution.save("lake.csv")
    np.testing.assert_allclose(
        pd.read_csv("lake.csv").bottom, 0.1 * solution.x.ravel() ** 2, atol=1e-14
    )
    loaded = dg.load("lake.nc")
    later = dg.solve(loaded.problem.replace(t_final=4.0), loaded.scheme, resume=loaded)
    np.testing.assert_allclose(later.u, solution.u, atol=1e-13)
    curves = {line.get_label(): line.get_xydata().T for line in loaded.plot(plt.gca()).lines}
    np.testing.assert_allclose(curves["bottom"][1], 0.1 * curves["bottom"][0] ** 2, atol=1e-12)
    x, surface = curves["L1"]
    assert np.isnan(surface[abs(x) > 1.5]).all()
    np.testing.assert_allclose(surface[abs(x) < 1.3], 0.2)
