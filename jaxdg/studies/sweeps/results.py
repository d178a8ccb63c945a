"""A sweep's results as they come in, and their checkpoint. docs/files.md describes the format."""

import hashlib
import logging
import math
import time
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from ..._internal.in_use import going_on_if_in_use
from ..._internal.paths import Claim
from ..._internal.user_code import holds_users_code
from ..._internal.version import is_of_this_method
from ...discretization.scheme import Scheme
from ...equations.base import variable_names
from ...equations.states import State
from ...io import netcdf
from ...io.dataset import nodal_axes
from ...io.identity import Identity, as_json, differences, identify, listed
from ...problem import Problem
from .grid import Grid
from .loss_probe import loss_probe
from .trajectories import Trajectories, provenance

FORMAT, VERSION = "jaxdg sweep", 2
NOT_RUN = -1  # the `failure_code` of a member that is still to come
SECONDS_BETWEEN_SAVES = 1.0
SAVING_SHARE = 0.1  # of the time, at most: a large file takes long to write

_log = logging.getLogger("jaxdg")


def blank(name: str, like: np.ndarray) -> float:
    """What stands for a member that is still to come."""
    return np.nan if like.dtype.kind == "f" else NOT_RUN * (name == "failure_code")


class Results:
    """The members that are finished, in row-major order."""

    def __init__(
        self,
        problem: Problem,
        scheme: Scheme,
        grid: Grid,
        u: State,
        loss: Callable | None,
        options: dict[str, Any],
        trajectories: Trajectories | None,
    ) -> None:
        self.problem, self.scheme, self.grid, self.u = problem, scheme, grid, u
        self.loss, self.options, self.trajectories = loss, options, trajectories
        self.arrays: dict[str, np.ndarray] = {}
        self.finished = self.saved = 0
        self.claim: Claim | None = None
        self.due = -math.inf
        self._given = self._identity()
        self.identity = as_json(self._given)

    def add(self, parts: dict[str, np.ndarray], count: int) -> None:
        for name, part in parts.items():
            if name not in self.arrays:
                shape = (self.grid.size, *part.shape[1:])
                self.arrays[name] = np.full(shape, blank(name, part), part.dtype)
            self.arrays[name][self.finished : self.finished + count] = part[:count]
        self.finished += count
        if time.monotonic() > self.due:
            self.save()

    def save(self) -> None:
        if self.claim is None or self.finished == self.saved or jax.process_index() != 0:
            return
        started = time.monotonic()
        with going_on_if_in_use(), self.claim.writing() as path:
            netcdf.write(self.dataset(), path)
        now = time.monotonic()
        self.saved = self.finished
        self.due = now + max(SECONDS_BETWEEN_SAVES, (now - started) / SAVING_SHARE)

    def dataset(self) -> xr.Dataset:
        arrays = {"done": np.arange(self.grid.size) < self.finished} | self.arrays
        return self._frame().assign(
            {
                name: (self._axes(name, array), array.reshape(*self.grid.shape, *array.shape[1:]))
                for name, array in arrays.items()
            }
        )

    def _axes(self, name: str, members: np.ndarray) -> tuple[str, ...]:
        special = self.trajectories.axes(self.problem) if self.trajectories else {}
        usual = ("variable", *nodal_axes(self.problem))[: members.ndim - 1]
        return *self.grid.values, *special.get(name, usual)

    def _frame(self) -> xr.Dataset:
        """All but the members' results."""
        problem, scheme = self.problem, self.scheme
        coords: dict[str, Any] = self.grid.coordinates
        coords["variable"] = np.array(
            variable_names(problem.equation, problem.dimensions, len(self.u))
        )
        attrs = {"format": FORMAT, "format_version": VERSION, "identity": self.identity}
        attrs |= {"problem": repr(problem), "scheme": repr(scheme), "finished": self.finished}
        attrs["fingerprint"] = hashlib.sha256(self.identity.encode()).hexdigest()[:16]
        if self.trajectories is None:
            return xr.Dataset({}, coords, attrs)
        origin, data = provenance(problem, scheme, self.grid, self.u)
        coords |= self.trajectories.coordinates(problem, scheme, self.grid)
        return xr.Dataset(data, coords, attrs | origin)

    def keep_in(self, path: Path, recheck: Callable[["Results"], list[str]]) -> None:
        """Take up what `path` holds of this sweep, and save there from now on."""
        self.claim = Claim(path)
        if not path.exists():
            return
        self._read(path)
        has_code = holds_users_code((self._shared_problem, self.scheme, self.loss))
        if self.finished and has_code and (found := recheck(self)):
            raise _other_sweep(path, found)
        _log.warning(
            f"Read {self.finished:,} of {self.grid.size:,} runs from {path}; "
            f"{self.grid.size - self.finished:,} are left to compute."
        )

    def stored(self, members: Sequence[int], names: Collection[str]) -> dict[str, np.ndarray]:
        """These results of finished members, as far as there are such."""
        return {name: array[members] for name, array in self.arrays.items() if name in names}

    def _read(self, path: Path) -> None:
        """Take up the file's results."""
        with netcdf.opened(path, FORMAT, VERSION) as earlier:
            self._require_same(earlier, path)  # first, since another's may be huge
            with netcdf.reading(path):
                earlier.load()
        self.finished = self.saved = int(earlier.attrs["finished"])
        self.arrays = {
            str(name): array.values.reshape(-1, *array.shape[len(self.grid.shape) :]).copy()
            for name, array in earlier.data_vars.items()
            if name != "done"
        }

    @property
    def _shared_problem(self) -> Problem:
        has_states = "initial" in self.grid.values  # the members then bring their own
        return self.problem.replace(initial=[0.0]) if has_states else self.problem

    def _identity(self) -> Identity:
        order = ", ".join(self.grid.values)
        options = self.options | {"order": order, "precision": str(self.u.dtype)}
        options |= self.trajectories._asdict() if self.trajectories else {}
        options |= {"values": self.grid.values, "loss": self.loss}
        case = self._shared_problem, self.scheme
        calls = loss_probe(self.loss, *case, self.u, options.get("save_at"))
        return identify(*case, options, self.u, calls=calls)

    def _require_same(self, earlier: xr.Dataset, path: Path) -> None:
        if not is_of_this_method(identity := earlier.attrs.get("identity", "{}")):
            raise ValueError(
                f"{path} was begun by another version of jaxdg, whose results must not be mixed "
                f"with this one's. It is unchanged, and xarray opens its "
                f"{earlier.attrs['finished']:,} finished runs. Finish it with that version, or "
                "start anew: move it away, or name another file."
            )
        if found := differences(identity, self._given):
            raise _other_sweep(path, found)


def _other_sweep(path: Path, found: list[str]) -> ValueError:
    return ValueError(
        f"{path} holds a different sweep: {listed(found)}. Repeat its settings to resume it, "
        "or choose another file."
    )
