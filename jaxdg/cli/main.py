"""Start a command, and turn what goes wrong into a message and an exit status."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from .._internal.xla.cache import keep_programs, keep_small_programs
from ..results.failure import SolverError
from .notes import taking_notes
from .parser import parse


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 on success, 1 if a run failed, 2 for bad input, and 130 after Ctrl-C."""
    args = parse(sys.argv[1:] if argv is None else list(argv))
    os.environ.setdefault("MPLBACKEND", "Agg")
    jax.config.update("jax_enable_x64", not getattr(args, "float32", False))
    try:
        if getattr(args, "distributed", False):
            jax.distributed.initialize()
        with warnings.catch_warnings(), taking_notes(args):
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


def _show_warning(message: Warning | str, *place: Any, **more: Any) -> None:
    print(f"jaxdg: warning: {message}", file=sys.stderr)
