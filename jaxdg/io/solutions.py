"""Save a solution in the format that its path names, and read one back."""

import os
from collections.abc import Sequence
from pathlib import Path

import equinox as eqx
import xarray as xr

from .._internal.paths import writable
from ..discretization.meshing import bare_grid, coarsest_grid
from ..discretization.scheme import Scheme
from ..equations.varying import varying_fields
from ..problem import Problem, cells_of
from ..results.fields import Variable
from ..results.solution import Solution
from . import netcdf
from .dataset import FORMAT, VERSION, solution_fields
from .export import export


def solution_path(path: str | os.PathLike, dimensions: int) -> Path:
    """Check that a solution in so many dimensions can be written to `path`."""
    return writable(path, (".nc", ".csv") if dimensions == 1 else (".nc", ".vtu", ".vtk", ".pvd"))


def save(
    solution: Solution,
    path: str | os.PathLike,
    variable: Variable | Sequence[Variable] | None = None,
) -> None:
    path = solution_path(path, solution.problem.dimensions)
    if path.suffix.lower() == ".nc":
        netcdf.write(solution.to_xarray(() if variable is None else variable), path)
    else:
        export(solution, path, variable)


def read(path: str | os.PathLike) -> tuple[Solution, xr.Dataset]:
    dataset = netcdf.read(path, FORMAT, VERSION)
    try:
        return Solution(**solution_fields(dataset)), dataset
    except (KeyError, TypeError, ValueError) as error:
        raise netcdf.damaged(path) from error


def _mesh_of(problem: Problem, scheme: Scheme) -> tuple:
    refine = scheme.refine
    return bare_grid(problem, scheme).shape, refine and (refine.levels, refine.adapt)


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
    if _mesh_of(problem, scheme) != _mesh_of(solution.problem, solution.scheme):
        where = "" if (cells := cells_of(solution.problem)) is None else f" on {cells!r}"
        raise ValueError(
            f"{path} was computed with {solution.scheme!r}{where}. Give the same mesh."
        )
    if problem.symmetry != (symmetry := solution.problem.symmetry):
        raise ValueError(f"{path} was computed with symmetry={symmetry!r}. Give the same.")
    is_given = problem is not solution.problem
    if is_given and not solution._roots.has_nodes_of(coarsest_grid(problem, scheme)):
        other = "mapping" if cells_of(problem) is None else "mesh or mapping"
        raise ValueError(f"{path} was computed with another {other}. Give the same one.")
    if missing := varying_fields(problem.equation).keys() - solution.fields.keys():
        raise ValueError(f"{path} was computed without a varying {min(missing)}. Give its problem.")
    return eqx.tree_at(lambda s: (s.problem, s.scheme), solution, (problem, scheme))
