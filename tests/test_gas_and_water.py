import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TUBE, long, slow, slow_cases, studies

import jaxdg as dg

P, GAS = dg.problems, dg.Euler()
ELEMENTS = {"quadrants": 10, "sedov": 10}
# These share one program at each degree. Most other problems compile their own, and so run here
# only at a degree that their other tests lack.
TUBES = ["double_rarefaction", "lax", "leblanc", "shu_osher", "sod", "strong_shock"]
RUNS = [
    *itertools.product([*TUBES, "blast_waves"], [3]),
    *slow_cases(("chaos_burgers", 3), ("dam_break", 3), ("quadrants", 3), ("sedov", 3)),
    *studies(*itertools.product(TUBES, [4, 7])),
    *studies(("advection", 7), ("square_wave", 7), ("burgers", 5), ("buckley_leverett", 4)),
    *studies(("blast_waves", 7), ("thacker", 5), ("quadrants", 7), ("sedov", 7)),
]


def assert_positive(solution):
    for quantity in solution.problem.equation.positive_quantities().values():
        values, has_shores = quantity(solution.u), "bottom" in solution.fields
        assert (values >= 0 if has_shores else values > 0).all()


@pytest.mark.parametrize("name, degree", RUNS)
def test_the_catalogue_finishes(name, degree):
    problem = P.CATALOGUE[name]()
    solution = dg.solve(problem, dg.Scheme(degree, ELEMENTS.get(name, 50)))
    assert_positive(solution)
    if isinstance(problem.boundary, dg.Periodic | dg.Wall):
        kept = [0, -1] if isinstance(problem.boundary, dg.Wall) else slice(None)
        kept = [0] if solution.fields else kept  # a bottom pushes, and water has no energy variable
        scale = np.maximum(1, np.abs(solution.initial_mass))
        assert np.abs(np.asarray(solution.mass_drift / scale)[kept]).max() < 1e-12
    if problem.exact is not None:
        size = np.ptp(solution.u[0]) * np.prod(np.diff(problem.intervals))
        assert solution.error("l1")[0] < 0.02 * size


@pytest.mark.parametrize(
    "name, degree",
    [
        *slow_cases(("leblanc", 3)),
        *studies(*itertools.product(TUBES, [7])),
        *studies(("square_wave", 5), ("thacker", 3), ("becker", 3)),
    ],
)
def test_the_catalogue_finishes_in_float32(name, degree):
    problem, scheme = P.CATALOGUE[name](), dg.Scheme(degree, 50)
    solution = dg.solve(
        problem.replace(initial=dg.initial_state(problem, scheme).astype("float32")), scheme
    )
    assert solution.u.dtype == solution.t.dtype == np.float32
    assert_positive(solution)


@long
def test_shu_osher_against_another_solver():
    """Densities from PyClaw 5.14 (classic, MC limiter, 25,600 cells)."""
    x, density = (
        [-4.5, -3.0, -2.0, -1.0, 0.0, 3.0, 4.9],
        [3.857, 3.857, 3.82, 3.824, 3.828, 1.13, 0.882],
    )
    np.testing.assert_allclose(
        dg.solve(P.shu_osher(), dg.Scheme(4, 80)).evaluate(x)[0], density, atol=0.04
    )


@pytest.mark.parametrize("integrator", [*slow_cases("lsrk54"), *studies("ssprk54")])
def test_pressure_stays_positive_with_the_other_integrators(integrator):
    for problem in (P.sod(), P.double_rarefaction(), P.leblanc()):
        assert_positive(dg.solve(problem, TUBE.replace(integrator=integrator)))


@slow
def test_the_first_default_steps_do_not_smear_a_jump():
    problem = P.double_rarefaction()
    careful = dg.solve(problem, TUBE.replace(cfl=0.05)).error("l1")[0]
    assert dg.solve(problem, TUBE).error("l1")[0] < 1.5 * careful


