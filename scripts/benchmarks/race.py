"""Time to a given error, beside the peers."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxdg as dg

from . import peers
from .accuracy import Truth
from .timing import best_times, compiled, result, seconds

PEERS = {
    "PyClaw classic": ("clawpack", peers.pyclaw_classic),
    "SharpClaw": ("clawpack", peers.sharpclaw),
    "astronomix": ("astronomix", peers.astronomix),
}


class Race(NamedTuple):
    problem: dg.Problem
    cells: int  # the peers' errors on so many cells are the ones to reach
    best: list[dg.Scheme]  # settings from a search on this very problem, at several resolutions
    defaults: list[dg.Scheme]
    targets: dict[str, float | None]


def _ladder(scheme: dg.Scheme, *elements: int) -> list[dg.Scheme]:
    return [scheme.replace(elements=count) for count in elements]


SHIMA = dg.Scheme(3, 1, volume_flux="shima")
FOR_SOD = dg.L1(0.037, 0.95, (1, 0.39), local=2.6, compression=0.6, floor=0.001)
FOR_SHU_OSHER = dg.L1(0.011, 0.28, (1, 0.024), local=7.9, compression=3.9, floor=3.8)
RACES = {
    "sod": Race(
        dg.problems.sod(),
        400,
        _ladder(SHIMA.replace(capturing=FOR_SOD, cfl=0.74), 60, 167, 187, 207, 220, 280),
        _ladder(dg.Scheme(3, 1), 60, 140, 200, 260),
        {"PyClaw classic": 1.5, "SharpClaw": 0.5, "astronomix": 1},
    ),
    "shu_osher": Race(
        dg.problems.shu_osher(),
        800,
        _ladder(SHIMA.replace(capturing=FOR_SHU_OSHER, positivity=False), 100, 140, 170, 200, 300),
        _ladder(dg.Scheme(3, 1), 100, 240, 300, 360),
        {"PyClaw classic": 1, "SharpClaw": 0.5, "astronomix": 1},
    ),
    "advection": Race(
        dg.problems.advection(),
        800,
        [
            dg.Scheme(degree, 4, None, integrator="ssprk54", cfl=cfl)
            for degree, cfl in [(8, 0.4), (11, 0.2), (11, 0.07), (13, 0.04)]
        ],
        [],
        {"PyClaw classic": None, "SharpClaw": 0.1},
    ),
}
OURS = ("jaxdg", "jaxdg, defaults")


def available(names: Any) -> list[str]:
    return [name for name in names if peers.installed(PEERS[name][0])]


def final_state(problem: dg.Problem, scheme: dg.Scheme) -> Any:
    return dg.solve(problem, scheme).u


def run_race(name: str) -> pd.DataFrame:
    """Every solver's error and time at each of its resolutions."""
    race = RACES[name]
    truth, calls, rows = Truth(race.problem), {}, []
    for scheme in race.best + race.defaults:
        call = calls[len(rows)] = compiled(dg.solve, race.problem, scheme)
        solution = call()
        error = truth.error_of_solution(solution, race.cells)
        rows.append((OURS[len(rows) >= len(race.best)], solution.u[0].size, repr(scheme), error))
    for peer in available(race.targets):
        for cells in (race.cells // 2, race.cells, race.cells * 2):
            call = calls[len(rows)] = PEERS[peer][1](race.problem, cells)
            rows.append((peer, cells, "", truth.error(np.asarray(result(call)))))
    table = pd.DataFrame(rows, columns=["solver", "unknowns", "settings", "error"])
    return table.assign(problem=name, seconds=pd.Series(best_times(calls, budget=20)))


def ratios(name: str, table: pd.DataFrame) -> Iterator[tuple]:
    """For each peer, the fastest jaxdg run that is at least as accurate."""
    race = RACES[name]
    for peer in available(race.targets):
        theirs = table[(table.solver == peer) & (table.unknowns == race.cells)].iloc[0]
        good = table[table.error <= theirs.error]
        best, defaults = (good.seconds[good.solver == solver] for solver in OURS)
        label = f"{name}: time to error {theirs.error:.2g}, over {peer}"
        *row, detail = _row(label, best.min(), theirs.seconds, race.targets[peer])
        if len(defaults):
            detail += f"; with default settings {defaults.min() / theirs.seconds:.2g}"
        yield *row, detail
        if peer == "astronomix" and len(best):
            yield _gradient_ratio(name, race.best[best.idxmin()])


def _row(label: str, ours: float, theirs: float, target: float | None) -> tuple:
    return label, ours / theirs, target, f"{ours:.3g} s / {theirs:.3g} s"


def _gradient_ratio(name: str, scheme: dg.Scheme) -> tuple:
    problem = RACES[name].problem

    def loss(u: Any) -> Any:
        return jnp.mean(dg.solve(problem.replace(initial=u), scheme).u[0] ** 2)

    ours = compiled(jax.grad(loss), dg.initial_state(problem, scheme))
    theirs = peers.astronomix(problem, RACES[name].cells, gradient=True)
    times = best_times({"ours": ours, "theirs": theirs})
    return _row(f"{name}: the same for the gradient", times["ours"], times["theirs"], 1)


def quadrants() -> Iterator[tuple]:
    problem = dg.problems.quadrants()
    ours = seconds(compiled(final_state, problem, dg.Scheme(3, 50)))
    label = "quadrants at 200 x 200 unknowns"
    if peers.installed("clawpack"):
        yield _row(f"{label}, over SharpClaw", ours, seconds(peers.sharpclaw(problem, 200)), 1)
    else:
        yield f"{label}, seconds", ours, None, ""


def draw(table: pd.DataFrame, path: Path) -> None:
    figure, axes = plt.subplots(1, len(RACES), figsize=(12, 3.8), layout="constrained")
    for ax, name in zip(axes, RACES, strict=True):
        for k, solver in enumerate([*OURS, *PEERS]):
            runs = table[(table.problem == name) & (table.solver == solver)]
            if len(runs):
                ax.loglog(runs.seconds, runs.error, "o-", color=f"C{k}", label=solver)
        ax.set(title=name, xlabel="seconds", ylabel="l1 error of cell averages")
        ax.tick_params(which="minor", labelsize="x-small")
        ax.grid(alpha=0.3, which="both")
    axes[0].legend()
    figure.savefig(path, dpi=100)
