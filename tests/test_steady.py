"""`steady`, against exact steady states and their derivatives."""

import functools
import importlib
import runpy

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from grids import grid
from helpers import ROOT, TINY, central_difference, lobatto, long, slow, studies

import jaxdg as dg
from jaxdg.solvers.steady import derivative, search
from jaxdg.solvers.steady.dissection import Fronts
from jaxdg.solvers.steady.forecast import Forecast, forecast
from jaxdg.solvers.steady.frontal import factorised, solved
from jaxdg.solvers.steady.krylov import iterated
from jaxdg.solvers.steady.pseudo_time import Relaxed
from jaxdg.solvers.steady.sparse import Pattern, blocks_of, inverse_diagonal, pattern


def approx(expected, **tolerances):
    return pytest.approx(np.asarray(expected), **tolerances)


PLAIN, GAS = dg.Scheme(4, 8, None), dg.Euler()


class Decay(eqx.Module):
    rate: float

    def __call__(self, u, x, t):
        return -self.rate * u


def level(x, t):
    return 1 + 0 * x


def plume(speed=1.0, rate=2.0, length=1.0):
    """It settles to exp(-rate x / speed)."""
    sides, rate = (dg.Dirichlet(level), dg.Outflow()), jnp.asarray(rate)
    return dg.Problem(dg.Advection(speed), (0, length), jnp.zeros_like, 1.0, sides, Decay(rate))


def held(numbers):
    return dg.steady(plume(*numbers), PLAIN).mass[0, 0]


def truly_held(numbers):
    speed, rate, length = numbers
    return speed / rate * (1 - jnp.exp(-rate * length / speed))


@pytest.mark.parametrize(
    "counts, corners, opposites",
    [((5, 4), False, False), ((2, 2, 1), True, False), ((5, 4), True, True)],
)
def test_coloured_products_give_the_matrix_and_its_solution(counts, corners, opposites):
    links = dg.Mesh(*grid(*counts, simplices=True, seed=1)).connectivity()
    couplings, count = pattern(links, corners, opposites), links.neighbours.shape[1]
    reads = np.eye(count, dtype=bool)
    for element in range(count):
        for face, near in enumerate(links.neighbours[:, element]):
            reads[element, near] = True
            for other, beyond in enumerate(links.neighbours[:, element]):
                reads[near, beyond] |= opposites if other // 2 == face // 2 else corners
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(2, count, 2, count)) * reads[None, :, None]
    right = jnp.asarray(rng.normal(size=(2, count)))
    operator = jax.jit(lambda x: jnp.tensordot(matrix, x))
    blocks = blocks_of(jax.vmap(operator), right, couplings)
    x = solved(factorised(blocks, couplings), couplings, right)
    assert operator(x) == approx(right, abs=1e-7)
    assert not np.isfinite(solved(factorised(0 * blocks, couplings), couplings, right)).any()
    own = np.einsum("rece->ecr", matrix)
    room = jnp.zeros(own.shape)
    found = inverse_diagonal(lambda _, xs: jax.vmap(operator)(xs), room, couplings)
    assert found == approx(np.linalg.inv(own), rel=1e-9)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["in Python", "compiled"])
def test_cycles_solve_what_the_sweeps_alone_would_not(wrap):
    rng = np.random.default_rng(0)
    modes, rates = rng.normal(size=(60, 60)), np.r_[-0.3, 1e-4, 2.5, rng.uniform(0.02, 1.9, 57)]
    matrix, right = modes @ np.diag(rates) @ np.linalg.inv(modes), rng.normal(size=(1, 60))

    def cycle(x, b):
        return functools.reduce(lambda x, _: x + 0.9 * (b - x @ matrix.T), range(7), x)

    x, _ = wrap(lambda b: iterated(cycle, b, lambda x, error: abs(error).max() < 1e-10, 200))(right)
    assert x[0] == approx(np.linalg.solve(matrix, right[0]), rel=1e-5)


