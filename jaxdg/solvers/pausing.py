"""A run in many short segments. Pausing changes no step, and needs no host callback."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._internal.in_use import going_on_if_in_use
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


class _Pace:
    """The number of steps in a segment, so that each takes about the same short time."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.steps = min(SEGMENT_SECONDS, seconds), 1

    def adjust(self, took: float, was_cut_short: bool) -> None:
        factor = min(self.seconds / max(took, 1e-9), 1 if was_cut_short else GROWTH)
        self.steps = max(1, int(self.steps * factor))


class _Frames:
    """What is kept of the targets that have been reached, on the host."""

    def __init__(self, targets: Float[np.ndarray, " times"]) -> None:
        self.targets, self.initial_mass = targets, None
        self.kept: list[Fields] = []

    def note(self, fields: Fields, target: Any) -> None:
        if self.initial_mass is None:
            self.initial_mass = fields["initial_mass"]
        if fields["ok"] and float(fields["t"]) >= target:
            frame = jax.tree.map(np.asarray, series(fields))
            self.kept += [frame] * (self.targets.searchsorted(target, "right") - len(self.kept))

    def so_far(self, fields: Fields) -> Fields:
        """`fields` with all frames. After a failure, its own stand for those not reached."""
        kept = self.kept + (
            [] if fields["ok"] else [series(fields)] * (len(self.targets) - len(self.kept))
        )
        stacks = jax.tree.map(
            lambda *frames: jnp.asarray(np.concatenate(frames)), *(kept or [series(fields)])
        )
        return fields | stacks | {"initial_mass": self.initial_mass}


class _Saver:
    """Hands the run over to `on_pause` when that is due."""

    def __init__(
        self, on_pause: Callable[[Fields], None] | None, pauses: Pauses, frames: _Frames
    ) -> None:
        self.on_pause, self.seconds, self.frames = on_pause, pauses.seconds, frames
        self.unsaved: Fields | None = None
        # Without pauses of its own, a run shows at once that it can be saved.
        self.saved_at = None if pauses.spans > 1 else -math.inf

    def offer(self, fields: Fields | None, is_due: bool) -> None:
        now, self.unsaved = time.monotonic(), fields
        self.saved_at = now if self.saved_at is None else self.saved_at
        if is_due or now - self.saved_at >= self.seconds:
            self.save()

    def save(self) -> None:
        if self.on_pause is not None and self.unsaved is not None:
            with going_on_if_in_use():
                self.on_pause(self.frames.so_far(self.unsaved))
            self.unsaved, self.saved_at = None, time.monotonic()


def in_segments(
    run: Callable[[Point, Any, int], Fields],
    point: Point,
    begin: float,
    targets: Float[np.ndarray, " times"],
    progress: bool,
    pauses: Pauses,
    on_pause: Callable[[Fields], None] | None,
) -> Fields:
    """The solution's fields, from calls `run(point, target, steps)` that each take little time."""
    end = targets[-1]
    stops = np.linspace(begin, end, pauses.spans + 1)[1:].astype(targets.dtype)
    pace, frames = _Pace(pauses.seconds), _Frames(targets)
    saver, layout = _Saver(on_pause, pauses, frames), "{l_bar}{bar}| [{elapsed}<{remaining}]"
    with (
        progress_bar("solve", float(end) - begin, progress, bar_format=layout) as bar,
        interruptions(on_pause is not None) as signals,
    ):
        for target in np.union1d(stops, targets):
            t = -math.inf
            while t < target:
                started = time.monotonic()
                fields = run(point, target.reshape(1), pace.steps)
                t, point = float(fields["t"]), fields["_restart"]
                pace.adjust(time.monotonic() - started, t >= target)
                frames.note(fields, target)
                if not fields["ok"]:
                    saver.save()
                    return frames.so_far(fields)
                bar.update(max(t - begin - bar.n, 0))
                saver.offer(
                    fields if begin < t < end else None, bool(signals.pending) or t in stops
                )
                if t < end:
                    signals.deliver()
        if signals.pending:
            saver.offer(fields, True)
    return frames.so_far(fields)
