"""Computes some of a checkpoint's members again, to see that a user's code still gives them.

Another machine or JAX rounds otherwise, and a run may amplify that without bound. So what a result
may differ by is measured: it is computed once more with other last bits in its data.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ...equations.states import State
from ...results.reference import REPRODUCIBLE, Reference
from .member import Job
from .results import Results

Parts = dict[str, np.ndarray]  # results by name, with the members first

NUDGE = 16  # units in the last place
MARGIN = 1000  # a result may differ by so many times what the nudge does to it


def recheck(
    job: Job, first_of: Callable[[Sequence[int], Job], Parts], chunk: int, results: Results
) -> list[str]:
    """In words, what differs in a chunk's worth of members, spread from the first to the last."""
    ok = results.stored(range(results.finished), ["ok"])["ok"]
    known = np.flatnonzero(ok) if ok.any() else np.arange(len(ok))
    todo = np.unique(known[np.linspace(0, len(known) - 1, max(2, chunk)).astype(int)]).tolist()
    volume = math.prod(float(high - low) for low, high in job.case[0].intervals)
    scale = float(np.nan_to_num(np.abs(results.u)).max()) * max(1.0, volume)
    while todo:
        fresh = first_of(todo, job)
        taken, todo = todo[: len(fresh["ok"])], todo[len(fresh["ok"]) :]
        # The share of flagged elements counts cases at a threshold, which round-off can tip.
        names = [k for k, part in fresh.items() if part.dtype.kind == "f" and k != "flagged"]
        stored = results.stored(taken, names)
        if names := _differing(names, stored, fresh, fresh, scale):
            names = _differing(
                names, stored, fresh, first_of(taken, nudged_job(job, results.u)), scale
            )
        if names:
            return [f"your code now gives another {', '.join(names)} than it holds"]
    return []


def _differing(names: list[str], stored: Parts, fresh: Parts, nudged: Parts, scale: float) -> list:
    def differs(name: str) -> bool:
        if name not in stored:
            return True
        there, here, near = (parts[name].astype(float) for parts in (stored, fresh, nudged))
        is_known = np.isfinite(here) & np.isfinite(near)
        # Drifts and errors are small differences of states, and have the round-off of those.
        size = np.abs(here[is_known]).max(initial=0) + (scale if here.ndim > 1 else 0)
        noise = np.abs(near[is_known] - here[is_known]).max(initial=0)
        noise += np.finfo(fresh[name].dtype).eps * size
        agrees = np.isclose(there, here, 0, MARGIN * noise, equal_nan=True)
        # Round-off may also decide whether a run fails.
        is_tipped = (np.isnan(there) != np.isnan(here)) & (np.isnan(there) == np.isnan(near))
        return not (agrees | is_tipped).all()

    return list(filter(differs, names))


def nudged_job(job: Job, u: State) -> Job:
    """Places and times stay, since a jump on a face would move to the other side of a node."""
    random = np.random.default_rng(0)

    def shares(like: Any, most: float = 0.0) -> np.ndarray:
        most = max(most, NUDGE * float(np.finfo(like.dtype).eps))
        return np.asarray(random.uniform(0, most, like.shape), like.dtype)

    def nudge(leaf: Any, most: float = 0.0) -> Any:
        return leaf * (1 + shares(leaf, most)) if eqx.is_inexact_array(leaf) else leaf

    problem, scheme = job.case
    problem = eqx.tree_at(lambda p: p.equation, problem, jax.tree.map(nudge, problem.equation))
    if isinstance(problem.exact, Reference):
        truth = nudge(problem.exact.u, REPRODUCIBLE / MARGIN)
        problem = eqx.tree_at(lambda p: p.exact.u, problem, truth)
    return job._replace(case=(problem, scheme), nudge=shares(u))
