"""Keeps a compressed gas's centre of mass where it is.

Viscosity within an element drags a thin, dense slab to the element's centre. Between a shock and
a slow contact that goes on for long, and the slab no longer moves with the data as it should.
"""

from jaxtyping import Array, Float

from ..._internal.xla.kernels import kernel, stored
from ..._internal.xla.matrices import along
from ...equations.base import Frame
from ...equations.states import Parts, quotient
from ...meshes.basis import lobatto
from ...meshes.lines import product
from .norm import PerLine

PerNode = Float[Array, "1 ..."]


@stored
def centred(
    frame: Frame, y: Parts, change: Parts, compression: PerLine, courant: PerLine, axis: int
) -> Parts:
    """`change`, less an entropy wave that holds a share q of its density's first moment."""
    if not frame.has_entropy:
        return change
    q = quotient(compression, compression + 2 * courant)
    rho, moved = 1 + frame.first_variable(y), frame.first_variable(change)
    basis = lobatto(moved.shape[1 + axis] - 1)
    x, w = basis.nodes, basis.weights

    def moment(k: int, values: PerNode) -> PerLine:
        return product((w * x**k)[None], [values], axis)[0]

    @kernel
    def wave(q: PerLine, shift: PerLine, m0: PerLine, m1: PerLine, m2: PerLine) -> tuple:
        centre = m1 / m0
        return centre, q * (shift / (m2 - centre * m1))

    moments = moment(1, moved), *(moment(k, rho) for k in range(3))
    centre, slope = wave(q, *moments)
    # In proportion to the density, so that the wave empties no thin node.
    offset = along(x, moved, 1 + axis) - centre
    return [change[0] - slope * rho * offset, *change[1:]]
