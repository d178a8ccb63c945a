"""Remarks on what a command read or chose, as part of its output."""

import contextlib
import logging
from argparse import Namespace
from collections.abc import Iterator

import jax


class _Notes(logging.Handler):
    def __init__(self, args: Namespace) -> None:
        super().__init__()
        self.args = args

    def emit(self, record: logging.LogRecord) -> None:
        self.args.notes.append(record.getMessage())
        if not self.args.json and jax.process_index() == 0:
            print(record.getMessage(), flush=True)


@contextlib.contextmanager
def taking_notes(args: Namespace) -> Iterator[None]:
    """What the library logs is printed at once, or with `--json` kept in `args.notes`."""
    logger, handler = logging.getLogger("jaxdg"), _Notes(args)
    args.notes, propagates, logger.propagate = [], logger.propagate, False
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.propagate = propagates
