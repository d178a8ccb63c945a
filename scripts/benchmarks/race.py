"""Time to a given error, beside the peers, with default settings."""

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
from .timing import Row, best_times, compiled, ratio, result, seconds, time_ratio

PEERS = {
    "PyClaw classic": ("clawpack", peers.pyclaw_classic),
    "SharpClaw": ("clawpack", peers.sharpclaw),
    "astronomix": ("astronomix", peers.astronomix),
}


class Race(NamedTuple):
    problem: dg.Problem
    cells: int  # the peers' errors on so many cells are the ones to reach
    elements: dict[int, tuple[int, ...]]  # by degree; all else is jaxdg's default
    peers: tuple[str, ...]


QUADRANTS = dg.problems.quadrants(t_final=0.3)
RACES = {
    "sod": Race(dg.problems.sod(), 400, {3: (80, 120, 140, 160, 180, 220)}, tuple(PEERS)),
    "shu_osher": Race(
        dg.problems.shu_osher(),
        800,
        {3: (120, 260, 290, 330, 400), 4: (170, 200, 230), 5: (130, 160)},
        tuple(PEERS),
    ),
    "advection": Race(
        dg.problems.advection(), 800, {7: (4, 16, 64, 160)}, ("PyClaw classic", "SharpClaw")
    ),
}


def available(names: Any) -> list[str]:
    return [name for name in names if peers.installed(PEERS[name][0])]


def final_state(problem: dg.Problem, scheme: dg.Scheme) -> Any:
    return dg.solve(problem, scheme).u


def run_race(name: str) -> pd.DataFrame:
    """Every solver's error and time at each of its resolutions."""
    race = RACES[name]
    truth, calls, rows = Truth(race.problem), {}, []
    for scheme in (dg.Scheme(p, n) for p, counts in race.elements.items() for n in counts):
        call = calls[len(rows)] = compiled(dg.solve, race.problem, scheme)
        error = truth.error_of_solution(solution := call(), race.cells)
        rows.append(("jaxdg", solution.u[0].size, error, scheme.degree))
    for peer in available(race.peers):
        for cells in (race.cells // 2, race.cells, race.cells * 2):
            call = calls[len(rows)] = PEERS[peer][1](race.problem, cells)
            rows.append((peer, cells, truth.error(np.asarray(result(call))), 0))
    table = pd.DataFrame(rows, columns=["solver", "unknowns", "error", "degree"])
    return table.assign(problem=name, seconds=pd.Series(best_times(calls, budget=15)))


def ratios(name: str, table: pd.DataFrame) -> Iterator[Row]:
    """For each peer, the fastest jaxdg run that is at least as accurate."""
    race = RACES[name]
    for peer in available(race.peers):
        theirs = table[(table.solver == peer) & (table.unknowns == race.cells)].iloc[0]
        label = f"{name}: time to error {theirs.error:.2g}, over {peer}"
        good = table[(table.solver == "jaxdg") & (table.error <= theirs.error)]
        if good.empty:
            yield label, np.nan, "no mesh that was tried is as accurate"
            continue
        ours = good.loc[good.seconds.idxmin()]
        degree = int(ours.degree)
        elements = int(ours.unknowns) // (degree + 1)
        *row, detail = ratio(label, ours.seconds, theirs.seconds)
        yield *row, f"{detail}; {elements} elements of degree {degree}"
        if peer == "astronomix":
            yield _gradient_ratio(name, dg.Scheme(degree, elements))


def _gradient_ratio(name: str, scheme: dg.Scheme) -> Row:
    problem = RACES[name].problem

    def loss(u: Any) -> Any:
        return jnp.mean(dg.solve(problem.replace(initial=u), scheme).u[0] ** 2)

    ours = compiled(jax.grad(loss), dg.initial_state(problem, scheme))
    theirs = peers.astronomix(problem, RACES[name].cells, gradient=True)
    return time_ratio(f"{name}: the same for the gradient", ours, theirs)


def pyclaw_quadrants() -> peers.Run | None:
    return peers.pyclaw_classic(QUADRANTS, 200) if peers.installed("clawpack") else None


def quadrants() -> Iterator[Row]:
    ours = compiled(final_state, QUADRANTS, dg.Scheme(3, 50))
    label = "quadrants to t = 0.3 at 200 x 200 unknowns"
    if theirs := pyclaw_quadrants():
        yield time_ratio(f"{label}, over PyClaw classic", ours, theirs, 20)
    else:
        yield f"{label}, seconds", seconds(ours), ""


def draw(table: pd.DataFrame, path: Path) -> None:
    figure, axes = plt.subplots(1, len(RACES), figsize=(12, 3.8), layout="constrained")
    for ax, name in zip(axes, RACES, strict=True):
        for k, solver in enumerate(["jaxdg", *PEERS]):
            runs = table[(table.problem == name) & (table.solver == solver)]
            runs = runs[runs.degree == runs.degree.min()]
            if len(runs):
                ax.loglog(runs.seconds, runs.error, "o-", color=f"C{k}", label=solver)
        ax.set(title=name, xlabel="seconds", ylabel="l1 error of cell averages")
        ax.tick_params(which="minor", labelsize="x-small")
        ax.grid(alpha=0.3, which="both")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=100)
