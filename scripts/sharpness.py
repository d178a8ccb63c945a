"""L1 beside HennemannGassner at 400 nodes: the tables of docs/accuracy.md."""

import jax
import numpy as np
import tubes
from tubes import variation

import jaxdg as dg


def compare(problem: dg.Problem, degree: int, method: dg.L1) -> tuple[float, float, float]:
    """The ratio of the density's errors, and each method's variation over the true one."""
    ours, theirs = (
        dg.solve(problem, tubes.scheme(degree, capturing))
        for capturing in (method, dg.HennemannGassner())
    )
    x = np.linspace(*problem.domain, 3200)
    true = variation(jax.jit(lambda exact, t: exact(x, t))(problem.exact, problem.t_final)[0])
    ratio = float(ours.error("l1")[0] / theirs.error("l1")[0])
    return ratio, float(variation(ours.u[0]) / true), float(variation(theirs.u[0]) / true)


def print_table(title: str, problems: dict[str, dg.Problem], method: dg.L1) -> None:
    print(f"\n| {title} | " + " | ".join(f"p = {degree}" for degree in tubes.DEGREES) + " |")
    print("|---" * (1 + len(tubes.DEGREES)) + "|")
    figures = []
    for name, problem in problems.items():
        row = [compare(problem, degree, method) for degree in tubes.DEGREES]
        figures += row
        cells = [f"{'**' * (r > 1)}{r:.2f}{'**' * (r > 1)} ({a:.2f}, {b:.2f})" for r, a, b in row]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    ratios, ours, theirs = np.transpose(figures)
    print(
        f"\nGeometric mean {np.exp(np.log(ratios).mean()):.3f}; median variation "
        f"{np.median(ours):.2f} for L1 and {np.median(theirs):.2f} for HennemannGassner."
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_table("standard problem", tubes.standard(), dg.L1())
    print_table("hard tube", tubes.DESIGNED_ON, dg.L1())
    print_table("(rho, v, p) left : right", tubes.random_tubes(), dg.L1())
