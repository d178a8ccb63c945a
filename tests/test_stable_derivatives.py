"""With the defaults, derivatives are those of the true flow, on random data and in long runs."""

import functools

import jax
import numpy as np
import pytest
from helpers import known_limit, long, slow, studies

import jaxdg as dg
from jaxdg.problems.riemann import Water, WaterRiemann

SEED = 7  # the defaults are tuned with another
BOW = dg.Scheme(3, (10, 20))


@functools.cache
def measured_tubes(manual, degree, count):
    tubes = manual("random_flows").tubes(count, SEED)
    return manual("yardstick").measure(tubes, dg.Scheme(degree, 400 // (degree + 1)))


def assert_trusted(table):
    assert table.slope.max() <= 3
    assert table.off.max() <= 0.25 and (table.off <= 0.05).mean() >= 0.9


@long
@pytest.mark.parametrize("degree, count", [(3, 36), (4, 36), (7, 42)])
def test_random_tubes(manual, degree, count):
    table = measured_tubes(manual, degree, count)
    assert table.slope.max() <= 3 and table.off.max() <= 0.25 and table.least.min() > 0.5


@slow
@pytest.mark.parametrize(
    "degree, count",
    [
        (3, 36),
        *studies((4, 36)),
        pytest.param(7, 42, marks=[long, known_limit("86% are within 5%, and the rest within 7%")]),
    ],
)
def test_nine_of_ten_tubes_are_within_5_percent(manual, degree, count):
    table = measured_tubes(manual, degree, count)
    # Creeping contacts are coarser; see docs/accuracy.md.
    assert_trusted(table[np.resize(manual("random_flows").GAS_KINDS, count) != "creeping contact"])


@slow
@pytest.mark.parametrize(
    "left, right",
    [
        ((0.12, 0.04, 0.792), (6.83, 0.39, 1.1)),
        ((5.26, 1.25, 0.038), (0.75, -0.05, 0.0496)),
        ((2.68, 0.93, 4.58), (2.48, 0.56, 0.0333)),
    ],
)
def test_tubes_with_strong_contacts(manual, left, right):
    speed = max(abs(v) + (1.4 * p / rho) ** 0.5 for rho, v, p in (left, right))
    tube = dg.problems.shock_tube(left, right, 0.3 / speed)
    (row,) = manual("yardstick").measure([tube], dg.Scheme(3, 100)).itertuples()
    assert row.slope < 1 and row.off < 0.25 and row.least > 0.5


@long
def test_thin_slabs_between_a_shock_and_a_creeping_contact(manual):
    tubes = manual("random_flows").tubes(60, SEED, ("creeping contact",))
    table = manual("yardstick").measure(tubes, dg.Scheme(4, 80))
    assert table.slope.max() <= 3 and table.off.max() <= 0.25


@long
def test_strong_shocks_that_creep_at_degree_7(manual):
    draws = np.random.default_rng(SEED).uniform([4, -0.03], [10, 0.03], (12, 2)).tolist()
    shocks = [manual("tubes").lone_shock(mach, mach * s, 1.5 / (mach + 1)) for mach, s in draws]
    table = manual("yardstick").measure(shocks, dg.Scheme(7, 50))
    assert table.slope.max() <= 3 and table.off.max() <= 0.25


@long
@pytest.mark.parametrize("family", ["dam_breaks", "burgers_jumps", "oil_fronts", "users_water"])
def test_other_laws(manual, family):
    flows = manual("random_flows")
    if family == "users_water":
        problems = flows.as_users(flows.dam_breaks(30, SEED))
    else:
        problems = getattr(flows, family)(30, SEED)
    assert_trusted(manual("yardstick").measure(problems, dg.Scheme(3, 100)))


@long
def test_hydraulic_jumps_as_a_users_law(manual):
    flows = manual("random_flows")
    jumps = flows.as_users(flows.dam_breaks(120, SEED)[2::3])
    assert_trusted(manual("yardstick").measure(jumps, dg.Scheme(3, 100)))


def assert_follows_the_trend(drag, slopes, mach):
    """The drag is proportional to the radius, and nearly so to Rayleigh's stagnation pressure."""
    in_mach = 7 / mach - 35 * mach / (7 * mach**2 - 1)
    np.testing.assert_allclose(slopes, [in_mach * drag, drag], rtol=0.1)


@long
@pytest.mark.parametrize("mach, flow_times", [(5.0, [15.0]), (3.0, [15.0, 30.0, 60.0])])
def test_a_steady_bow_shock_forward(manual, mach, flow_times):
    def drags(numbers):
        return manual("steady_shocks").drags(numbers, np.array(flow_times), BOW)

    along = jax.jit(lambda direction: jax.jvp(drags, (np.array([mach, 1.0]),), (direction,)))
    (drag, by_mach), (_, by_radius) = map(along, np.eye(2))
    assert_follows_the_trend(drag, [by_mach, by_radius], mach)


@long
def test_a_steady_bow_shock_in_reverse(manual):
    def drag(numbers):
        return manual("steady_shocks").drags(numbers, np.array([60.0]), BOW)[0]

    assert_follows_the_trend(*jax.jit(jax.value_and_grad(drag))(np.array([8.0, 1.0])), 8.0)


def test_the_start_of_a_hydraulic_jump_has_its_two_depths_as_they_are():
    def depths(right):
        flow = WaterRiemann(Water(1.0, 3**0.5), Water(right, 3**0.5 / 2), 0.0, dg.ShallowWater(1.0))
        return flow(np.array([-1.0, 1.0]))[0]

    np.testing.assert_array_equal(jax.jacfwd(depths)(2.0), [0, 1])
