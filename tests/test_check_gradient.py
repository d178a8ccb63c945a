"""`check_gradient`, on functions whose faults are known."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SCALAR, TINY, Decay, approx, compilations, decaying_wave, long, slow
from jax.lax import scan, stop_gradient

import jaxdg as dg

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def logistic(x, length):
    return scan(lambda u, _: (3.9 * u * (1 - u), None), x, length=length)[0]


def rippled(x):
    return x + 1e-4 * jnp.sin(1e5 * x)


CASES = {
    "smooth": ("ok", jnp.sin, 0.7),
    "minimum": ("ok", lambda x: (x - 2) ** 2, 2.0),
    "inflection at zero": ("ok", lambda x: x**3, 0.0),
    "exponential": ("ok", lambda x: jnp.exp(60 * x), 1.0),
    "front": ("ok", lambda x: jnp.tanh(3000 * (x - 1)), 1.0001),
    "kink": ("ok", lambda x: jnp.maximum(x, 1), 1.0),
    "constant": ("ok", lambda x: 3.0, 1.0),
    "constant but for rounding": ("ok", lambda x: jnp.sin(x) ** 2 + jnp.cos(x) ** 2 - 1, 0.9),
    "one side": ("ok", lambda x: x**1.5, 0.0),
    "tiny": ("ok", jnp.log, 1e-20),
    "small ripples": ("ok", lambda x: x + 1e-6 * jnp.sin(1e5 * x), 1.0),
    "where": ("nan", lambda x: jnp.where(x > 0, jnp.sqrt(x), x), -1.0),
    "root": ("nan", jnp.sqrt, 0.0),
    "no value": ("nan", jnp.log, -1.0),
    "ripples": ("ripples", rippled, 1.0),
    "on the crest of a ripple": ("ripples", rippled, np.pi * 30000.5 / 1e5),
    "ripples alone": ("ripples", lambda x: 1e-4 * jnp.sin(1e5 * x), 2.0),
    "stairs": ("ripples", lambda x: jnp.floor(1000 * x), 1.0005),
    "chaos": ("growth", lambda x: logistic(x, 60), 0.3),
    "chaos that overflows": ("growth", lambda x: logistic(x, 3000), 0.3),
    "stopped": ("mismatch", lambda x: x * stop_gradient(x), 1.5),
    "invented": ("mismatch", lambda x: x - stop_gradient(x), 1.5),
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("case", CASES)
def test_verdicts(case, dtype):
    reason, f, x = CASES[case]
    check = dg.check_gradient(f, dtype(x))
    assert check.reason == reason and bool(check) is check.trusted is (reason == "ok"), check
    assert reason in repr(check) and check.gradient.dtype == dtype


def test_gives_the_figures_and_names_the_leaf_at_fault():
    def f(x):
        return x["big"] ** x["power"] / 1e12 + rippled(x["pair"][1]) + 1e9 * x["pair"][0]

    check = dg.check_gradient(f, {"big": 1e6, "power": 2, "pair": np.array([1e-9, 2.0]), "s": "a"})
    worst, big, small = check.slopes
    assert [slope.reason for slope in check.slopes] == ["ripples", "ok", "ok"]
    assert worst.name == "pair[1]" and "derivative in pair[1] follows" in repr(check)
    assert worst[1:4] == pytest.approx([1 + 10 * np.cos(2e5)] * 2 + [1], rel=2e-3)
    assert big[1:4] == pytest.approx([2e-6] * 3) and small[1:4] == pytest.approx([1e9] * 3)
    assert check.gradient["big"] == approx(2e-6) and check.gradient["power"] is None
    assert len(check.plot()) == 2 and "big" in check.plot(name="big")[0].get_xlabel()
    assert dg.check_gradient(rippled, 2.0, width=1e-6)


def test_stays_where_f_is_defined():
    def refusing(x):
        if x > 1:
            raise ValueError("too large")
        return x**2

    assert dg.check_gradient(refusing, 1.0).slopes[0].narrow == approx(2)
    scheme = dg.Scheme(3, 10, dg.HennemannGassner(alpha_max=1.0))
    check = dg.check_gradient(lambda scheme: scheme.capturing.alpha_max**2, scheme)
    slope = next(slope for slope in check.slopes if slope.name == "capturing.alpha_max")
    assert check and np.isnan(slope.changes[:, 1]).all() and check.gradient.capturing.alpha_max == 2
    assert "both sides" in repr(dg.check_gradient(lambda x: jnp.where(x == 1, x, jnp.nan), 1.0))


def test_a_network_takes_two_programs_and_few_values():
    network, calls = eqx.nn.MLP(3, 1, 40, 2, jnp.tanh, key=jax.random.key(0)), []
    inputs = jnp.array([0.3, -1.0, 2.0])

    def f(network):
        jax.debug.callback(lambda: calls.append(1))
        return (network(inputs)[0] - 1) ** 2

    with compilations() as names:
        assert dg.check_gradient(f, network)
    assert sum("_call" in name for name in names) == 2 and len(calls) < 400

    def frozen(network):
        return f(eqx.tree_at(lambda n: n.layers[1].weight, network, replace_fn=stop_gradient))

    check = dg.check_gradient(frozen, network)
    faulty = {slope.name.split()[0] for slope in check.slopes if slope.reason != "ok"}
    assert check.reason == "mismatch" and faulty == {"layers.1.weight"}


@pytest.mark.parametrize(
    "message, call",
    {
        "must be a function": lambda: dg.check_gradient(1.0, jnp.sin),
        "write 1.0 for 1": lambda: dg.check_gradient(jnp.sin, 1),
        r"returned shape \(3,\)": lambda: dg.check_gradient(jnp.sin, np.ones(3)),
        "returned a tuple": lambda: dg.check_gradient(lambda x: (x, x), 1.0),
        "not bool": lambda: dg.check_gradient(lambda x: x > 0, 1.0),
        "width must be": lambda: dg.check_gradient(jnp.sin, 1.0, width=0),
        "lost in rounding": lambda: dg.check_gradient(jnp.sin, np.float32(1), width=1e-7),
        "outside jit": lambda: jax.jit(lambda x: dg.check_gradient(jnp.sin, x))(1.0),
    }.items(),
)
def test_bad_input_is_refused(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@slow
def test_a_long_run_of_the_published_algorithm_is_chaotic():
    def error(kappa):
        scheme = dg.Scheme(4, 7, dg.GlaubitzGelb(kappa=kappa))
        return dg.solve(dg.problems.burgers(0.3, t_final=10.0), scheme).error("l1")[0]

    assert dg.check_gradient(error, 0.5).reason == "growth"


@long
def test_a_good_shock_run_is_trusted_in_its_whole_scheme():
    problem = dg.problems.burgers(t_final=0.6)
    check = dg.check_gradient(lambda scheme: dg.solve(problem, scheme).error("l1")[0], SCALAR)
    assert check, check


@long
def test_a_switch_in_time_is_a_mismatch():
    def mass(start):
        problem = decaying_wave(Decay(0.0, start, 10.0, 1.0), 1.0)
        return dg.solve(problem, TINY).u.mean()

    check = dg.check_gradient(mass, 0.4)
    assert check.reason == "mismatch" and check.slopes[0].trend == approx(-1, rel=0.01), check
