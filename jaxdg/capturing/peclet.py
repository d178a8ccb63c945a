"""How much of `L1`'s work an equation's own viscosity leaves to do."""

import jax.numpy as jnp

from ..autodiff.extrema import largest, maximum
from ..autodiff.kernels import kept, pointwise, quotient
from ..equations.base import Frame, Parts, checked_viscous_flux, join, parts
from ..space.basis import lobatto
from ..space.matrices import product
from .base import StepInfo
from .norm import Elements, PerLine, length

# Up to this Peclet number, speed h / ((degree + 1) diffusivity), the nodes resolve every front.
RESOLVED = 3.0


def unresolved_share(elements: Elements, step: StepInfo, axis: int) -> PerLine:
    """1 - RESOLVED / Peclet, or 0. The diffusivity is that of the variation which the line has.

    So a shock in variables that do not diffuse is captured, whatever the others do.
    """
    mesh, medium, basis = step.mesh, step.medium, lobatto(step.mesh.degree)
    per_width = mesh.per_width(axis, elements.u[0].dtype)

    def sizes(frame: Frame, u: Parts, slope: Parts, fields: Parts) -> list[PerLine]:
        own = join(slope)
        gradient = jnp.stack([own * (2 * per_width * (k == axis)) for k in range(mesh.dimensions)])
        flux = checked_viscous_flux(medium.at(fields), join(u), gradient, axis)
        # Times the Courant number of a unit speed, the flux has no units.
        moved = [step.dt * per_width * part for part in frame.into(parts(flux))]
        return [length(moved), length(frame.into(slope))]

    slope = product(basis.derivative, elements.u, axis)
    both = kept(pointwise(sizes, elements.frame, elements.u, slope, medium.fields))
    moved, steep = product(basis.weights[None], both, axis)
    diffusion = (mesh.degree + 1) / 2 * quotient(moved, steep)
    courant = jnp.broadcast_to(step.courant[axis], diffusion.shape)
    share = quotient(maximum(courant - RESOLVED * diffusion, 0), courant)
    # Parallel lines with shares of their own would drift apart.
    across = tuple(1 + k for k in range(mesh.dimensions) if k != axis)
    return largest(share, across, keepdims=True)
