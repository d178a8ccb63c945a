"""Channels for the tests of rivers and open sides. Those of one kind share a program."""

import jax.numpy as jnp
import numpy as np

import jaxdg as dg

G = 9.81
COARSE = dg.Scheme(3, 10)
DOWNPOUR = 0.05 / 3600  # 50 mm an hour


def hills(x, heights, phases):
    waves = enumerate(zip(heights, phases, strict=True), 1)
    return sum(height * jnp.sin(k * x / 25 + phase) for k, (height, phase) in waves)


def channel(bottom, length, t_final, n=0.03, q=0.0, rain=0.0, start=(0.0, 0.0), outlet=None):
    """`start` is the depth, or a function that gives it, and the discharge."""

    def initial(x):
        depth, discharge = start
        return jnp.stack([depth(x) if callable(depth) else depth + 0 * x, discharge + 0 * x])

    water = dg.ShallowWater(G, bottom, manning=n, rain=rain)
    sides = dg.Discharge(q), outlet or dg.Outflow()
    return dg.Problem(water, (0, length), initial, t_final, sides)


def incline(slope):
    return lambda x, *_: -slope * x


def normal_depth(q, n, slope):
    """Manning's formula, which is also the kinematic wave's."""
    return (q * n / np.sqrt(slope)) ** 0.6
