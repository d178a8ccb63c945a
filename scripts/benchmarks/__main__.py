"""Times jaxdg in float64 on one core, beside the peers that are installed."""

import argparse
import os
import platform
from pathlib import Path

COSTS = ("capturing", "gradients", "scaling", "physics", "geometry", "batches", "data_set")
REFINED = ("refined_tubes", "refined_races", "refined_2d")
PARTS = ("races", "quadrants", "vortex", *COSTS, "meshes", "compiling", "steps", "cores", "steady")
PARTS += REFINED
APART = "accelerator"  # it takes all cores, and JAX's default device


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help=f"of {', '.join(PARTS)} (default: all); or {APART}"
    )
    parser.add_argument("--output", type=Path, default="benchmark-results", metavar="FOLDER")
    parser.add_argument("--against", metavar="COMMIT", help="compare compiling and steps with it")
    args = parser.parse_args()
    if unknown := set(args.parts) - {*PARTS, APART}:
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    if APART in args.parts and len(args.parts) > 1:
        parser.error(f"{APART} runs by itself, since the other parts are pinned to one core")
    args.output.mkdir(parents=True, exist_ok=True)
    os.chdir(args.output)  # PyClaw writes a log into the working folder

    # JAX sizes its thread pool when it starts, so the core is pinned before the import.
    pinned = hasattr(os, "sched_setaffinity") and APART not in args.parts
    cores = sorted(os.sched_getaffinity(0)) if pinned else []
    if pinned:
        os.sched_setaffinity(0, cores[-1:])
    os.environ.update(MPLBACKEND="Agg", JAXDG_CACHE_MB="0")
    if APART in args.parts and os.environ.get("JAX_PLATFORMS"):
        os.environ["JAX_PLATFORMS"] += "" if "cpu" in os.environ["JAX_PLATFORMS"] else ",cpu"
    import jax

    jax.config.update("jax_enable_x64", True)
    print(
        f"{platform.machine()}, {'one pinned core' if pinned else 'NOT pinned to a core'}, "
        f"JAX {jax.__version__} on {jax.devices()[0].device_kind}"
    )
    measure(args.parts or PARTS, cores, args.against)
    print(f"Wrote the tables and the plot to {args.output}")


def measure(parts: list[str] | tuple[str, ...], cores: list[int], against: str | None) -> None:
    import pandas as pd

    from . import (
        accelerator,
        baseline,
        costs,
        meshes,
        peers,
        processes,
        race,
        reading,
        refinement,
        steady,
        vortex,
    )

    missing = set(race.PEERS) - set(race.available(race.PEERS))
    missing |= set() if peers.installed("pyfr") else {"PyFR"}
    if missing and APART not in parts:
        print(f"Not installed: {', '.join(sorted(missing))}. See docs/performance.md.")
    print("\n| measure | figure | from |\n|---|---|---|", flush=True)
    rows = []

    def show(new_rows: object) -> None:
        for label, figure, detail in new_rows:
            rows.append((label, figure, detail))
            print(f"| {label} | {figure:.3g} | {detail} |", flush=True)

    if "races" in parts:
        tables = []
        for name in race.RACES:
            tables.append(race.run_race(name))
            show(race.ratios(name, tables[-1]))
        runs = pd.concat(tables)
        runs.to_csv("runs.csv", index=False)
        race.draw(runs, Path("error-against-time.png"))
    if "quadrants" in parts:
        show(race.quadrants())
    if "vortex" in parts and "PyFR" not in missing:
        show(vortex.race())
    for name in COSTS:
        if name in parts:
            show(getattr(costs, name)())
    if "meshes" in parts:
        show(meshes.steps())
        show(reading.files())
    if "compiling" in parts:
        show(baseline.reuse(against))
    if "steps" in parts:
        show(baseline.steps(against))
    if "cores" in parts:
        show(processes.two_cores(cores, race.pyclaw_quadrants()))
    if "steady" in parts:
        show(steady.flows())
    for name in REFINED:
        if name in parts:
            show(getattr(refinement, name)())
    if APART in parts:
        show(accelerator.measure())
    columns = ["measure", "figure", "detail"]
    pd.DataFrame(rows, columns=columns).to_csv("figures.csv", index=False)


main()
