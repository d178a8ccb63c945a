"""Errors and observed orders under refinement."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from .._internal.arrays import plain
from .._internal.progress import progress_bar
from ..discretization.limits import require_run
from ..discretization.meshing import bare_grid
from ..discretization.scheme import Scheme
from ..meshes.layout import sharing_a_program
from ..problem import Problem
from ..results.measure import NORMS
from ..solvers.reference import refinable, with_truth
from ..solvers.solve import solve


def convergence(
    problem: Problem,
    scheme: Scheme,
    elements: Sequence[int | tuple[int, ...]] | None = None,
    *,
    progress: bool = True,
) -> xr.Dataset:
    """Solve on finer and finer meshes; without `exact`, a still finer run is the reference.

    A fixed `dt` stays fixed. At high degrees the integrator's order limits the observed one,
    unless the step is small.

    Args:
        problem: What to solve.
        scheme: How; its own `elements` is replaced.
        elements: The meshes, coarsest first; by default the scheme's, doubled three times. On a
            `Mesh` they are the numbers of splits, as in `Scheme`.
        progress: Show a progress bar.

    Returns:
        A Dataset over `elements` and `variable` with `l1_error`, `l2_error`, `linf_error`, their
        orders such as `l1_order` (from the mesh before), `steps` and `ok`.
    """
    first = bare_grid(problem, scheme).divisions
    if elements is None:
        elements = [tuple(count << k for count in first) for k in range(4)]  # type: ignore[misc]
    elements = plain("elements", elements)
    if not isinstance(elements, Sequence | np.ndarray):
        raise TypeError(
            f"elements must be a list of meshes, such as [8, 16, 32], not {elements!r}."
        )
    schemes = [scheme.replace(elements=entry) for entry in elements]
    boxes = [bare_grid(problem, entry) for entry in schemes]
    counts = np.array([box.divisions[0] for box in boxes])
    if len(counts) == 0 or (np.diff(counts) <= 0).any():
        raise ValueError(f"elements must increase, such as [8, 16, 32], but is {elements!r}.")
    require_run(problem, boxes[-1])
    problem = with_truth(refinable(problem), schemes, progress)

    runs = []
    with progress_bar("converge", len(schemes), progress) as bar, sharing_a_program(boxes):
        for entry in schemes:
            runs.append(solve(problem, entry, throw=False))
            runs[-1].u.block_until_ready()
            bar.update()
    table: dict[str, tuple] = {}
    for norm in NORMS:
        errors = np.array([run.error(norm) for run in runs])
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = -np.diff(np.log(errors), axis=0) / np.diff(np.log(counts))[:, None]
        orders = np.concatenate([np.full_like(errors[:1], np.nan), slopes])
        table[f"{norm}_error"] = (("elements", "variable"), errors)
        table[f"{norm}_order"] = (("elements", "variable"), orders)
    for name in ("ok", "steps"):
        table[name] = ("elements", np.array([getattr(run, name) for run in runs]))
    return xr.Dataset(table, coords={"elements": counts, "variable": list(runs[0].names)})
