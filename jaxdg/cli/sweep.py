"""`jaxdg sweep`."""

import math
from argparse import Namespace
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from .._internal.paths import writable
from ..discretization.scheme import Scheme
from ..io.tables import as_text, to_table, write_csv
from ..problem import Problem
from ..solvers.reference import with_truth
from ..studies.sweeps.grid import parse, require_members
from ..studies.sweeps.sweep import sweep
from .report import report, status
from .setup import make_case, stem
from .words import comma_separated, count, mesh_size, number, parameter_name

ROWS_SHOWN = 20
BYTES_PER_MEMBER = 1000  # its results, in the dataset and in the table


def command(args: Namespace) -> int:
    if not args.ranges and not args.initial:
        raise ValueError(
            "Give values to sweep over, such as kappa=0.3,0.5,0.7, or --initial FILE.npy."
        )
    problem, scheme = make_case(args, args.problem, args.elements)
    values = dict(_named_values(text, problem, scheme) for text in args.ranges)
    if len(values) < len(args.ranges):
        raise ValueError("A parameter is given twice. Put all its values in one list.")
    if args.initial:
        values["initial"] = _states(args.initial)
    require_members(math.prod(map(len, values.values())), BYTES_PER_MEMBER)
    grid = parse(problem, scheme, values)[2]
    grid.refuse_names(sweep.__kwdefaults__ or ())
    moves_problem = grid.moved or args.initial
    save_at = args.save_at and _times(args.save_at)
    cells = args.cells and mesh_size(args.cells, problem.dimensions, "--cells")
    output = writable(args.output or f"{stem(args.problem)}-sweep.nc", (".nc",))
    csv = args.csv and writable(args.csv, (".csv",))
    dataset = sweep(
        # Only the scheme's parameters leave the true solution as it is.
        problem if moves_problem else with_truth(problem, grid.schemes(scheme), True),
        scheme,
        gradients=args.gradients,
        save_at=save_at,
        cells=cells,
        chunk_size=args.chunk_size,
        max_steps=args.max_steps,
        checkpoint=output,
        **values,  # type: ignore[arg-type]
    )
    with dataset:
        table = to_table(dataset.drop_dims(set(dataset.dims) - {*values, "variable"}))
    if csv and jax.process_index() == 0:
        write_csv(table, csv)

    failed = int((~table["ok"]).sum())
    unstable = int((~table["stable"]).sum())
    facts = {"failed": failed, "unstable": unstable, "notes": args.notes, "output": output}
    lines = [f"{len(table)} runs, {failed} failed."]
    if unstable:
        lines.append(f"{unstable} had a step past the stable limit, and may be wrong.")
    lines += [_summary(table, list(values)), *(f"Wrote {path}" for path in (output, csv) if path)]
    report(args, facts | {"runs": table}, *lines)
    return status(failed == len(table), "every run")


def _summary(table: pd.DataFrame, parameters: list[str]) -> str:
    errors = [name for name in table if name.startswith("l1_error")]
    slopes = [name for name in table if name.startswith("dloss")]
    marks = ["ok"] if table["stable"].all() else ["ok", "stable"]
    columns = [*parameters, *marks, "steps", "flagged", *errors, *slopes]
    if len(table) <= ROWS_SHOWN:
        return as_text(table[columns])
    if errors:
        table = table.sort_values(["stable", errors[0]], ascending=[False, True])
    title = f"The {'best' if errors else 'first'} {ROWS_SHOWN}:"
    return f"{title}\n{as_text(table[columns].head(ROWS_SHOWN))}"


def _states(file: str) -> np.ndarray:
    try:
        return np.atleast_1d(np.lib.format.open_memmap(Path(file).expanduser(), "r"))
    except (FileNotFoundError, IsADirectoryError):
        raise FileNotFoundError(f"There is no file {file}. Check the name.") from None
    except (ValueError, EOFError):
        raise ValueError(
            f"{file} is cut short, or holds no array of numbers. Copy it again, or write it with "
            "numpy.save."
        ) from None


def _times(text: str) -> int | list[float]:
    """A count, or a list of times."""
    if "." not in text and len(comma_separated(text)) == 1:
        return count(text, "--save-at")
    return [number(entry, "--save-at") for entry in text.split(",")]


def _named_values(text: str, problem: Problem, scheme: Scheme) -> tuple[str, list | np.ndarray]:
    name, _, given = text.partition("=")
    if name.strip().lower() != "elements":
        return parameter_name(name, (problem, scheme)), _range(text)
    if given and ":" not in given:
        return "elements", [mesh_size(n, problem.dimensions, text) for n in comma_separated(given)]
    if not np.isfinite(counts := _range(text)).all():
        raise ValueError(f"{text} needs finite ends, as in elements=20:160:4:log.")
    return "elements", list(dict.fromkeys(map(round, counts.tolist())))


def _range(text: str) -> np.ndarray:
    name, equals, given = text.partition("=")
    if name.lower() == "initial":
        raise ValueError(f"Initial states come from a file: write --initial {given or 'FILE.npy'}.")
    parts = given.lower().split(":")
    if equals and len(parts) == 1:
        return np.array([number(entry, text) for entry in given.split(",")])
    if not equals or len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise ValueError(
            f"Cannot read {text!r}. Write NAME=0.5,0.6, NAME=FROM:TO:COUNT "
            "or NAME=FROM:TO:COUNT:log."
        )
    low, high, size = number(parts[0], text), number(parts[1], text), count(parts[2], text)
    if size < 1 or (parts[3:] and not (low > 0 and high > 0)):
        raise ValueError(f"{text} needs a count of at least 1, and for log positive ends.")
    require_members(size, BYTES_PER_MEMBER)
    return (np.geomspace if parts[3:] else np.linspace)(low, high, size)
