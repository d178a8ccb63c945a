"""Other numbers and other behaviour tell two runs apart. Round-off and wording do not."""

import functools
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, SCALAR, Decay, Traffic, studies

import jaxdg as dg
from jaxdg.discretization.assembly import make_stepper
from jaxdg.discretization.hooks import hooks
from jaxdg.discretization.meshing import make_grid
from jaxdg.io.identity import as_json, differences, identify

BASE = dg.problems.burgers()
TABLE = np.random.default_rng(0).normal(size=100_000)


class Weighted(Traffic):
    weights: np.ndarray
    label: float = eqx.field(static=True, default=1.0)


class Plain:
    def __init__(self, rate):
        self.rate = rate

    def __call__(self, u, x, t):
        return self.rate * u


def defined(text, name="f", **names):
    exec(text, names := {"__name__": "mine", "jnp": jnp, "dg": dg, "Traffic": Traffic, **names})
    return names[name]


def one_entry(number):
    table = TABLE.copy()
    table[54_321] = number
    return table


def network(number):
    mlp = eqx.nn.MLP(1, 1, 4, 1, key=jax.random.key(0))
    return eqx.tree_at(lambda m: m.layers[1].bias, mlp, jnp.full(1, number))


def scaled(u, x, t, rate):
    return rate * u


def source(body, **names):
    return {"source": defined(f"f = lambda u, x, t: {body}", **names)}


def identity_of(problem=BASE, scheme=SCALAR, **changes):
    return identify(problem.replace(**changes), scheme)


def between(first, second):
    return differences(as_json(identity_of(**first)), identity_of(**second))


NUMBERS = [
    ("source.rate", lambda n: {"source": Decay(n)}),
    ("equation.weights", lambda n: {"equation": Weighted(one_entry(n))}),
    ("equation.label", lambda n: {"equation": Weighted(TABLE[:3], n)}),
    ("source.layers.1.bias", lambda n: {"source": network(n)}),
    ("boundary.x.low", lambda n: {"boundary": dg.Dirichlet(jax.jit(lambda x, t: n + t))}),
    ("source", lambda n: {"source": functools.partial(scaled, rate=n)}),
    ("source", lambda n: {"source": Plain(n).__call__}),
    ("source", lambda n: source("RATE * u", RATE=n)),
    ("source", lambda n: source("c.k * u", c=types.SimpleNamespace(k=n))),
    ("initial", lambda n: {"initial": np.full((15, 5), n)}),
    ("t_initial", lambda n: {"t_initial": n / 10}),
]


@pytest.mark.parametrize("place, make", NUMBERS)
def test_every_number_counts_but_not_its_last_bits(place, make):
    saved = as_json(identity_of(**make(1.0)))
    assert differences(saved, identity_of(**make(1 + 1e-8)))[0].startswith(f"problem.{place} ")
    assert not differences(saved, identity_of(**make(np.nextafter(1.0, 0).item())))


def test_round_off_in_every_entry_is_forgiven_but_no_other_order():
    shaken = TABLE * (1 + 4e-16 * np.random.default_rng(1).integers(-2, 3, TABLE.shape))
    assert not between({"equation": Weighted(TABLE)}, {"equation": Weighted(shaken)})
    swapped = TABLE.copy()
    swapped[[10, 12]] = swapped[[12, 10]]
    assert between({"equation": Weighted(TABLE)}, {"equation": Weighted(swapped)})


@pytest.mark.parametrize("members", [1, 5, 3000])
def test_a_small_variable_counts_beside_a_large_one_in_float32(members):
    def identity(states):
        return identify(dg.problems.sod(), SCALAR, {"states": states.astype(np.float32)})

    random = np.random.default_rng(members)
    air = np.ones((members, 1, 15, 5)) * np.array([1.2, 0, 2.5e5])[None, :, None, None]
    saved = as_json(identity(air))
    for _ in range(10):
        assert not differences(saved, identity(air * (1 + 2e-7 * random.uniform(-1, 1, air.shape))))
        other = air.copy()
        other[random.integers(members), 0, random.integers(15), random.integers(5)] *= 1.001
        assert differences(saved, identity(other)) == ["states differs"]


def law(body, method="flux(self, u, axis)"):
    return {"equation": defined(f"class Law(Traffic):\n def {method}: return {body}", "Law")()}


def method(body, hook):
    mine = defined(f"class Mine(dg.L1):\n def {hook}: return {body}", "Mine")
    return {"scheme": SCALAR.replace(capturing=mine())}


def flux(body):
    function = defined(f"f = lambda equation, left, right, axis: equation.flux({body}, axis)")
    return {"scheme": SCALAR.replace(surface_flux=function)}


def plane(body):
    problem = dg.Problem(dg.Advection(), ((0, 1), (0, 1)), np.ones((2, 2, 2, 2)), 1.0)
    side = dg.Dirichlet(defined(f"f = lambda x, y, t: {body}"))
    return {"problem": problem, "scheme": dg.Scheme(1, 2, None), "boundary": side}


