"""`jaxdg list`."""

from argparse import Namespace

from ..problems import CATALOGUE
from .report import report


def command(args: Namespace) -> int:
    facts, lines = [], []
    for name, make in CATALOGUE.items():
        problem = make()
        equation, exact = type(problem.equation).__name__, problem.exact is not None
        facts.append(
            {
                "name": name,
                "equation": equation,
                "dimensions": problem.dimensions,
                "t_final": problem.t_final,
                "exact": exact,
                "description": make.__doc__,
            }
        )
        lines.append(
            f"{name:19}{problem.dimensions}D {equation:16}{'exact' * exact:6}{make.__doc__}"
        )
    report(args, facts, *lines)
    return 0
