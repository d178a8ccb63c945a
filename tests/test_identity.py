"""Every number tells two runs apart, and round-off does not."""

import functools
import logging
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SCALAR, Decay, Traffic

import jaxdg as dg
from jaxdg.output.identity import differences, identify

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


def defined(text, name="source", **names):
    exec(text, names := {"__name__": "mine", "jnp": jnp, "dg": dg, **names})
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


def closure(number):
    return lambda u, x, t: number * u


PLACES = {
    "source.rate": lambda n: {"source": Decay(n)},
    "equation.weights": lambda n: {"equation": Weighted(one_entry(n))},
    "equation.label": lambda n: {"equation": Weighted(TABLE[:3], n)},
    "source.layers.1.bias": lambda n: {"source": network(n)},
    "source.number": lambda n: {"source": closure(n)},
    "boundary.function.number": lambda n: {"boundary": dg.Dirichlet(jax.jit(closure(n)))},
    "source.keywords.rate": lambda n: {"source": functools.partial(scaled, rate=n)},
    "source.self.rate": lambda n: {"source": Plain(n).__call__},
    "source.RATE": lambda n: {"source": defined("source = lambda u, x, t: RATE * u", RATE=n)},
    "source.c.k": lambda n: {
        "source": defined("source = lambda u, x, t: c.k * u", c=types.SimpleNamespace(k=n))
    },
    "source.table.coef": lambda n: {
        "source": defined(
            "source = lambda u, x, t: table(u)", table=np.polynomial.Polynomial([1, n])
        )
    },
    "initial": lambda n: {"initial": np.full((15, 5), n)},
    "t_initial": lambda n: {"t_initial": n / 10},
}


def between(first, second):
    return differences(*(identify(BASE.replace(**entry), SCALAR) for entry in (first, second)))


@pytest.mark.parametrize("place", PLACES)
def test_every_number_counts_but_not_its_last_bits(place):
    make = PLACES[place]
    (found,) = between(make(1.0), make(1 + 1e-8))
    assert found.startswith(f"problem.{place} ")
    assert not between(make(1.0), make(np.nextafter(1.0, 0).item()))


def test_round_off_in_every_entry_is_forgiven_but_no_other_order():
    shaken = TABLE * (1 + 4e-16 * np.random.default_rng(1).integers(-2, 3, TABLE.shape))
    assert not between({"equation": Weighted(TABLE)}, {"equation": Weighted(shaken)})
    swapped = TABLE.copy()
    swapped[[10, 12]] = swapped[[12, 10]]
    assert between({"equation": Weighted(TABLE)}, {"equation": Weighted(swapped)})


def test_a_users_code_counts_but_not_its_comments_or_logs():
    def source(body):
        text = f"def source(u, x, t):\n    calls.append(t)\n    log.info('hi')\n    return {body}"
        return {"source": defined(text, calls=[body], log=logging.getLogger(body))}

    assert not between(source("2 * jnp.sin(u)"), source("2*jnp.sin(u)  # the same"))
    for other in ("3 * jnp.sin(u)", "2 * jnp.cos(u)", "2 + jnp.sin(u)"):
        assert between(source("2 * jnp.sin(u)"), source(other))

    def law(number):
        text = f"class Law(Traffic):\n    def flux(self, u, axis): return {number} * u"
        return {"equation": defined(text, "Law", Traffic=Traffic)()}

    assert between(law(1), law(2)) and not between(law(1), law(1))
