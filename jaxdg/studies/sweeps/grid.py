"""The values of a sweep, checked, and where in the problem or scheme each belongs."""

import math
from collections.abc import Sized
from typing import Any, NamedTuple

import numpy as np

from ..._internal.arrays import plain, plain_state
from ..._internal.checks import real
from ..._internal.memory import require
from ..._internal.parameters import Parameter, Path, find_number
from ...discretization.limits import MOST_MEMBERS
from ...discretization.meshing import make_box
from ...discretization.scheme import Scheme
from ...problem import Problem
from . import elements
from .keywords import SWEPT

BYTES_PER_MEMBER = 200  # its results, and their copy while they are saved
# The result uses these names itself.
TAKEN = {"ok", "done", "stable", "steps", "flagged", "capped", "failure_code", "mass_drift", "loss"}
TAKEN |= {"u", "variable", "element", "node", "l1_error", "l2_error", "linf_error"}


class Grid(NamedTuple):
    values: dict[str, np.ndarray]
    paths: dict[str, frozenset[Path]]  # of each parameter's copies in (problem, scheme)
    moved: frozenset[str]  # the fields of the problem that hold a swept number

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.values.values()))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        special = {"initial": lambda states: np.arange(len(states)), "elements": elements.labels}
        return {name: special.get(name, np.asarray)(v) for name, v in self.values.items()}

    def schemes(self, scheme: Scheme) -> list[Scheme]:
        """`scheme` on each of the meshes."""
        counts = self.values.get("elements")
        return [scheme] if counts is None else [scheme.replace(elements=n) for n in counts.tolist()]

    def members(self, indices: Any) -> dict[str, np.ndarray]:
        """The values of the members that have these places in row-major order."""
        places = np.unravel_index(indices, self.shape)
        return {name: v[k] for (name, v), k in zip(self.values.items(), places, strict=True)}


def require_members(count: int, bytes_each: int = BYTES_PER_MEMBER) -> None:
    if count > MOST_MEMBERS:
        raise ValueError(
            f"This sweep has {count:,} members, and the limit is {MOST_MEMBERS:,}. "
            "Use fewer values."
        )
    require(count * bytes_each, f"Keeping the results of {count:,} runs", "Use fewer values.")


def parse(problem: Problem, scheme: Scheme, values: dict[str, Any]) -> tuple[Problem, Scheme, Grid]:
    """With `elements` among the `values`, the scheme that is returned has the largest mesh."""
    mesh = make_box(problem, scheme)
    values = {name.removeprefix(SWEPT): given for name, given in values.items()}
    if not values:
        raise ValueError("sweep needs values to run, such as kappa=[0.5, 0.6, 0.7].")
    require_members(math.prod(map(_count, values.values())))
    if "dt" in values or "cfl" in values:
        scheme = scheme.replace(**{name: 1.0 if name in values else None for name in ("dt", "cfl")})
    if "elements" in values:
        elements.refuse_nodal(problem, "initial" in values)
    if "initial" in values:
        problem = problem.replace(exact=None)  # it belongs to other initial data
    arrays, paths, moved = {}, {}, set()
    for name, given in values.items():
        if name == "degree":
            raise ValueError("degree fixes the shape of a run. Use dg.convergence, or a loop.")
        if name == "elements":
            arrays[name] = elements.counts(problem, scheme, given)
            continue
        if name == "initial":
            arrays[name] = _states(given, mesh.shape)
            continue
        found = find_number((problem, scheme), name.replace("__", "."))
        arrays[name] = _numbers(name, given, found[0])
        paths[name] = frozenset(parameter.path for parameter in found)
        moved |= {parameter.path[1] for parameter in found if parameter.path[0] == "0"}
    grid = Grid(arrays, paths, frozenset(moved))
    refuse_taken(grid, TAKEN)
    if "elements" in arrays:
        scheme = scheme.replace(elements=max(arrays["elements"].tolist(), key=np.prod))
    return problem, scheme, grid


def refuse_taken(grid: Grid, taken: set[str]) -> None:
    if name := min(grid.paths.keys() & taken, default=None):
        raise ValueError(
            f"The result of a sweep has a {name} of its own. Name the parameter in full: "
            f"{'__'.join(min(grid.paths[name])[1:])}."
        )


def _count(given: Any) -> int:
    return len(given) if isinstance(given, Sized) and getattr(given, "shape", None) != () else 1


def _states(given: Any, shape: tuple[int, ...]) -> np.ndarray:
    states = np.atleast_1d(np.asarray(plain_state("initial", given, stacked=True)))
    if states.size == 0 or states.shape[-len(shape) :] != shape or states.ndim <= len(shape):
        raise ValueError(
            f"initial has shape {states.shape}, but must be a stack of states that each "
            f"end in the shape {shape}."
        )
    if math.prod(states.shape[1 : -len(shape) - 1]) > 1:
        raise ValueError(
            f"initial has shape {states.shape}, but must be (members, variables, "
            f"{', '.join(map(str, shape))}). Of trajectories take one time, as with us[:, -1]; "
            "merge several axes of members with reshape."
        )
    if states.dtype.kind not in "biuf":
        raise TypeError(f"initial must hold real numbers, not {states.dtype}.")
    states = states if states.dtype.kind == "f" else states.astype(float)
    return states.reshape(len(states), -1, *shape)


def _numbers(name: str, given: Any, parameter: Parameter) -> np.ndarray:
    entries = np.atleast_1d(np.asarray(plain(name, given)))
    if entries.ndim != 1 or len(entries) == 0:
        raise ValueError(f"{name} must be a list of one or more numbers, not {given!r}.")
    doubtful = (
        entries[~parameter.allowed.holds(entries)] if entries.dtype.kind in "fiu" else entries
    )
    for entry in doubtful.tolist():
        real(name, entry, parameter.allowed)
    return entries.astype(float)
