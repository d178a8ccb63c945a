"""A sweep with code of a user's, in words that every release takes.

Run with a release on the path, this wrote `data/own_code_*.nc`, each cut off after two members.
The single run among them is from `jaxdg run earlier.py:problem`, to half its time.
"""

import importlib
import itertools
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxdg as dg

SCHEME = dg.Scheme(1, 8, None)


class Relaxation(eqx.Module):
    rate: float

    def __call__(self, u, x, t):
        return self.rate * (x - u)


def exact(x, t):
    return jnp.sin(2 * jnp.pi * (x - t))


def problem():
    source = Relaxation(1.0)
    return dg.Problem(
        dg.Advection(), (0, 1), lambda x: exact(x, 0), 0.1, dg.Periodic(), source, exact
    )


def sweep(path, **options):
    rates = np.linspace(0.5, 2, 4)
    return dg.sweep(problem(), SCHEME, rate=rates, chunk_size=2, checkpoint=path, **options)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    module, calls = importlib.import_module(dg.sweep.__module__), itertools.count()
    spread = module.spread
    module.spread = lambda *arguments: sys.exit() if next(calls) else spread(*arguments)
    sweep(sys.argv[1], **({"save_at": 3} if "trajectories" in sys.argv[1] else {}))
