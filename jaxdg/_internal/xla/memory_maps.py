"""Keeps JAX's store of compiled programs from growing until the process crashes.

Each kernel that XLA loads on a CPU takes memory maps, and Linux allows a process 65,530 of them by
default. XLA does not survive that limit, which one or two hundred programs reach.
"""

import gc
import math
import time
from pathlib import Path

import equinox as eqx
import jax

from .cache import keep_programs

MAPS, LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
FULL = 0.75  # of the maps that are to be had; the rest is room for the largest program
SECONDS_BETWEEN_LOOKS = 1.0  # a look takes milliseconds, and a compilation seconds

_due = -math.inf
_held = 0  # the maps that the last clearing could not free


def make_room() -> None:
    """Forget all compiled programs if the limit is near. They compile again when next called.

    This precedes whatever may compile, so it also switches the cache on disk on.
    """
    global _due, _held
    keep_programs()
    if time.monotonic() < _due:
        return
    _due = time.monotonic() + SECONDS_BETWEEN_LOOKS
    try:
        used, limit = _count(), int(LIMIT.read_text())
    except (OSError, ValueError):  # not Linux
        return
    _held = min(_held, used)
    if used - _held > FULL * (limit - _held):
        jax.clear_caches()
        eqx.clear_caches()
        gc.collect()
        _held = _count()


def _count() -> int:
    return MAPS.read_bytes().count(b"\n")
