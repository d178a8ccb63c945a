"""The boundaries of a solution, as the operator sees them."""

import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from .._internal.checks import one_of
from .._internal.trees import with_attributes
from .._internal.xla.host import has_values
from ..boundaries.base import Boundary, Outflow, Periodic, Wall
from ..discretization.assembly import make_stepper
from ..discretization.operator import Operator
from ..discretization.scheme import Scheme
from ..discretization.stepper import Stepper
from ..equations.gas import Gas
from ..equations.oblique import normal_part
from ..equations.shallow_water import ShallowWater
from ..equations.states import Field, Parts, Scalar, State, join, momentum_names, parts
from ..equations.varying import Varying, with_named_fields
from ..equations.vectors import pointwise
from ..meshes.basis import lobatto
from ..meshes.connectivity import side_names
from ..meshes.flat import FlatMesh
from ..meshes.lines import Ends, ends_along, outward
from ..meshes.partition import Side
from ..meshes.symmetry import circumference
from ..problem import Problem, conditions_of

if TYPE_CHECKING:
    from .solution import Solution


def on_flat_mesh(solution: "Solution", scheme: Scheme) -> tuple[Stepper, State]:
    """The operators and the final state, in the flat layout.

    No function of position is called, since it may be missing from a file, or close over a value
    of a finished `vmap`. So the state goes on unchanged beyond every side but the walls.
    """

    def closed(side: Boundary) -> Boundary:
        return side if isinstance(side, Wall | Periodic) else Outflow()

    given, grid, u = solution.problem, solution._grid, solution.u
    nodal = {name: Varying(values) for name, values in solution.fields.items()}
    problem = with_attributes(
        given,
        equation=with_named_fields(given.equation, nodal),
        boundary=jax.tree.map(closed, given.boundary, is_leaf=lambda b: isinstance(b, Boundary)),
        source=None,
    )
    scheme = with_attributes(scheme, capturing=None)
    may_pad = has_values((problem.equation, problem.boundary, scheme, grid, u))
    stepper, layout = make_stepper(problem, scheme, grid, u, may_pad=may_pad)
    return stepper, layout.flatten(u)


def side_named(solution: "Solution", mesh: FlatMesh, name: str | int) -> Side:
    if (cells := solution._grid.cells) is not None:
        key = str(cells.key(name))
    else:
        key = one_of("side", name, side_names(mesh.dimensions))
    for side in mesh.sides:
        if side.name == key:
            return side
    others = ", ".join(repr(side.name) for side in mesh.sides)
    remedy = f"Choose one of {others}." if others else "This problem has no other boundary."
    raise ValueError(f"{name!r} is periodic, so the flow has no surface there. {remedy}")


def weights(mesh: FlatMesh, side: Side) -> Field:
    """The share of the side's area at each of its nodes, all round a symmetry; none in padding."""
    areas = [
        [normal.area * scale]
        for normal, (scale,) in zip(mesh.metrics.faces, _scales(mesh), strict=True)
    ]
    area = mesh.from_faces(areas, side)[0][0]
    if mesh.symmetry is not None:
        area *= circumference(mesh.symmetry, mesh.on_side(mesh.radii.r, side)[0])
    along = [lobatto(mesh.degree).weights] * mesh.dimensions
    along[side.axis] = np.ones(1)
    rule = functools.reduce(np.multiply.outer, along)[..., None].astype(area.dtype)
    return jnp.where(jnp.broadcast_to(side.is_real, area.shape), rule * area, 0)


def _scales(mesh: FlatMesh) -> Ends:
    """What turns the faces' `area` into a true one: a box leaves its widths out of that."""
    shape = (1, *(mesh.degree + 1,) * mesh.dimensions, mesh.capacity)
    volumes = mesh.shapes.volumes()
    scales = (jnp.broadcast_to(volumes * scale, shape) for scale in mesh.metrics.scales)
    return [[ends_along(scale, axis)] for axis, scale in enumerate(scales)]


def normals(mesh: FlatMesh, side: Side, like: Field) -> Parts:
    """The components of the unit normal out of the flow."""
    inward_or_out = pointwise(mesh.metrics.sides[side.name].normal)
    return [jnp.full_like(like, side.outward * n)[None] for n in inward_or_out]


def on_side(mesh: FlatMesh, fluxes: Ends, side: Side) -> State:
    """What leaves through a side, of `fluxes` that count along each axis."""
    leaving = [[outward(part, axis) * part for part in flux] for axis, flux in enumerate(fluxes)]
    return join(mesh.from_faces(leaving, side))


def viscous_outflow(operator: Operator, u: State, t: Scalar) -> dict[str, State]:
    """-F n on each side: at a wall as the scheme passes it, and elsewhere from the state inside."""
    assert operator.viscous is not None
    mesh, (passing, nodal) = operator.mesh, operator.viscous.fluxes(parts(u), t)

    def on(side: Side) -> State:
        if isinstance(operator.sides.boundaries[side.name], Wall):
            return on_side(mesh, passing, side)
        there = mesh.on_side(nodal, side)
        return join(normal_part(there.__getitem__, normals(mesh, side, there[0][0])))

    return {side.name: -on(side) for side in mesh.sides}


def exerts_forces(solution: "Solution") -> bool:
    """Whether the state begins with a density and its momenta."""
    d = solution.problem.dimensions
    is_fluid = isinstance(solution.problem.equation, Gas | ShallowWater)
    return is_fluid or solution.names[1 : 1 + d] == momentum_names(d)


def wall_names(problem: Problem) -> list[str]:
    return [name for name, side in conditions_of(problem).by_name.items() if isinstance(side, Wall)]
