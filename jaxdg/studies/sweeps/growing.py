"""Results that go to their file chunk by chunk, and are never all in memory."""

import contextlib
import io
import itertools
import math
import os
import shutil
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import jax
import numpy as np
import xarray as xr
from jax.experimental import multihost_utils

from ..._internal.paths import atomic, written_by_another
from ...io import netcdf
from ...io.journal import recover, transaction
from .results import FORMAT, VERSION, Results, blank

# HDF5 reads and checks a block as a whole. Small ones hold many members, large ones a few times.
SMALLEST_BLOCK, LARGEST_BLOCK = 2**16, 2**22


class GrowingResults(Results):
    path: Path
    status: os.stat_result  # which file that was,
    fingerprint: str  # and which sweep it held

    def keep_in(self, path: Path, recheck: Callable[[Results], list[str]]) -> None:
        self.path = path
        super().keep_in(path, recheck)
        assert self.trajectories is not None
        needed = (self.grid.size - self.finished) * self.trajectories.bytes_each(self.u)
        if needed > (free := shutil.disk_usage(path.resolve().parent).free):
            raise ValueError(
                f"{path} needs {needed / 1e9:,.3g} GB more, and its disk has {free / 1e9:,.3g} GB "
                "free. Choose another folder, or fewer members, times or cells."
            )

    def stored(self, members: Sequence[int], names: Collection[str]) -> dict[str, np.ndarray]:
        places = np.unravel_index(members, self.grid.shape)

        def of_members(array: h5py.Dataset) -> np.ndarray:
            if array.ndim == len(places):  # one number each
                return array[...][places]
            return np.stack([array[place] for place in zip(*places, strict=True)])

        with self.path.open("rb") as raw, h5py.File(raw) as file:
            return {name: of_members(file[name]) for name in names if name in file}

    def _read(self, path: Path) -> None:
        if jax.process_index() == 0:
            recover(path)
        _wait_for_all()
        self.status = path.stat()
        with netcdf.opened(path, FORMAT, VERSION, grows=True) as earlier:
            self._require_same(earlier, path)
            self.finished = int(earlier.attrs["finished"])
            self.fingerprint = earlier.attrs["fingerprint"]
        with netcdf.reading(path):
            self._read_everything()

    def _read_everything(self) -> None:
        """HDF5 then tests every checksum."""
        with self.path.open("rb") as raw, h5py.File(raw) as file:
            for array in file.values():
                places: list[tuple[int, ...]] = []
                if array.chunks:
                    array.id.chunk_iter(
                        lambda block, found=places: found.append(block.chunk_offset)
                    )
                for place in places:
                    array[place]

    def add(self, parts: dict[str, np.ndarray], count: int) -> None:
        parts = {"done": np.ones(count, bool)} | parts
        if jax.process_index() == 0:
            if self.finished == 0:
                self._create(parts)
            with transaction(self.path) as raw, h5py.File(raw, "r+") as file:
                if not self._is_as_left(file):
                    raise written_by_another(self.path)
                for place, rows in _rows(self.grid.shape, self.finished, count):
                    for name, part in parts.items():
                        file[name][place] = part[rows].astype(file[name].dtype, copy=False)
                file.attrs.modify("finished", self.finished + count)
        self.finished += count

    def _is_as_left(self, file: h5py.File) -> bool:
        held = [np.ravel(file.attrs.get(name))[0] for name in ("finished", "fingerprint")]
        is_same_file = os.path.samestat(self.path.stat(), self.status)
        return is_same_file and held == [self.finished, self.fingerprint]

    def save(self) -> None:
        """`add` has done that."""

    def _create(self, parts: dict[str, np.ndarray]) -> None:
        assert self.claim is not None
        with self.claim.writing() as path, atomic(path) as scratch:
            netcdf.write_unsealed(frame := self._frame(), scratch)
            with h5netcdf.File(scratch, "a") as file:
                for name, part in parts.items():
                    self._declare(file, name, part)
        self.status, self.fingerprint = path.stat(), frame.attrs["fingerprint"]

    def _declare(self, file: Any, name: str, part: np.ndarray) -> None:
        axes, shape = self._axes(name, part), (*self.grid.shape, *part.shape[1:])
        for axis, length in zip(axes, shape, strict=True):
            if axis not in file.dimensions:
                file.dimensions[axis] = length
        dtype = np.dtype(np.int8) if part.dtype == bool else part.dtype
        layout = {"chunks": _block(self.grid.shape, part), "fletcher32": True}
        array = file.create_variable(name, axes, dtype, fillvalue=blank(name, part), **layout)
        if dtype.kind != "f":  # or xarray would turn such entries into NaN
            del array.attrs["_FillValue"]
        if part.dtype == bool:
            array.attrs["dtype"] = "bool"

    def dataset(self) -> xr.Dataset:
        _wait_for_all()
        path = self.path.resolve()
        with contextlib.suppress(OSError, ValueError, KeyError, RuntimeError):
            dataset = xr.open_dataset(path, engine="h5netcdf")
            if dataset.attrs["finished"] == self.finished:
                return dataset
            dataset.close()
        # A reader that this process opened earlier makes HDF5 remember the file as it was then.
        return xr.open_dataset(_Reopening(path), engine="h5netcdf")


class _Reopening(io.FileIO):
    """A file to read, which is pickled by its name."""

    def __reduce_ex__(self, protocol: Any) -> tuple:
        return type(self), (self.name,)


def _wait_for_all() -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices("jaxdg sweep")


def _rows(shape: tuple[int, ...], first: int, count: int) -> Iterator[tuple[tuple, slice]]:
    """Consecutive members, a row of the grid at a time: where in the grid, and which of them."""
    edges = [0, *range(-first % shape[-1] or shape[-1], count, shape[-1]), count]
    for start, end in itertools.pairwise(edges):
        *outer, column = map(int, np.unravel_index(first + start, shape))
        yield (*outer, slice(column, column + end - start)), slice(start, end)


def _block(grid: tuple[int, ...], members: np.ndarray) -> tuple[int, ...]:
    own, size = list(members.shape[1:]), members[0].nbytes
    if own:
        own[0] = math.ceil(own[0] / math.ceil(size / LARGEST_BLOCK))
    wanted, counts = math.ceil(SMALLEST_BLOCK / size), []
    for length in reversed(grid):
        counts.append(min(length, wanted))
        wanted = max(1, wanted // length)
    return *reversed(counts), *own
