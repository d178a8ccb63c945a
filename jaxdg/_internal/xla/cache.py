"""Keeps compiled programs on disk, through JAX's persistent cache.

JAX reads and writes the entries. But it writes them in place, never replaces a damaged one, and
can bound only one folder, behind a lock. So its monitoring events are used to tidy up after each
write. Nothing is locked between processes: the worst that a race costs is a compilation.
"""

import contextlib
import hashlib
import itertools
import math
import os
import platform
import re
import tempfile
import threading
import time
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

from ..checks import warn

MEGABYTES = 1000
SECONDS_WORTH_KEEPING = 0.05
SLACK = 0.1  # of the limit: freed at once, so that few writes need a look at all entries
CPUINFO = Path("/proc/cpuinfo")

_CPU_FIELD = re.compile(r"(vendor_id|cpu family|model.*|flags|Features|CPU .*|cpu|isa)\s*:")
_CPU_FOLDER = re.compile(r"cpu-[0-9a-f]{16}")
_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")
_XLA_CACHES = "xla_gpu_per_fusion_autotune_cache_dir"  # JAX's default
_COMPLAINT = "Error (reading|writing) persistent compilation cache entry"
_SILENCE = ("ignore", re.compile(_COMPLAINT, re.I), UserWarning, re.compile("jax"), 0)

_lock = threading.RLock()
_decided = False


def keep_programs() -> None:
    """Switch the cache on, unless the user has opted out or set JAX's. Only the first call acts."""
    global _decided
    with _lock:
        if _decided:
            return
        _decided = True
        if not _is_jax_cache_unset() or not (limit := _limit()):
            return
        try:
            folder = _root() / _cpu_name()
            _make_private(folder)
        except (OSError, RuntimeError):  # no home, or none to write to
            return
        keeper = _Keeper(folder, limit)
        jax.monitoring.register_event_listener(keeper.on_event)
        jax.monitoring.register_event_duration_secs_listener(keeper.on_duration)
        keep_small_programs()
        # XLA's own files for GPUs would be neither bounded nor repaired.
        _suggest("jax_persistent_cache_enable_xla_caches", "none", _XLA_CACHES)
        compilation_cache.set_cache_dir(str(folder))
        compilation_cache.reset_cache()  # JAX may have decided that there is none


def keep_small_programs() -> None:
    """JAX keeps only what took a second to compile, but a run has many smaller programs."""
    _suggest("jax_persistent_cache_min_compile_time_secs", SECONDS_WORTH_KEEPING, 1.0)


def _suggest(name: str, value: Any, default: Any) -> None:
    if name.upper() not in os.environ and getattr(jax.config, name) == default:
        jax.config.update(name, value)


def _is_jax_cache_unset(folder: str | None = None) -> bool:
    """Whether the user has left JAX's cache as it is by default, or in our `folder`."""
    config: Any = jax.config
    return (
        config.jax_compilation_cache_dir == folder
        and config.jax_enable_compilation_cache
        and config.jax_compilation_cache_max_size == -1
    )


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


def _root() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    if not base.is_absolute():
        base = Path.home().resolve(strict=True) / ".cache"
    return base / "jaxdg"


def _cpu_name() -> str:
    """XLA compiles for the CPU at hand, and JAX's key is not promised to tell CPUs apart."""
    try:
        with CPUINFO.open(errors="replace") as lines:
            cpu = list(filter(_CPU_FIELD.match, itertools.takewhile(str.strip, lines)))
    except OSError:  # not Linux
        cpu = []
    if not cpu:
        features = np.show_config("dicts").get("SIMD Extensions")
        cpu = [os.environ.get("PROCESSOR_IDENTIFIER", ""), str(features)]
    # The key is also the same for zlib as for Python 3.14's zstd.
    text = repr([platform.system(), platform.machine(), cpu, _codec()[0]])
    return f"cpu-{hashlib.sha256(text.encode()).hexdigest()[:16]}"


def _make_private(folder: Path) -> None:
    """Whoever can write an entry can run code in this process."""
    folder.parent.mkdir(0o700, parents=True, exist_ok=True)
    folder.mkdir(0o700, exist_ok=True)
    if hasattr(os, "geteuid"):
        status = folder.stat()
        if status.st_uid != os.geteuid():
            raise PermissionError(f"{folder} belongs to another user.")
        if status.st_mode & 0o077:
            folder.chmod(0o700)