@pytest.mark.parametrize(
    "options, message",
    [({"tolerance": 0}, "tolerance must be"), ({"max_iterations": 0}, "max_iterations must be")],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        dg.steady(plume(), PLAIN, **options)


@slow
def test_a_plume_settles_to_its_exact_state_and_is_saved():
    run = dg.steady(plume(), PLAIN)
    assert run.u[0] == approx(np.exp(-2 * run.x), abs=1e-6)
    assert len(run.residuals) == run.steps < 10 and run.residuals[-1] <= 1e-12
    run.save("plume.nc")
    assert (dg.load("plume.nc").residuals == run.residuals).all()


@slow
def test_gradients_in_a_batch_where_a_failed_member_spoils_no_other():
    numbers = np.random.default_rng(0).uniform(0.5, 2, (4, 3))
    numbers[3, 1] = np.nan
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(held)))(numbers)
    assert slopes[:3] == approx(jax.vmap(jax.grad(truly_held))(numbers[:3]), rel=1e-6)
    assert np.isnan(values[3]) and np.isnan(slopes[3, 1])


def tracer(numbers):
    """Carried and spread in 2D, it settles to exp(k x) cos(y), with nu (k^2 - 1) = speed k."""
    speed, nu = numbers
    k = speed / (2 * nu) - jnp.sqrt((speed / (2 * nu)) ** 2 + 1)
    return lambda x, y, t=0: jnp.exp(k * x) * jnp.cos(y)


def in_the_middle(numbers):
    law, sides = dg.Advection((numbers[0], 0.0), numbers[1]), dg.Dirichlet(tracer(numbers))
    problem = dg.Problem(law, ((0, 1), (0, 0.1)), lambda x, y: 0 * x, 1.0, sides)
    return dg.steady(problem, dg.Scheme(3, (4, 5), None)).evaluate(0.4, 0.03)[0]


@slow
def test_cycles_give_the_derivative_on_stretched_cells_or_an_error(monkeypatch):
    monkeypatch.setattr(derivative, "MOST_DIRECT_OPERATIONS", 0)
    numbers = jnp.array([1.0, 0.3])
    value, pull = jax.vjp(in_the_middle, numbers)
    exact = jax.value_and_grad(lambda numbers: tracer(numbers)(0.4, 0.03))(numbers)
    assert value == approx(exact[0], rel=1e-6) and pull(1.0)[0] == approx(exact[1], rel=1e-4)
    # In a batch, a member that is solved at once waits unchanged for the others.
    (slopes,) = jax.vmap(pull)(jnp.array([1.0, 0.0, 1e-200]))
    assert slopes == approx(np.outer([1, 0, 1e-200], exact[1]), rel=1e-4, abs=0)
    monkeypatch.setattr(derivative, "MOST_CYCLES", 1)
    with pytest.raises(dg.SolverError, match="derivative did not converge"):
        pull(1.0)


@long
def test_cycles_serve_both_modes_under_jit_and_keep_what_is_conserved(monkeypatch):
    monkeypatch.setattr(derivative, "MOST_DIRECT_OPERATIONS", 0)
    numbers = jnp.array([1.0, 0.3])
    exact = jax.grad(lambda numbers: tracer(numbers)(0.4, 0.03))(numbers)
    assert jax.jit(jax.jacfwd(in_the_middle))(numbers) == approx(exact, rel=1e-4)

    def level(height):
        law, box = dg.Advection((0.0, 0.0), 0.1), ((0, 1), (0, 1))
        problem = dg.Problem(law, box, lambda x, y: height**2 * x * y, 1.0, dg.Wall())
        return dg.steady(problem, dg.Scheme(3, 5, None)).evaluate(0.3, 0.9)[0]

    for mode in jax.jacfwd, jax.jacrev:
        assert mode(level)(3.0) == approx(1.5, rel=1e-4)


@slow
def test_a_gradient_needs_no_host_and_no_lower_precision_on_a_gpu():
    with dg.schedule("accelerator"):
        traced = jax.jit(jax.grad(held)).trace(jnp.ones(3))
    module = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in module.splitlines() if "dot_general %" in line]
    assert products and all("HIGHEST" in line for line in products)
    assert "callback" not in module


@long
def test_a_flat_plate_settles_soon_to_the_friction_of_blasius(monkeypatch, manual):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    case = importlib.import_module("benchmarks.steady").plate()
    run, x, height = dg.steady(*case), np.linspace(0.2, 0.9, 8), 1e-3
    assert run.steps < 20 and run.residuals[-1] <= 1e-12
    # The wall's condition is weak, so the gas slips a little.
    low, high = (u[1] / u[0] for u in (run.evaluate(x, y + 0 * x) for y in (0, height)))
    shares = 2e-4 * (high - low) / height / (0.664 / np.sqrt(1e4 * x))
    # At x = 0.2 the whole layer lies in two cells.
    assert shares == approx(np.ones(8), abs=0.05) and shares.mean() == approx(1, abs=0.01)
    local, whole = manual("walls").over_blasius(run)
    assert local == approx(np.ones_like(local), abs=0.03) and whole == approx(1, abs=0.02)
    assert not run.surface("wall").heat_flux.any()


