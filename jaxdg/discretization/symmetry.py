"""The terms of a cylindrical or spherical symmetry, on top of the plane's.

    du/dt = the plane's terms - (k / r) (f_r + hoop flux)

Node by node that conserves to the scheme's order. Each element then gets the little that its total
lacks, so that only the faces and the hoop flux change that.
"""

import jax.numpy as jnp
import numpy as np

from .._internal.user_code import overrides
from .._internal.xla.kernels import kernel, stored
from ..boundaries.sides import Sides
from ..equations.base import Equation, checked_product
from ..equations.navier_stokes import NavierStokes
from ..equations.states import Parts, State, each, join, parts, quotient, sum_of, with_added
from ..meshes.geometry import plain_means
from ..meshes.lines import Ends, product
from ..meshes.stencils import stencils
from .viscous import Diffusion


def with_symmetry(
    sides: Sides, u: Parts, rate: Parts, faces: Ends, viscous: Diffusion | None, free: set[int]
) -> Parts:
    """From the plane's `rate`, and the fluxes on the `faces`. `free` variables are not kept."""
    mesh, medium, radii = sides.mesh, sides.medium, sides.mesh.radii
    k, radial = radii.angles, mesh.dimensions - 1

    @kernel
    def fluxes(u: Parts, fields: Parts) -> tuple[Parts, Parts]:
        law, state = medium.at(fields), join(u)
        hoop = law.hoop_flux(state, radial)
        return parts(law.flux(state, radial) + hoop), parts(hoop)

    outwards, hoop = fluxes(u, medium.fields)
    if viscous is not None:
        outwards = each(lambda a, b, c: a - b - c, outwards, viscous.radial, viscous.hoop)
        hoop = each(jnp.subtract, hoop, viscous.hoop)
        faces = [each(jnp.subtract, *pair) for pair in zip(faces, viscous.faces, strict=True)]
    rate = stored(each)(lambda a, b: a - k * b, rate, radii.over(outwards))

    lift, scales = stencils(mesh.degree).lift, mesh.metrics.scales
    leaving = [[scales[j] * a for a in product(lift, flux, j)] for j, flux in enumerate(faces)]
    lacking = sides.totals(each(lambda a, b: -(a + b), rate, sum_of(leaving)), medium.fields)
    pushed = plain_means(hoop, k * radii.r ** (k - 1) * mesh.metrics.jacobian)
    size = plain_means(radii.r**k, mesh.metrics.jacobian)
    lacking = each(lambda a, b: a - b / size, mesh.element_means(lacking), pushed)
    if medium.equation.has_product():  # what it makes inside an element is not lacking
        slopes = enumerate(mesh.gradient(join(u)))
        made = [parts(checked_product(medium.local, join(u), slope, j)) for j, slope in slopes]
        lacking = each(jnp.subtract, lacking, mesh.element_means(sum_of(made)))

    # It goes where the mass is, and so wets no ground and heats no void.
    share = join(u)[:1] if medium.equation.positive_quantities() else jnp.ones_like(radii.r)
    share = quotient(share, mesh.element_means(share))
    is_kept = ~np.isin(np.arange(sum(map(len, u))), list(free)).reshape(-1, *(1,) * radii.r[0].ndim)
    added = sides.totals(parts(jnp.where(is_kept, join(lacking), 0) * share), medium.fields, -1)
    rate = each(jnp.add, rate, added)
    return _braked(sides, u, rate) if medium.equation.vector_starts() else rate


def _braked(sides: Sides, u: Parts, rate: Parts) -> Parts:
    """Flow that runs into the axis is stopped, and so heated, as a wall would stop it.

    The axis has no area to do that, and a cold gas would pile up there without a shock.
    """
    mesh, radii, state = sides.mesh, sides.mesh.radii, join(u)
    radial = sides.medium.equation.vector_starts()[0] + mesh.dimensions - 1
    inwards = jnp.maximum(-quotient(state[radial], state[0]), 0)[None]
    speed = (inwards * sum(radii.borrowed)).max(mesh.node_axes, keepdims=True)
    pace = (1 + radii.angles) * speed / radii.r.max(mesh.node_axes, keepdims=True)
    return with_added(rate, radial, -pace * state[radial][None])


def check_law(law: Equation, like: State) -> None:
    """A vector in the state has terms of its own, which no flux tells."""
    name = type(law).__name__
    if len(like) > 1 and overrides(law, "flux") and type(law).hoop_flux is Equation.hoop_flux:
        raise ValueError(
            f"With a symmetry, the system {name} needs a method hoop_flux(u, axis). It returns "
            "minus the pressure in the radial momentum, and 0 in all variables that are scalars."
        )
    is_fluid = len(like) > 1 and (law.vector_starts() or overrides(law, "reflect"))
    if is_fluid and law.has_viscous_flux() and not isinstance(law, NavierStokes):
        raise ValueError(
            f"With a symmetry, the viscous stress around the axis is known for NavierStokes and "
            f"its subclasses, but not for {name}. Subclass that, or give the terms as a source."
        )
