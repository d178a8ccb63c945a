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


def bow_shock() -> None:
    def drags(numbers: jax.Array, times: np.ndarray = FLOW_TIMES) -> jax.Array:
        return steady_shocks.drags(numbers, times, dg.Scheme(3, (10, 20)))

    forward = jax.jit(lambda numbers, along: jax.jvp(drags, (numbers,), (along,)))
    reverse = jax.jit(jax.grad(lambda numbers, time: drags(numbers, time[None])[0]))
    for mach in (3.0, 5.0, 8.0):
        point, step = np.array([mach, 1.0]), np.array([0.05 * mach, 0])
        # The values of the two neighbouring runs give the trend; that in the radius is the drag.
        (drag, by_mach), (_, by_radius) = (forward(point, axis) for axis in np.eye(2))
        above, below = (forward(point + sign * step, step)[0] for sign in (1, -1))
        trend = np.stack([(above - below) / (2 * step[0]), drag])
        both = np.stack([by_mach, by_radius]), np.stack([reverse(point, t) for t in FLOW_TIMES], 1)
        for mode, found in zip(("forward", "reverse"), both, strict=True):
            ratios = (found / trend).round(3)
            print(
                f"Mach {mach}, {mode}, over the trend: in Mach {ratios[0]}, in radius {ratios[1]}"
            )


def nozzle() -> None:
    pressures, ratios = np.linspace(0.6, 0.85, 11), []
    for p in pressures:
        point = (jnp.asarray(p),), (jnp.ones(()),)
        found = jax.jvp(lambda p: steady_shocks.nozzle_mass(p, dg.Scheme(3, 50)), *point)[1]
        above, below = (steady_shocks.true_nozzle_mass(p + step) for step in (1e-4, -1e-4))
        ratios.append(float(found) * 2e-4 / (above - below))
    print(f"nozzle, over the true derivative: {np.round(ratios, 2)}, mean {np.mean(ratios):.3f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (gas, others, bow_shock, nozzle)}
    for name in sys.argv[1:] or parts:
        parts[name]()