def test_a_huge_step_is_reported():
    with pytest.raises(dg.SolverError, match="Lower cfl"):
        dg.solve(P.double_rarefaction(), TUBE.replace(cfl=10))


@pytest.mark.parametrize("domain, jump", [((0, 1), 0.5), ((0, 1), 0.3), ((-1, 1), 0.0)])
@pytest.mark.parametrize("compare, dimensions", [(jnp.less, 1), (jnp.less_equal, 1), (jnp.less, 2)])
def test_a_jump_on_a_face_stays_there(compare, domain, jump, dimensions):
    def initial(*x):
        return jnp.where(compare(x[-1], jump), 1.0, 0.125)

    problem = dg.Problem(dg.Burgers(), (domain,) * dimensions, initial, 1.0)
    u = dg.initial_state(problem, dg.Scheme(3, 10))
    assert np.ptp(u, axis=-1).max() == 0 and np.ptp(u) == 0.875


def test_sod_is_its_mirror_image_after_the_waves_have_left():
    forward = dg.solve(P.sod(t_final=0.5), TUBE)
    backward = dg.solve(P.shock_tube((0.125, 0, 0.1), (1, 0, 1), 0.5), TUBE)
    np.testing.assert_allclose(GAS.reflect(backward.u[:, ::-1, ::-1], 0), forward.u, atol=1e-8)
    assert forward.error("l1")[0] < 0.01


def test_a_bump_in_a_closed_box():
    def bump(x):
        return GAS.from_primitive(1.0, 0.0, 1 + jnp.exp(-100 * (x - 0.5) ** 2))

    solution = dg.solve(dg.Problem(GAS, (0, 1), bump, 0.6, dg.Wall()), TUBE)
    np.testing.assert_allclose(GAS.reflect(solution.u[:, ::-1, ::-1], 0), solution.u, atol=1e-8)
    np.testing.assert_allclose(solution.mass_drift, 0, atol=1e-12)


def test_mach_6_flow_leaving_a_wall():
    problem = dg.Problem(
        GAS, (0, 1), lambda x: GAS.from_primitive(1.4 + 0 * x, 6, 1), 0.05, dg.Wall()
    )
    solution = dg.solve(problem, TUBE)
    assert_positive(solution)
    assert abs(solution.mass_drift[0]) < 1e-12


@slow
def test_colliding_streams_reach_density_four():
    solution = dg.solve(P.shock_tube((1, 1, 1e-6), (1, -1, 1e-6), 0.6, gamma=5 / 3), TUBE)
    assert solution.evaluate(np.linspace(0.55, 0.65, 100))[0].mean() == pytest.approx(4, rel=0.02)


@slow
def test_nearly_dry_water():
    solution = dg.solve(P.dam_break((1, 1e-8), t_final=1.5), TUBE)
    depth, velocity = solution.problem.equation.to_primitive(solution.u)
    assert depth.min() > 0 and np.abs(velocity).max() < 4 and solution.error("l1")[0] < 0.03
    dry = solution.problem.replace(initial=lambda x: (jnp.where(x < 0, 1.0, -1e-9), 0 * x))
    with pytest.raises(ValueError, match="depth that is negative"):
        dg.solve(dry, TUBE)


@slow
def test_the_limiter_guards_what_a_subclass_of_euler_adds():
    class Dense(dg.Euler):
        def positive_quantities(self):
            return super().positive_quantities() | {"excess density": lambda u: u[0] - 0.999}

    def front(x):
        return Dense().from_primitive(jnp.where(x < 0.5, 2.0, 1.0), 1.0, 1.0)

    problem, scheme = dg.Problem(Dense(), (0, 1), front, 0.1), dg.Scheme(3, 16, None)
    guarded, plain = (dg.solve(problem.replace(equation=e), scheme) for e in (Dense(), dg.Euler()))
    assert plain.u[0].min() < 0.98 and guarded.u[0].min() > 0.999
    assert abs(guarded.mass_drift).max() < 1e-13
