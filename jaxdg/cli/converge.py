"""`jaxdg converge`."""

from argparse import Namespace

from .._internal.paths import writable
from ..io.tables import as_text, to_table, write_csv
from ..problem import cells_of
from ..studies.convergence import convergence
from .report import report, status
from .setup import make_case
from .words import comma_separated, mesh_size

DEFAULT_MESHES = {1: ("10", "20", "40", "80"), 2: ("8", "16", "32"), 3: ("4", "8", "16")}
DEFAULT_SPLITS = {2: ("1", "2", "4"), 3: ("1", "2")}  # of the cells of a `Mesh`


def command(args: Namespace) -> int:
    problem, scheme = make_case(args, args.problem, None)
    words = [word for entry in args.elements or () for word in comma_separated(entry)]
    usual = DEFAULT_MESHES if cells_of(problem) is None else DEFAULT_SPLITS
    meshes = [mesh_size(word, problem.dimensions) for word in words or usual[problem.dimensions]]
    output = args.output and writable(args.output, (".csv",))
    dataset = convergence(problem, scheme, meshes)
    table = to_table(dataset)
    lines = []
    for name in dataset["variable"].values:
        lines += [f"{name}:", as_text(to_table(dataset.sel(variable=[name])))]
    if problem.exact is None:
        lines.append("There is no exact solution; errors are against a finer run.")
    if output:
        write_csv(table, output)
        lines.append(f"Wrote {output}")
    report(args, {"problem": args.problem, "runs": table}, *lines)
    return status(not table["ok"].all(), "some runs")