@long
def test_second_derivatives():
    numbers = jnp.array([1.0, 2.0, 0.7])
    assert jax.hessian(held)(numbers) == approx(jax.hessian(truly_held)(numbers), abs=1e-5)


@slow
def test_a_wave_that_goes_round_does_not_settle():
    wave, scheme = dg.problems.advection(), dg.Scheme(4, 8, None)
    with pytest.raises(dg.SolverError, match="did not settle within max_iterations"):
        dg.steady(wave, scheme)
    run = dg.steady(wave, scheme, max_iterations=3, throw=False)
    assert not run.ok and np.isnan(run.u).all() and np.isfinite(run.failure.u).all()
    assert run.failure.code == 14 and len(run.residuals) == 3


@pytest.mark.parametrize("drift, settles", [(0.0, True), (1e-7, False)])
@pytest.mark.parametrize("turns", [1.002, 0.025], ids=["once an iteration", "slow"])
def test_a_tremor_is_told_from_a_drift(turns, drift, settles):
    steps, ramp = 256, np.linspace(1, 2, 8).reshape(1, 4, 2)
    phases = np.array([0, np.pi / 2])

    def state(step):
        return ramp + 1e-6 * np.cos(2 * np.pi * turns * step / steps + phases) + drift * step

    now = first = search._first(state(0), jnp.int32(0), jnp.bool_(True), 200, steps)
    silent = Forecast(now.u, *np.zeros(6))
    while not now.is_over:
        end = steps * (int(now.iterations) + 1)
        u, middle, last = state(end), state(end - steps / 2), state(end - 1)
        change = (u - middle) / (steps / 2)
        result = Relaxed(
            u, 0 * u, u, change, u - last, now.strength, now.sizes, None, now.strength > 0
        )
        now = search._concluded(
            first, *search._judged(now, result, None, steps), silent, None, steps
        )
    assert (now.cause == 0) == settles


def forecast_for(jacobian, change, span):
    """Of x' = change + jacobian x, on one element."""
    blocks, masses = -jacobian.T[None, ..., None], np.eye(len(change))[..., None]
    right, noise, zero = change[:, None], np.full(1, 1e-16), np.zeros((1, 1), int)
    alone = Pattern(zero[0], zero, zero == 0, [Fronts(zero, zero + 1, np.ones((1, 2, 2), int))])
    return forecast(blocks, alone, masses, right, right, jnp.asarray(span), noise)[0]


@pytest.mark.parametrize("seed", range(2))
def test_a_forecast_tells_decay_from_drift_and_never_damps_what_grows(seed):
    rng = np.random.default_rng(seed)
    modes, rates = rng.normal(size=(99, 99)), np.diag(-(10 ** rng.uniform(-4, 0, 99)))

    def ahead(first_two, amplitudes, span):
        rates[:2, :2] = first_two
        return forecast_for(modes @ rates @ np.linalg.inv(modes), modes @ amplitudes, span)

    def length(amplitudes):
        return np.sqrt(((modes @ amplitudes) ** 2).mean())

    amplitudes = 1e-12 * rng.normal(size=99)
    found = ahead(-1e-5 * np.eye(2), amplitudes, 1e8)
    assert found.error == approx(length(amplitudes / np.diag(rates)), rel=2e-3)
    assert found.drift == 0 and found.memory < 1e-6 and found.span == 1e8
    found = ahead(np.diag([0, -1]), amplitudes, 1e8)
    assert found.drift == approx(1e8 * length(amplitudes * np.eye(99)[0]), rel=1e-3)
    growth, turning = rng.uniform(1e-3, 1e-2, 2)
    amplitudes[:2] *= 1e-6  # hidden among the others
    for turn in 0, turning:
        span = ahead([[growth, turn], [-turn, growth]], amplitudes, 300.0).span
        assert span < 1 / growth and abs(1 - span * (growth + 1j * turn)) < 1


def heated(u, x, t):
    return 1 + 0 * u


