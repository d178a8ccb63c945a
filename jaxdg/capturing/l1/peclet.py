"""How much of `L1`'s work an equation's own viscosity leaves to do."""

import functools

import jax.numpy as jnp

from ..._internal.xla.kernels import kernel
from ...equations.base import Frame, checked_viscous_flux
from ...equations.oblique import normal_part
from ...equations.states import Parts, each, join, quotient
from ...equations.vectors import Exact
from ...meshes.basis import lobatto
from ...meshes.lines import product
from ..base import Step
from .norm import Elements, PerLine, length, root
from .sensing import pooled

# Up to this Peclet number, speed h / ((degree + 1) diffusivity), the nodes resolve every front.
RESOLVED = 3.0
# A wave that diffuses makes up for others, but by no more than so many times its own need.
SURPLUS = 2.0


def unresolved_share(elements: Elements, step: Step, axis: int) -> PerLine:
    """1 - RESOLVED / Peclet, or 0. The diffusivity is that of the variation which the line has.

    So a shock in variables that do not diffuse is captured, whatever the others do.
    """
    mesh, medium, basis = step.mesh, step.medium, lobatto(step.mesh.degree)
    normal, per_width = elements.direction
    direction = [n.value if isinstance(n, Exact) else n for n in normal]

    @kernel
    def sizes(frame: Frame, u: Parts, slope: Parts, fields: Parts) -> list[Parts]:
        own = join(slope)
        gradient = jnp.stack([own * (2 * per_width * n) for n in direction])
        component = functools.partial(checked_viscous_flux, medium.at(fields), join(u), gradient)
        flux = normal_part(component, normal)
        # Times the Courant number of a unit speed, the flux has no units.
        moved = [elements.pace(step) * part for part in frame.into(flux)]
        return [[root(part * part) for part in state] for state in (moved, frame.into(slope))]

    @kernel
    def lacking(moved: Parts, steep: Parts, courant: PerLine) -> PerLine:
        needed = [courant * part for part in steep]
        scale = RESOLVED * (mesh.degree + 1) / 2
        supplied = each(lambda m, need: jnp.minimum(scale * m, SURPLUS * need), moved, needed)
        return quotient(jnp.maximum(length(needed) - length(supplied), 0), length(needed))

    slope = product(basis.derivative, elements.u, axis)
    both = sizes(elements.frame, elements.u, slope, medium.fields)
    moved, steep = (pooled(product(basis.weights[None], a, axis), mesh, axis) for a in both)
    courant = jnp.broadcast_to(step.courant[axis], (1, *moved[0].shape[1:]))
    return lacking(moved, steep, courant)
