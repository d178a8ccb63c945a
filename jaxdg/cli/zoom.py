"""Which part of the domain a command's plot shows."""

import numpy as np

from .._internal.checks import one_of
from ..meshes.drawing import Zoom, window_of
from ..problem import Problem, cells_of, conditions_of
from ..results.sides import wall_names
from ..results.solution import Solution
from ..results.surfaces import outline
from .words import number

SMALL = 0.1  # of the domain's size: a body below that would hardly show in the whole picture


def read_zoom(words: list[str] | None, axes: int) -> Zoom:
    """A boundary's name, or a window along so many `axes`."""
    if words is None or len(words) == 1:
        return words[0] if words else None
    if len(words) != 2 * axes:
        raise ValueError(
            f"--zoom takes a boundary's name, or {2 * axes} numbers: each drawn axis's two ends."
        )
    ends = [number(word, "--zoom") for word in words]
    pairs = list(zip(ends[::2], ends[1::2], strict=True))
    window_of(pairs, np.asarray, [*range(axes)])  # refuses ends that are out of order
    return pairs


def zoom_for(problem: Problem, words: list[str] | None) -> Zoom:
    """Checked before the run, which may be long."""
    if words and problem.dimensions == 1:
        raise ValueError("--zoom is for problems in 2D and 3D. Drop it.")
    zoom, cells = read_zoom(words, 2), cells_of(problem)
    if not isinstance(zoom, str):
        return zoom
    name = zoom if cells is None else str(cells.key(zoom))
    return one_of("boundary to zoom on", name, conditions_of(problem).by_name)


def small_body(solution: Solution) -> str | None:
    """The largest wall, if even that is small against the mesh, as a wing is."""
    problem = solution.problem
    if cells_of(problem) is None:
        return None
    whole = max(np.ptp(np.asarray(x)) for x in solution.x)
    sizes = {name: np.ptp(outline(solution, name), axis=1).max() for name in wall_names(problem)}
    largest = max(sizes, key=sizes.__getitem__, default=None)
    return largest if largest is not None and sizes[largest] < SMALL * whole else None
