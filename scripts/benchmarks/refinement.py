"""Meshes that adapt, at the default tolerance: beside MUSCL, PyClaw and the finest even mesh."""

import importlib
import sys
import time
from collections.abc import Generator, Iterator
from pathlib import Path
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

import jaxdg as dg
from jaxdg._internal.trees import cast

from . import peers
from .accuracy import Truth, averages
from .timing import Row, best_times, compiled, ratio, result

TUBES, SEED = 100, 3636  # the method was designed and tuned with other seeds
CELLS = 3200  # PyClaw's error on so many is the one to reach
RACES = {  # elements, levels and slots, in the order in which they are tried
    "sod": ((40, 5, 104), (32, 6, 120)),
    "shu_osher": ((64, 5, 264),),
}


def _manual(name: str) -> ModuleType:
    """A module of scripts/manual, so that tubes are drawn and measured as in docs/accuracy.md."""
    if (folder := str(Path(__file__).parents[1] / "manual")) not in sys.path:
        sys.path.append(folder)
    return importlib.import_module(name)


def _refined(elements: int | tuple[int, int], levels: int, slots: int | None = None) -> dg.Scheme:
    return dg.Scheme(3, elements, refine=dg.Refinement(levels, max_elements=slots))


def refined_tubes() -> Iterator[Row]:
    """The density's l1 error, and the derivative of its integrals in the higher pressure."""
    flows, muscl, sharpness, yardstick = map(
        _manual, ("random_flows", "muscl", "sharpness", "yardstick")
    )
    scheme, x = _refined(24, 4, 100), sharpness.points(dg.problems.sod())
    offsets = (np.arange(sharpness.SAMPLES) + 0.5) / sharpness.SAMPLES - 0.5

    @jax.jit
    def run(problem: dg.Problem) -> tuple:
        def density(log: jax.Array) -> tuple:
            solution = dg.solve(yardstick.raised(problem, log), scheme)
            return solution.evaluate(x)[0], solution.starved

        return jax.jvp(density, (0.0,), (1.0,), has_aux=True)

    rows, windows = [], yardstick.windows(x) / len(x)
    for case in flows.tubes(TUBES, SEED):
        problem = cast(case, float)
        ours, slope, starved = jax.device_get(run(problem))
        means, slopes = muscl.solve(case, 400)
        theirs = (means[:, None] + slopes[:, None] * offsets).ravel()
        truth, expected = sharpness.true_density(problem, x), yardstick.true_derivative(problem)
        error = jnp.abs(ours - truth).sum() / jnp.abs(theirs - truth).sum()
        off = np.linalg.norm(windows @ slope - expected) / np.linalg.norm(expected)
        rows.append((error, 100 * off, starved > 0))
    errors, offs, starved = np.nan_to_num(np.array(rows, float), nan=np.inf, posinf=np.inf).T

    def kind(figures: np.ndarray) -> str:
        worst = figures.argmax()
        return f"tube {worst}, {flows.GAS_KINDS[worst % len(flows.GAS_KINDS)]}"

    label = f"{TUBES} tubes with at most 400 nodes: error over MUSCL's on 400 cells"
    detail = f"24 elements, 4 levels, 100 slots; {starved.sum():.0f} starved"
    yield f"{label}, geometric mean", np.exp(np.log(errors).mean()), detail
    yield "the same, arithmetic mean", errors.mean(), f"{(errors > 1).sum()} above 1"
    yield "the same, worst", errors.max(), kind(errors)
    yield "their derivative in the pressure, median % off", np.median(offs), "forward mode"
    yield "the same, worst", offs.max(), f"{kind(offs)}; {(offs > 15).sum()} beyond 15%"


