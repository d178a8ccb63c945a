"""Keeps a compressed gas's centre of mass where it is.

Viscosity within an element drags a thin, dense slab to the element's centre. Between a shock and
a slow contact that goes on for long, and the slab no longer moves with the data as it should.
"""

from jaxtyping import Array, Float

from ...compiling.kernels import divide, pointwise, quotient, stored
from ...equations.base import Frame
from ...equations.states import Parts
from ...meshes.basis import lobatto
from ...meshes.matrices import along, product
from .norm import PerLine

PerNode = Float[Array, "1 ..."]


def centred(
    frame: Frame, y: Parts, change: Parts, compression: PerLine, courant: PerLine, axis: int
) -> Parts:
    """`change`, less an entropy wave that holds a share q of its density's first moment."""
    if not frame.has_entropy:
        return change
    q = quotient(compression, compression + courant)
    rho, moved = 1 + frame.first_variable(y), frame.first_variable(change)
    basis = lobatto(moved.shape[1 + axis] - 1)
    x, w = basis.nodes, basis.weights

    def moment(k: int, values: PerNode) -> PerLine:
        return product((w * x**k)[None], [values], axis)[0]

    def wave(q: PerLine, shift: PerLine, m0: PerLine, m1: PerLine, m2: PerLine) -> tuple:
        centre = divide(m1, m0)
        return centre, q * divide(shift, m2 - centre * m1)

    moments = moment(1, moved), *(moment(k, rho) for k in range(3))
    centre, slope = stored(pointwise(wave, q, *moments))
    # In proportion to the density, so that the wave empties no thin node.
    offset = along(x, moved, 1 + axis) - centre
    return [stored(change[0] - slope * rho * offset), *change[1:]]
