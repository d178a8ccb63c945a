"""From a problem and a scheme to their mesh."""

from ..compiling.memory_maps import make_room
from ..meshes.box import Mesh
from ..problem import Problem
from ..scheme import Scheme
from ..space.boundaries import per_axis, periodic_axes
from .limits import require_state
from .mapping import mapped


def make_box(problem: Problem, scheme: Scheme) -> Mesh:
    """The mesh before any mapping. It has the shapes, and costs nothing to make."""
    if not (isinstance(problem, Problem) and isinstance(scheme, Scheme)):
        raise TypeError(
            f"Expected a Problem and then a Scheme, but got {type(problem).__name__} and "
            f"{type(scheme).__name__}. For example: dg.problems.sod(), dg.Scheme(4, 80)."
        )
    elements = scheme.elements
    elements = elements if isinstance(elements, tuple) else (elements,) * problem.dimensions
    if len(elements) != problem.dimensions:
        raise ValueError(
            f"elements is {elements}, but the domain is {problem.dimensions}D. "
            "Give one number, or one per axis."
        )
    return Mesh(problem.intervals, scheme.degree, elements)


def make_mesh(problem: Problem, scheme: Scheme) -> Mesh:
    make_room()  # whatever compiles a program on a mesh begins here
    box = make_box(problem, scheme)
    if problem.mapping is None:
        return box
    require_state(problem, box)
    return mapped(box, problem.mapping, periodic_axes(per_axis(problem.boundary, box.dimensions)))
