"""Changes to a large file that happen whole or not at all, without a copy of it.

New bytes go straight to the file's end, where no reader looks yet. Changes to old bytes are held
back, written to a journal, and only then made. After a kill, a whole journal is played again,
but only into the file that it was written for: another may have taken that one's name meanwhile.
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

import numpy as np

from .._internal.paths import written_by_another

_PATCH = struct.Struct("<QQ")  # its place and its length; its bytes follow
_DIGEST = hashlib.sha256().digest_size
_MARK = b"jaxdg journal 2\n"
# The file's size before and after, and a digest of its first old and new bytes, once patched.
_OWNER = struct.Struct(f"<QQ{_DIGEST}s")
HEAD = 2**20  # bytes, among which are a file's attributes

Patches = list[tuple[int, bytes]]


class _Pending(io.RawIOBase):
    """A view of `file` with changes to its old bytes that the file itself does not have yet."""

    def __init__(self, file: BinaryIO, patches: Patches) -> None:
        self.file, self.old_size, self.patches = file, file.seek(0, os.SEEK_END), patches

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
        yield (pending := _Pending(file, []))
        _flush(file)
        record = _record(file, pending)
        journal.write(record + hashlib.sha256(record).digest())
        _flush(journal)
        _play(journal, file)


def recover(path: Path) -> None:
    """Finish the change that a kill has interrupted, if there is one."""
    if journal_of(path).exists():
        with transaction(path):
            pass


def _record(file: BinaryIO, pending: _Pending) -> bytes:
    """What a journal holds: its owner, and each patch with the bytes that it replaces."""
    entries = (
        _PATCH.pack(at, len(patch)) + patch + _bytes_at(file, at, len(patch))
        for at, patch in pending.patches
    )
    return b"".join([_MARK, _owner(file, pending.patches, pending.old_size), *entries])


def _play(journal: BinaryIO, file: BinaryIO) -> None:
    journal.seek(0)
    content = journal.read()
    record, digest = content[:-_DIGEST], content[-_DIGEST:]
    if hashlib.sha256(record).digest() == digest:
        owed = _owed if record.startswith(_MARK) else _owed_by_an_unmarked_journal
        for place, patch in owed(record, file):
            file.seek(place)
            file.write(patch)
        _flush(file)
    journal.truncate(0)


def _owed(record: bytes, file: BinaryIO) -> Patches:
    """The patches, if `file` is as their writer left it: before them, after them or in between."""
    owner = record[len(_MARK) : len(_MARK) + _OWNER.size]
    entries = _entries(record[len(_MARK) + _OWNER.size :], copies=2)
    patches = [(at, both[: len(both) // 2]) for at, both in entries]
    if _owner(file, patches, _OWNER.unpack(owner)[0]) != owner:
        return []
    for at, both in entries:
        old = np.frombuffer(both, np.uint8)[len(both) // 2 :]
        now = np.frombuffer(_bytes_at(file, at, len(old)), np.uint8)
        is_known = now == old
        for other, patch in patches:  # HDF5 may write one place twice
            low, high = max(at, other), min(at + len(old), other + len(patch))
            if low < high:
                new = np.frombuffer(patch, np.uint8)[low - other : high - other]
                is_known[low - at : high - at] |= now[low - at : high - at] == new
        if not is_known.all():
            return []
    return patches


def _owed_by_an_unmarked_journal(record: bytes, file: BinaryIO) -> Patches:
    """The second release's named no owner, so a file that is whole is left alone.

    One that is half patched has grown to the journal's size, and does not yet say so itself.
    """
    patches, size = _entries(record, copies=1), file.seek(0, os.SEEK_END)
    stated = [_stated_size(patch) for at, patch in patches if at == 0]
    is_begun = any(
        _bytes_at(file, at, len(patch)) == patch for at, patch in patches if at == patches[0][0]
    )
    is_torn = size in stated and _stated_size(_bytes_at(file, 0, 48)) < size
    return patches if is_begun and is_torn else []


def _stated_size(superblock: bytes) -> int:
    return int.from_bytes(superblock[40:48], "little")


def _entries(record: bytes, copies: int) -> Patches:
    entries, stream = [], io.BytesIO(record)
    while head := stream.read(_PATCH.size):
        place, length = _PATCH.unpack(head)
        entries.append((place, stream.read(copies * length)))
    return entries


def _owner(file: BinaryIO, patches: Patches, old_size: int) -> bytes:
    patched, digest = _Pending(file, patches), hashlib.sha256()
    for start in (0, old_size):
        digest.update(_bytes_at(patched, start, HEAD))
    return _OWNER.pack(old_size, patched.old_size, digest.digest())


def _bytes_at(file: Any, place: int, length: int) -> bytes:
    file.seek(place)
    return file.read(length)


def _flush(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


@contextlib.contextmanager
def _locked_journal(path: Path) -> Iterator[BinaryIO]:
    name = journal_of(path)
    mode = path.stat().st_mode & 0o666  # it holds the file's own bytes
    no_link = getattr(os, "O_NOFOLLOW", 0)  # or the journal would be written over another file
    with open(
        name, "a+b", opener=lambda name, flags: os.open(name, flags | no_link, mode)
    ) as journal:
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
