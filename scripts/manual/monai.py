"""The Monai valley tank: a tsunami runs up a model coast, past three gauges.

The data are CRIEPI's (Matsuyama and Tanaka 2001), as anuga_core distributes them. Give the folder
that holds Benchmark_2_Bathymetry.zip, Benchmark_2_input.txt and output_ch5-7-9.txt.
"""

import argparse
import time
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.interpolate import RegularGridInterpolator

import jaxdg as dg

GAUGES = np.array([1.196, 1.696, 2.196])  # their y, at x = 4.521
END = 22.5  # of the wave's record


def tank(folder: Path, manning: float | None) -> dg.Problem:
    with zipfile.ZipFile(folder / "Benchmark_2_Bathymetry.zip") as archive:
        x, y, z = np.loadtxt(archive.open(archive.namelist()[0]), delimiter=",", skiprows=1).T
    xs, ys = np.unique(x), np.unique(y)
    grid = z[np.lexsort((y, x))].reshape(len(xs), len(ys))
    height = RegularGridInterpolator((xs, ys), grid, bounds_error=False, fill_value=None)
    times, levels = np.loadtxt(folder / "Benchmark_2_input.txt", skiprows=1).T

    def bottom(x: jax.Array, y: jax.Array) -> np.ndarray:
        return height((np.asarray(x), np.asarray(y)))

    def still(x: jax.Array, y: jax.Array) -> tuple:
        return np.maximum(-bottom(x, y), 0), 0 * x, 0 * x

    wave = dg.Level(lambda x, y, t: jnp.interp(t, times, levels))
    water = dg.ShallowWater(bottom=bottom, manning=manning)
    return dg.Problem(water, ((0, xs[-1]), (0, ys[-1])), still, END, ((wave, dg.Wall()), dg.Wall()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--elements", type=int, nargs=2, default=(49, 30))
    parser.add_argument("--manning", type=float, default=0.01, help="0 for none")
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    record = np.loadtxt(args.folder / "output_ch5-7-9.txt", skiprows=1)
    times, measured = record[record[:, 0] <= END, 0], record[record[:, 0] <= END, 1:]
    started = time.monotonic()
    run = dg.solve(
        tank(args.folder, args.manning or None),
        dg.Scheme(3, tuple(args.elements)),
        save_at=times,
        observe=lambda now: now.evaluate(4.521, GAUGES)[0],
    )
    computed = 100 * np.asarray(run.observed - run.observed[:1])
    print(f"{int(run.steps)} steps in {time.monotonic() - started:.0f} s")
    for y, ours, theirs in zip(GAUGES, computed.T, measured.T, strict=True):
        print(
            f"y = {y}: peak {ours.max():.2f} cm at {times[ours.argmax()]:.2f} s, measured "
            f"{theirs.max():.2f} at {times[theirs.argmax()]:.2f}; ratio "
            f"{ours.max() / theirs.max():.2f}; rms error {np.mean((ours - theirs) ** 2) ** 0.5:.2f}"
        )
    if args.plot:
        figure, axes = plt.subplots(3, sharex=True, layout="constrained")
        for ax, y, ours, theirs in zip(axes, GAUGES, computed.T, measured.T, strict=True):
            ax.plot(times, np.c_[theirs, ours], label=["measured", "jaxdg"])
            ax.set(ylabel="rise (cm)", title=f"y = {y} m")
        axes[0].legend()
        axes[-1].set_xlabel("t (s)")
        figure.savefig(args.plot)


if __name__ == "__main__":
    main()
