"""The figures on derivatives in docs/accuracy.md. Name some parts to run only those."""

import sys
from collections.abc import Callable

import jax
import numpy as np
import pandas as pd
import random_flows as flows
import steady_shocks
import yardstick

import jaxdg as dg

SEED = 1618  # the method was designed and tuned with others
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
    for count, degree, nodes in [(100, 7, 400), (100, 4, 400), (600, 3, 400), (42, 3, 1600)]:
        table = report("tubes", flows.tubes(count, SEED), degree, nodes)
        creeps = np.resize(flows.GAS_KINDS, count) == "creeping contact"
        print(f"  creeping contacts: {summary(table[creeps])}\n  others: {summary(table[~creeps])}")
    report("slow shocks", flows.tubes(60, SEED, ("slow shock",)), 7)


def vacuum() -> None:
    tubes = [tube for tube in flows.tubes(2400, SEED, ("strong",)) if flows.opens_a_vacuum(tube)]
    for degree in (3, 7):
        report("tubes that open a vacuum", tubes[:50], degree)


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
    reverse = jax.jit(jax.grad(lambda numbers, time: _drags(numbers, time[None])[0]))
    machs = np.array([3.0, 5.0, 8.0])
    points = [np.array([mach, 1]) for mach in machs]
    runs = np.array([[forward(point, axis) for axis in np.eye(2)] for point in points])
    drags, slopes = runs[:, 0, 0], runs[:, :, 1].transpose(1, 0, 2)
    trends = np.gradient(drags, machs, axis=0, edge_order=2), drags  # the first of a parabola
    print(f"bow shock, over the trend, in Mach and in the radius:\n{slopes / trends}", flush=True)
    slopes = np.array([[reverse(point, time) for time in FLOW_TIMES] for point in points])
    print(f"the same in reverse mode:\n{slopes.transpose(2, 0, 1) / trends}", flush=True)


def settling() -> None:
    """The same in Mach at every half flow time, beside the derivative's own last value."""
    times = np.arange(15, 60.1, 0.5)
    slopes = jax.jit(jax.jacfwd(lambda mach: _drags([mach, 1.0], times)))
    for mach in (3.0, 5.0, 8.0):
        found = slopes(mach)
        off = abs(found / found[-1] - 1)
        print(f"Mach {mach}: scatters by {off.mean():.1%} in the mean, at most {off.max():.1%}")


def _over_the_truth(title: str, run: Callable, truth: Callable, values: np.ndarray) -> None:
    slope = jax.jit(jax.jacfwd(lambda value: run(value, dg.Scheme(3, 50))))
    ratios = np.array([slope(v) * 2e-3 / (truth(v + 1e-3) - truth(v - 1e-3)) for v in values])
    print(f"{title}, over the true derivative: {ratios.round(3)}", flush=True)


def channels() -> None:
    nozzle = steady_shocks.nozzle_mass, steady_shocks.true_nozzle_mass
    _over_the_truth("nozzle", *nozzle, np.linspace(0.6, 0.85, 11))
    river = steady_shocks.stored_water, steady_shocks.true_stored_water
    _over_the_truth("hydraulic jump", *river, np.linspace(0.3, 0.35, 11))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (gas, vacuum, others, bow_shock, settling, channels)}
    for name in sys.argv[1:] or parts:
        parts[name]()