@pytest.mark.parametrize(
    "changes, tolerance, message",
    studies(
        ({"boundary": dg.Dirichlet(lambda x, t: jnp.sin(t) + 0 * x)}, None, "change in time"),
        ({"source": lambda u, x, t: (t > 300) - u}, 1e-6, "change in time"),
        ({"source": heated, "boundary": dg.Periodic()}, None, "did not settle"),
        ({"source": heated, "boundary": dg.Periodic()}, 1e-6, "did not settle"),
        ({"initial": lambda x: x / 0}, None, "initial"),
    ),
)
def test_a_flow_without_a_steady_state_fails(changes, message, tolerance):
    with pytest.raises((dg.SolverError, ValueError), match=message):
        dg.steady(plume().replace(**changes), TINY, tolerance=tolerance)


@long
def test_a_closed_domain_keeps_its_mass_and_so_does_the_derivative():
    def final(numbers):
        height, power = numbers
        problem = dg.Problem(
            dg.Advection(0.0, 0.1),
            (1, 2),
            lambda x: height * x**2,
            1.0,
            dg.Wall(),
            mapping=lambda x: x**power,
        )
        return dg.steady(problem, PLAIN).u.mean()

    def mean(numbers):
        end = 2 ** numbers[1]
        return numbers[0] * (end**3 - 1) / (3 * (end - 1))

    numbers = jnp.array([0.7, 1.5])
    value, slopes = jax.value_and_grad(final)(numbers)
    assert value == approx(mean(numbers), rel=1e-8)
    assert slopes == approx(jax.grad(mean)(numbers), rel=1e-4)


def canal(numbers, grading=0.0):
    """As much leaves as enters, so it keeps its water."""
    left, right, q = numbers

    def dam(x):
        return jnp.where(x < 50, left, right), q + 0 * x

    def mapping(x):
        return x + grading * jnp.sin(np.pi * x / 50)

    sides = dg.Discharge(q), dg.Discharge(-q)
    problem = dg.Problem(dg.ShallowWater(9.81), (0, 100), dam, 1.0, sides, mapping=mapping)
    return dg.steady(problem, dg.Scheme(3, 20)).evaluate(30.0)[0]


@long
def test_a_basin_and_a_canal_keep_their_water():
    rng = np.random.default_rng(0)
    cases = [(2, 1, 0, 0), *rng.uniform((1, 1, 0, -12), (3, 3, 0.5, 12), (2, 4))]
    for *numbers, grading in np.array(cases):
        assert canal(numbers, grading) == approx(np.mean(numbers[:2]), rel=1e-9)


class Hills(eqx.Module):
    heights: jax.Array
    centres: jax.Array
    widths: jax.Array

    def __call__(self, x):
        hills = zip(self.heights, self.centres, self.widths, strict=True)
        return sum(height * jnp.exp(-(((x - at) / width) ** 2)) for height, at, width in hills)


def ponds(surge):
    """Two ponds at level 1 and a sea. The first begins at `surge` on its left."""
    rng = np.random.default_rng(0)
    hills = Hills(*rng.uniform([[1.1, 1.1], [25, 60], [2, 2]], [[2, 2], [35, 70], [9, 9]]))

    def start(x):
        return jnp.maximum(jnp.where(x < 15, surge, 1.0) - hills(x), 0), 0 * x

    sides = dg.Discharge(0.0), dg.Level(rng.uniform(0.5, 1))
    return dg.Problem(dg.ShallowWater(9.81, hills, manning=0.03), (0, 100), start, 4000.0, sides)


def in_ponds(run):
    """The water on each side of the first hill's highest node, up to that of the second."""
    x, heights = np.ravel(run.x), np.ravel(run.problem.equation.bottom(run.x))
    first, second = (x[np.argmax(heights * (abs(x - at) < 15))] for at in (30, 65))
    water = (run.u[0] * 2.5 * lobatto(3)[1][None]).ravel()
    return jnp.array([water @ (x < first), water @ ((x > first) & (x < second))])


@long
def test_each_pond_gets_the_water_that_marching_leaves_in_it():
    """The surge washes over the first hill."""
    problem, scheme = ponds(2.0), dg.Scheme(3, 20)
    marched = in_ponds(dg.solve(problem, scheme))
    assert in_ponds(dg.steady(problem, scheme)) == approx(marched, rel=1e-3)


@long
def test_the_derivative_keeps_the_water_in_its_pond():
    def held(surge):
        return in_ponds(dg.steady(ponds(surge), dg.Scheme(3, 20)))

    assert jax.jacfwd(held)(1.05) == approx([15, 0], abs=1e-2)  # the surge is 15 wide
    with pytest.warns(RuntimeWarning, match="has spilt"):
        assert np.isnan(jax.jacfwd(held)(2.0)).all()


