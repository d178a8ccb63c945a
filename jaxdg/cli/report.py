"""Print a command's result, for people or for programs."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax

from ..files.tables import plain
from ..plots.solutions import PICTURES
from ..support.paths import writable


def report(args: Namespace, facts: Any, *lines: str) -> None:
    if jax.process_index() == 0:
        print(json.dumps(plain(facts), indent=2) if args.json else "\n".join(lines))


def plot_path(args: Namespace, default: str) -> Path | None:
    return None if args.no_plot else writable(args.plot or default, PICTURES)
