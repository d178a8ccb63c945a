"""Meshes that follow the flow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    box,
    central_difference,
    compilations,
    finish,
    long,
    python,
    slow,
    time_loops,
    warp,
)
from water import channel, incline

import jaxdg as dg
from jaxdg.problems import shock_tube

GAS, TUBE = dg.Euler(), dg.Scheme(3, 16, refine=3)
PLAIN = dg.Scheme(2, 8, None, refine=2)  # quick to compile


def pulse(centre=0.0, height=1.0, t_final=0.5):
    def exact(x, t=0.0):
        return height * jnp.exp(-((((x - centre - t + 1) % 2 - 1) / 0.15) ** 2))

    return dg.Problem(dg.Advection(1.0), (-1, 1), exact, t_final, exact=exact)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: -1, "refine must be at least 0"),
        (lambda: 1.5, "number of levels"),
        (lambda: dg.Refinement(-1), "levels must be at least 0"),
        (lambda: dg.Refinement(40), "at most 27"),
        (lambda: dg.Refinement(2, tolerance=0.0), "tolerance"),
        (lambda: dg.Refinement(2, max_elements=7), "coarsest mesh alone has 8"),
        (lambda: dg.Refinement(2, adapt=False), "Give at_least"),
        (lambda: dg.Refinement(2, at_least=2), "at_least must be a function"),
        (lambda: dg.Refinement(2, at_least=lambda x: 3 + 0 * x), "from 0 to levels"),
        (lambda: dg.Refinement(2, 0.1, 9, at_least=lambda x: 1), "asks for 16"),
        (lambda: dg.Refinement(2, indicator=lambda u: u.sum()), "indicator must return"),
    ],
)
def test_bad_values_are_named(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        dg.solve(pulse(), PLAIN.replace(refine=make()))


def test_code_that_would_see_the_spare_slots_is_refused():
    with pytest.raises(ValueError, match=r"problem\.source works on whole states"):
        dg.solve(pulse().replace(source=lambda u, x, t: u.mean() - u), PLAIN)


def test_a_wave_is_followed_in_any_units_and_the_mesh_compiles_once():
    solution = dg.solve(pulse(), PLAIN, save_at=3)
    for k, t in enumerate(solution.ts):
        now = solution.at(k)
        assert abs(now.x[now.levels == 2] - t).min() < 0.05
        assert now.levels[now.levels >= 0].min() == 0
    even = dg.solve(pulse(), dg.Scheme(2, 32, None))
    assert solution.error() < 2 * even.error()
    np.testing.assert_allclose(solution.mass[:, 0], solution.initial_mass[0], rtol=1e-13)
    np.testing.assert_allclose(solution.averages(7).mean(-1), solution.mass / 2, rtol=1e-13)
    np.testing.assert_allclose(solution.averages(7)[-1], even.averages(7)[-1], atol=2e-3)
    np.testing.assert_allclose(solution.evaluate([0.4, 0.5]), even.evaluate([0.4, 0.5]), atol=5e-3)
    with compilations() as names:
        faint = dg.solve(pulse(height=2.0**-40), PLAIN)
    assert not time_loops(names)
    np.testing.assert_array_equal(faint.levels, solution.levels)


def test_saving_pausing_and_resuming_change_nothing():
    whole, half = dg.solve(pulse(), PLAIN), dg.solve(pulse(t_final=0.21), PLAIN)
    for options in ({"save_at": 17}, {"resume": half}, {"on_pause": lambda _: None}):
        np.testing.assert_array_equal(dg.solve(pulse(), PLAIN, **options).u, whole.u)
    gauge = dg.solve(pulse(), PLAIN, save_at=3, observe=lambda now: now.evaluate(0.5))
    np.testing.assert_allclose(gauge.observed[-1], whole.evaluate(0.5), rtol=1e-13)
    with pytest.raises(ValueError, match="whole solution"):
        dg.solve(pulse(), PLAIN, resume=dg.solve(pulse(), PLAIN, save_at=3).at(1))
    with pytest.raises(ValueError, match="same one"):
        dg.solve(pulse(), PLAIN.replace(refine=1), resume=half)


@slow
def test_each_member_of_a_batch_has_its_own_mesh():
    batch = jax.vmap(lambda centre: dg.solve(pulse(centre), PLAIN).levels)(jnp.array([0.0, -0.6]))
    for levels, centre in zip(batch, (0.0, -0.6), strict=True):
        np.testing.assert_array_equal(levels, dg.solve(pulse(centre), PLAIN).levels)


@slow
def test_both_modes_agree_with_each_other_and_with_differences():
    def loss(centre):
        return dg.solve(pulse(centre), PLAIN).evaluate(0.43)[0]

    slope = jax.grad(loss)(0.01)
    assert slope == pytest.approx(float(jax.jvp(loss, (0.01,), (1.0,))[1]), rel=1e-12)
    assert slope == pytest.approx(float(central_difference(loss, 0.01)), rel=1e-6)


@long
def test_a_tube_has_the_error_of_the_finest_mesh_and_its_shock_stays_there():
    solution = dg.solve(dg.problems.sod(), TUBE, save_at=21)
    assert solution.error()[0] < 1.1 * dg.solve(dg.problems.sod(), dg.Scheme(3, 128)).error()[0]
    assert (solution.levels >= 0).sum() < 50 and not solution.starved
    for k, t in enumerate(solution.ts):
        now = solution.at(k)
        assert (now.levels[abs(now.x - 0.5 - 1.75216 * t).min(1) < 0.003] == 3).all()


@long
def test_when_the_slots_run_out_the_shock_comes_first_and_the_solution_says_so():
    problem = shock_tube((1, 0, 1), (0.125, 0, 0.1), 0.2).replace(boundary=dg.Wall())
    solution = dg.solve(problem, TUBE.replace(refine=dg.Refinement(3, max_elements=28)))
    assert solution.starved and "max_elements" in repr(solution)
    assert abs(solution.x[solution.levels == solution.levels.max()] - 0.85).min() < 0.01
    assert abs(solution.mass_drift[::2]).max() < 1e-13


@long
def test_sweep_and_tune_run():
    problem = pulse().replace(equation=dg.Advection(1.0))
    swept = dg.sweep(problem, PLAIN, velocity=[0.9, 1.0])
    assert swept.l1_error.values[1, 0] == pytest.approx(float(dg.solve(problem, PLAIN).error()[0]))
    tuned = dg.tune(problem.replace(equation=dg.Advection(0.9)), PLAIN, params="velocity")
    assert tuned.problem.equation.velocity == pytest.approx(1, abs=0.02)


def blast(x, y):
    return GAS.from_primitive(1 + 0 * x, 0 * x, 0 * x, 0.1 + 10.0 * (x * x + y * y < 0.04))


@long
def test_a_blast_keeps_its_mass_its_symmetry_and_the_force_on_the_walls():
    problem = dg.Problem(GAS, box(2), blast, 0.6, dg.Wall())
    solution = dg.solve(problem, dg.Scheme(3, 8, refine=2))
    assert abs(solution.mass_drift).max() < 1e-12
    density = solution.averages(32)[0, 0]
    np.testing.assert_allclose([density[::-1], density.T], [density] * 2, atol=1e-7)
    np.testing.assert_allclose(solution.force("x.low"), -solution.force("x.high"), atol=1e-7)
    assert solution.surface("x.low").weights.sum() == pytest.approx(2)


@long
def test_a_lake_stays_at_rest_and_a_wave_keeps_its_mass_on_the_shore():
    def bottom(x):
        return 0.6 * x + 0.1 * jnp.sin(17 * x)

    def run(height, t_final):
        def lake(x):
            surface = 0.2 + height * jnp.exp(-100 * (x + 0.6) ** 2)
            return jnp.stack([jnp.maximum(surface - bottom(x), 0), 0 * x])

        return dg.solve(
            dg.Problem(dg.ShallowWater(9.81, bottom), (-1, 1), lake, t_final, dg.Wall()), TUBE
        )

    rest, wave, faint = run(0.0, 1.0), run(0.1, 2.0), run(1e-5, 0.1)
    assert abs(rest.u[1]).max() < 1e-12 and rest.levels.max() == 3
    assert abs(wave.mass_drift[0]) < 1e-13 and wave.u[0].min() >= 0
    assert abs(faint.u[0] + faint.fields["bottom"] - 0.2)[faint.u[0] > 0].max() < 1e-5


@long
def test_a_flood_runs_down_a_dry_channel_as_on_the_finest_mesh_in_float32():
    with jax.enable_x64(False):
        problem = channel(incline(0.01), 100.0, 40.0, q=0.5)
        runs = [
            dg.solve(problem, scheme) for scheme in (dg.Scheme(3, 8, refine=2), dg.Scheme(3, 32))
        ]
        refined, even = (run.averages(20)[0, 0] for run in runs)
    assert runs[0].u.dtype == np.float32 and runs[0].levels.max() == 2
    np.testing.assert_allclose(refined, even, atol=0.02 * float(even.max()))


@long
def test_a_dam_breaks_onto_dry_ground():
    def dam(x, y):
        return jnp.stack([1.0 * (x * x + y * y < 0.1), 0 * x, 0 * x])

    problem = dg.Problem(dg.ShallowWater(1.0), box(2), dam, 0.4, dg.Wall())
    solution = dg.solve(problem, dg.Scheme(3, 6, refine=2))
    assert solution.u[0].min() >= 0 and abs(solution.mass_drift).max() < 1e-10
    assert solution.entropy[0] < 0.5 * solution.initial_mass[0]


@long
def test_the_surface_of_a_body_is_in_order():
    problem = dg.problems.cylinder(t_final=0.0)
    problem = problem.replace(equation=dg.Euler(), boundary=problem.boundary | {"wall": dg.Wall()})
    refine = dg.Refinement(2, at_least=lambda x, y: 2 * (abs(x) + abs(y - 0.5) < 0.3))
    wall = dg.solve(problem, dg.Scheme(3, None, None, refine=refine)).surface("wall")
    assert wall.weights.sum() == pytest.approx(np.pi, rel=1e-4)
    assert np.diff(np.unwrap(np.arctan2(*wall.positions[::-1]))).min() > -1e-9


@long
@pytest.mark.parametrize("d", [2, 3])
def test_mass_is_kept_on_a_curved_mesh(d):
    def bell(*x):
        return jnp.exp(-20 * sum(a * a for a in x))

    problem = dg.Problem(dg.Advection((1.0, 0.5, 0.3)[:d]), box(d), bell, 0.5, mapping=warp)
    solution = dg.solve(problem, dg.Scheme(2, 4, None, refine=1), save_at=2)
    assert (solution.at(0).levels != solution.levels).any()
    assert abs(solution.mass_drift[0]) < 1e-14


ON_DEVICES = """
import jax, jax.numpy as jnp, numpy as np, jaxdg as dg
bell = lambda x, y: jnp.exp(-30 * (x * x + y * y))
problem = dg.Problem(dg.Burgers(), ((-1, 1),) * 2, bell, 0.2, dg.Outflow())
scheme = dg.Scheme(2, 4, None, refine=dg.Refinement(2, max_elements=100))
one, three = (dg.solve(problem, scheme, devices=d) for d in (None, jax.devices()))
assert (one.levels == three.levels).all()
print(abs(one.u - three.u).max())
"""


@long
def test_several_devices_give_the_same_result():
    assert float(finish(python(ON_DEVICES, JAX_NUM_CPU_DEVICES="3", JAX_ENABLE_X64="1"))) < 1e-12


@long
def test_a_steady_boundary_layer_is_refined_and_has_its_derivative():
    def value(diffusivity):
        sides = dg.Dirichlet(lambda x, t: x)
        problem = dg.Problem(
            dg.Advection(1.0, diffusivity=diffusivity), (0, 1), lambda x: x, 1.0, sides
        )
        solution = dg.steady(problem, dg.Scheme(3, 6, None, refine=2))
        return solution.evaluate(0.97)[0], solution.levels

    (found, levels), slope = jax.value_and_grad(value, has_aux=True)(0.03)
    assert levels[0] == 0 and levels[-1] == 2
    assert found == pytest.approx(np.exp(-1), rel=3e-3)
    assert slope == pytest.approx(np.exp(-1) / 0.03, rel=1e-2)
