"""A solution at its initial time and a small mesh, for tests that need no time loop."""

import jax.numpy as jnp
import numpy as np
from grids import grid
from helpers import ring

import jaxdg as dg
from jaxdg.discretization.fields import nodal_fields
from jaxdg.discretization.meshing import coarsest_grid, make_grid
from jaxdg.results.frames import Frame
from jaxdg.results.point import first_point
from jaxdg.results.solution import solution_at


def unsolved(problem, scheme):
    mesh, u = make_grid(problem, scheme), dg.initial_state(problem, scheme)
    fields = nodal_fields(problem.equation, mesh, scheme.sampling)
    return solution_at(
        first_point(u, jnp.zeros((), u.dtype)),
        jnp.zeros(mesh.elements, u.dtype),
        Frame(jnp.asarray(mesh.levels), fields) if scheme.refine else None,
        problem,
        scheme,
        initial_mass=mesh.integrate(u),
        fields=fields,
        _positions=(coarsest_grid(problem, scheme) if scheme.refine else mesh).positions,
    )


def annulus(around=12, layers=2, height=None):
    """From radius 1 to 2 between polygons, of quadrilaterals or hexahedra in any order and turn."""
    counts = (layers, around) if height is None else (layers, around, 2)
    points, cells, sides = grid(*counts, seed=around)
    numbers = np.arange(len(points)).reshape(np.add(counts, 1))
    numbers[:, -1] = numbers[:, 0]
    radius, angle, *z = 1 + points[:, 0], 2 * np.pi * points[:, 1], *points[:, 2:].T
    points = np.stack([*ring(radius, angle), *(height * a for a in z)], 1)
    joined, shuffled = numbers.ravel(), np.random.default_rng(0).permutation
    names = {"body": joined[sides["x0"]], 7: joined[sides["x1"]]}
    return dg.Mesh(points, shuffled(joined[cells]), names)
