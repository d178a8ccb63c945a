"""Output paths: checked before the work, and written whole or not at all."""

import contextlib
import os
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path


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
    return path


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A scratch name to write to, which replaces `path` once the block has succeeded."""
    path = path.resolve()  # write through a link, not over it
    scratch = path.with_name(f".{uuid.uuid4().hex[:12]}.partial{path.suffix.lower()}")
    try:
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