class _Keeper:
    """Listens to JAX's compilations, in the threads that make them."""

    def __init__(self, folder: Path, limit: float) -> None:
        self.folder, self.limit = folder, limit
        self.active = True
        self.room = 0.0  # the bytes that may be written before the next look at all entries
        self.before: dict[int, set[str]] = {}  # the folder's files, for each thread that writes

    def on_event(self, event: str, **details: Any) -> None:
        if self.active and event == "/jax/compilation_cache/compile_requests_use_cache":
            self.active = _is_jax_cache_unset(str(self.folder))
            if self.active:
                _silence_jax()
            else:  # the user has set JAX's cache since, which JAX would not notice
                compilation_cache.reset_cache()
                with contextlib.suppress(ValueError):
                    cast(list, warnings.filters).remove(_SILENCE)
        elif self.active and event == "/jax/compilation_cache/cache_misses":  # a write follows
            _silence_jax()
            with contextlib.suppress(OSError):
                _make_private(self.folder)  # it may have been deleted
                self.before[threading.get_ident()] = set(os.listdir(self.folder))

    def on_duration(self, event: str, duration_secs: float, **details: Any) -> None:
        if event != "/jax/core/compile/backend_compile_duration":
            return
        if (before := self.before.pop(threading.get_ident(), None)) is None:
            return
        with _lock, contextlib.suppress(OSError):
            written = list(filter(_ENTRY.fullmatch, set(os.listdir(self.folder)) - before))
            self.room -= sum(_seal(self.folder / name) for name in written)
            if self.room <= 0:
                self.room = _trim(self.folder.parent, self.limit)
            if not written:
                _remove_damaged(self.folder, duration_secs)


def _silence_jax() -> None:
    """JAX warns of each entry that it cannot read or write, and then does well without it."""
    if _SILENCE not in warnings.filters[:1]:  # each change makes Python repeat other warnings
        warnings.filterwarnings("ignore", _COMPLAINT, UserWarning, "jax")


def _entries(*folders: Path) -> list[tuple[str, os.stat_result]]:
    """The cache's own files, the most recently used first."""
    found = []
    for folder in folders:
        with contextlib.suppress(OSError), os.scandir(folder) as files:
            for file in files:
                with contextlib.suppress(OSError):  # another process has removed it
                    if _ENTRY.fullmatch(file.name) and file.is_file(follow_symlinks=False):
                        found.append((file.path, file.stat()))
    return sorted(found, key=lambda entry: -max(entry[1].st_atime_ns, entry[1].st_mtime_ns))


def _trim(root: Path, limit: float) -> float:
    """Bring the entries within `limit`, and return the bytes that may be added unseen."""
    cpus = [f for f in root.iterdir() if _CPU_FOLDER.fullmatch(f.name) and not f.is_symlink()]
    entries = _entries(root, *cpus)  # the first release kept its entries in `root`
    size = sum(status.st_size for _, status in entries)
    target = limit if size <= limit else (1 - SLACK) * limit
    while entries and size > target:
        path, status = entries.pop()
        size -= status.st_size
        with contextlib.suppress(OSError):
            os.unlink(path)
    return min(limit - size, SLACK * limit)


def _remove_damaged(folder: Path, seconds: float) -> None:
    """A compilation of `seconds` added no file. Remove the entry that may have been in its way."""
    tempfile.TemporaryFile(dir=folder).close()  # raises if the folder is to blame
    entries, found = _entries(folder), False
    if any(abs(time.time() - status.st_mtime) < seconds for _, status in entries):
        return  # another process was first
    for path, status in entries:
        if _unpack(Path(path)) is None:
            found = True
            os.unlink(path)
            continue
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))  # this was no use of it
        if found:
            return


def _seal(path: Path) -> int:
    """Give a new entry a checksum, or remove it if it is not whole. Returns its size."""
    program, (_, _, pack) = _unpack(path), _codec()
    if program is not None:
        with contextlib.suppress(OSError):
            return path.write_bytes(pack(program)) if pack else path.stat().st_size
    path.unlink(missing_ok=True)
    return 0


def _unpack(path: Path) -> bytes | None:
    try:
        return _codec()[1](path.read_bytes()) or None
    except Exception:  # each library has its own
        return None


def _codec() -> tuple[str, Callable[[bytes], bytes], Callable[[bytes], bytes] | None]:
    """JAX's choice: its name, how to unpack, and how to pack if JAX leaves the checksum out.

    Without a checksum, a garbled entry could be run as machine code.
    """
    with contextlib.suppress(ImportError):
        from compression import zstd

        options = {zstd.CompressionParameter.checksum_flag: 1}
        return "zstd", zstd.decompress, lambda data: zstd.compress(data, options=options)
    with contextlib.suppress(ImportError):
        import zstandard

        return "zstd", zstandard.decompress, zstandard.ZstdCompressor(write_checksum=True).compress
    return "zlib", zlib.decompress, None
