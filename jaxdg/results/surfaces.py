"""A solution along one of its boundaries, and the force there."""

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._internal.checks import is_traced, one_of
from .._internal.trees import with_attributes
from .._internal.xla.host import has_values, rearranged
from ..boundaries.base import Boundary, Outflow, Periodic, Wall
from ..discretization.assembly import make_stepper
from ..discretization.scheme import Scheme
from ..discretization.stepper import Stepper, compiled
from ..equations.base import checked_viscous_flux
from ..equations.euler import Euler
from ..equations.oblique import normal_part
from ..equations.shallow_water import ShallowWater, per_depth
from ..equations.states import Field, Parts, State, each, join, momentum_names, parts
from ..equations.varying import Varying, with_named_fields
from ..equations.vectors import pointwise
from ..meshes.basis import lobatto
from ..meshes.connectivity import side_names
from ..meshes.curves import along_curve
from ..meshes.flat import FlatMesh
from ..meshes.lines import Ends, ends_along, outward, traces
from ..meshes.partition import Side
from ..meshes.refined.grid import Refined
from ..problem import Problem, conditions_of

if TYPE_CHECKING:
    from .solution import Solution


class Surface(NamedTuple):
    """The nodes of a boundary. A place where faces meet comes once for each of them."""

    positions: Float[Array, "axes nodes"]
    normals: Float[Array, "axes nodes"]  # of length 1, out of the flow
    state: Float[Array, "variables nodes"]
    weights: Float[Array, " nodes"]  # their sum is the boundary's length or area


def surface(solution: "Solution", name: str | int) -> Surface:
    scheme = solution.scheme.replace(surface_flux=None, volume_flux=None)
    stepper, u = on_flat_mesh(solution, scheme)
    side = side_named(solution, stepper.mesh, name)
    order = _order(solution, side)
    values = _on_sides(stepper.mesh, u)[side.name]
    x, *rest = (rearranged(lambda _, a: a[..., order], entry) for entry in values)
    if (origin := stepper.mesh.origin) is not None:
        x = (x if is_traced(x) else np.asarray(x, float)) + origin[:, None]  # type: ignore[assignment]
    return Surface(x, *rest)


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
    """The share of the side's area at each of its nodes; none in the padding."""
    areas = [
        [normal.area * scale]
        for normal, (scale,) in zip(mesh.metrics.faces, _scales(mesh), strict=True)
    ]
    area = mesh.from_faces(areas, side)[0][0]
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


@compiled
def _on_sides(mesh: FlatMesh, u: State) -> dict[str, Surface]:
    """Face after face, with the padding last."""
    x = join(mesh.shapes.points(mesh.degree))

    def in_a_row(values: Array) -> Array:
        return jnp.moveaxis(values, -1, 1).reshape(len(values), -1)

    def on(side: Side) -> Surface:
        shares = weights(mesh, side)
        positions, state = map(in_a_row, mesh.on_side((x, u), side))
        outward = in_a_row(join(normals(mesh, side, shares)))
        return Surface(positions, outward, state, in_a_row(shares[None])[0])

    return {side.name: on(side) for side in mesh.sides}


def _order(solution: "Solution", side: Side) -> Int[np.ndarray, " nodes"]:
    mesh = solution._grid
    # Under `jit`, a mesh that adapts keeps its spare faces, which have no weight.
    count = len(side.is_real) if is_traced(side) else int(np.sum(side.is_real))
    nodes = np.arange(count * (mesh.degree + 1) ** (mesh.dimensions - 1)).reshape(count, -1)
    if (cells := mesh.cells) is None or mesh.dimensions != 2 or is_traced(side):
        return nodes.ravel()
    elements, views = (np.asarray(entry)[:count] for entry in side.outermost)
    corners = cells.nodes(1)
    if isinstance(mesh, Refined):
        corners = mesh.corners(corners)
    order, is_reversed = along_curve(corners, elements, views // 2)
    return np.where(is_reversed[:, None], nodes[:, ::-1], nodes)[order].ravel()


Force = Float[Array, " axes"]


def exerts_forces(solution: "Solution") -> bool:
    """Whether the state begins with a density and its momenta."""
    d = solution.problem.dimensions
    is_fluid = isinstance(solution.problem.equation, Euler | ShallowWater)
    return is_fluid or solution.names[1 : 1 + d] == momentum_names(d)


def wall_names(problem: Problem) -> list[str]:
    return [name for name, side in conditions_of(problem).by_name.items() if isinstance(side, Wall)]


def force(solution: "Solution", name: str | int) -> Force:
    if not exerts_forces(solution):
        momenta = ", ".join(momentum_names(solution.problem.dimensions))
        raise ValueError(
            f"force needs a gas or water, and {solution.problem.equation!r} has no momentum. "
            "Integrate over Solution.surface instead. A law of your own has momentum if its "
            f"variable_names go on with {momenta} after the density."
        )
    stepper, u = on_flat_mesh(solution, solution.scheme)
    side = side_named(solution, stepper.mesh, name)
    return _forces(stepper, u, solution.t)[side.name]


@compiled
def _forces(stepper: Stepper, state: State, t: Float[Array, ""]) -> dict[str, Force]:
    """On all sides, so that one program serves them."""
    operator, mesh, u, gradient = stepper.operator, stepper.mesh, parts(state), None
    faces = operator.faces(traces(u), operator.sides.outer_states(traces(u), t))
    pairs = zip(faces, mesh.metrics.faces, strict=True)
    fluxes: Ends = [[part * (1 / face.area) for part in flux] for flux, face in pairs]
    if operator.viscous is not None:
        viscous, gradient = operator.viscous.fluxes_and_gradient(u, t)
        fluxes = [each(jnp.subtract, *pair) for pair in zip(fluxes, viscous, strict=True)]
    leaving = [[outward(part, axis) * part for part in flux] for axis, flux in enumerate(fluxes)]

    def on(side: Side) -> Force:
        if isinstance(operator.sides.boundaries[side.name], Wall):
            flux = join(mesh.from_faces(leaving, side))
        else:
            flux = _without_transport(stepper, state, gradient, side)
        stress = flux[1 : 1 + mesh.dimensions] * weights(mesh, side)[None]
        return stress.reshape(mesh.dimensions, -1).sum(1)

    return {side.name: on(side) for side in mesh.sides}


def _without_transport(
    stepper: Stepper, state: State, gradient: list[Parts] | None, side: Side
) -> State:
    """The flux out through an open side, less u (v . n). Its momenta are p n - tau n."""
    mesh, medium = stepper.mesh, stepper.operator.medium
    u, fields, slopes = mesh.on_side((state, medium.fields, gradient), side)
    law, normal = medium.at(fields), normals(mesh, side, u[0])

    def component(axis: int) -> State:
        flux = law.flux(u, axis) - u * per_depth(u[1 + axis], u[0])[None]
        if slopes is None:
            return flux
        return flux - checked_viscous_flux(law, u, jnp.stack(list(map(join, slopes))), axis)

    return join(normal_part(component, normal))
