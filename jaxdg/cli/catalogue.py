"""`jaxdg list`."""

from argparse import Namespace

from ..problems import CATALOGUE
from .report import report


def command(args: Namespace) -> int:
    facts, lines = [], []
    for name, make in CATALOGUE.items():
        problem, text = make(), make.__doc__
        law, d = type(problem.equation).__name__, problem.dimensions
        exact = problem.exact is not None
        entry = {"name": name, "equation": law, "dimensions": d, "t_final": problem.t_final}
        facts.append(entry | {"exact": exact, "description": text})
        lines.append(f"{name:19}{d}D {law:16}{'exact' * exact:6}{text}")
    report(args, facts, *lines)
    return 0
