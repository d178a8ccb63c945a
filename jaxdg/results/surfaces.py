"""A solution along one of its boundaries."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._internal.checks import is_traced
from .._internal.xla.host import rearranged
from ..boundaries.base import NoSlip, Wall
from ..discretization.stepper import Stepper, compiled
from ..equations.gas import Gas
from ..equations.shallow_water import per_depth
from ..equations.states import Scalar, State, join
from ..equations.vectors import dot
from ..meshes.curves import along_curve
from ..meshes.flat import FlatMesh
from ..meshes.partition import Side
from ..meshes.refined.grid import Refined
from .sides import (
    exerts_forces,
    normals,
    on_flat_mesh,
    side_named,
    viscous_outflow,
    weights,
)

if TYPE_CHECKING:
    from .solution import Solution


class Surface(eqx.Module):
    """The nodes of a boundary. A place where faces meet comes once for each of them."""

    positions: Float[Array, "axes nodes"]
    normals: Float[Array, "axes nodes"]  # of length 1, out of the flow
    state: Float[Array, "variables nodes"]
    weights: Float[Array, " nodes"]  # their sum is the boundary's length or area
    stress: Float[Array, "axes nodes"] | None = None  # -tau n, if the law has a momentum
    heat_flux: Float[Array, " nodes"] | None = None  # out of the flow, if it is a gas

    def __iter__(self) -> Iterator[Array]:
        """The four arrays that every law has."""
        return iter((self.positions, self.normals, self.state, self.weights))

    def _asdict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


def surface(solution: "Solution", name: str | int, with_fluxes: bool = True) -> Surface:
    equation, d = solution.problem.equation, solution.problem.dimensions
    with_fluxes = (
        with_fluxes and exerts_forces(solution) and not getattr(equation, "is_absent", False)
    )
    # Of the fluxes, the viscous terms read only whether the surface's is "hybrid". A file may lack
    # a function.
    flux = "llf" if callable(solution.scheme.surface_flux) else solution.scheme.surface_flux
    stepper, u = on_flat_mesh(
        solution, solution.scheme.replace(surface_flux=flux, volume_flux=None)
    )
    side = side_named(solution, stepper.mesh, name)
    found, order = list(_on_sides(stepper.mesh, u)[side.name]), _order(solution, side)
    if with_fluxes and equation.has_viscous_flux():
        found += _viscous(stepper, u, solution.t)[side.name]
    elif with_fluxes:
        found += [jnp.zeros_like(found[0]), jnp.zeros_like(found[-1])]
    has_heat = isinstance(equation, Gas) or solution.names[1 + d :][-1:] == ("energy",)
    x, *rest = (rearranged(lambda _, a: a[..., order], a) for a in found[: 5 + has_heat])
    if (origin := stepper.mesh.origin) is not None:
        x = (x if is_traced(x) else np.asarray(x, float)) + origin[:, None]  # type: ignore[assignment]
    return Surface(x, *rest)


def outline(solution: "Solution", name: str | int) -> Float[np.ndarray, "axes nodes"]:
    return np.asarray(surface(solution, name, with_fluxes=False).positions)


def _in_a_row(values: Array) -> Array:
    """Face after face, with the padding last."""
    return jnp.moveaxis(values, -1, 1).reshape(len(values), -1)


@compiled
def _on_sides(mesh: FlatMesh, u: State) -> dict[str, Surface]:
    x = join(mesh.shapes.points(mesh.degree))

    def on(side: Side) -> Surface:
        shares = weights(mesh, side)
        positions, state = map(_in_a_row, mesh.on_side((x, u), side))
        outward = _in_a_row(join(normals(mesh, side, shares)))
        return Surface(positions, outward, state, _in_a_row(shares[None])[0])

    return {side.name: on(side) for side in mesh.sides}


@compiled
def _viscous(stepper: Stepper, u: State, t: Scalar) -> dict[str, list[Array]]:
    """The stress, and the heat flux: what leaves of the energy, less the work of that stress."""
    sides, d = stepper.operator.sides, stepper.mesh.dimensions
    leaving = viscous_outflow(stepper.operator, u, t)

    def on(side: Side) -> list[Array]:
        boundary, flux = sides.boundaries[side.name], leaving[side.name]
        state = sides.mesh.on_side(u, side)
        velocity: Any = [per_depth(momentum, state[0]) for momentum in state[1 : 1 + d]]
        if isinstance(boundary, NoSlip):
            velocity = boundary.sliding(sides.place(t, side))
        elif isinstance(boundary, Wall):  # the stress is normal to it
            velocity = [0] * d
        heat = flux[-1] - dot(velocity, list(flux[1 : 1 + d]))
        return [_in_a_row(flux[1 : 1 + d]), _in_a_row(heat[None])[0]]

    return {side.name: on(side) for side in sides.mesh.sides}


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
