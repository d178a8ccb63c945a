"""A fine run that stands in for an exact solution."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..equations.varying import Varying, varying_fields, with_fields
from ..problem import Problem
from ..results.record import mesh_of
from ..results.reference import Reference
from ..sampling.meshing import make_mesh
from ..scheme import Scheme
from .solve import solve


def reference(problem: Problem, scheme: Scheme | None = None, progress: bool = False) -> Reference:
    """Solve finely, and return the result as a function like `exact`, valid at `t_final`.

    Use it as `solution.error(exact=...)` or `problem.replace(exact=...)`.

    Args:
        problem: What to solve.
        scheme: By default degree 3 on 1,600 elements, or on 100 along each axis in 2D, and 16 in
            3D. With viscosity, whose steps shrink with the square of that, on 400, 50 and 16.
        progress: Show a progress bar.
    """
    elements = (1600, 100, 16) if not problem.equation.has_viscous_flux() else (400, 50, 16)
    scheme = scheme or Scheme(3, elements[problem.dimensions - 1])
    solution = solve(refinable(problem), scheme, progress=progress)
    return Reference(mesh_of(solution), solution.u, solution.t)


def refinable(problem: Problem) -> Problem:
    """The problem with initial data and fields that any mesh can sample."""

    def as_function(values: Any) -> Any:
        d = problem.dimensions
        if callable(values) or np.ndim(values) < 2 * d:
            return values
        u = jnp.asarray(values).reshape(-1, *np.shape(values)[-2 * d :]) * 1.0
        mesh = make_mesh(problem, Scheme(u.shape[-1] - 1, u.shape[1 : 1 + d], None))
        return Reference(mesh, u, jnp.zeros((), u.dtype))

    fields = [Varying(as_function(field.f)) for field in varying_fields(problem.equation).values()]
    equation = with_fields(problem.equation, fields)
    return problem.replace(equation=equation, initial=as_function(problem.initial))


def with_truth(problem: Problem, schemes: list[Scheme], progress: bool) -> Problem:
    """The problem with an `exact`: its own, or a run several times finer than all `schemes`."""
    if problem.exact is not None:
        return problem
    finest = max(schemes, key=lambda scheme: np.max(scheme.elements) * (scheme.degree + 1))
    factor = 4 if problem.dimensions == 1 else 2
    elements = np.broadcast_to(finest.elements, problem.dimensions) * factor
    scheme = Scheme(max(finest.degree, 3), tuple(elements.tolist()))
    return problem.replace(exact=reference(problem, scheme, progress))
