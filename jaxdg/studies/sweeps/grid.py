"""The values of a sweep, checked, and where in the problem or scheme each belongs."""

import math
from collections.abc import Collection, Mapping, Sequence, Sized
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._internal.arrays import plain, plain_state
from ..._internal.checks import Range, real
from ..._internal.memory import require
from ..._internal.parameters import Path, find_number
from ...discretization.limits import MOST_MEMBERS, require_run
from ...discretization.meshing import bare_grid
from ...discretization.scheme import Scheme
from ...equations.varying import varying_fields
from ...problem import Problem, nodal_rank

BYTES_PER_MEMBER = 200  # its results, and their copy while they are saved
# The result uses these names itself.
TAKEN = {"ok", "done", "stable", "steps", "flagged", "capped", "failure_code", "mass_drift", "loss"}
TAKEN |= {"u", "variable", "element", "node", "l1_error", "l2_error", "linf_error"}


class ParameterGrid(NamedTuple):
    values: dict[str, np.ndarray]
    paths: dict[str, frozenset[Path]]  # of each parameter's copies in (problem, scheme)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.values.values()))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def moved(self) -> set[str]:
        """The fields of the problem that hold a swept number."""
        return {path[1] for paths in self.paths.values() for path in paths if path[0] == "0"}

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        """States go by their number, and meshes with a count per axis by words such as `40x10`."""
        labels = dict(self.values)
        if "initial" in labels:
            labels["initial"] = np.arange(len(labels["initial"]))
        if np.ndim(labels.get("elements", 0)) == 2:
            labels["elements"] = np.array(["x".join(map(str, row)) for row in labels["elements"]])
        return labels

    def schemes(self, scheme: Scheme) -> list[Scheme]:
        """`scheme` on each of the meshes."""
        counts = self.values.get("elements")
        return [scheme] if counts is None else [scheme.replace(elements=n) for n in counts.tolist()]

    def places(self, members: Sequence[int] | np.ndarray) -> dict[str, np.ndarray]:
        """Where along each axis these members lie, which are counted in row-major order."""
        return dict(zip(self.values, np.unravel_index(members, self.shape), strict=True))

    def members(self, members: Sequence[int] | np.ndarray) -> dict[str, np.ndarray]:
        return {name: self.values[name][k] for name, k in self.places(members).items()}

    def refuse_names(self, taken: Collection[str]) -> None:
        if name := min(self.paths.keys() & taken, default=None):
            raise ValueError(
                f"A sweep has a {name} of its own. Name the parameter in full: "
                f"{'__'.join(min(self.paths[name])[1:])}."
            )


def require_members(count: int, bytes_each: int = BYTES_PER_MEMBER) -> None:
    if count > MOST_MEMBERS:
        raise ValueError(
            f"This sweep has {count:,} members, and the limit is {MOST_MEMBERS:,}. "
            "Use fewer values."
        )
    require(count * bytes_each, f"Keeping the results of {count:,} runs", "Use fewer values.")


def parse(
    problem: Problem, scheme: Scheme, values: Mapping[str, ArrayLike]
) -> tuple[Problem, Scheme, ParameterGrid]:
    """With `elements` among the `values`, the scheme that is returned has the largest mesh."""
    shape, grid = bare_grid(problem, scheme).shape, ParameterGrid({}, {})
    if not values:
        raise ValueError("sweep needs values to run, such as kappa=[0.5, 0.6, 0.7].")
    require_members(math.prod(map(_count, values.values())))
    if "dt" in values or "cfl" in values:
        scheme = scheme.replace(**{name: 1.0 if name in values else None for name in ("dt", "cfl")})
    if "elements" in values:
        _refuse_nodal(problem, "initial" in values)
    if "initial" in values:
        problem = problem.replace(exact=None)  # it belongs to other initial data
    for name, given in values.items():
        if name == "degree":
            raise ValueError("degree fixes the shape of a run. Use dg.convergence, or a loop.")
        if name == "elements":
            grid.values[name] = _meshes(problem, scheme, given)
            scheme = scheme.replace(elements=max(grid.values[name].tolist(), key=np.prod))
        elif name == "initial":
            grid.values[name] = _states(given, shape)
        else:
            found = find_number((problem, scheme), name.replace("__", "."))
            grid.values[name] = _numbers(name, given, found[0].allowed)
            grid.paths[name] = frozenset(parameter.path for parameter in found)
    grid.refuse_names(TAKEN)
    return problem, scheme, grid


def _count(given: ArrayLike) -> int:
    return len(given) if isinstance(given, Sized) and getattr(given, "shape", None) != () else 1


def _refuse_nodal(problem: Problem, has_states: bool) -> None:
    if has_states:
        raise ValueError(
            "The initial states belong to one mesh, so elements cannot be swept with them. Run one "
            "sweep for each mesh, or sweep the numbers of a function that makes the states."
        )
    data = {name: field.f for name, field in varying_fields(problem.equation).items()}
    for name, values in ({"initial": problem.initial} | data).items():
        if not callable(values) and np.ndim(values) >= nodal_rank(problem):
            raise ValueError(
                f"{name} holds values at the nodes of one mesh, so elements cannot be swept. "
                "Give it as a function of position."
            )


def _meshes(problem: Problem, scheme: Scheme, given: ArrayLike) -> np.ndarray:
    """One number for each mesh; or, if any is given per axis, one row."""
    counts = plain("elements", given)
    entries = list(counts) if isinstance(counts, list | tuple) or np.ndim(counts) else [counts]
    if not entries:
        raise ValueError("elements is empty. Give at least one mesh, as in elements=[20, 40].")
    entries = [n.tolist() if hasattr(n, "tolist") else n for n in entries]
    boxes = [bare_grid(problem, scheme.replace(elements=n)) for n in entries]
    for box in boxes:
        require_run(problem, box)
    table = np.array([box.divisions for box in boxes])
    return table if problem.dimensions > 1 and any(map(np.ndim, entries)) else table[:, 0]


def _states(given: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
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


def _numbers(name: str, given: ArrayLike, allowed: Range) -> np.ndarray:
    entries = np.atleast_1d(np.asarray(plain(name, given)))
    if entries.ndim != 1 or len(entries) == 0:
        raise ValueError(f"{name} must be a list of one or more numbers, not {given!r}.")
    doubtful = entries[~allowed.holds(entries)] if entries.dtype.kind in "fiu" else entries
    for entry in doubtful.tolist():
        real(name, entry, allowed)
    return entries.astype(float)
