"""Keeps compiled programs on disk, through JAX's persistent cache."""

import atexit
import contextlib
import functools
import hashlib
import importlib.util
import itertools
import math
import os
import platform
import re
import sys
import warnings
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from ..checks import warn

MEGABYTES = 1000
SECONDS_WORTH_KEEPING = 0.05
CPUINFO = Path("/proc/cpuinfo")

_CPU_FIELD = re.compile(r"(vendor_id|cpu family|model.*|flags|Features|CPU .*|cpu|isa)\s*:")
_UNSET = {
    "jax_compilation_cache_dir": None,
    "jax_enable_compilation_cache": True,
    "jax_compilation_cache_max_size": -1,
}


@functools.cache
def keep_programs() -> None:
    """Switch the cache on, unless the user has opted out or set JAX's. Only the first call acts."""
    if any(getattr(jax.config, name) != unset for name, unset in _UNSET.items()):
        return
    if not (limit := _limit()):
        return
    try:
        folder = _private_folder()
    except (OSError, RuntimeError):  # no home, or none to write to
        return
    keep_small_programs()
    # XLA's own files for GPUs would not be bounded.
    _suggest(
        "jax_persistent_cache_enable_xla_caches", "none", "xla_gpu_per_fusion_autotune_cache_dir"
    )
    compilation_cache.set_cache_dir(str(folder))
    compilation_cache.reset_cache()  # JAX may have decided that there is none
    # A full or read-only disk costs only time, and JAX would warn of it for every program.
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache", module="jax")
    atexit.register(trim, folder.parent, limit)


def keep_small_programs() -> None:
    """JAX keeps only what took a second to compile, but a run has many smaller programs."""
    _suggest("jax_persistent_cache_min_compile_time_secs", SECONDS_WORTH_KEEPING, 1.0)


def trim(root: Path, limit: float) -> None:
    """Remove the least recently used entries beyond `limit` bytes, and those of a full disk.

    JAX's own bound reads every entry's age at each write, behind a lock that a cluster's file
    system may lack.
    """
    entries = {}
    for path in root.glob("cpu-*/*-cache"):
        with contextlib.suppress(OSError):  # another process has removed it
            entries[path] = path.stat()
    for path in sorted(entries, key=lambda p: -max(entries[p].st_atime, entries[p].st_mtime)):
        limit -= (size := entries[path].st_size)
        if limit < 0 or size == 0:
            with contextlib.suppress(OSError):
                path.unlink()


def _suggest(name: str, value: object, default: object) -> None:
    if name.upper() not in os.environ and getattr(jax.config, name) == default:
        jax.config.update(name, value)


def _limit() -> float:
    """In bytes. A bad value may be meant to opt out, so it does."""
    text = os.environ.get("JAXDG_CACHE_MB") or MEGABYTES
    with contextlib.suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text) * 1e6
    warn(
        f"JAXDG_CACHE_MB is {text!r}, but must be a number of megabytes, or 0 for no cache. "
        "Compiled programs are not kept."
    )
    return 0


def _private_folder() -> Path:
    """Private, since whoever can write an entry can run code in this process."""
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    base = base if base.is_absolute() else Path.home().resolve(strict=True) / ".cache"
    folder = base / "jaxdg" / _cpu_name()
    folder.parent.mkdir(0o700, parents=True, exist_ok=True)
    folder.mkdir(0o700, exist_ok=True)
    if hasattr(os, "geteuid") and folder.stat().st_uid != os.geteuid():
        raise PermissionError(f"{folder} belongs to another user.")
    if folder.stat().st_mode & 0o077:
        folder.chmod(0o700)
    return folder


def _cpu_name() -> str:
    """XLA compiles for the CPU at hand, and JAX's key is not promised to tell CPUs apart."""
    try:
        with CPUINFO.open(errors="replace") as lines:
            cpu = list(filter(_CPU_FIELD.match, itertools.takewhile(str.strip, lines)))
    except OSError:  # not Linux
        cpu = [platform.processor()]
    # Nor does the key say whether JAX packs its entries with zstd or with zlib.
    has_zstd = sys.version_info >= (3, 14) or importlib.util.find_spec("zstandard") is not None
    text = repr([platform.system(), platform.machine(), cpu, "zstd" if has_zstd else "zlib"])
    return f"cpu-{hashlib.sha256(text.encode()).hexdigest()[:16]}"
