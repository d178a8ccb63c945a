"""What needs a process of its own: another commit, or another number of cores."""

import contextlib
import io
import math
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from .timing import Row, ratio, seconds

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
QUADRANTS = "dg.solve(dg.problems.quadrants(t_final=0.3), dg.Scheme(3, 50)).u"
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


def two_cores(cores: list[int], peer: Callable[[], Any] | None) -> Iterator[Row]:
    """`peer` runs the same quadrants on one core."""
    if len(cores) < 2:
        return
    with tempfile.TemporaryDirectory() as folder:

        def best(call: str, count: int, first: str = "pass", **variables: str) -> float:
            code = f"{first}; print(min(seconds(lambda: {call}) for _ in range(4)))"
            variables["JAX_COMPILATION_CACHE_DIR"] = folder
            return in_new_process(code, *cores[-count:], **variables)

        rounds = [
            [
                best(QUADRANTS, 1),
                best(QUADRANTS, 2, "dg.use_all_cores()", JAX_NUM_CPU_DEVICES="2"),
                best(SWEEP, 1),
                best(SWEEP, 2),
                min(seconds(peer) for _ in range(3)) if peer else math.nan,
            ]
            for _ in range(2)
        ]
    one, two, sweep_one, sweep_two, theirs = map(min, *rounds)
    yield ratio("two cores over one, quadrants at 200 x 200 unknowns", two, one)
    if peer:
        yield ratio("the same two cores over PyClaw classic on one", two, theirs)
    yield ratio("two cores over one, sweep of 1,600 Burgers runs", sweep_two, sweep_one)
