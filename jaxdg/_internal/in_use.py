"""Windows lets no file be replaced while a reader has it open. That must not end a run."""

import contextlib
from collections.abc import Iterator

from .checks import warn


class InUseError(PermissionError):
    """A file could not be replaced, and its new content was kept under another name."""


@contextlib.contextmanager
def going_on_if_in_use() -> Iterator[None]:
    try:
        yield
    except InUseError as error:
        warn(str(error))