def series(*index):
    return source("u * s['a']", s=pd.Series([1.0, 2.0], index))


def projected(body):
    initial = defined(f"f = lambda x: 1.0 * ({body})")
    return {"initial": initial, "scheme": SCALAR.replace(sampling="projection")}


EDITS = {
    "operands": (source, "x[None] - u", "u - x[None]"),
    "brackets": (source, "(u + 1) * 2", "u + 1 * 2"),
    "branches": (source, "jnp.where(u > 0, u, -u)", "jnp.where(u > 0, -u, u)"),
    "mask": (source, "u * (u > 0)", "u * ~(u > 0)"),
    "sign of the state": (source, "u", "abs(u)"),
    "large states": (source, "u", "jnp.minimum(u, 2)"),
    "short pulse": (source, "0 * u + (abs(t - 0.2) < 4e-4)", "0 * u + 2 * (abs(t - 0.2) < 4e-4)"),
    "index": (lambda letters: series(*letters), "ab", "ba"),
    "coordinate": (plane, "x", "y"),
    "side": (flux, "left", "right"),
    "flux": (law, "u", "2 * u"),
    "diffusion": (lambda b: law(b, "viscous_flux(self, u, g, axis)"), "g[axis]", "u * g[axis]"),
    "ramp": (lambda b: method(b, "ramp(self, s)"), "super().ramp(s)", "super().ramp(s) ** 2"),
    "hook": (lambda b: method(b, "after_step(self, u, step)"), "u", "u * (1 - step.dt)"),
    "exact": (lambda b: {"exact": defined(f"f = lambda x, t: {b}")}, "x - t", "t - x"),
    "between nodes": (projected, "abs(x - 1.02) < 0.02", "abs(x - 1.01) < 0.005"),
}


@pytest.mark.parametrize("edit", EDITS)
def test_code_that_computes_something_else_counts(edit):
    make, before, after = EDITS[edit]
    saved = as_json(identity_of(**make(before)))
    assert not differences(saved, identity_of(**make(before)))
    assert "returns other values" in differences(saved, identity_of(**make(after)))[0]


def test_an_edit_to_a_pulse_of_a_ten_thousandth_of_the_run_counts():
    def storm(start, height):
        end = start + 1e-4 * float(BASE.t_final)
        return source(f"0 * u + {height} * (x > 1)[None] * (t > {start}) * (t < {end})")

    for start in np.random.default_rng(0).uniform(0, 0.99 * BASE.t_final, 3):
        assert between(storm(start, 1), storm(start, 1.01)) == [
            "problem.source returns other values"
        ]
    pulse = BASE.replace(**storm(0.1, 1))  # `Solution.save` leaves the scan out
    assert not differences(as_json(identify(pulse, SCALAR, scan=False)), identify(pulse, SCALAR))


@pytest.mark.parametrize("shape", ["mapped", *studies("cells")])
def test_the_probes_reach_every_kind_of_code(shape):
    """The command would else refuse to resume it."""

    class Water(dg.ShallowWater):
        def indicator_variable(self, u):
            return 2 * super().indicator_variable(u)

    class Twice(dg.HennemannGassner):
        def blending(self, *arguments):
            return 2 * super().blending(*arguments)

    class Again(dg.L1):
        def after_step(self, u, step):
            return super().after_step(u, step)

    class Mine(dg.Outflow):
        pass

    def series(x, y, t):
        return 1 + t * y

    sides = {"x.low": dg.Discharge(series), "x.high": dg.Level(series), "y.low": Mine()}
    sides["y.high"] = dg.Dirichlet(lambda x, y, t: (1 + t, 0 * x, 0))
    water = Water(bottom=lambda x, y: 0.1 * x, manning=0.03, rain=series)
    river = dg.Problem(water, ((0, 1), (0, 1)), [1.0, 0, 0], 1.0, sides, lambda u, x, y, t: t * u)
    if shape == "mapped":
        river = river.replace(mapping=lambda x, y: (x, y + 0.1 * x * x))
    if shape == "cells":
        mesh = dg.load(ROOT / "tests/data/solution_version_3.nc").problem.domain
        river = river.replace(domain=mesh, boundary=sides["x.low"])
    for capturing in (Twice(), Again()):
        scheme = dg.Scheme(3, 2, capturing)
        grid = make_grid(river, scheme)
        stepper, layout = make_stepper(river, scheme, grid, np.ones((3, *grid.shape)))
        fields = stepper.operator.medium.map(layout.public).fields
        found = list(hooks(stepper.operator, grid, fields))
        assert found[-1].name.startswith("scheme.capturing") and len(found) >= 7
        for call in found:
            states = np.ones((3, *call.shape, 2))
            assert jax.tree.leaves(
                jax.eval_shape(jax.vmap(call.call, -1), states, states, np.ones(2))
            )


def test_code_that_computes_the_same_does_not():
    text = "def other(state, x, t):\n calls.append(1)\n half = jnp.sin(state)\n return half + half"
    assert not between(source("2 * jnp.sin(u)"), {"source": defined(text, "other", calls=[])})
