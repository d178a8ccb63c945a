"""Read and write NetCDF files that carry a format name and a version."""

import os
from pathlib import Path

import xarray as xr

from .paths import atomic

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def write(dataset: xr.Dataset, path: Path) -> None:
    with atomic(path) as scratch:
        dataset.to_netcdf(scratch, engine="h5netcdf")


def read(path: str | os.PathLike, kind: str, newest: int) -> xr.Dataset:
    """The whole file, if its `format` is `kind` and its version is at most `newest`."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the name.")
    with path.open("rb") as file:
        head = file.read(len(_HDF5_SIGNATURE))
    foreign = ValueError(f"{path} is not a {kind} file. Give a .nc file that jaxdg saved as one.")
    if not _HDF5_SIGNATURE.startswith(head):
        raise foreign
    try:
        dataset = xr.load_dataset(path, engine="h5netcdf", phony_dims="sort")
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise damaged(path) from error
    if dataset.attrs.get("format") != kind or "format_version" not in dataset.attrs:
        raise foreign
    if (version := int(dataset.attrs["format_version"])) > newest:
        raise ValueError(
            f"{path} has format version {version}, from a newer jaxdg; this one reads up to "
            f"version {newest}. Upgrade jaxdg, or open the file with xarray."
        )
    return dataset


def damaged(path: str | os.PathLike) -> ValueError:
    return ValueError(f"{path} is cut off or damaged. Copy it again, or repeat the run.")
