"""A state that is given on the coarsest mesh, at the nodes of a refined one."""

import jax.numpy as jnp

from ..._internal.user_code import fresh_jit
from ..._internal.xla.rewriting import rewritten
from ...boundaries.over_bottom import level_surface
from ...equations.admissible import drawn_in
from ...equations.states import State, join, parts
from ...equations.varying import Medium
from ...meshes.geometry import plain_means
from ...meshes.refined.forest import Leaves
from ...meshes.refined.grid import Refined
from ...meshes.refined.shapes import from_roots
from ..kinds import kinds_for


def from_coarsest(u: State, coarse: Medium, medium: Medium, grid: Refined) -> State:
    """The media are those on the two meshes. All is in the public layout."""
    roots, layout = (mesh.layout(padded=False) for mesh in (grid.base, grid))
    media = coarse.map(roots.flatten), medium.map(layout.flatten)
    leaves = grid.forest.leaves(grid.levels)
    return layout.public(_onto(roots.flatten(u), *media, leaves, grid.depth))


@fresh_jit
@rewritten
def _onto(u: State, coarse: Medium, medium: Medium, leaves: Leaves, depth: int) -> State:
    given, values = u[..., leaves.roots], from_roots(u, leaves, depth)
    floor, nodes = kinds_for(medium.equation)[1].floor_of(medium), tuple(range(1, u.ndim - 1))
    if floor is not None:  # a lake stays level
        surface = from_roots(level_surface(u[:1], coarse.fields[floor]), leaves, depth)
        is_wet = (given[:1] > 0).any(nodes, keepdims=True)
        water = jnp.where(is_wet, jnp.maximum(surface - medium.fields[floor], 0), 0)
        return join([water, jnp.where(water > 0, values[1:], 0)])
    law = medium.map(plain_means).local
    return join(drawn_in(law, parts(plain_means(given)), parts(values), parts(given)))
