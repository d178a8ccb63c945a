"""Save a solution in the format that its path names."""

import os
from pathlib import Path

from .._internal.paths import writable
from ..results.solution import Solution
from . import netcdf
from .dataset import to_dataset
from .export import export


def solution_path(path: str | os.PathLike, dimensions: int) -> Path:
    """Check that a solution in so many dimensions can be written to `path`."""
    return writable(path, (".nc", ".csv") if dimensions == 1 else (".nc", ".vtu", ".vtk", ".pvd"))


def save(solution: Solution, path: str | os.PathLike) -> None:
    path = solution_path(path, solution.problem.dimensions)
    if path.suffix.lower() == ".nc":
        netcdf.write(to_dataset(solution), path)
    else:
        export(solution, path)
