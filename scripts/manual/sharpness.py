"""L1 beside HennemannGassner and MUSCL at 400 unknowns: the figures of docs/accuracy.md."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import muscl
import numpy as np
import pandas as pd
import tubes
from tubes import variation

import jaxdg as dg

SAMPLES = 64  # per cell, to integrate the error
PICTURED = {"lax": (0.6, 0.9), "shu_osher": (0, 2.8), "slow shock, Mach 6": (0.3, 0.7)}


def points(problem: dg.Problem) -> np.ndarray:
    low, high = problem.domain
    return low + (high - low) * (np.arange(tubes.NODES * SAMPLES) + 0.5) / (tubes.NODES * SAMPLES)


@jax.jit
def true_density(problem: dg.Problem, x: np.ndarray) -> jax.Array:
    return problem.exact(x, problem.t_final)[0]


def densities(problem: dg.Problem, degree: int) -> dict[str, tuple]:
    """Each method's density at `points`, and at its own unknowns."""
    schemes = {
        "HennemannGassner": tubes.scheme(degree, dg.HennemannGassner()).replace(
            surface_flux="hllc"
        ),
        "L1": tubes.scheme(degree, dg.L1()),
    }
    runs = {name: dg.solve(problem, scheme) for name, scheme in schemes.items()}
    means, slopes = muscl.solve(problem, tubes.NODES)
    lines = means[:, None] + slopes[:, None] * ((np.arange(SAMPLES) + 0.5) / SAMPLES - 0.5)
    found = {name: (run.evaluate(points(problem))[0], run.u[0]) for name, run in runs.items()}
    return found | {"MUSCL": (lines.ravel(), means)}


def measure(problems: dict[str, dg.Problem], degrees: tuple[int, ...]) -> pd.DataFrame:
    """The density's l1 error over HennemannGassner's, and its variation over the true one."""
    rows = []
    for name, problem in problems.items():
        truth = true_density(problem, points(problem))
        for degree in degrees:
            found = densities(problem, degree)
            errors = {method: float(abs(fine - truth).sum()) for method, (fine, _) in found.items()}
            for method, (_, own) in found.items():
                ringing = max(1.0, float(variation(own) / variation(truth[::8])))
                rows.append(
                    (name, degree, method, errors[method] / errors["HennemannGassner"], ringing)
                )
    return pd.DataFrame(rows, columns=["problem", "degree", "method", "error", "variation"])


def over_muscl(problem: dg.Problem, degrees: tuple[int, ...]) -> pd.Series:
    errors = measure({"": problem}, degrees).set_index(["method", "degree"]).error
    return errors["L1"] / errors["MUSCL"]


def report(title: str, table: pd.DataFrame) -> None:
    by_method = table.groupby("method")[["error", "variation"]]
    means = by_method.agg(lambda values: np.exp(np.log(values).mean()))
    print(f"\n{title}\n{means.join(by_method.max().add_prefix('worst ')).round(3)}")
    ours = table[table.method == "L1"]
    notable = (ours.error > 1) | (ours.variation > 1.3) | (ours.problem == "shu_osher")
    print(ours[notable].round(3).to_string(index=False), flush=True)


def draw(problems: dict[str, dg.Problem]) -> None:
    figure, axes = plt.subplots(1, len(PICTURED), figsize=(13, 3.8), layout="constrained")
    for ax, (name, window) in zip(axes, PICTURED.items(), strict=True):
        x = points(problems[name])
        shown = (x > window[0]) & (x < window[1])
        ax.plot(x[shown], true_density(problems[name], x)[shown], "k", linewidth=0.8, label="true")
        found = densities(problems[name], 3)
        for method, colour in [("HennemannGassner", "C1"), ("MUSCL", "C2"), ("L1", "C0")]:
            ax.plot(x[shown], found[method][0][shown], colour, linewidth=1.1, label=method)
        ax.set(title=name, xlabel="x", ylabel="density")
    axes[-1].legend()
    figure.savefig(Path(__file__).parents[2] / "docs/accuracy.png", dpi=85)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plt.switch_backend("Agg")
    twelve = {name: tubes.with_truth(name) for name in tubes.TWELVE}
    report("The twelve at degrees 3 and 4", measure(twelve, (3, 4)))
    report("The twelve at degree 7", measure(twelve, (7,)))
    report("Unseen tubes at degrees 3 and 4", measure(tubes.unseen(), (3, 4)))
    print(f"\nShu-Osher, over MUSCL's error\n{over_muscl(twelve['shu_osher'], (3, 4, 7)).round(3)}")
    draw(twelve)
