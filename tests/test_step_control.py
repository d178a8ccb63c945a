"""The automatic step with sources and boundary data, against exact solutions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SMOOTH, TINY, Decay, approx, decaying_wave, long, slow, studies

import jaxdg as dg
from jaxdg._internal.tracing import degree_in
from jaxdg.solvers.events import TAME


class Pulse(eqx.Module):
    """A top hat in time, or a bell with the same integral."""

    start: float
    width: float
    bell: float = 0.0

    def __call__(self, x, t):
        s = (t - self.start) / self.width
        bell = 6 / np.sqrt(np.pi) * jnp.exp(-((6 * s - 3) ** 2))
        return self.bell * bell + (1 - self.bell) * ((s >= 0) & (s < 1))


def inflow(equation, pulse, t_final):
    sides = (dg.Dirichlet(pulse), dg.Outflow())
    return dg.Problem(equation, (0, 2), jnp.zeros_like, t_final, sides)


@pytest.mark.parametrize(
    "rate, t_final, velocity", [(1.0, 2, 0.0), (300.0, 0.1, 1.0), (1e4, 1e-3, 0.0), (-20.0, 1, 1.0)]
)
def test_decay_and_growth(rate, t_final, velocity):
    solution = dg.solve(decaying_wave(Decay(rate), t_final, velocity), SMOOTH)
    assert solution.mass[0, 0] / np.exp(-rate * t_final) == approx(1, rel=0.02)


def test_a_fast_source_leaves_nothing():
    assert np.abs(dg.solve(decaying_wave(Decay(300.0), 0.5), SMOOTH).u).max() < 1e-60
    # Once it has settled, the steps need only be stable.
    settled = dg.solve(decaying_wave(Decay(1e4, 0.0, 9.0, 1e4), 2.0), SMOOTH)
    assert np.abs(settled.u - 1).max() < 1e-12 and settled.steps < 2 * 2e4


@slow
def test_drag_turns_motion_into_heat():
    gas = dg.Euler()

    def drag(u, x, t):
        return jnp.stack([0 * x, -1e4 * u[1], 0 * x])

    problem = dg.Problem(gas, (0, 1), np.array([1, 1, 3.0]), 0.5, source=drag)
    solution = dg.solve(problem, dg.Scheme(1, 4, None), save_at=[3e-4])
    np.testing.assert_allclose(solution.us[0, 1], np.exp(-3), rtol=0.02)
    np.testing.assert_allclose(solution.u[:, 0, 0], [1, 0, 1.2 / 0.4], atol=1e-12)


class Reaction(eqx.Module):
    """One of several sources, so that all are compiled at once."""

    which: float

    def __call__(self, u, x, t):
        terms = [entry[0](u, t) for entry in REACTIONS.values()]
        return jnp.select([self.which == k for k in range(len(terms))], terms)


# The source, the first value, the time, and the exact last value.
REACTIONS = {
    "ignition": (lambda u, t: 1e4 * u * (1 - u), 1e-6, 1.4e-3, 1 / (1 + (1e6 - 1) * np.exp(-14))),
    "no rate at first": (lambda u, t: u * (1 - u), 0.5, 3, 1 / (1 + np.exp(-3))),
    "saturated": (lambda u, t: -10 * jnp.tanh(u), 10, 1.2, np.arcsinh(np.sinh(10) * np.exp(-12))),
    "fast for a moment": (lambda u, t: -(u**3), 1e5, 1, 0.5**0.5),
    "from nothing": (lambda u, t: 1e4 * (1 - u), 0, 2e-4, 1 - np.exp(-2)),
    "fast in mid-step": (lambda u, t: -20 * t * (1 - t) * u, 1, 1, np.exp(-20 / 6)),
    "switch": (lambda u, t: jnp.where(u > 1, 0.8, 1.0), 0.1, 2, 1.88),
    "friction": (lambda u, t: 1 - 2 * jnp.sign(u - 1), 11, 12, 1),
    "root": (lambda u, t: -jnp.sqrt(jnp.abs(u)), 1, 1.8, 0.01),
    "in step with the samples": (lambda u, t: jnp.sin(64 * np.pi * t) ** 2 + 0 * u, 0, 1, 0.5),
}


@pytest.mark.parametrize("name", REACTIONS)
def test_reactions_where_no_wave_limits_the_step(name):
    _, first, t_final, last = REACTIONS[name]
    source = Reaction(float(list(REACTIONS).index(name)))
    problem = dg.Problem(dg.Advection(0), (0, 1), np.array([first * 1.0]), t_final, source=source)
    assert dg.solve(problem, dg.Scheme(1, 2, None)).u[0, 0, 0] == approx(last, rel=0.02)


def test_a_source_that_is_too_stiff_says_so():
    for rate in (1e7, 1e30):
        with pytest.raises(dg.SolverError, match="too stiff"):
            dg.solve(decaying_wave(Decay(rate), 1), SMOOTH)


@slow
def test_data_that_are_too_rough_say_so():
    problem = dg.Problem(
        dg.Advection(0), (0, 1), np.zeros(1), 1, source=lambda u, x, t: jnp.sin(1e9 * t)
    )
    with pytest.raises(dg.SolverError, match="change too fast in time"):
        dg.solve(problem, dg.Scheme(1, 2, None))


@slow
@pytest.mark.parametrize("start, t_final", [(0.1, 10), (0.2, 4), (0.25, 10)])
def test_an_inflow_that_starts_from_rest(start, t_final):
    solution = dg.solve(inflow(dg.Burgers(), Pulse(start, 0.1), t_final), dg.Scheme(3, 100))
    assert solution.mass[0, 0] == approx(0.05, rel=0.02)


@slow
def test_short_pulses_wherever_they_fall():
    for start in [0.0, 0.5, 0.998, *np.random.default_rng(0).uniform(0, 0.998, 6).tolist()]:
        for bell in (0.0, 1.0):
            solution = dg.solve(inflow(dg.Advection(), Pulse(start, 0.002, bell), 1), SMOOTH)
            assert solution.mass[0, 0] == approx(0.002, rel=0.02)
        for velocity in (0.0, 1.0):
            problem = decaying_wave(Decay(0.0, start, 0.002, 1.0), 1, velocity)
            assert dg.solve(problem, SMOOTH).mass_drift[0] == approx(0.002, rel=0.02)


DAY = 86_400.0


def brief_pulses(count):
    """From 1/10,000 to 1/1,000 of a day; the shortest also at both ends of it."""
    random = np.random.default_rng(0)
    widths = DAY * 10 ** random.uniform(-4, -3, count)
    widths[::2] = DAY / 10_000
    starts = random.uniform(0, DAY - widths)
    return [(0.0, 8.64), (DAY - 8.64, 8.64), *zip(starts.tolist(), widths.tolist(), strict=True)]


@pytest.mark.parametrize("count", [2, *studies(30)])
def test_a_brief_source_arrives_whole(count):
    for start, width in brief_pulses(count):
        for velocity in (0.0, 1e-5, 1e-3):
            problem = decaying_wave(Decay(0.0, start, width, 0.01), DAY, velocity)
            assert dg.solve(problem, SMOOTH).mass_drift[0] == approx(0.01 * width, rel=1e-3)


class Outfall(eqx.Module):
    """A steady source within one element, which a `pulse` doubles."""

    pulse: Pulse

    def __call__(self, u, x, t):
        return 1e-3 * (abs(x - 0.52) < 0.01) * (1 + self.pulse(x, t))


class Hatch(dg.Wall):
    """Opens to water that is a little deeper."""

    pulse: Pulse

    def outer_state(self, equation, inner, axis, x, t):
        return jnp.stack([inner[0] + 1e-4 * self.pulse(x, t), -inner[1]])


def pond(boundary, rain=None):
    water = dg.ShallowWater(9.81, rain=rain)
    return dg.Problem(water, (0, 1e6), np.array([1.0, 0.0]), DAY, boundary)


# A problem for a pulse, and what a second of it brings.
ARRIVALS = {
    "rain": (lambda pulse: pond(dg.Wall(), jax.tree_util.Partial(drizzle, pulse)), 1e6 * 1e-5),
    "discharge": (lambda pulse: pond((dg.Discharge(pulse), dg.Wall())), 1.0),
    "inflow": (lambda pulse: inflow(dg.Advection(1e-5), pulse, DAY), 1e-5),
    "outfall": (lambda pulse: decaying_wave(Outfall(pulse), DAY, 1e-5), 1e-3 * 5 / 12 / 16),
    "a wall of one's own": (lambda pulse: pond((Hatch(pulse), dg.Wall())), 1e-4 * 9.81**0.5 / 2),
}


def drizzle(pulse, x, t):
    return 1e-5 * pulse(x, t)


@long
@pytest.mark.parametrize("kind", ARRIVALS)
def test_brief_rain_and_inflow_arrive_whole(kind):
    make, rate = ARRIVALS[kind]
    without = dg.solve(make(Pulse(-2.0, 1.0)), SMOOTH).mass_drift[0]
    for start, width in brief_pulses(6):
        for bell in (0.0, 1.0):
            gained = dg.solve(make(Pulse(start, width, bell)), SMOOTH).mass_drift[0] - without
            assert gained == approx(rate * width, rel=2e-3)


@long
def test_only_data_that_may_hide_a_pulse_pay_for_the_search():
    def loops(source):
        problem = decaying_wave(jax.jit(source), DAY)
        return str(jax.make_jaxpr(lambda: dg.solve(problem, TINY).u)()).count("while[")

    steady, tide = loops(lambda u, x, t: -u), loops(lambda u, x, t: t * jnp.sin(x - t) ** 2 - u[0])
    assert steady < tide < loops(lambda u, x, t: (t < 5) - u)


def test_whatever_can_make_a_pulse_is_searched():
    pulses = [
        lambda t: jnp.sin(t) ** 100,
        lambda t: t * jnp.exp(-t),
        lambda t: 1 / (1 + t * t),
        lambda t: (1 + t * t) ** -1,
        lambda t: 1.0 * t.astype(int),
        lambda t: jnp.where(t < 1, t, 0),
        lambda t: jnp.interp(t, jnp.arange(3.0), jnp.ones(3)),
        lambda t: jnp.cos(jnp.cos(t)),
    ]
    assert all(degree_in(pulse, jnp.ones(())) > TAME for pulse in pulses)


@long
def test_a_pulse_does_not_stretch_with_the_steps_before_it():
    def mass(velocity):
        return dg.solve(inflow(dg.Advection(velocity), Pulse(0.2, 0.3), 1), SMOOTH).mass[0, 0]

    assert jax.grad(mass)(1.1) == approx(0.3, rel=1e-3)


@slow
def test_a_jump_that_travels_is_no_event():
    def front(u, x, t):
        return 1.0 * (x < 0.2 + 0.6 * t)

    solution = dg.solve(decaying_wave(front, 1), SMOOTH)
    assert solution.mass_drift[0] == approx(0.5, rel=0.02)
    assert solution.steps < 1.2 * dg.solve(decaying_wave(Decay(0.0), 1), SMOOTH).steps


@slow
def test_both_modes_through_retries_and_events():
    def mass(numbers):
        return dg.solve(decaying_wave(Decay(numbers[0], 0.1, 0.002, numbers[1]), 0.2), SMOOTH).mass[
            0, 0
        ]

    def exact(numbers):
        rate, height = numbers
        return jnp.exp(-0.2 * rate) + height / rate * (
            jnp.exp(-0.098 * rate) - jnp.exp(-0.1 * rate)
        )

    numbers = jnp.array([50.0, 3.0])
    slopes = jax.grad(mass)(numbers)
    np.testing.assert_allclose(slopes, jax.grad(exact)(numbers), rtol=0.02)
    forward = jax.jvp(mass, (numbers,), (jnp.ones(2),))[1]
    assert forward == approx(slopes.sum(), rel=1e-9)
    assert forward == approx((mass(numbers + 1e-5) - mass(numbers - 1e-5)) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("stop, velocity", [(0.013, 1.0), (0.301, 0.0), (0.301, 1.0), (0.77, 0.0)])
def test_a_run_with_a_later_end_equals_the_unbroken_one(stop, velocity):
    problem = decaying_wave(Decay(3.0, 0.3, 0.002, 40.0), 1, velocity)
    earlier = dg.solve(problem.replace(t_final=stop), SMOOTH)
    resumed, unbroken = dg.solve(problem, SMOOTH, resume=earlier), dg.solve(problem, SMOOTH)
    assert resumed.steps == unbroken.steps
    np.testing.assert_array_equal(resumed.u, unbroken.u)


@slow
def test_a_step_past_the_stable_limit_warns():
    problem = dg.problems.advection(t_final=0.1)
    with pytest.warns(RuntimeWarning, match="cfl = 30 is past the stable limit") as caught:
        assert not dg.solve(problem, SMOOTH.replace(cfl=30)).stable
    limit = float(str(caught[0].message).split("limit, ")[1].split()[0])
    noisy = problem.replace(initial=np.random.default_rng(0).random((16, 4)), t_final=20)
    careful = dg.solve(noisy, SMOOTH.replace(cfl=0.99 * limit))
    assert careful.stable and np.abs(careful.u).max() < 2
    with pytest.warns(RuntimeWarning, match=f"dt = 0.1 .* was {limit / 32:.2g}"[:-1]):
        assert not dg.solve(problem, SMOOTH.replace(dt=0.1)).stable
    # Third order is stable for decay up to dt k = 2.51.
    with pytest.warns(RuntimeWarning, match=r"dt = 0.01 .* was 0.0083"):
        dg.solve(decaying_wave(Decay(300.0), 0.1, 0.0), SMOOTH.replace(dt=0.01))
    # Neither the waves nor the source alone would make this one grow.
    both = decaying_wave(Decay(200.0), 1).replace(initial=np.random.default_rng(0).random((16, 4)))
    with pytest.warns(RuntimeWarning, match="stable limit"):
        assert np.abs(dg.solve(both, SMOOTH.replace(dt=0.01)).u).max() > 1e3


def test_a_first_step_that_breaks_down_is_marked_unstable():
    with pytest.warns(RuntimeWarning, match="stable limit"):
        run = dg.solve(dg.problems.advection(t_final=1e200), SMOOTH.replace(dt=1e199), throw=False)
    assert run.steps == 0 and not run.ok and not run.stable


@pytest.mark.parametrize("t_initial", [-3.0, 100.0])
def test_t_initial(t_initial):
    source = Decay(0.0, t_initial + 0.5, 0.01, 10.0)
    solution = dg.solve(
        decaying_wave(source, t_initial + 1, t_initial=t_initial), SMOOTH, save_at=3
    )
    np.testing.assert_allclose(solution.ts - t_initial, [0, 0.5, 1])
    np.testing.assert_allclose(solution.mass[:, 0], [1, 1, 1.1], rtol=1e-3)
    solution.save("late.nc")
    assert dg.load("late.nc").problem.t_initial == t_initial
