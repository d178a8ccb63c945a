"""`jaxdg sweep`."""

import math
import sys
from argparse import Namespace
from typing import Any

import jax
import numpy as np
import psutil

from ..output.paths import writable
from ..output.tables import as_text, to_table, write_csv
from ..studies.reference import with_truth
from ..studies.sweep import sweep
from ..support.parameters import find_number
from .report import report
from .setup import make_case, number, refuse_if_too_large, stem

ROWS_SHOWN = 20
BYTES_PER_MEMBER = 1000  # its results, in the dataset and in the table


def command(args: Namespace) -> int:
    if not args.ranges:
        raise ValueError("Give values to sweep over, such as kappa=0.3,0.5,0.7.")
    values: dict[str, Any] = dict(map(_range, args.ranges))
    if len(values) < len(args.ranges):
        raise ValueError("A parameter is given twice. Put all its values in one list.")
    _refuse_if_too_many(math.prod(map(len, values.values())))
    problem, scheme = make_case(args, args.problem, args.elements)
    # Only the scheme's parameters leave the true solution as it is.
    of_scheme = all(
        name in ("dt", "cfl") or find_number((problem, scheme), name)[0].path[0] == "1"
        for name in values
    )
    refuse_if_too_large(args, problem, scheme, 200 * ((args.chunk_size or 1) / 2 + args.gradients))
    output = writable(args.output or f"{stem(args.problem)}-sweep.nc", (".nc",))
    csv = args.csv and writable(args.csv, (".csv",))
    dataset = sweep(
        with_truth(problem, [scheme], True) if of_scheme else problem,
        scheme,
        gradients=args.gradients,
        chunk_size=args.chunk_size,
        max_steps=args.max_steps,
        checkpoint=output,
        **values,
    )
    table = to_table(dataset)
    if csv and jax.process_index() == 0:
        write_csv(table, csv)

    failed = int((~table["ok"]).sum())
    errors = [name for name in table if name.startswith("l1_error")]
    shown = table[
        [*values, "ok", "steps", "flagged", *errors, *(n for n in table if n.startswith("dloss"))]
    ]
    lines = [f"{len(table)} runs, {failed} failed."]
    if len(table) > ROWS_SHOWN:
        lines.append(f"The {'best' if errors else 'first'} {ROWS_SHOWN}:")
        shown = (shown.sort_values(errors[0]) if errors else shown).head(ROWS_SHOWN)
    lines += [as_text(shown), *(f"Wrote {path}" for path in (output, csv) if path)]
    report(args, {"failed": failed, "output": output, "runs": table}, *lines)
    if failed == len(table):
        print("jaxdg: error: every run failed. `jaxdg run` tells why.", file=sys.stderr)
    return int(failed == len(table))


def _refuse_if_too_many(members: int) -> None:
    if members * BYTES_PER_MEMBER > psutil.virtual_memory().available:
        raise MemoryError(
            f"The results of {members:,} runs do not fit in memory. Use fewer values."
        )


def _range(text: str) -> tuple[str, np.ndarray]:
    name, equals, given = text.partition("=")
    name, parts = name.replace("-", "_"), given.split(":")
    if equals and len(parts) == 1:
        return name, np.array([number(entry, text) for entry in given.split(",")])
    if not equals or len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise ValueError(
            f"Cannot read {text!r}. Write NAME=0.5,0.6, NAME=FROM:TO:COUNT "
            "or NAME=FROM:TO:COUNT:log."
        )
    low, high, count = number(parts[0], text), number(parts[1], text), number(parts[2], text, int)
    if count < 1 or (parts[3:] and not (low > 0 and high > 0)):
        raise ValueError(f"{text} needs a count of at least 1, and for log positive ends.")
    _refuse_if_too_many(count)
    return name, (np.geomspace if parts[3:] else np.linspace)(low, high, count)
