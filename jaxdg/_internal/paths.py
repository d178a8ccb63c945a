"""Output paths: checked before the work, and written whole or not at all."""

import contextlib
import hashlib
import os
import platform
import stat
import tempfile
import time
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path

import psutil

# Another host's scratch file that nothing has written to for so many seconds was left by a kill.
ABANDONED = 600


def writable(path: str | os.PathLike, suffixes: Sequence[str]) -> Path:
    """Return `path` if a file of one of these kinds can be written there."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Name a file in it.")
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"Cannot write {path}: the name must end in {' or '.join(suffixes)}.")
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {path}: there is no folder {path.parent}. Create it first."
        )
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise PermissionError(
            f"Cannot write {path}: {error.strerror}. Choose another folder."
        ) from None
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"Cannot write {path}: it is read-only. Choose another name.")
    _remove_abandoned(path.resolve())
    return path


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A scratch name to write to, which replaces `path` once the block has succeeded."""
    path = path.resolve()  # write through a link, not over it
    owner = f"{_tag(platform.node())}-{os.getpid()}-{uuid.uuid4().hex[:8]}"
    scratch = path.with_name(f".{_tag(path.name)}-{owner}.partial{path.suffix.lower()}")
    mode = stat.S_IMODE(path.stat().st_mode) if path.exists() else None
    try:
        # What replaces a private file is private from its first byte on.
        scratch.touch(0o666 if mode is None else 0o600)
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        if mode is not None:
            scratch.chmod(mode)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


class Claim:
    """A checkpoint's path. Of two jobs that share one, the second to write is refused."""

    def __init__(self, path: Path) -> None:
        self.path, self._seen = path, _version(path)

    @contextlib.contextmanager
    def writing(self) -> Iterator[Path]:
        if _version(self.path) not in (self._seen, None):
            raise FileExistsError(
                f"Another job has written {self.path} meanwhile. Give each job a file of its own."
            )
        try:
            yield self.path
        finally:
            self._seen = _version(self.path)


def _version(path: Path) -> tuple[int, int] | None:
    """Changes when the file is replaced, but not when it is only touched."""
    with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(0, size - 64))
        return size, hash(file.read())  # the end holds the checksum
    return None


def _tag(name: str) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:8]


def _remove_abandoned(path: Path) -> None:
    """Remove the scratch files for `path` of writers that were killed."""
    for scratch in path.parent.glob(f".{_tag(path.name)}-*-*-*.partial.*"):
        with contextlib.suppress(OSError, ValueError):
            _, host, process, _ = scratch.name.split("-")
            if host == _tag(platform.node()):
                is_abandoned = not psutil.pid_exists(int(process))
            else:
                is_abandoned = time.time() - scratch.stat().st_mtime > ABANDONED
            if is_abandoned:
                scratch.unlink()
