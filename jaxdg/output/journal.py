"""Changes to a large file that happen whole or not at all, without a copy of it.

New bytes go straight to the file's end, where no reader looks yet. Changes to old bytes are held
back, written to a journal, and only then made. After a kill, a whole journal is played again.
"""

import contextlib
import hashlib
import io
import os
import struct
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from .paths import written_by_another

_PATCH = struct.Struct("<QQ")  # its place and its length; its bytes follow
_DIGEST = hashlib.sha256().digest_size


class _Pending(io.RawIOBase):
    """A view of `file` with changes to its old bytes that the file itself does not have yet."""

    def __init__(self, file: BinaryIO) -> None:
        self.file, self.old_size = file, file.seek(0, os.SEEK_END)
        self.patches: list[tuple[int, bytes]] = []

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self.file.seek(offset, whence)

    def truncate(self, size: int | None = None) -> int:
        return self.file.truncate(max(self.old_size, self.tell() if size is None else size))

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        count = self.file.readinto(view)  # type: ignore[attr-defined]
        for place, patch in self.patches:
            low, high = max(place, start), min(place + len(patch), start + count)
            if low < high:
                view[low - start : high - start] = patch[low - place : high - place]
        return count

    def write(self, data: Any) -> int:
        start, view = self.tell(), memoryview(data).cast("B")
        old = min(max(self.old_size - start, 0), len(view))
        if old:
            self.patches.append((start, bytes(view[:old])))
        self.seek(start + old)
        return old + self.file.write(view[old:])


def journal_of(path: Path) -> Path:
    path = path.resolve()
    return path.with_name(f".{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:8]}.journal")


@contextlib.contextmanager
def transaction(path: Path) -> Iterator[io.RawIOBase]:
    """`path` as an open file, whose changes count once the block has succeeded."""
    with _locked_journal(path) as journal, path.open("r+b") as file:
        _play(journal, file)
        yield (pending := _Pending(file))
        _flush(file)
        record = b"".join(_PATCH.pack(at, len(patch)) + patch for at, patch in pending.patches)
        journal.write(record + hashlib.sha256(record).digest())
        _flush(journal)
        _play(journal, file)


def recover(path: Path) -> None:
    """Finish the change that a kill has interrupted, if there is one."""
    if journal_of(path).exists():
        with transaction(path):
            pass


def _play(journal: BinaryIO, file: BinaryIO) -> None:
    journal.seek(0)
    content = journal.read()
    record = io.BytesIO(content[:-_DIGEST])
    if hashlib.sha256(record.getvalue()).digest() == content[-_DIGEST:]:
        while head := record.read(_PATCH.size):
            place, length = _PATCH.unpack(head)
            file.seek(place)
            file.write(record.read(length))
        _flush(file)
    journal.truncate(0)


def _flush(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


@contextlib.contextmanager
def _locked_journal(path: Path) -> Iterator[BinaryIO]:
    name = journal_of(path)
    mode = path.stat().st_mode & 0o666  # it holds the file's own bytes
    with open(name, "a+b", opener=lambda name, flags: os.open(name, flags, mode)) as journal:
        # The job that held the lock may have removed this very journal.
        if not _lock(journal) or os.fstat(journal.fileno()).st_nlink == 0:
            raise written_by_another(path)
        try:
            yield journal
        finally:
            with contextlib.suppress(OSError):
                if name.stat().st_size == 0:
                    name.unlink()


def _lock(file: BinaryIO) -> bool:
    """False if another process holds the lock. A system without locks goes unguarded."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return not isinstance(error, BlockingIOError)
    return True
