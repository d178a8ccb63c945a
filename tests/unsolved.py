"""A solution at its initial time, for tests of results and files that need no time loop."""

import jax.numpy as jnp

import jaxdg as dg
from jaxdg.sampling.fields import nodal_fields
from jaxdg.sampling.meshing import make_mesh
from jaxdg.solution import solution_at
from jaxdg.stepping.point import first_point


def unsolved(problem, scheme):
    mesh, u = make_mesh(problem, scheme), dg.initial_state(problem, scheme)
    return solution_at(
        problem,
        scheme,
        first_point(u, jnp.zeros((), u.dtype)),
        jnp.zeros(mesh.elements, u.dtype),
        initial_mass=mesh.integrate(u),
        fields=nodal_fields(problem.equation, mesh, scheme.sampling),
        _positions=mesh.positions,
    )
