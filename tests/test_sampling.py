"""Initial data against their exact integrals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx, lobatto, long, slow, studies
from scipy.spatial import Delaunay

import jaxdg as dg
from jaxdg.discretization.meshing import make_grid

GAS, LINE = dg.Euler(), dg.Scheme(3, 20, None)


def scalar(initial, d=1, **options):
    return dg.Problem(dg.Burgers(), ((0, 1),) * d, initial, 0, **options)


def means(u):
    """Of each element of a box."""
    u, weights = np.asarray(u), lobatto(u.shape[-1] - 1)[1] / 2
    for _ in range(u.ndim // 2):
        u = u @ weights
    return u


def at_nodes(problem, scheme):
    return dg.initial_state(problem, scheme.replace(sampling="nodes"))


def hat(lows, highs, xp=np):
    def initial(*x):
        inside = [(a > low) & (a < high) for a, low, high in zip(x, lows, highs, strict=True)]
        return 1.0 * xp.stack(inside).all(0)

    return initial


def bell(centre, width):
    return lambda *x: np.exp(-sum((a - c) ** 2 for a, c in zip(x, centre, strict=True)) / width**2)


def test_a_top_hat_starts_a_run_with_its_mass():
    problem = dg.problems.advection(t_final=0).replace(initial=hat([0.83], [1.07]))
    assert dg.solve(problem, dg.Scheme(3, 16, None)).mass[0, 0] == approx(0.24, rel=1e-3)


@pytest.mark.parametrize("degree", [3, *studies(1, 4, 7)])
def test_top_hats_and_bells_keep_their_integrals(degree):
    random, scheme, edges = np.random.default_rng(0), LINE.replace(degree=degree), np.arange(21)
    for centre, width in zip(
        random.uniform(4, 16, 10), 10 ** random.uniform(-2, 0, 10), strict=True
    ):
        ends = np.array([[centre - width], [centre + width]])
        u = dg.initial_state(scalar(hat(*ends / 20)), scheme)
        np.testing.assert_allclose(means(u)[0], np.diff(edges.clip(*ends)), atol=1.3e-3)
        assert np.min(u) == 0 and np.max(u) <= 1
        u = dg.initial_state(scalar(bell([centre / 20], width / 20)), scheme)
        assert means(u).sum() == approx(width * np.pi**0.5, rel=0.01)
        assert np.min(u) >= 0 and np.max(u) <= 1


@pytest.mark.parametrize("d, elements, miss", [(2, 10, 0.01), *studies((3, 6, 0.04))])
def test_boxes_and_bells_in_more_dimensions(d, elements, miss):
    random, scheme = np.random.default_rng(0), LINE.replace(elements=elements)
    for centre in random.uniform(0.35, 0.65, (3, d)):
        half = random.uniform(0.5, 1.5, d) / elements
        u = dg.initial_state(scalar(hat(centre - half, centre + half), d), scheme)
        assert means(u).mean() == approx(np.prod(2 * half), rel=miss)
        assert np.min(u) == 0 and np.max(u) <= 1
        width = random.uniform(0.05, 0.3) / elements
        u = dg.initial_state(scalar(bell(centre, width), d), scheme)
        assert means(u).mean() == approx((width * np.pi**0.5) ** d, rel=miss)


@long
@pytest.mark.parametrize("kind", ["mapped", "cells", "float32 on a map"])
def test_a_disc_keeps_its_area_on_any_mesh(kind):
    random, site = np.random.default_rng(0), 4e6 * (kind == "float32 on a map")
    for centre, radius in zip(
        random.uniform(0.4, 0.6, (4, 2)), (0.03, 0.05, 0.1, 0.3), strict=True
    ):

        def disc(x, y, centre=centre + site, radius=radius):
            return 1.0 * (jnp.hypot(x - centre[0], y - centre[1]) < radius)

        def mapping(x, y):
            bulge = 0.1 * jnp.sin(np.pi * x) * jnp.sin(2 * np.pi * y)
            return x + bulge + site, y**2 / 2 + y / 2 + site

        problem, scheme = scalar(disc, 2, mapping=mapping, boundary=dg.Outflow()), dg.Scheme(3, 7)
        if kind == "cells":
            x = np.vstack([[[0, 0], [1, 0], [1, 1], [0, 1]], random.uniform(0, 1, (20, 2))])
            problem = problem.replace(domain=dg.Mesh(x, Delaunay(x).simplices), mapping=None)
            scheme = dg.Scheme(3)
        with jax.enable_x64(not site):
            u = dg.initial_state(problem, scheme)
            area = make_grid(problem, scheme).integrate(u)[0]
        assert area == approx(np.pi * radius**2, rel=5e-3)
        assert np.min(u) == 0 and np.max(u) <= 1


@pytest.mark.parametrize("degree", [1, 3, *studies(4, 7)])
def test_smooth_data_and_jumps_on_faces_stay_at_the_nodes(degree):
    random, scheme = np.random.default_rng(0), LINE.replace(degree=degree)
    for waves, place, width in random.uniform((0.2, 0.2, 0.05), (5, 0.8, 0.2), (10, 3)):

        def jump(x, waves=waves, place=place):
            return np.sin(2 * np.pi * waves * x) + (x > round(place * 20) / 20)

        for problem in map(scalar, (jump, bell([place], width))):
            np.testing.assert_array_equal(
                dg.initial_state(problem, scheme), at_nodes(problem, scheme)
            )


NOISE = np.random.default_rng(0).random((20, 4))
NO_FUNCTIONS_OF_POSITION = {
    "an array that fits the nodes": lambda x: np.asarray(x) + NOISE,
    "a sum": lambda x: hat([0.415], [0.535])(x) / hat([0.415], [0.535])(x).sum(),
    "random numbers": lambda x: np.random.default_rng(0).random(x.shape),
}


@pytest.mark.parametrize("name", NO_FUNCTIONS_OF_POSITION)
def test_what_is_no_function_of_position_stays_at_the_nodes(name):
    problem = scalar(NO_FUNCTIONS_OF_POSITION[name])
    np.testing.assert_array_equal(dg.initial_state(problem, LINE), at_nodes(problem, LINE))


def test_gases_keep_their_integrals_and_their_least_pressure():
    random, x = np.random.default_rng(0), (np.arange(200_000) + 0.5) / 200_000
    for _ in range(20):
        (a, b), speeds = np.sort(random.uniform(0, 1, 2)), random.normal(0, 10, 3)
        densities, pressures = 10 ** random.uniform(-4, 2, (2, 2))

        def gas(x, a=a, b=b, speeds=speeds, densities=densities, pressures=pressures):
            k = hat([a], [b])(x).astype(int)
            rho, v = densities[k], speeds[k] + speeds[2] * np.sin(9 * np.asarray(x))
            return np.stack([rho, rho * v, pressures[k] / 0.4 + rho * v**2 / 2])

        u = np.asarray(dg.initial_state(dg.Problem(GAS, (0, 1), gas, 0), LINE))
        miss = means(u) - gas(x).reshape(3, 20, -1).mean(2)
        assert (abs(miss).max(1) < 1.3e-3 * abs(gas(x)).max(1)).all()
        assert (0.4 * (u[2] - u[1] ** 2 / u[0] / 2)).min() > 0.99 * pressures.min()
        assert densities.min() <= u[0].min() and u[0].max() <= densities.max()


def test_a_contact_keeps_its_pressure_and_velocity():
    def contact(x):
        rho = 1 + 9 * hat([0.415], [0.535])(x)
        return rho, 3 * rho, 2.5 + 4.5 * rho

    rho, momentum, energy = np.asarray(dg.initial_state(dg.Problem(GAS, (0, 1), contact, 0), LINE))
    np.testing.assert_allclose(momentum / rho, 3, rtol=1e-13)
    np.testing.assert_allclose(energy - 4.5 * rho, 2.5, rtol=1e-13)


def test_a_steady_flow_across_a_jump_in_the_medium_stays_steady_but_a_top_hat_there_is_mended():
    def speed(x):
        return 1 + hat([0.413], [2])(x)

    problem = scalar(lambda x: 1 / speed(x)).replace(equation=dg.Advection(dg.Varying(speed)))
    np.testing.assert_array_equal(dg.initial_state(problem, LINE), at_nodes(problem, LINE))
    u = dg.initial_state(problem.replace(initial=hat([0.415], [0.535])), LINE)
    assert means(u).mean() == approx(0.12, rel=1e-3)


def hills(random):
    """With a cliff, and a rock that is just wide enough for a node to lie on it."""
    heights, (cliff, rock) = random.normal(0, 0.1, 4), random.uniform(0, 1, 2)

    def bottom(x):
        waves = sum(h * np.sin(9 * k * np.asarray(x) + 1) for k, h in enumerate(heights))
        return waves + 0.1 * hat([cliff], [2])(x) + 0.3 * hat([rock], [rock + 0.024])(x)

    return bottom, rock + 0.012


def water(bottom, depth):
    return dg.Problem(dg.ShallowWater(9.81, bottom), (0, 1), lambda x: (depth(x), 0.0), 0)


@pytest.mark.parametrize("count", [2, *studies(30)])
def test_lakes_stay_at_the_nodes_as_their_bottom_does(count):
    random = np.random.default_rng(0)
    for _ in range(count):
        bottom, rock = hills(random)
        top = bottom(np.array(rock))
        for left, right, ripple in [(0.05, 0.05, 0), (top - 0.1, top - 0.2, 0), (0.05, 0.05, 1e-6)]:

            def depth(x, bottom=bottom, rock=rock, left=left, right=right, ripple=ripple):
                level = np.where(x < rock, left, right) + ripple * np.sin(9 * np.asarray(x))
                return np.maximum(level - bottom(x), 0)

            nodal = bottom(dg.nodes(scalar(np.sin), LINE))
            for given in (bottom, nodal)[: 1 + (left == right)]:
                problem = water(given, depth)
                change = np.subtract(dg.initial_state(problem, LINE), at_nodes(problem, LINE))
                assert abs(change).max() <= 20 * ripple + 1e-13 * (given is nodal)


@pytest.mark.parametrize("level, height", [(2.0, 0.5), (2.0, 1e-3), (-1.0, 0.1)])
def test_a_heap_of_water_on_a_slope_keeps_its_volume(level, height):
    for low in np.random.default_rng(0).uniform(0.1, 0.7, 10):

        def depth(x, low=low):
            return np.maximum(level - np.asarray(x), 0) + height * hat([low], [low + 0.12])(x)

        problem = water(np.asarray, depth)
        heap = np.asarray(dg.initial_state(problem, LINE)[0])
        heap = heap - np.maximum(level - np.asarray(dg.nodes(problem, LINE)), 0)
        assert means(heap[None]).mean() == approx(0.12 * height, rel=2e-3)
        assert heap.min() > -1e-14 and heap.max() < height + 1e-14


def totals(numbers):
    """Of a gas with a bell in its density, and a top hat in its pressure."""
    width, velocity, pressure = numbers

    def gas(x):
        rho = 1 + jnp.exp(-(((x - 0.81) / width) ** 2))
        return GAS.from_primitive(rho, velocity, 1 + pressure * hat([0.415], [0.535], jnp)(x))

    u = dg.initial_state(dg.Problem(GAS, (0, 1), gas, 0), LINE)
    return (u @ lobatto(3)[1]).mean(1) / 2, (u**3).sum()


def exact_totals(numbers):
    width, velocity, pressure = numbers
    mass = 1 + width * np.pi**0.5
    return jnp.stack([mass, mass * velocity, (1 + 0.12 * pressure) / 0.4 + mass * velocity**2 / 2])


@slow
def test_integrals_are_kept_under_jit_and_vmap():
    widths = np.array([0.001, 0.004, 0.2])

    def mass(width):
        initial = scalar(lambda x: jnp.exp(-(((x - 0.52) / width) ** 2)))
        return (dg.initial_state(initial, LINE) @ lobatto(3)[1]).mean() / 2

    np.testing.assert_allclose(jax.jit(jax.vmap(mass))(widths), widths * np.pi**0.5, rtol=1e-3)


@long
@pytest.mark.parametrize(
    "slopes",
    [jax.jacfwd(totals), jax.jacrev(totals), jax.jit(jax.jacrev(totals))],
    ids=["forward", "reverse", "jit"],
)
def test_derivatives_of_mended_data(slopes):
    for numbers in np.array([[0.004, 0.0, 2.0], [0.011, 0.7, 0.5], [0.002, -1.0, 30.0]]):
        of_totals, of_shape = slopes(numbers)
        np.testing.assert_allclose(of_totals, jax.jacfwd(exact_totals)(numbers), 1e-3, 1e-9)
        for k, step in enumerate(1e-7 * np.eye(3)):
            difference = (totals(numbers + step)[1] - totals(numbers - step)[1]) / 2e-7
            assert of_shape[k] == approx(difference, rel=1e-5, abs=1e-2)


@long
def test_a_lake_with_shores_and_a_heap_on_a_bent_mesh_under_jit():
    def bottom(x, y):
        return 0.3 * jnp.sin(5 * x + 2 * y) + 0.1 * (x + y > 0.83)

    def state(numbers, sampling="auto"):
        level, height, bend = numbers

        def initial(x, y):
            heap = height * jnp.exp(-((x - 0.8) ** 2 + (y - 0.3) ** 2) / 0.02**2)
            return jnp.maximum(level - bottom(x, y), 0) + heap, 0.0, 0.0

        def mapping(x, y):
            return x + bend * jnp.sin(np.pi * x) * y, y

        law, scheme = dg.ShallowWater(9.81, bottom), dg.Scheme(3, 6, sampling=sampling)
        problem = dg.Problem(law, ((0, 1), (0, 1)), initial, 0, dg.Wall(), mapping=mapping)
        u = dg.initial_state(problem, scheme)
        return make_grid(problem, scheme).integrate(u)[0], u

    lake, heaped = jnp.array([0.1, 0, 0.1]), jnp.array([0.1, 0.2, 0.1])
    both = jax.jit(jax.value_and_grad(state, has_aux=True))
    (volume, u), slopes = both(lake)
    np.testing.assert_allclose(u, state(lake, "nodes")[1], rtol=0, atol=1e-15)
    assert np.isfinite(slopes).all()
    (more, u), slopes = both(heaped)
    np.testing.assert_allclose(u, state(heaped)[1], rtol=0, atol=1e-12)
    assert more - volume == approx(0.2 * np.pi * 0.02**2, rel=0.01)
    for slope, step in zip(slopes, 1e-8 * np.eye(3), strict=True):
        difference = (both(heaped + step)[0][0] - both(heaped - step)[0][0]) / 2e-8
        assert slope == approx(difference, rel=1e-4)


@long
def test_a_sweep_starts_as_solve_does():
    problem = dg.problems.square_wave(t_final=0.1)
    for elements in (8, 7):  # with the jumps on faces, and inside elements
        scheme = dg.Scheme(3, elements, None)
        swept = dg.sweep(problem, scheme, cfl=[0.2], states=True)
        alone = dg.solve(problem, scheme.replace(cfl=0.2))
        np.testing.assert_allclose(swept.u[0], alone.u, atol=1e-12)


@slow
@pytest.mark.parametrize("sampling", ["auto", *studies("projection")])
@pytest.mark.parametrize("radius", [0.02, *studies(0.05, 0.1)])
def test_a_narrow_charge(radius, sampling):
    def charge(x, y):
        return 1.0, 0.0, 0.0, np.where(np.hypot(x, y) < radius, 1 / (np.pi * radius**2), 2.5e-5)

    problem = dg.Problem(GAS, ((-1, 1), (-1, 1)), charge, 0)
    u = np.asarray(dg.initial_state(problem, dg.Scheme(3, 20, sampling=sampling)))
    assert 4 * means(u)[3].mean() == approx(1, rel=0.02)
    assert u[3].min() >= 2.5e-5 and u[3].max() <= 1 / (np.pi * radius**2) and (u[0] == 1).all()


def test_a_jump_projects_within_its_bounds():
    for place in np.random.default_rng(0).uniform(0.2, 0.8, 20):
        u = dg.initial_state(scalar(hat([-1], [place])), LINE.replace(sampling="projection"))
        assert means(u).mean() == approx(place, abs=2e-4) and np.min(u) == 0 and np.max(u) == 1


@slow
def test_projection_keeps_the_order_and_has_a_derivative():
    def miss(elements):
        problem, scheme = dg.problems.burgers(), dg.Scheme(3, elements)
        projected = dg.initial_state(problem, scheme.replace(sampling="projection"))
        return np.abs(projected - dg.initial_state(problem, scheme)).max()

    assert np.log2(miss(21) / miss(42)) > 3.8

    def mass(width):
        problem = dg.Problem(
            dg.Burgers(), (0, 1), lambda x: jnp.exp(-(((x - 0.52) / width) ** 2)), 0
        )
        u = dg.initial_state(problem, dg.Scheme(3, 10, sampling="projection"))
        return (u @ lobatto(3)[1]).mean() / 2

    slopes = jax.jit(jax.vmap(jax.grad(mass)))(jnp.array([0.003, 0.05]))
    np.testing.assert_allclose(slopes, np.sqrt(np.pi), rtol=1e-6)
