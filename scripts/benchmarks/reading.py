"""The time and memory that `read_mesh` takes for large files, each in a process of its own."""

import multiprocessing
import re
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import meshio
import numpy as np

import jaxdg as dg

from .timing import Row


def _write(path: Path, d: int, count: int) -> None:
    """A cube as Gmsh 2.2 text, the slowest format, with its cells in random order."""
    numbers = np.arange((count + 1) ** d).reshape((count + 1,) * d)
    points = np.pad(np.indices(numbers.shape).reshape(d, -1).T / count, ((0, 0), (0, 3 - d)))
    cells = np.lib.stride_tricks.sliding_window_view(numbers, (2,) * d).reshape(-1, 2**d)
    kind, order = ("quad", [0, 2, 3, 1]) if d == 2 else ("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3])
    cells = np.random.default_rng(0).permutation(cells[:, order])
    tags = {key: [np.ones(len(cells), int)] for key in ("gmsh:physical", "gmsh:geometrical")}
    meshio.write(path, meshio.Mesh(points, [(kind, cells)], cell_data=tags), "gmsh22", binary=False)


def _read(path: Path) -> tuple[float, float]:
    started = time.perf_counter()
    dg.read_mesh(path).connectivity()
    # getrusage would give the parent's peak, which a new process inherits.
    (peak,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return time.perf_counter() - started, int(peak) * 1024 / 1e9


def files() -> Iterator[Row]:
    for d, count in ((2, 500), (2, 1000), (3, 63), (3, 100)):
        pool = multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1)
        with tempfile.TemporaryDirectory() as folder, pool:
            pool.apply(_write, (path := Path(folder) / "cube.msh", d, count))
            seconds, peak = pool.apply(_read, (path,))
        label = f"seconds to read and connect {count**d:,} cells in {d}D"
        yield label, seconds, f"a peak of {peak:.2g} GB"