@long
def test_a_reservoir_fills_up_to_its_weir_or_fails():
    weir, filled = Hills(*jnp.array([[12.0], [80.0], [8.0]])), []
    water = dg.ShallowWater(9.81, weir, manning=0.03)

    def start(x):
        return jnp.maximum(10 - weir(x), 0) * (x < 80), 0 * x

    for q in 1e-4, 1e-7:
        problem = dg.Problem(water, (0, 100), start, 1.0, (dg.Discharge(q), dg.Outflow()))
        run = dg.steady(problem, dg.Scheme(3, 20), throw=False)
        filled += [run.evaluate(5.0)[0]] if run.ok else []
    assert filled and filled == approx([12] * len(filled), abs=0.05)


@long
def test_a_slow_rod_is_not_taken_for_rest_in_float32():
    for base, rise in [(293, 0.1), *np.random.default_rng(0).uniform((1, -1), (500, 1), (3, 2))]:
        sides = dg.Dirichlet(Ramp(jnp.float32(base), jnp.float32(rise)))
        start = np.full((1, 200, 4), base, np.float32)
        run = dg.steady(
            dg.Problem(dg.Advection(0.0, 1.0), (0, 1), start, 1.0, sides), dg.Scheme(3, 200)
        )
        assert run.u[0] == approx(
            base + rise * np.float64(run.x), abs=3e-6 * base + 3e-4 * abs(rise)
        )


class Ramp(eqx.Module):
    base: jax.Array
    rise: jax.Array

    def __call__(self, x, t):
        return self.base + self.rise * x


class Growth(eqx.Module):
    """Logistic with the power 1, and bistable with 2."""

    rate: jax.Array
    power: int = eqx.field(static=True)

    def __call__(self, u, x, t):
        return self.rate * u * (1 - u**self.power)


def population(rate, start, power=1):
    sides, source = dg.Dirichlet(Ramp(*jnp.zeros(2))), Growth(jnp.asarray(rate), power)
    return dg.Problem(dg.Advection(0.0, 0.01), (0, 1), start, 400.0, sides, source)


@long
def test_a_small_population_grows():
    """0.978 in the middle is from the first integral of 0.01 u'' + u (1 - u) = 0."""

    def middle(seed):
        problem = population(1.0, lambda x: seed * jnp.sin(np.pi * x))
        return dg.steady(problem, dg.Scheme(3, 20)).evaluate(0.5)[0]

    for seed in 0.05, *10 ** np.random.default_rng(0).uniform(-8, 0, 3):
        assert middle(seed) == approx(0.978, abs=5e-4)


@long
def test_of_two_stable_states_it_finds_the_one_that_marching_does():
    rng, scheme = np.random.default_rng(0), dg.Scheme(3, 20, None)
    for _ in range(6):
        heights = rng.normal(size=4) * 10 ** rng.uniform(-6, -1, 4)

        def start(x, heights=heights):
            return sum(a * jnp.sin((k + 1) * np.pi * x) for k, a in enumerate(heights))

        problem = population(rng.uniform(0.15, 0.6), start, 2)
        assert dg.steady(problem, scheme).u == approx(dg.solve(problem, scheme).u, abs=1e-3)


@long
def test_a_flow_that_circles_its_steady_state_fails():
    """The Brusselator's state (1, b) is stable below b = 2, and an unstable focus above."""

    class Reaction(eqx.Module):
        b: jax.Array

        def __call__(self, u, x, t):
            made = u[0] ** 2 * u[1] - self.b * u[0]
            return jnp.stack([1 - u[0] + made, -made])

    class Pair(dg.Equation):
        def flux(self, u, axis):
            return 0.1 * u

        def max_speed(self, u, axis):
            return 0.1 + 0 * u[0]

        def viscous_flux(self, u, gradient, axis):
            return 0.1 * gradient[axis]

    rng = np.random.default_rng(0)
    for b in np.concatenate([rng.uniform(1, 1.9, 3), rng.uniform(2.1, 3, 5)]):
        start = np.reshape([1, b], (2, 1, 1)) + rng.uniform(-0.3, 0.3, (2, 1, 1)) + np.zeros((8, 5))
        problem = dg.Problem(Pair(), (0, 1), start, 1.0, dg.Periodic(), Reaction(jnp.asarray(b)))
        run = dg.steady(problem, PLAIN, max_iterations=200, throw=False)
        assert run.ok == (b < 2)


