"""The meshes of a sweep over `elements`, and what cannot go with them."""

from typing import Any

import numpy as np

from ..._internal.arrays import plain
from ...discretization.limits import require_run
from ...discretization.meshing import make_box
from ...discretization.scheme import Scheme
from ...equations.varying import varying_fields
from ...problem import Problem, nodal_rank


def counts(problem: Problem, scheme: Scheme, given: Any) -> np.ndarray:
    """One number for each mesh; or, if any is given per axis, one row."""
    given = plain("elements", given)
    entries = list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given]
    if not entries:
        raise ValueError("elements is empty. Give at least one mesh, as in elements=[20, 40].")
    entries = [n.tolist() if hasattr(n, "tolist") else n for n in entries]
    boxes = [make_box(problem, scheme.replace(elements=n)) for n in entries]
    for box in boxes:
        require_run(problem, box)
    table = np.array([box.divisions for box in boxes])
    return table if problem.dimensions > 1 and any(map(np.ndim, entries)) else table[:, 0]


def labels(counts: np.ndarray) -> np.ndarray:
    """The numbers themselves, or words such as `40x10`."""
    return counts if counts.ndim == 1 else np.array(["x".join(map(str, row)) for row in counts])


def refuse_nodal(problem: Problem, has_ensemble: bool) -> None:
    if has_ensemble:
        raise ValueError(
            "The initial states belong to one mesh, so elements cannot be swept with them. Run one "
            "sweep for each mesh, or sweep the numbers of a function that makes the states."
        )
    data = {name: field.f for name, field in varying_fields(problem.equation).items()}
    for name, values in ({"initial": problem.initial} | data).items():
        if not callable(values) and np.ndim(values) >= nodal_rank(problem):
            raise ValueError(
                f"{name} holds values at the nodes of one mesh, so elements cannot be swept. "
                "Give it as a function of position."
            )


def refuse_nodal_results(states: bool, save_at: Any, cells: Any) -> None:
    if states or (save_at is not None and cells is None):
        raise ValueError(
            f"{'states' if states else 'save_at'} keeps values at the nodes, which differ from "
            "mesh to mesh when elements is swept. Keep means over equal cells "
            f"{'in its place' if states else 'at those times'}, as with cells=100, or run one "
            "sweep for each mesh."
        )
