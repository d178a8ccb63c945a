"""How much memory a job or a device has left, and the refusal of work that needs more."""

import platform
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import psutil
from jax.experimental import multihost_utils

from . import cgroups

SMALL = 2**24  # bytes; asking the system would cost more than such work does


class TooLargeError(ValueError, MemoryError):
    """Work that cannot fit. `share` is the part of it that would."""

    share: float = 0.0


def require(
    needed: float, what: str, remedy: str, devices: Sequence[jax.Device] | None = None
) -> None:
    """Raise `TooLargeError` unless there are `needed` bytes free on each device, or on the host."""
    if needed > SMALL and needed > (free := available(devices))[0]:
        error = TooLargeError(
            f"{what} needs about {_gigabytes(needed)} GB of memory, and "
            f"{_gigabytes(free[0])} GB are free {free[1]}. {remedy}"
        )
        error.share = free[0] / needed
        raise error


def program_bytes(program: Any) -> int:
    """What a call of a compiled `filter_jit` function adds on each device."""
    figures = program.compiled.memory_analysis()
    return 0 if figures is None else figures.temp_size_in_bytes + figures.output_size_in_bytes


def available(devices: Sequence[jax.Device] | None = None) -> tuple[float, str]:
    """The free bytes on the fullest of `devices`, or on the host, and the words for that place."""
    own = [device for device in devices or () if device.process_index == jax.process_index()]
    reports = [device.memory_stats() or {} for device in own if device.platform != "cpu"]
    is_shared = len({device.process_index for device in devices or ()}) > 1
    neighbours = _processes_on_this_host(devices) if devices and is_shared else 1
    rooms = [r["bytes_limit"] - r.get("bytes_in_use", 0) for r in reports if "bytes_limit" in r]
    if rooms:
        free, place = float(min(rooms)), "on the device"
    else:
        free, place = min(_host_limits(neighbours))
        free /= max(1, len(own))  # CPU devices share the host's memory
    if is_shared:
        # Every process must come to the same decision.
        free = float(multihost_utils.process_allgather(np.float32(free)).min())
    return max(free, 0.0), place


def _processes_on_this_host(devices: Sequence[jax.Device]) -> int:
    """Of those that `devices` belong to."""
    host = np.uint32(zlib.crc32(platform.node().encode()))
    hosts = np.ravel(multihost_utils.process_allgather(host))
    return max(1, sum(int(hosts[k] == host) for k in {d.process_index for d in devices}))


def _host_limits(processes: int) -> Iterator[tuple[float, str]]:
    """What each limit leaves to one of so many `processes` that grow at once."""
    each = f" to each of {processes} processes" if processes > 1 else ""
    yield psutil.virtual_memory().available / processes, f"on this machine{each}"
    for room in cgroups.memory_rooms():
        yield room / processes, f"in this job's cgroup{each}"
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        used = process.memory_info()
        for kind, size, flag in (
            (psutil.RLIMIT_AS, used.vms, "-v"),
            (psutil.RLIMIT_DATA, getattr(used, "data", 0), "-d"),
        ):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - size, f"under ulimit {flag}"


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f}" if size >= 1e10 else f"{size / 1e9:.2g}"