@long
def test_a_source_may_couple_all_elements():
    def held(coupling):
        def source(u, x, t):
            return -coupling * u.mean() + 0 * u

        return dg.steady(plume().replace(source=source), PLAIN).u.mean()

    assert jax.grad(held)(0.1) == approx(-0.5 / 1.05**2, rel=1e-6)  # held = 1 / (1 + coupling / 2)


@pytest.mark.parametrize(
    "mode",
    [
        pytest.param(jax.jacfwd, marks=slow, id="forward"),
        pytest.param(
            lambda f: lambda a: jax.vmap(jax.grad(jax.jit(f)))(a[None])[0],
            marks=long,
            id="vmap of grad of jit",
        ),
    ],
)
def test_a_function_may_close_over_the_parameter(mode):
    def held(height):
        sides = dg.Dirichlet(lambda x, t: height**2 + 0 * x), dg.Outflow()
        return dg.steady(plume().replace(boundary=sides), PLAIN).mass[0, 0]

    assert mode(held)(jnp.array(3.0)) == approx(3 * (1 - np.exp(-2)), rel=1e-6)


@long
def test_float32():
    start = np.zeros((1, 8, 5), np.float32)

    def held(rate):
        return dg.steady(plume(rate=rate).replace(initial=start), PLAIN).mass[0, 0]

    value, slope = jax.value_and_grad(held)(2.0)
    assert value.dtype == np.float32 and value == approx((1 - np.exp(-2)) / 2, rel=1e-4)
    assert slope == approx((3 * np.exp(-2) - 1) / 4, rel=1e-3)


@long
@pytest.mark.parametrize("dtype, error", [(np.float32, 1e-3), (np.float64, 1e-6)])
def test_diffusion_that_hardly_changes_in_a_step(dtype, error):
    """Its slowest mode decays by 1e-6 in a step, so a residual of 1e-12 allows that error."""
    sides = dg.Dirichlet(Ramp(*jnp.ones(2, dtype)))
    problem = dg.Problem(dg.Advection(0.0, 1.0), (0, 1), np.ones((1, 200, 4), dtype), 1.0, sides)
    run = dg.steady(problem, dg.Scheme(3, 200))
    assert run.u[0] == approx(1 + run.x, abs=error) and run.steps < 100


@long
def test_a_nozzle_has_its_shock_in_place_and_the_derivative_of_the_scheme():
    known = runpy.run_path(str(ROOT / "scripts/manual/steady_shocks.py"))
    x = (np.arange(4000) + 0.5) / 4000

    def mass(back):
        sides = dg.Reservoir(1.0, 1.0), dg.BackPressure(back)
        problem = dg.Problem(GAS, (0, 1), known["_at_rest"], 1.0, sides, known["_widening"])
        return (dg.steady(problem, dg.Scheme(3, 40)).evaluate(x)[0] * known["area"](x)).mean()

    for back in np.random.default_rng(0).uniform(0.6, 0.85, 3):
        assert mass(back) == approx(known["true_nozzle_mass"](back), rel=5e-3)
        assert jax.grad(mass)(back) == approx(central_difference(mass, back), rel=1e-3)


@long
def test_a_hydraulic_jump():
    run = dg.steady(dg.problems.bump_with_jump(), dg.Scheme(3, 50))
    assert run.error()[0] < 0.03


@long
def test_a_harmonic_polynomial_on_split_triangles_and_its_derivative():
    def centre(weight):
        def harmonic(x, y, t):
            return x + weight * (x * x - y * y)

        law, mesh = dg.Advection((0.0, 0.0), 1.0), dg.Mesh(*grid(3, 2, simplices=True))
        problem = dg.Problem(law, mesh, lambda x, y: 0 * x, 1.0, dg.Dirichlet(harmonic))
        return dg.steady(problem, dg.Scheme(4, capturing=None)).evaluate(0.7, 0.2)[0]

    assert jax.value_and_grad(centre)(2.0) == approx((1.6, 0.45), abs=1e-5)


@long
def test_the_command(jaxdg):
    facts = jaxdg("run bump --steady -p 3 -n 50 --tolerance 1e-9 --no-plot --json")
    assert facts["ok"] and facts["residuals"][-1] <= 1e-9 and facts["errors"]["linf"][0] < 0.01
