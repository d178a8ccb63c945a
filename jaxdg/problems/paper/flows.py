"""The paper's runs: Burgers' equation, advection and the two-equation system."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from ... import problems
from ..._internal.progress import progress_bar
from ...capturing.glaubitz_gelb import GlaubitzGelb
from ...discretization.scheme import Scheme
from ...problem import Problem
from ...solvers.solve import solve
from . import printed
from .result import Result

CAPTURING = dict(
    zip(printed.METHODS, (None, GlaubitzGelb(mass_correction=False), GlaubitzGelb()), strict=True)
)


def paper_scheme(degree: int, elements: int, capturing: GlaubitzGelb | None) -> Scheme:
    """The paper's discretization of [0, 2], with the time step that reproduces its tables."""
    dt = 0.1 * (2 / elements) / (degree + 1)
    return Scheme(degree, elements, capturing, "llf", "central", dt=dt, sampling="nodes")


def _beside_printed(table: dict, cases: dict[str, Problem], progress: bool) -> pd.DataFrame:
    rows = []
    with progress_bar("table", len(table) * len(CAPTURING), progress) as bar:
        for (grid, entries), method in itertools.product(table.items(), CAPTURING):
            scheme = paper_scheme(grid[0], grid[1], CAPTURING[method])
            runs = {name: solve(case, scheme, throw=False) for name, case in cases.items()}
            row = {"degree": grid[0], "elements": grid[1], "method": method}
            for norm in ("l2", "l1", "linf"):
                row[f"{norm}_printed"] = entries[norm, method]
                for name, run in runs.items():
                    row[f"{norm}_{name}"] = float(run.error(norm, nodal=True)[0])
            broken = [f"{name} at t = {float(r.t):.3f}" for name, r in runs.items() if not r.ok]
            rows.append(row | {"broke_down": ", ".join(broken)})
            bar.update()
    return pd.DataFrame(rows)


def within_printed(ours: pd.Series, shown: pd.Series, tolerance: float = 0.03) -> pd.Series:
    """Whether `ours` is near the interval that two cut-off digits stand for."""
    last_digit = 10.0 ** (np.floor(np.log10(shown) + 1e-9) - 1)
    return (ours >= shown * (1 - tolerance)) & (ours <= (shown + last_digit) * (1 + tolerance))


def advection_table(progress: bool) -> Result:
    """The errors of smooth advection, beside the printed ones."""
    table = _beside_printed(printed.ADVECTION, {"ours": problems.advection()}, progress)
    near = np.array(
        [within_printed(table[f"{n}_ours"], table[f"{n}_printed"]) for n in ("l2", "l1", "linf")]
    )
    remark = f"{near.sum()} of {near.size} entries are within 3% of the printed interval."
    return Result(remark, table.drop(columns="broke_down"))


def burgers_table(progress: bool) -> Result:
    """The errors for Burgers' equation, beside the printed ones."""
    cases = {"stated": problems.burgers(), "shifted": problems.burgers(offset=0.01)}
    table = _beside_printed(printed.BURGERS, cases, progress)
    broken, plain = table["broke_down"] != "", table["method"] == "plain"
    remark = (
        "stated: u0 = sin(pi x), as the paper says. shifted: u0 = sin(pi x) + 0.01, which breaks "
        f"down where the printed table does. Plain DG broke down on {(broken & plain).sum()} "
        f"grids, and the regularized methods on {(broken & ~plain).sum()}."
    )
    return Result(remark, table)


def burgers_figure(progress: bool) -> Result:
    """Burgers' equation on 7 elements at three degrees."""
    degrees, rows = (4, 10, 18), []
    figure, axes = plt.subplots(3, 3, figsize=(12, 8.5), sharex=True, layout="constrained")
    with progress_bar("burgers", axes.size, progress) as bar:
        for ax, (degree, method) in zip(
            axes.flat, itertools.product(degrees, CAPTURING), strict=True
        ):
            run = solve(problems.burgers(), paper_scheme(degree, 7, CAPTURING[method]), throw=False)
            run.plot(ax)
            ax.set(
                title=f"p = {degree}, {method.replace('_', ' ')}: {ax.get_title()}", ylim=(-2, 2)
            )
            error = float(run.error("l1")[0])
            rows.append({"degree": degree, "method": method, "ok": bool(run.ok), "l1_error": error})
            bar.update()
    return Result("The l1 error is integrated finely.", pd.DataFrame(rows), figure)


def system(progress: bool) -> Result:
    """The two-equation system with both fluxes, and its energy history."""
    problem, rows = problems.chaos_burgers(), []
    methods = {"plain": None, "mass_corrected": GlaubitzGelb(kappa=0.9)}
    figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
    with progress_bar("system", 4, progress) as bar:
        for row, flux in zip(axes, ("entropy_stable", "entropy_conservative"), strict=True):
            for ax, (method, capturing) in zip(row, methods.items(), strict=False):
                scheme = paper_scheme(6, 100, capturing).replace(
                    surface_flux=flux, volume_flux="entropy_conservative"
                )
                run = solve(problem, scheme, save_at=101, throw=False)
                run.plot(ax, variable="u0")
                ax.set_title(f"{flux} flux, {method}".replace("_", " "))
                row[2].plot(run.ts, run.entropy, label=method.replace("_", " "))
                rows.append(
                    {
                        "flux": flux,
                        "method": method,
                        "l1_error": float(run.error("l1").sum()),
                        "mass_drift": float(np.abs(run.mass_drift).max()),
                        "energy_change": float(run.entropy[-1] - run.entropy[0]),
                    }
                )
                bar.update()
            row[2].set(xlabel="t", ylabel="energy", title=f"{flux} flux".replace("_", " "))
            row[2].legend()
    remark = (
        "Degree 6 on 100 elements, to t = 0.25, with kappa = 0.9. What energy plain DG loses with "
        "the entropy-conservative flux, SSPRK(3,3) takes from its oscillations."
    )
    return Result(remark, pd.DataFrame(rows), figure)
