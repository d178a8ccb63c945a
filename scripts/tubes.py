"""The gas problems on which L1's defaults are tuned and judged, and the measures used."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxdg as dg
from jaxdg.problems import shock_tube

DEGREES, NODES = (3, 4, 7), 400


def scheme(degree: int, capturing: dg.Capturing) -> dg.Scheme:
    return dg.Scheme(degree, NODES // (degree + 1), capturing)


def variation(values: jax.Array) -> jax.Array:
    return jnp.abs(jnp.diff(values.ravel())).sum()


def lone_shock(mach: float, speed: float, t_final: float, position: float = 0.5) -> dg.Problem:
    """One shock that moves at `speed`, into gas with unit density and sound speed."""
    compression = 6 * mach**2 / (mach**2 + 5)
    behind = (compression, speed - mach / compression, (7 * mach**2 - 1) / 6 / 1.4)
    return shock_tube(behind, (1, speed - mach, 1 / 1.4), t_final, position=position)


def contact(ratio: float, speed: float, t_final: float, position: float = 0.5) -> dg.Problem:
    return shock_tube((ratio, speed, 1), (1, speed, 1), t_final, position=position)


def standard(names: tuple = ("sod", "lax", "shu_osher", "blast_waves")) -> dict[str, dg.Problem]:
    problems = {name: dg.problems.CATALOGUE[name]() for name in names}
    return {k: p if p.exact else p.replace(exact=dg.reference(p)) for k, p in problems.items()}


# These shaped the form of L1's strength, or its constants. Toro's tests are from his book.
DESIGNED_ON = {
    "double_rarefaction": dg.problems.double_rarefaction(),
    "strong_shock": dg.problems.strong_shock(),
    "leblanc": dg.problems.leblanc(),
    "sonic fan (Toro 1)": shock_tube((1, 0.75, 1), (0.125, 0, 0.1), 0.2, position=0.3),
    "colliding shocks (Toro 4)": shock_tube(
        (5.99924, 19.5975, 460.894), (5.99242, -6.19633, 46.095), 0.035, position=0.4
    ),
    "standing contact (Toro 5)": shock_tube(
        (1, -19.59745, 1000), (1, -19.59745, 0.01), 0.012, position=0.8
    ),
    "colliding streams": shock_tube((1, 2, 1), (1, -2, 1), 0.3),
    "Noh": shock_tube((1, 1, 1e-6), (1, -1, 1e-6), 0.6, gamma=5 / 3),
    "slow shock, Mach 3": lone_shock(3, 0.1, 1.0),
    "slow shock, Mach 6": lone_shock(6, 0.3, 0.5),
    "standing shock, Mach 2.5": lone_shock(2.5, 0, 0.5, position=0.503),
    "Mach 10 shock": lone_shock(10, 10, 0.06, position=0.2),
    "slow contact": contact(1.4, 0.1, 1.0),
    "fast contact": contact(10, 2, 0.25, position=0.2),
}


def random_tubes(count: int = 16, seed: int = 2026) -> dict[str, dg.Problem]:
    """Tubes that nothing was tuned on, each run until a wave could be near an end."""
    rng, tubes = np.random.default_rng(seed), {}
    for _ in range(count):
        ranges = np.array([1, 1.5, 1.5])
        left, right = (
            (round(10**a, 2), round(b, 2), round(10**c, 2))
            for a, b, c in (rng.uniform(-ranges, ranges).tolist() for _ in range(2))
        )
        speed = max(abs(v) + np.sqrt(1.4 * p / rho) for rho, v, p in (left, right))
        tubes[f"{left} : {right}"] = shock_tube(left, right, 0.3 / speed)
    return tubes