def refined_races() -> Iterator[Row]:
    """The first refined run that is as accurate as PyClaw classic, in averages on its cells."""
    if not peers.installed("clawpack"):
        return
    for name, meshes in RACES.items():
        problem = getattr(dg.problems, name)()
        truth, theirs = Truth(problem), peers.pyclaw_classic(problem, CELLS)
        goal = truth.error(np.asarray(result(theirs)))
        for elements, levels, slots in meshes:
            ours = compiled(dg.solve, problem, _refined(elements, levels, slots))
            solution = ours()
            error = truth.error(averages(problem, solution.evaluate, CELLS, elements << levels)[0])
            if error <= goal:
                break
        label = f"{name}: time to error {goal:.2g}, over PyClaw classic on {CELLS:,} cells"
        _, figure, times = ratio(label, *best_times({0: ours, 1: theirs}).values())
        detail = f"{times}; error {error:.2g}; {elements} elements, {levels} levels"
        yield label, figure if error <= goal else np.nan, f"{detail}, {_slots(solution)}"


def _slots(solution: dg.Solution) -> str:
    used, slots = int((solution.levels >= 0).sum()), len(solution.levels)
    return f"{used:,} of {slots:,} slots at the end, starved {int(solution.starved)} times"


def _timed(problem: dg.Problem, scheme: dg.Scheme) -> tuple[dg.Solution, float]:
    """Once only, since these runs are long."""
    call = compiled(dg.solve, problem, scheme)
    started = time.process_time()
    return jax.block_until_ready(call()), time.process_time() - started


def _explosion(x: jax.Array, y: jax.Array) -> jax.Array:
    """Sod's states, inside and outside a circle."""
    inside = x**2 + y**2 < 0.4**2
    return dg.Euler().from_primitive(
        jnp.where(inside, 1, 0.125), 0.0, 0.0, jnp.where(inside, 1, 0.1)
    )


BLAST = dg.Problem(dg.Euler(), ((-1, 1), (-1, 1)), _explosion, 0.25, dg.Outflow())


def _beside_even_meshes(name: str, problem: dg.Problem, elements: tuple[int, int]) -> Generator:
    """Yields the rows, and returns the refined run and its time."""

    def even(levels: int) -> tuple[int, ...]:
        return tuple(count << levels for count in elements)

    schemes = _refined(elements, 3), dg.Scheme(3, even(3)), dg.Scheme(3, even(2))
    runs, times = zip(*(_timed(problem, scheme) for scheme in schemes), strict=True)
    label = f"{name}, {elements[0]} x {elements[1]} with 3 levels: time over the finest even mesh"
    *row, detail = ratio(label, *times[:2])
    yield *row, f"{detail}; {int(runs[0].steps)} / {int(runs[1].steps)} steps; {_slots(runs[0])}"
    ours, finest, coarser = (run.averages(even(5))[-1, 0] for run in runs)
    differences = (float(abs(other - finest).mean()) for other in (ours, coarser))
    label = "its mean difference from that in density, over the even mesh's of 2 levels"
    *row, detail = ratio(label, *differences, unit="")
    yield *row, f"{' '.join(detail.split())}; which takes {times[2]:.3g} s"
    return runs[0], times[0]


def _share_of_adapting(solution: dg.Solution, elapsed: float) -> Row:
    """By the time of a step, beside a fixed mesh in as many slots that is fine round the fronts."""
    ring = dg.Refinement(
        3,
        max_elements=len(solution.levels),
        at_least=lambda x, y: 3 * (abs(jnp.hypot(x, y) - 0.5) < 0.03),
        adapt=False,
    )
    fixed, without = _timed(BLAST, solution.scheme.replace(refine=ring))
    ours, theirs = (
        1e9 * seconds / int(run.steps) / run.u[0].size
        for run, seconds in ((solution, elapsed), (fixed, without))
    )
    detail = f"{ours:.0f} ns a node and step, and {theirs:.0f} ns on a fixed mesh ({_slots(fixed)})"
    return "blast: % of the time spent on adapting", 100 * (1 - theirs / ours), detail


def refined_2d() -> Iterator[Row]:
    blast = yield from _beside_even_meshes("blast", BLAST, (16, 16))
    yield from _beside_even_meshes("double Mach", dg.problems.double_mach(), (32, 8))
    yield _share_of_adapting(*blast)
