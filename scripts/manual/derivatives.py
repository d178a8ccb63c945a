"""The figures on derivatives in docs/accuracy.md. Name some parts to run only those."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import random_flows as flows
import steady_shocks
import yardstick

import jaxdg as dg

SEED = 21  # the defaults are tuned with another
FLOW_TIMES = np.array([15.0, 30.0, 60.0])


def summary(table: pd.DataFrame) -> str:
    return (
        f"slope {table.slope.mean():.2f} in the mean, at most {table.slope.max():.2g}, "
        f"beyond 3 in {table.index[table.slope > 3].tolist()}; "
        f"off by {table.off.mean():.1%} in the mean, at most {table.off.max():.1%}, "
        f"beyond 25% in {table.index[table.off > 0.25].tolist()}; "
        f"{(table.off <= 0.05).mean():.0%} within 5%; least density {table.least.min():.2f}"
    )


def report(title: str, problems: list[dg.Problem], degree: int, nodes: int = 400) -> pd.DataFrame:
    table = yardstick.measure(problems, dg.Scheme(degree, nodes // (degree + 1)))
    print(f"{len(table)} {title}, degree {degree}, {nodes} nodes: {summary(table)}", flush=True)
    return table


def gas() -> None:
    for count, degree, nodes in [(240, 3, 400), (240, 4, 400), (42, 7, 400), (42, 3, 1600)]:
        table = report("tubes", flows.tubes(count, SEED), degree, nodes)
        creeps = np.resize(flows.GAS_KINDS, count) == "creeping contact"
        print(f"  creeping contacts: {summary(table[creeps])}\n  others: {summary(table[~creeps])}")


def others() -> None:
    families = {
        "dam breaks and jumps": flows.dam_breaks(120, SEED),
        "Burgers jumps": flows.burgers_jumps(60, SEED),
        "Buckley-Leverett fronts": flows.oil_fronts(60, SEED),
        "of a user's water": flows.as_users(flows.dam_breaks(60, SEED)),
        "of a user's gas": flows.as_users(flows.tubes(60, SEED)),
    }
    for title, problems in families.items():
        report(title, problems, 3)


def _drags(numbers: jax.Array, times: np.ndarray = FLOW_TIMES) -> jax.Array:
    return steady_shocks.drags(numbers, times, dg.Scheme(3, (10, 20)))


def bow_shock() -> None:
    """The drag is proportional to the radius. Its trend in Mach is taken between the three runs."""
    forward = jax.jit(lambda numbers, along: jax.jvp(_drags, (numbers,), (along,)))
    machs = np.array([3.0, 5.0, 8.0])
    runs = np.array([[forward(np.array([m, 1]), axis) for axis in np.eye(2)] for m in machs])
    drags, by_mach, by_radius = runs[:, 0, 0], runs[:, 0, 1], runs[:, 1, 1]
    trend = np.gradient(drags, machs, axis=0, edge_order=2)  # of the parabola through them
    print(f"bow shock, over the trend: in Mach\n{by_mach / trend}\nin radius\n{by_radius / drags}")


def nozzle() -> None:
    for p in (0.6, 0.725, 0.85):
        point = (jnp.asarray(p),), (jnp.ones(()),)
        found = jax.jvp(lambda p: steady_shocks.nozzle_mass(p, dg.Scheme(3, 50)), *point)[1]
        above, below = (steady_shocks.true_nozzle_mass(p + step) for step in (1e-4, -1e-4))
        print(f"nozzle at {p}, over the true derivative: {found * 2e-4 / (above - below):.3f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (gas, others, bow_shock, nozzle)}
    for name in sys.argv[1:] or parts:
        parts[name]()
