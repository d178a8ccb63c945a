"""Times jaxdg in float64 on one core, beside the peers that are installed."""

import argparse
import os
import platform
from pathlib import Path

COSTS = ("capturing", "gradients", "compiling", "scaling", "batches")
PARTS = ("races", "quadrants", *COSTS)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--output", type=Path, default="benchmark-results", metavar="FOLDER")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    args.output.mkdir(parents=True, exist_ok=True)
    os.chdir(args.output)  # PyClaw writes a log into the working folder

    # JAX sizes its thread pool when it starts, so the core is pinned before the import.
    pinned = hasattr(os, "sched_setaffinity")
    if pinned:
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    os.environ["MPLBACKEND"] = "Agg"
    import jax

    jax.config.update("jax_enable_x64", True)
    print(
        f"{platform.machine()}, {'one pinned core' if pinned else 'NOT pinned to a core'}, "
        f"JAX {jax.__version__} on {jax.devices()[0].device_kind}"
    )
    measure(args.parts or PARTS)
    print(f"Wrote the tables and the plot to {args.output}")


def measure(parts: list[str] | tuple[str, ...]) -> None:
    import pandas as pd

    from . import costs, race

    if missing := set(race.PEERS) - set(race.available(race.PEERS)):
        print(f"Not installed: {', '.join(sorted(missing))}. See docs/performance.md.")
    print("\n| measure | figure | at most | from |\n|---|---|---|---|", flush=True)
    rows = []

    def show(new_rows: object) -> None:
        for label, figure, target, detail in new_rows:
            rows.append((label, figure, target, detail))
            verdict = "" if target is None else f"{target:g}" + " (missed)" * (not figure <= target)
            print(f"| {label} | {figure:.3g} | {verdict} | {detail} |", flush=True)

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
    for name in COSTS:
        if name in parts:
            show(getattr(costs, name)())
    columns = ["measure", "figure", "target", "detail"]
    pd.DataFrame(rows, columns=columns).to_csv("figures.csv", index=False)


main()
