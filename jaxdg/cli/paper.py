"""`jaxdg paper`."""

import warnings
from argparse import Namespace
from pathlib import Path

from .._internal.checks import one_of
from .._internal.paths import writable
from ..io.tables import as_text, write_csv
from ..problems.paper import EXPERIMENTS
from ..results.plots.solutions import write_figure
from .report import report


def command(args: Namespace) -> int:
    # The paper prescribes dt, and the overshoots that it is about push some runs past the limit.
    warnings.filterwarnings("ignore", "dt = .* is past the stable limit", RuntimeWarning)
    names = [one_of("experiment", name.replace("_", "-"), EXPERIMENTS) for name in args.experiments]
    folder = Path(args.output).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(
            f"Cannot make the folder {folder}: {error.strerror}. Choose another."
        ) from None
    facts = {}
    for name in names or EXPERIMENTS:
        files = [writable(folder / f"{name}.csv", (".csv",))]
        remark, table, figure = EXPERIMENTS[name](True)
        write_csv(table, files[0])
        if figure is not None:
            files.append(folder / f"{name}.png")
            write_figure(figure, files[1])
        facts[name] = {"remark": remark, "table": table, "files": files}
        if not args.json:
            head, written = f"{name}: {EXPERIMENTS[name].__doc__}", " and ".join(map(str, files))
            report(args, None, head, as_text(table), remark, f"Wrote {written}\n")
    if args.json:
        report(args, facts)
    return 0
