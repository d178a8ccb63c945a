"""Print a command's result, for people or for programs."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax

from .._internal.paths import writable
from ..io.tables import plain
from ..results.plots.solutions import PICTURES


def report(args: Namespace, facts: Any, *lines: str) -> None:
    if jax.process_index() == 0:
        print(json.dumps(plain(facts), indent=2) if args.json else "\n".join(lines))


def plot_path(args: Namespace, default: str) -> Path | None:
    return None if args.no_plot else writable(args.plot or default, PICTURES)
