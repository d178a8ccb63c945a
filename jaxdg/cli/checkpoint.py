"""What `jaxdg run` resumes from and saves to. A checkpoint belongs to one run."""

import dataclasses
import logging
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .._internal.paths import Claim, writable
from .._internal.version import is_of_this_method
from ..discretization.scheme import Scheme
from ..io import netcdf
from ..io.dataset import to_dataset
from ..io.identity import as_json, differences, identify, listed, probed_until, unprobed
from ..io.solutions import read
from ..problem import Problem
from ..results.solution import Solution

_MAY_DIFFER = ("problem.exact",)  # it does not change the way there

_log = logging.getLogger("jaxdg")


class Saved(NamedTuple):
    path: Path
    solution: Solution
    planned: np.ndarray  # all the save times that were asked for, also those still to come
    x64: bool  # whether JAX had float64 on
    identity: str

    @property
    def frames(self) -> np.ndarray:
        """The times that it holds because they were asked for."""
        return np.asarray(self.solution.ts)[: len(self.planned)]


def earlier_runs(args: Namespace) -> list[Saved]:
    """The files to go on from. JAX is set to their precision."""
    checkpoint = args.checkpoint and writable(args.checkpoint, (".nc",))
    paths = [checkpoint] if checkpoint and checkpoint.exists() else []
    if args.resume is None and paths:
        raise FileExistsError(f"{checkpoint} exists. Add --resume to go on from it, or remove it.")
    if args.resume is True and not checkpoint:
        raise ValueError("--resume needs a file, or --checkpoint.")
    # A checkpoint need not exist yet, so that a requeued job can use one command throughout.
    if isinstance(args.resume, str):
        source = Path(args.resume).expanduser()
        paths = [source, *(path for path in paths if path.resolve() != source.resolve())]
    found = [_saved(path) for path in paths]
    if found and found[0].solution.u.dtype == np.float64 and args.float32:
        raise ValueError(f"{paths[0]} was computed in float64. Drop --float32 to go on from it.")
    if found and found[0].solution.u.dtype == np.float32 and not args.float32:
        _log.warning(f"{paths[0]} was computed in float32, and the run goes on in float32.")
        # A problem may also be float32 by its own initial state, with all else in float64.
        jax.config.update("jax_enable_x64", found[0].x64)
    return found


def _saved(path: Path) -> Saved:
    solution, dataset = read(path)
    if not is_of_this_method(identity := dataset.attrs.get("identity", "{}")):
        raise ValueError(
            f"{path} was begun by another version of jaxdg, whose results must not be mixed with "
            "this one's. It is unchanged, and dg.load opens it. Finish it with that version, or "
            "start anew: move it away, or name another file."
        )
    ts = np.asarray(solution.ts)
    if "planned" in dataset.variables:
        planned = dataset["planned"].values
    else:  # without save times, a solution holds its last one alone
        planned = ts[:0] if len(ts) == 1 and ts[0] >= solution.t else ts
    return Saved(path, solution, planned, bool(dataset.attrs["x64"]), identity)


def _require_same_run(saved: Saved, problem: Problem, scheme: Scheme) -> None:
    # A run may be given a later end.
    end = max(probed_until(saved.identity), problem.t_initial)
    here = identify(problem.replace(t_final=end), scheme)
    if found := differences(saved.identity, here, _MAY_DIFFER):
        raise ValueError(
            f"{saved.path} holds another run: {listed(found)}. Repeat that run's "
            "problem and flags, of which only --t-final may differ, or choose another file."
        )
    if names := unprobed(here, _MAY_DIFFER):
        raise ValueError(f"Cannot resume {saved.path}: {_unchecked(names)}")


def _unchecked(names: list[str]) -> str:
    return (
        f"{listed(names)} raises an error under vmap or for made-up states, so an edit to it would "
        "go unseen. Make it take any state; or, if you know that it is unchanged, go on in Python "
        "with dg.solve(problem, scheme, resume=dg.load(path))."
    )


class Continuation:
    """A run as the sequel of what its files hold, if anything."""

    def __init__(
        self,
        checkpoint: str | None,
        found: list[Saved],
        problem: Problem,
        scheme: Scheme,
        frames: int | None,
    ) -> None:
        self.claim = Claim(Path(checkpoint).expanduser()) if checkpoint else None
        self.earlier, self.kept = None, 0
        for saved in found:
            _require_same_run(saved, problem, scheme)
        identity = identify(problem, scheme) if checkpoint else {}
        if names := unprobed(identity, _MAY_DIFFER):
            _log.warning(f"--resume will refuse {checkpoint}: {_unchecked(names)}")
        self.identity = as_json(identity)
        self.planned = np.linspace(problem.t_initial, problem.t_final, frames or 0)
        if found:
            self._resume(found, float(problem.t_final))
        self.times_to_come = self.planned[self.kept :] if len(self.planned) else None

    def _resume(self, found: list[Saved], end: float) -> None:
        latest = max(reversed(found), key=lambda saved: float(saved.solution.t))
        self.earlier, t = latest.solution, np.asarray(latest.solution.t)
        if t > t.dtype.type(end):
            raise ValueError(
                f"{latest.path} is at t = {t:g}, past the end at {end:g}. Give a later --t-final."
            )
        kept = latest.frames[latest.frames <= t]  # a failed run has none beyond
        for saved in found:
            if not np.isin(saved.frames[saved.frames <= saved.solution.t], kept).all():
                raise ValueError(
                    f"{saved.path} has saved times that {latest.path} lacks, and they would be "
                    "lost. Give a new file as --checkpoint."
                )
        wanted = self.planned.astype(t.dtype)
        if not len(wanted) and len(latest.planned):
            wanted = np.append(latest.planned[latest.planned < end], end).astype(t.dtype)
        slack = 8 * np.finfo(t.dtype).eps * np.abs(wanted).max(initial=0)
        edges = np.concatenate([[-np.inf], kept, [np.inf]])
        after = edges.searchsorted(wanted)
        is_new = np.minimum(wanted - edges[after - 1], edges[after] - wanted) > slack
        self.planned = np.concatenate([kept, np.unique(wanted[is_new & (wanted >= t)])])
        self.kept = len(kept)
        _log.warning(f"Going on from t = {t:g} in {latest.path}.")
        if missed := np.count_nonzero(is_new & (wanted < t)):
            _log.warning(f"{missed} of the save times lie before that, and are not in the file.")

    def whole(self, solution: Solution) -> Solution:
        """With the frames that were saved before the run was resumed."""
        if not self.kept:
            return solution

        def join(before: np.ndarray, since: np.ndarray) -> np.ndarray:
            return np.concatenate([before[: self.kept], since])

        joined: dict[str, Any] = {
            name: jax.tree.map(join, getattr(self.earlier, name), getattr(solution, name))
            for name in ("ts", "us", "strength", "_frames")
        }
        return dataclasses.replace(solution, **joined)

    def save(self, solution: Solution) -> None:
        assert self.claim is not None
        dataset = to_dataset(self.whole(solution), self.identity)
        dataset = dataset.assign_coords(planned=self.planned.astype(solution.t.dtype))
        with self.claim.writing() as path:
            netcdf.write(dataset, path)
