"""The force and the moment of a flow on a boundary."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._internal.arrays import plain
from .._internal.checks import is_traced
from .._internal.origin import from_origin
from ..boundaries.base import Wall
from ..discretization.operator import Operator
from ..discretization.stepper import Stepper, compiled
from ..equations.oblique import normal_part
from ..equations.shallow_water import per_depth
from ..equations.states import Scalar, State, join, momentum_names, parts
from ..meshes.lines import Ends, traces
from ..meshes.partition import Side
from .sides import (
    exerts_forces,
    normals,
    on_flat_mesh,
    on_side,
    side_named,
    viscous_outflow,
    weights,
)

if TYPE_CHECKING:
    from .solution import Solution


def force(solution: "Solution", name: str | int) -> Float[Array, " axes"]:
    return _loads(solution, name, "force")[0]


def moment(solution: "Solution", name: str | int, about: Any) -> Float[Array, "..."]:
    d = solution.problem.dimensions
    if d == 1:
        raise ValueError("A force along the only axis has no moment. In 1D, use force.")
    about = [0.0] * d if about is None else plain("about", about)
    sizes = [np.shape(x) for x in about] if isinstance(about, tuple | list) or np.ndim(about) else 0
    if sizes != [()] * d or not (is_traced(about) or np.isfinite(np.asarray(about, float)).all()):
        raise ValueError(f"about must be a point, with {d} finite coordinates, not {about!r}.")
    total, turning = _loads(solution, name, "moment")
    if solution.problem.symmetry is not None:  # the force acts along the axis
        return jnp.asarray(about[1], total.dtype) * total[0]
    point = jnp.stack(from_origin(list(about), solution._grid.near_origin().origin))
    return turning - _cross(point.astype(total.dtype), total)


def _loads(solution: "Solution", name: str | int, wanted: str) -> list[Array]:
    if not exerts_forces(solution):
        momenta = ", ".join(momentum_names(solution.problem.dimensions))
        raise ValueError(
            f"{wanted} needs a gas or water, and {solution.problem.equation!r} has no momentum. "
            "Integrate over Solution.surface instead. A law of your own has momentum if its "
            f"variable_names go on with {momenta} after the density."
        )
    stepper, u = on_flat_mesh(solution, solution.scheme)
    return _on_all_sides(stepper, u, solution.t)[side_named(solution, stepper.mesh, name).name]


@compiled
def _on_all_sides(stepper: Stepper, u: State, t: Scalar) -> dict[str, list[Array]]:
    """Each side's force, and its moment about the mesh's origin. One program serves them all."""
    operator, mesh, d = stepper.operator, stepper.mesh, stepper.mesh.dimensions
    own, x = traces(parts(u)), join(mesh.shapes.points(mesh.degree))
    faces = operator.faces(own, operator.sides.outer_states(own, t))
    pairs = zip(faces, mesh.metrics.faces, strict=True)
    fluxes: Ends = [[part * (1 / face.area) for part in flux] for flux, face in pairs]
    viscous = None if operator.viscous is None else viscous_outflow(operator, u, t)

    def on(side: Side) -> list[Array]:
        is_wall = isinstance(operator.sides.boundaries[side.name], Wall)
        flux = on_side(mesh, fluxes, side) if is_wall else _without_transport(operator, u, side)
        flux = flux if viscous is None else flux + viscous[side.name]
        pushes = (flux[1 : 1 + d] * weights(mesh, side)[None]).reshape(d, -1)
        if mesh.symmetry is not None:  # the radial part cancels round the body
            pushes = pushes.at[-1].set(0)
        if d == 1:
            return [pushes.sum(1)]
        return [pushes.sum(1), _cross(mesh.on_side(x, side).reshape(d, -1), pushes).sum(-1)]

    return {side.name: on(side) for side in mesh.sides}


def _cross(a: Array, b: Array) -> Array:
    """Of vectors on the first axis; in 2D, the part along z."""
    return a[0] * b[1] - a[1] * b[0] if len(a) == 2 else jnp.cross(a, b, axis=0)


def _without_transport(operator: Operator, state: State, side: Side) -> State:
    """The flux out through an open side, less u (v . n). Its momenta are p n."""
    mesh, medium = operator.mesh, operator.medium
    u, fields = mesh.on_side((state, medium.fields), side)

    def component(axis: int) -> State:
        return medium.at(fields).flux(u, axis) - u * per_depth(u[1 + axis], u[0])[None]

    return join(normal_part(component, normals(mesh, side, u[0])))
