"""Read and write NetCDF files that carry a format name, a version and a checksum."""

import contextlib
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import xarray as xr

from .._internal.paths import atomic

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# HDF5's own checksums leave out scalars and strings, and damage to the latter makes it hang. So one
# digest covers the whole file, and is checked first. It follows HDF5's end, where no reader looks.
_SEAL = b"jaxdg sha256 "


def write(dataset: xr.Dataset, path: Path) -> None:
    with atomic(path) as scratch:
        dataset.to_netcdf(scratch, engine="h5netcdf")
        with scratch.open("r+b") as file:
            file.write(_seal(file, scratch.stat().st_size))


def write_unsealed(dataset: xr.Dataset, path: Path) -> None:
    """For a file too large for a digest. Its arrays get checksums, which each read tests."""
    checked = {
        name: {"fletcher32": True}
        for name, array in dataset.variables.items()
        if array.ndim and array.size and array.dtype.kind in "biuf"
    }
    dataset.to_netcdf(path, engine="h5netcdf", encoding=checked)


def _seal(file: BinaryIO, size: int) -> bytes:
    """The seal for the first `size` bytes, after which `file` is left."""
    digest = hashlib.sha256()
    file.seek(0)
    while block := file.read(min(2**20, size - file.tell())):
        digest.update(block)
    return _SEAL + digest.hexdigest().encode()


def _is_intact(file: BinaryIO) -> bool:
    """False if the file is cut off or its seal is broken. Version 1 has no seal, nor has a file
    of trajectories, or one that another program wrote again."""
    file.seek(0)
    head = file.read(64)
    if len(head) < 64 or head[8] > 3:
        return False
    # The superblock names the end of the HDF5 data; its place there depends on the version.
    place = (40, 44, 28, 28)[head[8]]
    end, size = int.from_bytes(head[place : place + 8], "little"), file.seek(0, os.SEEK_END)
    return size == end or (size > end and _seal(file, end) == file.read(256))


def read(path: str | os.PathLike, kind: str, newest: int) -> xr.Dataset:
    """The whole file, if its `format` is `kind` and its version is at most `newest`."""
    with opened(path, kind, newest) as dataset, reading(path):
        return dataset.load().copy()  # which holds on to no file


@contextlib.contextmanager
def opened(path: str | os.PathLike, kind: str, newest: int) -> Iterator[xr.Dataset]:
    """The same, read lazily."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the name.")
    foreign = ValueError(f"{path} is not a {kind} file. Give a .nc file that jaxdg saved as one.")
    with path.open("rb") as file:
        if not _HDF5_SIGNATURE.startswith(file.read(len(_HDF5_SIGNATURE))):
            file.seek(max(0, path.stat().st_size - 256))
            raise damaged(path) if _SEAL in file.read() else foreign
        if not _is_intact(file):
            raise damaged(path)
        # By its name, HDF5 would share what an earlier reader of this process remembers of it.
        file.seek(0)
        with reading(path):
            dataset = xr.open_dataset(file, engine="h5netcdf", phony_dims="sort")
        with dataset:
            if dataset.attrs.get("format") != kind or "format_version" not in dataset.attrs:
                raise foreign
            if (version := int(dataset.attrs["format_version"])) > newest:
                raise ValueError(
                    f"{path} has format version {version}, from a newer jaxdg; this one reads up "
                    f"to version {newest}. Upgrade jaxdg, or open the file with xarray."
                )
            yield dataset


@contextlib.contextmanager
def reading(path: str | os.PathLike) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise damaged(path) from error


def damaged(path: str | os.PathLike) -> ValueError:
    return ValueError(f"{path} is cut off or damaged. Copy it again, or repeat the run.")
