"""A sweep's results as they come in, and their checkpoint. docs/files.md describes the format."""

import hashlib
import logging
import math
import secrets
import shutil
import time
from pathlib import Path

import h5py
import jax
import numpy as np
import xarray as xr
from jax.experimental import multihost_utils

from ..._internal.paths import Claim, atomic
from ..._internal.user_code import holds_users_code
from ..._internal.version import is_of_this_method
from ...equations.base import variable_names
from ...io import netcdf
from ...io.dataset import nodal_axes
from ...io.identity import as_json, differences, identify, listed
from . import chunks
from .members import Chunk, Members
from .recheck import changed

FORMAT, VERSION = "jaxdg sweep", 2
NOT_RUN = -1  # the `failure_code` of a member that is still to come
SECONDS_BETWEEN_SAVES = 1.0
SAVING_SHARE = 0.1  # of the time, at most: a large file takes long to write


class Results:
    """The members that are finished, in row-major order. With a `path`, it resumes from there."""

    def __init__(self, members: Members, path: Path | None) -> None:
        self.members, self.grid, request = members, members.grid, members.request
        (problem, scheme), self.trajectories = request.case, request.trajectories
        self.arrays: Chunk = {}
        self.finished = self.saved = 0
        self.claim, self.due = None if path is None else Claim(path), -math.inf
        # The results that stay out of memory, and where they wait until all are there.
        self.on_disk = ("ts", "us", "u") if path and self.trajectories else ()
        self.folder: Path | None = None
        if path and self.on_disk:
            self.folder = path.resolve().with_name(f"sweep-{secrets.token_hex(4)}.chunks")

        options = {name: getattr(request, name) for name in ("gradients", "states", "max_steps")}
        options |= {"order": ", ".join(self.grid.values), "precision": str(members.u.dtype)}
        options |= self.trajectories._asdict() if self.trajectories else {}
        options |= {"values": self.grid.values, "loss": request.loss}
        shared = problem.replace(initial=[0.0]) if "initial" in self.grid.values else problem
        self.identity = identify(shared, scheme, options, members.u)
        self.frame = self._frame(as_json(self.identity))
        if path and path.exists():
            self._resume(path, holds_users_code((shared, scheme, request.loss)))
        if self.folder and self.trajectories:
            # While they are joined, the trajectories are there twice.
            needed = (2 * self.grid.size - self.finished) * self.trajectories.bytes_each(members.u)
            if needed > (free := shutil.disk_usage(self.folder.parent).free):
                raise ValueError(
                    f"{path} needs {needed / 1e9:,.3g} GB more, and its disk has {free / 1e9:,.3g} "
                    "GB free. Choose another folder, or fewer members, times or cells."
                )

    def add(self, chunk: Chunk) -> None:
        first, end = self.finished, self.finished + len(chunk["ok"])
        large = {name: chunk.pop(name) for name in self.on_disk if name in chunk}
        if self.folder and jax.process_index() == 0:
            chunks.write(self.folder, first, large)
        for name, part in chunk.items():
            if name not in self.arrays:
                blank = np.nan if part.dtype.kind == "f" else NOT_RUN * (name == "failure_code")
                self.arrays[name] = np.full((self.grid.size, *part.shape[1:]), blank, part.dtype)
            self.arrays[name][first:end] = part
        self.finished = end
        if time.monotonic() > self.due:
            self.save()

    def save(self) -> None:
        if self.claim is None or self.finished == self.saved or jax.process_index() != 0:
            return
        started, dataset = time.monotonic(), self._in_memory()
        dataset.attrs |= {"chunk_folder": self.folder.name} if self.folder else {}
        with self.claim.writing() as path:
            netcdf.write(dataset, path)
        self.saved, now = self.finished, time.monotonic()
        self.due = now + max(SECONDS_BETWEEN_SAVES, (now - started) / SAVING_SHARE)

    def dataset(self) -> xr.Dataset:
        """Of a finished sweep. Trajectories on disk are read lazily."""
        if self.claim is None or not self.on_disk:
            return self._in_memory()
        if self.folder and jax.process_index() == 0:
            with self.claim.writing() as path, atomic(path) as scratch:
                netcdf.write_unsealed(self._in_memory(), scratch)
                axes = {name: self._axes(name) for name in self.on_disk}
                chunks.join(self.folder, scratch, self.grid.shape, axes)
            shutil.rmtree(self.folder)
        if jax.process_count() > 1:
            multihost_utils.sync_global_devices("jaxdg sweep")
        return xr.open_dataset(self.claim.path.resolve(), engine="h5netcdf")

    def _in_memory(self) -> xr.Dataset:
        variables, shape = {}, self.grid.shape
        for name, a in ({"done": np.arange(self.grid.size) < self.finished} | self.arrays).items():
            values = a.reshape(*shape, *a.shape[1:])
            variables[name] = self._axes(name)[: values.ndim], values
        return self.frame.assign(variables).assign_attrs(finished=self.finished)

    def _axes(self, name: str) -> tuple[str, ...]:
        """As many as a result of this name may have."""
        problem = self.members.request.case[0]
        special = self.trajectories.axes(problem) if self.trajectories else {}
        return *self.grid.values, *special.get(name, ("variable", *nodal_axes(problem)))

    def _frame(self, identity: str) -> xr.Dataset:
        """All but the members' results."""
        (problem, scheme), u = self.members.request.case, self.members.u
        names = np.array(variable_names(problem.equation, problem.dimensions, len(u)))
        attrs = {"format": FORMAT, "format_version": VERSION, "identity": identity}
        attrs |= {"problem": repr(problem), "scheme": repr(scheme)}
        attrs["fingerprint"] = hashlib.sha256(identity.encode()).hexdigest()[:16]
        frame = xr.Dataset({}, self.grid.coordinates | {"variable": names}, attrs)
        if self.trajectories is None:
            return frame
        return self.trajectories.described(frame, problem, scheme, self.grid, u)

    def _resume(self, path: Path, has_users_code: bool) -> None:
        with netcdf.opened(path, FORMAT, VERSION) as earlier:
            self.finished = self.saved = int(earlier.attrs["finished"])
            # These come first, since another sweep's file may be huge.
            if not is_of_this_method(identity := earlier.attrs.get("identity", "{}")):
                raise ValueError(
                    f"{path} was begun by another version of jaxdg, whose results must not be "
                    f"mixed with this one's. It is unchanged, and xarray opens its "
                    f"{self.finished:,} finished runs. Finish it with that version, or start "
                    "anew: move it away, or name another file."
                )
            _refuse_another(path, differences(identity, self.identity))
            self._read(earlier, path)
            if self.finished and has_users_code:
                ok = self.arrays["ok"][: self.finished]
                names = changed(self.members, ok, lambda members: self._stored(earlier, members))
                words = f"your code now gives another {', '.join(names)} than it holds"
                _refuse_another(path, [words] if names else [])
        logging.getLogger("jaxdg").warning(
            f"Read {self.finished:,} of {self.grid.size:,} runs from {path}; "
            f"{self.grid.size - self.finished:,} are left to compute."
        )

    def _read(self, earlier: xr.Dataset, path: Path) -> None:
        with netcdf.reading(path):
            apart = {"done", *self.on_disk, *self.frame.data_vars}
            for name in [name for name in earlier.data_vars if name not in apart]:
                own = earlier[name].shape[len(self.grid.shape) :]
                self.arrays[str(name)] = earlier[name].values.reshape(-1, *own).copy()
            with path.open("rb") as raw, h5py.File(raw) as file:
                for array in (file[name] for name in self.on_disk if name in file):
                    for block in array.iter_chunks():
                        array[block]  # HDF5 then tests its checksum
        self.folder = None
        if name := earlier.attrs.get("chunk_folder"):
            self.folder = path.resolve().with_name(name).with_suffix(".chunks")
            # What has been lost from the folder is computed again.
            held = max((members.stop for members, _ in chunks.read(self.folder)), default=0)
            self.finished = min(self.finished, held)

    def _stored(self, earlier: xr.Dataset, members: list[int]) -> Chunk:
        stored = {name: array[members] for name, array in self.arrays.items()}
        rows: dict[int, Chunk] = {}
        if self.folder:
            for span, chunk in chunks.read(self.folder):
                for k in filter(span.__contains__, members):
                    rows[k] = {name: part[k - span.start].copy() for name, part in chunk.items()}
        else:
            for k in members:
                place = np.unravel_index(k, self.grid.shape)
                rows[k] = {n: earlier[n][place].values for n in self.on_disk if n in earlier}
        return stored | {n: np.stack([rows[k][n] for k in members]) for n in rows[members[0]]}


def _refuse_another(path: Path, found: list[str]) -> None:
    if found:
        raise ValueError(
            f"{path} holds a different sweep: {listed(found)}. Repeat its settings to resume it, "
            "or choose another file."
        )
