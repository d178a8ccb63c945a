"""The flux on a large face: what the small ones have `passed` to their neighbour."""

from collections.abc import Callable

from ..boundaries.sides import Sides
from ..equations.states import Field, Parts, each
from ..meshes.geometry import Normal
from ..meshes.lines import Ends
from .entropy import entropy_stable
from .products import with_force


def on_large_faces(sides: Sides, fluxes: Ends, passed: Ends, own: Ends, conserves: bool) -> Ends:
    """If the volume flux `conserves` entropy, the mortars make none either."""
    mesh, medium, is_one_flux = sides.mesh, sides.medium, passed[0] is fluxes[0]

    def amended(flux: Parts, small: Parts) -> Parts:
        both = zip(mesh.on_mortars(own), mesh.mortar_normals(own), strict=True)
        return entropy_stable(medium.equation, flux, small, *both)

    amend = amended if conserves and is_one_flux and not medium.fields else None
    return mesh.from_small_faces(fluxes, None if is_one_flux else passed, amend)


def balanced_on_large_faces(
    sides: Sides,
    fluxes: Ends,
    passed: Ends,
    states: tuple[Ends, Ends],
    pressure: Callable[[Parts, Parts], Field],
) -> Ends:
    """Each side has the `pressure` of its own nodes, which its volume terms balance at rest."""
    (own, outer), (inside, across) = states, sides.face_fields(states[0])

    def moved(sign: int, fluxes: Ends, states: Ends, fields: Ends) -> Ends:
        def on(flux: Parts, u: Parts, fields: Parts, normal: Normal) -> Parts:
            push = normal.area * (sign * pressure(u, fields))[None]
            flux = with_force(flux, lambda k: push * normal.unit[k], normal.unit)
            return sides.totals(flux, fields, -sign)

        return each(on, fluxes, states, fields, sides.mesh.metrics.faces)

    rest = moved(-1, fluxes, own, inside), moved(-1, passed, outer, across)
    return moved(1, sides.mesh.from_small_faces(*rest), own, inside)
