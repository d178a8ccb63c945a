"""The rule for a user's code, a loss among it: it must still give what a checkpoint holds.

So some members are computed again. Another machine or JAX rounds otherwise, and a run may amplify
that without bound. What a result may differ by is therefore measured, by nudging its data.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from .members import MARGIN, Chunk, Members


def changed(members: Members, ok: np.ndarray, stored: Callable[[list[int]], Chunk]) -> list[str]:
    """The results that differ in a chunk's worth of the finished members, from first to last."""
    known = np.flatnonzero(ok) if ok.any() else np.arange(len(ok))
    spread = np.linspace(0, len(known) - 1, max(2, members.chunk)).astype(int)
    volume = math.prod(float(high - low) for low, high in members.request.case[0].intervals)
    scale = float(np.nan_to_num(np.abs(members.u)).max()) * max(1.0, volume)
    todo = np.unique(known[spread]).tolist()
    while todo:
        fresh = members.run(todo)
        taken, todo = todo[: len(fresh["ok"])], todo[len(fresh["ok"]) :]
        # The share of flagged elements counts cases at a threshold, which round-off can tip.
        names = [k for k, part in fresh.items() if part.dtype.kind == "f" and k != "flagged"]
        if names := _differing(names, held := stored(taken), fresh, fresh, scale):
            names = _differing(names, held, fresh, members.run(taken, nudged=True), scale)
        if names:
            return names
    return []


def _differing(
    names: Iterable[str], stored: Chunk, fresh: Chunk, nudged: Chunk, scale: float
) -> list[str]:
    def agrees(name: str) -> bool:
        there, here, near = (chunk[name].astype(float) for chunk in (stored, fresh, nudged))
        is_known = np.isfinite(here) & np.isfinite(near)
        # Drifts and errors are small differences of states, and have the round-off of those.
        size = np.abs(here[is_known]).max(initial=0) + (scale if here.ndim > 1 else 0)
        noise = np.abs(near[is_known] - here[is_known]).max(initial=0)
        noise += np.finfo(fresh[name].dtype).eps * size
        # Round-off may also decide whether a run fails.
        is_tipped = (np.isnan(there) != np.isnan(here)) & (np.isnan(there) == np.isnan(near))
        return bool((np.isclose(there, here, 0, MARGIN * noise, equal_nan=True) | is_tipped).all())

    return [name for name in names if name not in stored or not agrees(name)]
