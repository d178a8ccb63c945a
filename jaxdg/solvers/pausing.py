"""A run in many short segments. Pausing changes no step, and needs no host callback."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._internal.progress import progress_bar
from .._internal.signals import interruptions
from ..results.point import Point
from .program import Fields

SEGMENT_SECONDS = 0.5  # about so long, at most, until the bar moves or a signal is heard
GROWTH = 8  # the most by which a segment has more steps than the one before


def series(fields: Fields) -> Fields:
    """Those that have an entry for each target."""
    names = ("us", "strength") if fields.get("observed") is None else ("observed",)
    return {name: fields[name] for name in names}


class Pauses(NamedTuple):
    """When to hand over the run so far; also before a signal or a failure ends it."""

    spans: int  # cuts the run into so many equal parts of its own time
    seconds: float  # the longest wait on the wall clock


def in_segments(
    run: Callable[[Point, Float[np.ndarray, " 1"], int], Fields],
    point: Point,
    begin: float,
    targets: Float[np.ndarray, " times"],
    progress: bool,
    pauses: Pauses,
    on_pause: Callable[[Fields], None] | None,
) -> Fields:
    """The solution's fields, from calls `run(point, target, steps)` that each take little time."""
    end, steps = targets[-1], 1
    stops = np.linspace(begin, end, pauses.spans + 1)[1:].astype(targets.dtype)
    frames: list[Fields] = []  # of the targets that have been reached, on the host
    first: Fields = {}  # what only the first segment knows
    unsaved: Fields | None = None
    # Without pauses of its own, a run shows at once that it can be saved.
    saved_at = None if pauses.spans > 1 else -math.inf

    def so_far(fields: Fields) -> Fields:
        """With all frames. After a failure, its own stand for those not reached."""
        lost = [] if fields["ok"] else [series(fields)] * (len(targets) - len(frames))
        kept = frames + lost or [series(fields)]
        return fields | jax.tree.map(lambda *a: jnp.asarray(np.concatenate(a)), *kept) | first

    def hand_over(fields: Fields | None) -> None:
        if on_pause is not None and fields is not None:
            on_pause(so_far(fields))

    layout = "{l_bar}{bar}| [{elapsed}<{remaining}]"
    with (
        progress_bar("solve", float(end) - begin, progress, bar_format=layout) as bar,
        interruptions(on_pause is not None) as signals,
    ):
        for target in np.union1d(stops, targets):
            t = -math.inf
            while t < target:
                started = time.monotonic()
                fields = run(point, target.reshape(1), steps)
                t, point, now = float(fields["t"]), fields["_restart"], time.monotonic()
                first.setdefault("initial_mass", fields["initial_mass"])
                if not fields["ok"]:
                    hand_over(unsaved)
                    return so_far(fields)
                factor = min(SEGMENT_SECONDS, pauses.seconds) / max(now - started, 1e-9)
                steps = max(1, int(steps * min(factor, 1 if t >= target else GROWTH)))
                if t >= target:
                    frame = jax.tree.map(np.asarray, series(fields))
                    frames += [frame] * (targets.searchsorted(target, "right") - len(frames))
                bar.update(max(t - begin - bar.n, 0))
                unsaved = fields if begin < t < end else None
                saved_at = now if saved_at is None else saved_at
                if unsaved and (signals.pending or t in stops or now - saved_at >= pauses.seconds):
                    hand_over(unsaved)
                    unsaved, saved_at = None, time.monotonic()
                if t < end:
                    signals.deliver()
        if signals.pending:
            hand_over(fields)
    return so_far(fields)
