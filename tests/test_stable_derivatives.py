"""With the defaults, derivatives are those of the true flow, on random data and in long runs."""

import jax
import numpy as np
import pytest
from helpers import known_limit, long, slow

import jaxdg as dg
from jaxdg.problems.riemann import Water, WaterRiemann

SEED = 7  # the defaults are tuned with another
BOW = dg.Scheme(3, (10, 20))


def assert_trusted(table):
    assert table.slope.max() <= 3
    assert table.off.max() <= 0.25 and (table.off <= 0.05).mean() >= 0.9


def random_tubes(manual, degree, count):
    """Each kind's measures. Creeping contacts are coarser; see docs/accuracy.md."""
    flows, scheme = manual("random_flows"), dg.Scheme(degree, 400 // (degree + 1))
    table = manual("yardstick").measure(flows.tubes(count, SEED), scheme)
    assert table.off.max() <= 0.25 and table.least.min() > 0.5
    return table.set_axis(np.resize(flows.GAS_KINDS, count))


@slow
def test_nine_of_ten_random_tubes_are_within_5_percent(manual):
    table = random_tubes(manual, 3, 36)
    assert table.slope.max() <= 3
    assert_trusted(table.drop("creeping contact"))


@long
def test_random_tubes_at_degree_7(manual):
    table = random_tubes(manual, 7, 42)
    share = (table.drop("creeping contact").off <= 0.05).mean()
    assert table.drop("slow shock").slope.max() <= 3 and table.slope.max() <= 6 and share >= 0.85
    is_met = table.slope.max() <= 3 and share >= 0.9
    known_limit(is_met, "a slow shock that rings has a slope of 5.8, and 86% are within 5%")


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
    tubes = manual("random_flows").tubes(20, SEED, ("creeping contact",))
    table = manual("yardstick").measure(tubes, dg.Scheme(4, 80))
    assert table.slope.max() <= 3 and table.off.max() <= 0.25


@long
def test_strong_shocks_that_creep_at_degree_7(manual):
    draws = np.random.default_rng(SEED).uniform([4, -0.03], [10, 0.03], (6, 2)).tolist()
    shocks = [manual("tubes").lone_shock(mach, mach * s, 1.5 / (mach + 1)) for mach, s in draws]
    table = manual("yardstick").measure(shocks, dg.Scheme(7, 50))
    assert table.slope.max() <= 3 and table.off.max() <= 0.25


@long
@pytest.mark.parametrize("family", ["dam_breaks", "oil_fronts"])
def test_other_laws(manual, family):
    problems = getattr(manual("random_flows"), family)(30, SEED)
    assert_trusted(manual("yardstick").measure(problems, dg.Scheme(3, 100)))


@long
def test_dam_breaks_and_hydraulic_jumps_as_a_users_law(manual):
    flows = manual("random_flows")
    problems = flows.as_users(flows.dam_breaks(30, SEED))
    assert_trusted(manual("yardstick").measure(problems, dg.Scheme(3, 100)))


@long
def test_a_steady_bow_shock(manual):
    def drags(mach):
        return manual("steady_shocks").drags([mach, 1.0], np.array([15.0, 30.0, 60.0]), BOW)

    drag, slope = jax.jit(lambda mach: jax.jvp(drags, (mach,), (1.0,)))(3.0)
    # The drag is nearly proportional to Rayleigh's stagnation pressure.
    np.testing.assert_allclose(slope / drag, 7 / 3 - 35 * 3 / (7 * 3**2 - 1), rtol=0.1)


def test_the_start_of_a_hydraulic_jump_has_its_two_depths_as_they_are():
    def depths(right):
        flow = WaterRiemann(Water(1.0, 3**0.5), Water(right, 3**0.5 / 2), 0.0, dg.ShallowWater(1.0))
        return flow(np.array([-1.0, 1.0]))[0]

    np.testing.assert_array_equal(jax.jacfwd(depths)(2.0), [0, 1])
