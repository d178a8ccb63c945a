"""The limits on memory and processor time that Slurm or a container sets through cgroups."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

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
