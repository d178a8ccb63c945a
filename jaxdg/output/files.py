"""Save and load solutions, and export them to other programs."""

import os
from pathlib import Path

import equinox as eqx
import meshio
import numpy as np
import pandas as pd
import xarray as xr

from ..equations.varying import varying_fields
from ..problem import Problem
from ..scheme import Scheme
from ..solving.assembly import make_mesh
from ..solving.solution import Solution
from . import netcdf
from .dataset import FORMAT, VERSION, from_dataset, to_dataset
from .names import export_names
from .paths import atomic, writable


def solution_path(path: str | os.PathLike, dimensions: int) -> Path:
    """Check that a solution in so many dimensions can be written to `path`."""
    return writable(path, (".nc", ".csv") if dimensions == 1 else (".nc", ".vtu", ".vtk"))


def save(solution: Solution, path: str | os.PathLike) -> None:
    path = solution_path(path, solution.problem.dimensions)
    if path.suffix.lower() == ".nc":
        netcdf.write(to_dataset(solution), path)
        return
    if not solution.ok:
        raise ValueError(
            f"A failed run has no result to export; save it as .nc. {solution.failure}"
        )
    kind = path.suffix.lower()
    names = export_names([*solution.names, *solution.fields], kind)
    columns = dict(zip(names, map(np.ravel, [*solution.u, *solution.fields.values()]), strict=True))
    with atomic(path) as scratch:
        if kind == ".csv":
            pd.DataFrame({"x": np.ravel(solution.x), **columns}).to_csv(scratch, index=False)
        else:
            _quadrilaterals(solution, columns).write(scratch)


def _quadrilaterals(solution: Solution, columns: dict[str, np.ndarray]) -> meshio.Mesh:
    """Cells between the nodes of each element, so that jumps between elements stay."""
    x, y = map(np.ravel, solution.x)
    node = np.arange(x.size).reshape(solution.u.shape[1:])
    corners = (node[..., :-1, :-1], node[..., 1:, :-1], node[..., 1:, 1:], node[..., :-1, 1:])
    cells = np.stack(corners, axis=-1).reshape(-1, 4)
    points = np.column_stack([x, y, np.zeros_like(x)])
    return meshio.Mesh(points, [("quad", cells)], point_data=dict(columns))


def read(path: str | os.PathLike) -> tuple[Solution, xr.Dataset]:
    dataset = netcdf.read(path, FORMAT, VERSION)
    try:
        return from_dataset(dataset), dataset
    except (KeyError, TypeError, ValueError) as error:
        raise netcdf.damaged(path) from error


def load(
    path: str | os.PathLike, problem: Problem | None = None, scheme: Scheme | None = None
) -> Solution:
    """Read a file that `Solution.save` wrote. No code in it is run.

    Args:
        path: A `.nc` file.
        problem: Takes the place of the stored problem. A file holds jaxdg's own equations,
            problems and methods, but of your functions and classes only their names.
        scheme: The same for the scheme.
    """
    solution, _ = read(path)
    span = {name: getattr(solution.problem, name) for name in ("t_initial", "t_final")}
    problem = solution.problem if problem is None else problem.replace(**span)
    scheme = solution.scheme if scheme is None else scheme
    if make_mesh(problem, scheme).shape != make_mesh(solution.problem, solution.scheme).shape:
        raise ValueError(f"{path} was computed with {solution.scheme!r}. Give the same mesh.")
    if missing := varying_fields(problem.equation).keys() - solution.fields.keys():
        raise ValueError(f"{path} was computed without a varying {min(missing)}. Give its problem.")
    return eqx.tree_at(lambda s: (s.problem, s.scheme), solution, (problem, scheme))
