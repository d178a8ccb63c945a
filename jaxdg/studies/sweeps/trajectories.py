"""What a sweep keeps of each member's history, and how the result labels it."""

import math
import numbers
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..._internal.checks import whole
from ..._internal.version import __version__
from ...discretization import limits
from ...discretization.meshing import bare_grid, make_grid
from ...discretization.scheme import Scheme
from ...equations.states import AXES, State
from ...io.dataset import encoded_settings, nodal_axes, node_coordinates, space_names
from ...problem import Problem
from ...results.measure import cell_counts
from ...results.solution import Solution
from ...solvers import preflight
from .grid import ParameterGrid

TAKEN = {"us", "ts", "time", "initial_state"}


class Trajectories(NamedTuple):
    save_at: int | np.ndarray | None
    cells: tuple[int, ...] | None

    @classmethod
    def checked(
        cls,
        problem: Problem,
        scheme: Scheme,
        grid: ParameterGrid,
        save_at: ArrayLike | None,
        cells: int | Sequence[int] | None,
    ) -> Self | None:
        """`None` if neither is given."""
        if save_at is None and cells is None:
            return None
        grid.refuse_names(TAKEN | space_names(problem))
        times = None
        if save_at is not None:
            limits.require_run(problem, bare_grid(problem, scheme), preflight.frame_count(save_at))
        if isinstance(save_at, numbers.Integral):
            times = whole("save_at", save_at, least=2)
        elif save_at is not None:
            # Every member must reach them.
            begin = np.max(grid.values.get("t_initial", problem.t_initial))
            end = max(begin, np.min(grid.values.get("t_final", problem.t_final)))
            shortest = problem.replace(t_initial=begin, t_final=end)
            times = preflight.save_times(save_at, shortest, None, np.float64)
            if np.size(times) == 0:
                raise ValueError("save_at is empty. Give at least one time, or leave it out.")
        return cls(times, None if cells is None else cell_counts(cells, problem))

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

    def described(
        self, frame: xr.Dataset, problem: Problem, scheme: Scheme, grid: ParameterGrid, u: State
    ) -> xr.Dataset:
        """With the times and places that all members share, and what made the data set."""
        if isinstance(self.save_at, np.ndarray):
            frame.coords["time"] = self.save_at
        elif not grid.moved & {"t_initial", "t_final"}:
            times = np.linspace(problem.t_initial, problem.t_final, self.save_at or 2)
            frame.coords["time"] = times[-self.frames :]
        if not grid.moved & {"domain", "mapping"}:
            if self.cells is None:
                frame = frame.assign_coords(node_coordinates(make_grid(problem, scheme)))
            for x, (low, high), n in zip(AXES, problem.intervals, self.cells or (), strict=False):
                frame.coords[x] = low + (high - low) * (np.arange(n) + 0.5) / n
        states = grid.values.get("initial")
        given = problem if states is None else problem.replace(initial=u)
        settings, data = encoded_settings(given, scheme, u.shape)
        if states is not None:
            data["initial_state"] = (("initial", "variable", *nodal_axes(problem)), states)
        frame.attrs |= {f"{name}_settings": text for name, text in settings.items()}
        frame.attrs |= {"jaxdg_version": __version__, "jax_version": jax.__version__}
        return frame.assign(data)
