"""A fine run that stands in for an exact solution."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..discretization.meshing import bare_grid, make_grid
from ..discretization.scheme import Scheme
from ..equations.varying import Varying, varying_fields, with_fields
from ..problem import Problem, cells_of, nodal_rank
from ..results.reference import Reference
from .solve import solve


def reference(problem: Problem, scheme: Scheme | None = None, progress: bool = False) -> Reference:
    """Solve finely, and return the result as a function like `exact`, valid at `t_final`.

    Use it as `solution.error(exact=...)` or `problem.replace(exact=...)`.

    Args:
        problem: What to solve.
        scheme: By default degree 3 on 1,600 elements, or on 100 along each axis in 2D, and 16 in
            3D. With viscosity, whose steps shrink with the square of that, on 400, 50 and 16. The
            cells of a `Mesh` are split to about as many, and at least in two along each axis.
        progress: Show a progress bar.
    """
    elements = (1600, 100, 16) if not problem.equation.has_viscous_flux() else (400, 50, 16)
    count = elements[problem.dimensions - 1]
    if (cells := cells_of(problem)) is not None:
        count = max(2, round(count / cells.elements ** (1 / cells.dimensions)))
    scheme = scheme or Scheme(3, count)
    solution = solve(refinable(problem), scheme, progress=progress)
    return Reference(solution._grid, solution.u, solution.t)


def refinable(problem: Problem) -> Problem:
    """The problem with initial data and fields that any mesh can sample."""

    def as_function(values: Any) -> Any:
        d, rank = problem.dimensions, nodal_rank(problem)
        if callable(values) or np.ndim(values) < rank:
            return values
        u = jnp.asarray(values).reshape(-1, *np.shape(values)[-rank:]) * 1.0
        elements: Any = u.shape[1:-d]
        if (cells := cells_of(problem)) is not None:
            elements = max(1, round((u.shape[1] / cells.elements) ** (1 / d)))
        mesh = make_grid(problem, Scheme(u.shape[-1] - 1, elements, None))
        if u.shape[1:] != mesh.shape:
            raise ValueError(f"Values of shape {u.shape} fit no splitting of the mesh's cells.")
        return Reference(mesh, u, jnp.zeros((), u.dtype))

    fields = [Varying(as_function(field.f)) for field in varying_fields(problem.equation).values()]
    equation = with_fields(problem.equation, fields)
    return problem.replace(equation=equation, initial=as_function(problem.initial))


def with_truth(problem: Problem, schemes: list[Scheme], progress: bool) -> Problem:
    """The problem with an `exact`: its own, or a run several times finer than all `schemes`."""
    if problem.exact is not None:
        return problem
    boxes = [bare_grid(problem, scheme) for scheme in schemes]
    finest = max(boxes, key=lambda box: max(box.divisions) * (box.degree + 1))
    factor = 4 if problem.dimensions == 1 else 2
    factor <<= max(scheme.refine.levels if scheme.refine else 0 for scheme in schemes)
    scheme = Scheme(max(finest.degree, 3), tuple(factor * count for count in finest.divisions))
    return problem.replace(exact=reference(problem, scheme, progress))
