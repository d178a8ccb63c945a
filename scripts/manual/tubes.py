"""The gas problems on which L1's defaults are judged, and the measures used."""

import functools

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


# Toro's tests are from his book.
TWELVE = {
    "sod": dg.problems.sod(),
    "lax": shock_tube((0.445, 0.698, 3.528), (0.5, 0, 0.571), 0.14),
    "shu_osher": dg.problems.shu_osher(),
    "blast_waves": dg.problems.blast_waves(),
    "strong_shock": dg.problems.strong_shock(),
    "colliding shocks (Toro 4)": shock_tube(
        (5.99924, 19.5975, 460.894), (5.99242, -6.19633, 46.095), 0.035, position=0.4
    ),
    "standing contact (Toro 5)": shock_tube(
        (1, -19.59745, 1000), (1, -19.59745, 0.01), 0.012, position=0.8
    ),
    "colliding streams": shock_tube((1, 2, 1), (1, -2, 1), 0.3),
    "slow shock, Mach 3": lone_shock(3, 0.1, 1.0),
    "slow shock, Mach 6": lone_shock(6, 0.3, 0.5),
    "Mach 10 shock": lone_shock(10, 10, 0.06, position=0.2),
    "fast contact": contact(10, 2, 0.25, position=0.2),
}


@functools.cache
def with_truth(name: str) -> dg.Problem:
    """One of the twelve. A fine run stands in where it has no exact solution."""
    problem = TWELVE[name]
    return problem if problem.exact else problem.replace(exact=dg.reference(problem))


def unseen(seed: int = 2026) -> dict[str, dg.Problem]:
    """Tubes that nothing was tuned on: 16 ordinary ones, 4 strong ones and 4 slow shocks."""
    rng, tubes = np.random.default_rng(seed), {}
    for decades in [1.5] * 16 + [3.0] * 4:
        ranges = np.array([1, 1.5, decades])
        left, right = (
            (round(10**a, 2), round(b, 2), float(f"{10**c:.3g}"))
            for a, b, c in (rng.uniform(-ranges, ranges).tolist() for _ in range(2))
        )
        # Each runs until a wave could be near an end.
        speed = max(abs(v) + np.sqrt(1.4 * p / rho) for rho, v, p in (left, right))
        tubes[f"{left} : {right}"] = shock_tube(left, right, 0.3 / speed)
    for mach, share in rng.uniform([1.5, -0.2], [10, 0.2], (4, 2)).round(2).tolist():
        name = f"Mach {mach} shock at speed {mach * share:.2f}"
        tubes[name] = lone_shock(mach, mach * share, 1.5 / (mach + 1))
    return tubes
