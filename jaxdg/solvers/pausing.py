"""A run in many short segments. Pausing changes no step, and needs no host callback."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from .._internal.progress import progress_bar
from .._internal.signals import interruptions
from .._internal.trees import with_attributes
from .._internal.xla.host import rearranged
from ..results.solution import Solution
from .devices import agreed
from .job import Job, series

SEGMENT_SECONDS = 0.5  # about so long, at most, until the bar moves or a signal is heard
GROWTH = 8  # the most by which a segment has more steps than the one before


@dataclasses.dataclass
class Pauses:
    """An `on_pause` with times of its own. It is also called before a signal or a failure."""

    receiver: Callable[[Solution], None] | None
    spans: int = 100  # cuts the run into so many equal parts of its own time
    seconds: float = 10.0  # the longest wait on the wall clock

    def __call__(self, solution: Solution) -> None:
        if self.receiver is not None:
            self.receiver(solution)


def in_segments(
    job: Job, resume: Solution | None, progress: bool, on_pause: Callable[[Solution], None] | None
) -> Solution:
    """`job.drive()`, from calls that each take little time."""
    pauses = on_pause if isinstance(on_pause, Pauses) else Pauses(on_pause, 100 if on_pause else 1)
    begin, targets = float((resume or job.point).t), np.asarray(job.targets)
    point, end, steps, most = job.point, targets[-1], 1, job.budget.most
    stops = np.linspace(begin, end, pauses.spans + 1)[1:].astype(targets.dtype)
    frames: list[PyTree] = []  # of the targets that have been reached
    first: dict[str, PyTree] = {}  # what only the first segment knows
    unsaved: Solution | None = None
    # Without pauses of its own, a run shows at once that it can be saved.
    saved_at = None if pauses.spans > 1 else -math.inf

    def so_far(now: Solution) -> Solution:
        """With all frames. After a failure, its own stand for those not reached."""
        lost = [] if now.ok else [series(now)] * (len(targets) - len(frames))
        kept = frames + lost or [series(now)]
        stacks = jax.tree.map(
            functools.partial(rearranged, lambda xp, *a: xp.concatenate(a)), *kept
        )
        return with_attributes(now, **stacks | first)

    def hand_over(now: Solution | None) -> None:
        if on_pause is not None and now is not None:
            t, ts = np.asarray(now.t), job.known["ts"]
            problem = job.known["problem"].replace(t_final=t)
            pauses(job.solution(so_far(now), problem=problem, ts=ts if ts is None else ts[ts <= t]))

    layout = "{l_bar}{bar}| [{elapsed}<{remaining}]"
    with (
        progress_bar("solve", float(end) - begin, progress, bar_format=layout) as bar,
        interruptions(on_pause is not None) as signals,
    ):
        for target in np.union1d(stops, targets):
            t = -math.inf
            while t < target:
                started = time.monotonic()
                pause = np.int32(min(int(point.steps) + agreed(steps, job.devices), int(most)))
                budget = job.budget._replace(pause=pause)  # type: ignore[arg-type]
                now = with_attributes(job, point=point, targets=target[None], budget=budget).drive()
                t, point, clock = float(now.t), now._restart, time.monotonic()
                first.setdefault("initial_mass", now.initial_mass)
                if not now.ok:
                    hand_over(unsaved)
                    return so_far(now)
                factor = min(SEGMENT_SECONDS, pauses.seconds) / max(clock - started, 1e-9)
                steps = max(1, int(steps * min(factor, 1 if t >= target else GROWTH)))
                if t >= target:
                    frames += [series(now)] * (targets.searchsorted(target, "right") - len(frames))
                bar.update(max(t - begin - bar.n, 0))
                unsaved = now if begin < t < end else None
                saved_at = clock if saved_at is None else saved_at
                if unsaved and (
                    signals.pending or t in stops or clock - saved_at >= pauses.seconds
                ):
                    hand_over(unsaved)
                    unsaved, saved_at = None, time.monotonic()
                if t < end:
                    signals.deliver()
        if signals.pending:
            hand_over(now)
    return so_far(now)
