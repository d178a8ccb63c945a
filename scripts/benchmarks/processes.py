"""What needs a process of its own: another commit, or another number of cores."""

import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .timing import Row, ratio

ROOT = Path(__file__).parents[2]
START = """
import os, sys, time
if len(sys.argv) > 1:  # before JAX sizes its thread pools
    os.sched_setaffinity(0, map(int, sys.argv[1:]))
import jax, numpy as np, jaxdg as dg
jax.config.update("jax_enable_x64", True)
jax.numpy.zeros(1).block_until_ready()

def seconds(call):
    started = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - started
"""
QUADRANTS = "dg.solve(dg.problems.quadrants(t_final=0.05), dg.Scheme(3, 80), devices={}).u"
SWEEP = (
    "dg.sweep(dg.problems.burgers(0.3).replace(exact=None), dg.Scheme(4, 31), progress=False, "
    "lambda_max=np.geomspace(0.01, 0.3, 40), kappa=np.linspace(0.3, 0.9, 40)).ok.values"
)


def command(code: str, *cores: int, source: Path = ROOT, **variables: str) -> dict:
    """Runs `code` with the package in `source`; by default with no stored compilations."""
    inherited = {name: value for name, value in os.environ.items() if "COMPILATION" not in name}
    return {
        "args": [sys.executable, "-c", START + code, *map(str, cores)],
        "env": inherited | {"PYTHONPATH": str(source)} | variables,
    }


def in_new_process(code: str, *cores: int, **options: Any) -> float:
    """The number that `code` prints."""
    return float(subprocess.check_output(**command(code, *cores, **options)))


@contextlib.contextmanager
def checked_out(commit: str | None) -> Iterator[list[Path]]:
    """Today's source, and that of `commit`, if any."""
    if commit is None:
        yield [ROOT]
        return
    archive = subprocess.run(["git", "archive", commit, "jaxdg"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise SystemExit(
            f"There is no commit {commit}. A shallow clone needs `git fetch --unshallow`."
        )
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield [ROOT, Path(folder)]


def two_cores(cores: list[int]) -> Iterator[Row]:
    if len(cores) < 2:
        return
    with tempfile.TemporaryDirectory() as folder:
        cache = {"JAX_COMPILATION_CACHE_DIR": folder}

        def best(call: str, count: int, **variables: str) -> float:
            code = f"print(min(seconds(lambda: {call}) for _ in range(5)))"
            return in_new_process(code, *cores[-count:], **cache, **variables)

        whole, split = (QUADRANTS.format(devices) for devices in (None, "jax.devices()"))
        rounds = [
            [
                best(whole, 1),
                best(whole, 2),
                best(split, 2, JAX_NUM_CPU_DEVICES="2"),
                best(SWEEP, 1),
                best(SWEEP, 2),
            ]
            for _ in range(2)
        ]
    one, two, devices, sweep_one, sweep_two = map(min, *rounds)
    yield ratio("two cores over one, quadrants at 320 x 320 unknowns", two, one)
    yield ratio("the same, split over two CPU devices", devices, one)
    yield ratio("two cores over one, sweep of 1,600 Burgers runs", sweep_two, sweep_one)
