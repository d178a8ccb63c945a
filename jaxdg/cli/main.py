"""Start a command, and turn what goes wrong into a message and an exit status."""

import contextlib
import importlib
import logging
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence

import jax

from .._internal.xla.cache import keep_programs, keep_small_programs
from ..results.failure import SolverError
from ..solvers.cores import use_all_cores
from .parser import parse


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 on success, 1 if a run failed, 2 for bad input, and 130 after Ctrl-C."""
    args = parse(sys.argv[1:] if argv is None else list(argv))
    os.environ.setdefault("MPLBACKEND", "Agg")
    jax.config.update("jax_enable_x64", not getattr(args, "float32", False))
    try:
        if getattr(args, "distributed", False):
            jax.distributed.initialize()
        elif args.module == "run":
            with contextlib.suppress(RuntimeError):  # a program that calls `main` has its devices
                use_all_cores()
        with warnings.catch_warnings(), _taking_notes(args):
            warnings.filterwarnings("ignore", category=RuntimeWarning, module="jaxdg.cli")
            warnings.showwarning = _show_warning
            keep_programs()
            keep_small_programs()  # in a folder of the user's too
            status = importlib.import_module(f"{__package__}.{args.module}").command(args)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        print("jaxdg: interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as from `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if args.traceback:
            raise
        is_input = isinstance(error, ValueError | TypeError | OSError | MemoryError)
        is_ours = is_input or isinstance(error, SolverError)
        text = str(error) if is_ours else f"{error!r}. Add --traceback to see where."
        print(f"jaxdg: error: {text}", file=sys.stderr)
        return 2 if is_input else 1


def _show_warning(message: Warning | str, *place: object, **more: object) -> None:
    print(f"jaxdg: warning: {message}", file=sys.stderr)


@contextlib.contextmanager
def _taking_notes(args: Namespace) -> Iterator[None]:
    """What the library logs is kept in `args.notes`, and without `--json` printed at once."""

    def note(record: logging.LogRecord) -> bool:
        args.notes.append(record.getMessage())
        if not args.json and jax.process_index() == 0:
            print(record.getMessage(), flush=True)
        return False  # so no handler prints it again

    args.notes, logger = [], logging.getLogger("jaxdg")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
