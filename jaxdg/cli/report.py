"""Print a command's result, for people or for programs."""

import json
import sys
from argparse import Namespace
from pathlib import Path

import jax

from .._internal.paths import writable
from ..io.tables import plain
from ..results.plots.solutions import PICTURES


def report(args: Namespace, facts: object, *lines: str) -> None:
    if jax.process_index() == 0:
        print(json.dumps(plain(facts), indent=2) if args.json else "\n".join(lines))


def plot_path(args: Namespace, default: str) -> Path | None:
    return None if args.no_plot else writable(args.plot or default, PICTURES)


def status(has_failed: bool, which: str) -> int:
    """The exit status of a study."""
    if has_failed:
        print(f"jaxdg: error: {which} failed. `jaxdg run` tells why.", file=sys.stderr)
    return int(has_failed)
