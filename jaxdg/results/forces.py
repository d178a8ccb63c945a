"""The force of a flow on a boundary."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..boundaries.base import Wall
from ..discretization.stepper import Stepper, compiled
from ..equations.base import checked_viscous_flux
from ..equations.euler import Euler
from ..equations.oblique import normal_part
from ..equations.shallow_water import ShallowWater, per_depth
from ..equations.states import Parts, State, each, join, momentum_names, parts
from ..meshes.lines import Ends, outward, traces
from ..meshes.partition import Side
from ..problem import Problem, conditions_of
from .surfaces import normals, on_flat_mesh, side_named, weights

if TYPE_CHECKING:
    from .solution import Solution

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
