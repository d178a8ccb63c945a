"""Runs the members of a sweep over `elements`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._internal.trees import cast
from ...discretization.initial.state import initial_state
from ...equations.states import State
from ..numpy_data import all_traceable
from ..singly import AcrossMeshes
from .grid import Grid
from .member import Job, record_of
from .recheck import Parts, nudged_job

MEMBERS_PER_THREAD = 4  # in a chunk. More would save no time, and an interruption would lose them.


class MeshRunner:
    """`job` has the problem as it was given and the largest mesh, and `u` is the state on that."""

    def __init__(
        self, job: Job, u: State, grid: Grid, chunk: int, may_shrink: bool, devices: list[Any]
    ) -> None:
        (problem, largest), self.job, self.grid = job.case, job, grid
        given = [(problem, scheme) for scheme in grid.schemes(largest)]
        self.states = [
            u if scheme.elements == largest.elements else initial_state(problem, scheme)
            for _, scheme in given
        ]
        self.cases = cast(all_traceable(given, self.states, grid.moved), float)
        frames = job.trajectories.frames if job.trajectories else 0
        self.across = AcrossMeshes(record_of, given, devices, frames, job.gradients)
        self.across.threads = min(self.across.threads, chunk)
        self.chunk = min(chunk, MEMBERS_PER_THREAD * self.across.threads) if may_shrink else chunk

    def first_of(
        self, indices: Sequence[int], job: Job, while_waiting: Callable[[], None] | None = None
    ) -> Parts:
        """The results of as many of these members as make a chunk."""
        axis, calls = list(self.grid.values).index("elements"), []
        for index in indices[: self.chunk]:
            mesh = np.unravel_index(index, self.grid.shape)[axis]
            own = job._replace(case=self.cases[mesh])
            own = own if job.nudge is None else nudged_job(own, self.states[mesh])
            calls.append((own, self.grid.members(index)))
        records = list(self.across(calls, while_waiting))
        return {name: np.stack([record[name] for record in records]) for name in records[0]}
