"""How much memory a job or a device has left, and the refusal of work that needs more."""

import contextlib
import platform
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil
from jax.experimental import multihost_utils

PROCESS = Path("/proc/self")
# By version of cgroups: the limits, the usage, and the parts of that which are only cached files.
# Past memory.high a job is not killed, but slowed until it all but stands.
_MEMORY = {
    "cgroup": (
        ["memory.limit_in_bytes"],
        "memory.usage_in_bytes",
        ["total_inactive_file", "total_active_file"],
    ),
    "cgroup2": (["memory.max", "memory.high"], "memory.current", ["inactive_file", "active_file"]),
}
# The files that hold a quota of time, and then its period.
_CPU = {"cgroup": ["cpu.cfs_quota_us", "cpu.cfs_period_us"], "cgroup2": ["cpu.max"]}


def memory_rooms() -> Iterator[int]:
    """The bytes that each limit leaves."""
    for version, folder in _folders("memory"):
        limits, usage, cached = _MEMORY[version]
        used = 0
        with contextlib.suppress(OSError, ValueError):
            used = int((folder / usage).read_text())
            statistics = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            used -= sum(int(statistics.get(name, 0)) for name in cached)
        for limit in limits:
            with contextlib.suppress(OSError, ValueError):  # no limit here, or "max"
                yield int((folder / limit).read_text()) - used


def core_quotas() -> Iterator[float]:
    """How many cores' time each limit allows."""
    for version, folder in _folders("cpu"):
        with contextlib.suppress(OSError, ValueError):  # likewise
            words = [word for name in _CPU[version] for word in (folder / name).read_text().split()]
            quota, period = map(int, words)
            if quota > 0:
                yield quota / period


def _folders(controller: str) -> Iterator[tuple[str, Path]]:
    """This process's group and each above it, with the version of cgroups that it has."""
    with contextlib.suppress(OSError, ValueError):
        groups = {}
        for line in (PROCESS / "cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                groups["cgroup" if controllers else "cgroup2"] = Path(path)
        for line in (PROCESS / "mountinfo").read_text().splitlines():
            mount, _, system = line.partition(" - ")
            version, (root, point) = system.split(" ")[0], mount.split(" ")[3:5]
            if (group := groups.get(version)) is not None:
                # A container sees its own group as the root of the mount.
                inner = group.relative_to(root) if group.is_relative_to(root) else Path()
                yield from ((version, Path(point, folder)) for folder in (inner, *inner.parents))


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
    for room in memory_rooms():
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
