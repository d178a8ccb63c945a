"""What a sweep keeps of each member's history, and how the result labels it."""

import math
import numbers
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..._internal.checks import whole
from ..._internal.version import __version__
from ...discretization import limits
from ...discretization.meshing import make_box, make_mesh
from ...discretization.scheme import Scheme
from ...equations.states import AXES, State
from ...io.dataset import encoded_settings, nodal_axes, node_coordinates, space_names
from ...problem import Problem
from ...results.measure import cell_counts
from ...results.solution import Solution
from ...solvers import preflight
from .grid import Grid, refuse_taken

TAKEN = {"us", "ts", "time", "initial_state"}


class Trajectories(NamedTuple):
    save_at: int | np.ndarray | None
    cells: tuple[int, ...] | None

    @classmethod
    def checked(cls, problem: Problem, scheme: Scheme, grid: Grid, save_at: Any, cells: Any) -> Any:
        """`None` if neither is given."""
        if save_at is None and cells is None:
            return None
        refuse_taken(grid, TAKEN | space_names(problem))
        if save_at is not None:
            limits.require_run(problem, make_box(problem, scheme), preflight.frame_count(save_at))
        if isinstance(save_at, numbers.Integral):
            save_at = whole("save_at", save_at, least=2)
        elif save_at is not None:
            # Every member must reach them.
            begin = np.max(grid.values.get("t_initial", problem.t_initial))
            end = max(begin, np.min(grid.values.get("t_final", problem.t_final)))
            shortest = problem.replace(t_initial=begin, t_final=end)
            save_at = preflight.save_times(save_at, shortest, None, np.float64)
            if len(save_at) == 0:
                raise ValueError("save_at is empty. Give at least one time, or leave it out.")
        return cls(save_at, None if cells is None else cell_counts(cells, problem))

    @property
    def frames(self) -> int:
        return 1 if self.save_at is None else preflight.frame_count(self.save_at)

    def bytes_each(self, u: State) -> int:
        points = u[0].size if self.cells is None else math.prod(self.cells)
        return self.frames * len(u) * points * u.dtype.itemsize

    def of(self, solution: Solution) -> dict[str, Array]:
        states = solution.us if self.cells is None else solution.averages(self.cells)
        return {"ts": solution.ts, "us": states}

    def axes(self, problem: Problem) -> dict[str, tuple[str, ...]]:
        space = nodal_axes(problem) if self.cells is None else AXES[: problem.dimensions]
        return {"ts": ("time",), "us": ("time", "variable", *space)}

    def coordinates(self, problem: Problem, scheme: Scheme, grid: Grid) -> dict[str, Any]:
        """The times and places, as far as all members share them."""
        found: dict[str, Any] = {}
        if isinstance(self.save_at, np.ndarray):
            found["time"] = self.save_at
        elif not grid.moved & {"t_initial", "t_final"}:
            found["time"] = np.linspace(problem.t_initial, problem.t_final, self.save_at or 2)[
                -self.frames :
            ]
        if grid.moved & {"domain", "mapping"}:
            return found
        if self.cells is None:
            return found | node_coordinates(make_mesh(problem, scheme))
        for name, (low, high), count in zip(AXES, problem.intervals, self.cells, strict=False):
            found[name] = low + (high - low) * (np.arange(count) + 0.5) / count
        return found


def provenance(
    problem: Problem, scheme: Scheme, grid: Grid, u: State
) -> tuple[dict[str, Any], dict[str, tuple]]:
    """The attributes and the variables that say what made a data set, to the last digit."""
    states = grid.values.get("initial")
    given = problem if states is None else problem.replace(initial=u)
    settings, data = encoded_settings(given, scheme, u.shape)
    axes = ("variable", *nodal_axes(problem))
    if states is not None:
        data["initial_state"] = (("initial", *axes), states)
    attributes = {f"{name}_settings": text for name, text in settings.items()}
    return attributes | {"jaxdg_version": __version__, "jax_version": jax.__version__}, data
