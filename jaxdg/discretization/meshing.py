"""From a problem and a scheme to their mesh."""

from .._internal.xla.memory_maps import make_room
from ..meshes.grid import Grid
from ..problem import Problem, cells_of, conditions_of, is_curved
from .limits import require_state
from .mapping import mapped
from .scheme import Scheme


def bare_grid(problem: Problem, scheme: Scheme) -> Grid:
    """The mesh without the positions of its nodes. It has the shapes, and costs nothing to make."""
    if not (isinstance(problem, Problem) and isinstance(scheme, Scheme)):
        raise TypeError(
            f"Expected a Problem and then a Scheme, but got {type(problem).__name__} and "
            f"{type(scheme).__name__}. For example: dg.problems.sod(), dg.Scheme(4, 80)."
        )
    elements, cells, d = scheme.elements, cells_of(problem), problem.dimensions
    if elements is None and cells is None:
        raise ValueError(
            f"A box needs the number of its elements, as in Scheme({scheme.degree}, 40). "
            "Only a Mesh brings its own."
        )
    joined = conditions_of(problem).joined
    elements = elements if isinstance(elements, tuple) else (elements or 1,) * d
    if cells is not None:
        if elements != elements[:1] * d or not elements:
            raise ValueError(
                f"elements is {elements}, but a Mesh has no axes of its own. Give one number, to "
                "split each cell so many times along each of its axes, or leave it out."
            )
        count = cells.elements * elements[0] ** d
        return Grid(problem.intervals, scheme.degree, (count,), coarse=cells, joined=joined)
    if len(elements) != d:
        raise ValueError(
            f"elements is {elements}, but the domain is {d}D. Give one number, or one per axis."
        )
    return Grid(problem.intervals, scheme.degree, elements, joined=joined)


def make_grid(problem: Problem, scheme: Scheme) -> Grid:
    make_room()  # whatever compiles a program on a mesh begins here
    box = bare_grid(problem, scheme)
    if not is_curved(problem):
        return box
    require_state(problem, box)
    return mapped(box.unmapped(), problem.mapping)
