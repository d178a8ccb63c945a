"""Trajectories on disk: one atomic file for each chunk, until all are joined in the checkpoint."""

import itertools
import math
import zipfile
from collections.abc import Iterator
from pathlib import Path

import h5netcdf
import numpy as np

from ..._internal.paths import atomic
from ...io import netcdf
from .members import Chunk

# HDF5 reads and checks a block as a whole. Small ones hold many members, large ones a few times.
SMALLEST_BLOCK, LARGEST_BLOCK = 2**16, 2**22


def write(folder: Path, first: int, chunk: Chunk) -> None:
    folder.mkdir(exist_ok=True)
    with atomic(folder / f"{first}-{first + len(chunk['us'])}.npz") as scratch:
        np.savez(scratch, allow_pickle=False, **chunk)


def read(folder: Path) -> Iterator[tuple[range, Chunk]]:
    """Each chunk with its members, up to the first gap. After a kill, two may overlap."""
    spans = [tuple(map(int, path.stem.split("-"))) for path in folder.glob("[0-9]*-*[0-9].npz")]
    reached = 0
    for first, end in sorted(spans):
        if first > reached:
            return
        path, reached = folder / f"{first}-{end}.npz", max(reached, end)
        try:
            with path.open("rb") as file:
                chunk = dict(np.load(file))  # which tests the checksums
        except (zipfile.BadZipFile, ValueError, EOFError) as error:
            raise netcdf.damaged(path) from error
        yield range(first, end), chunk


def join(folder: Path, path: Path, grid: tuple[int, ...], axes: dict[str, tuple[str, ...]]) -> None:
    """Add the chunks to the NetCDF file at `path`, with only one of them in memory."""
    written = np.zeros(math.prod(grid), bool)
    with h5netcdf.File(path, "a") as file:
        for members, chunk in read(folder):
            written[members.start : members.stop] = True
            for name, part in chunk.items():
                if name not in file.variables:
                    for axis, length in zip(axes[name], (*grid, *part.shape[1:]), strict=True):
                        if axis not in file.dimensions:
                            file.dimensions[axis] = length
                    layout = {"chunks": _block(grid, part), "fletcher32": True}
                    file.create_variable(name, axes[name], part.dtype, fillvalue=np.nan, **layout)
                for place, rows in _rows(grid, members):
                    file[name][place] = part[rows]
    if not written.all():
        raise FileNotFoundError(f"{folder} has lost some trajectories. Repeat the call for them.")


def _rows(grid: tuple[int, ...], members: range) -> Iterator[tuple[tuple, slice]]:
    """Consecutive members, a row of the grid at a time: where in the grid, and which of them."""
    edges = [0, *range(-members.start % grid[-1] or grid[-1], len(members), grid[-1]), len(members)]
    for start, end in itertools.pairwise(edges):
        *outer, column = map(int, np.unravel_index(members[start], grid))
        yield (*outer, slice(column, column + end - start)), slice(start, end)


def _block(grid: tuple[int, ...], members: np.ndarray) -> tuple[int, ...]:
    (times, *rest), size = members.shape[1:], members[0].nbytes
    wanted, counts = math.ceil(SMALLEST_BLOCK / size), []
    for length in reversed(grid):
        counts.append(min(length, wanted))
        wanted = max(1, wanted // length)
    return *reversed(counts), math.ceil(times / math.ceil(size / LARGEST_BLOCK)), *rest
