"""The force of a sloping bottom on water, in the inner layout."""

import functools
from collections.abc import Callable

from ..equations.states import Field, Parts, State
from ..meshes.basis import lobatto
from ..meshes.box import Mesh
from ..meshes.matrices import apply_matrix, placed


def added_to(u: Parts, variable: int, amount: State) -> Parts:
    if len(u) == 1:
        return [u[0] + placed(amount, 0, len(u[0]), variable)]
    return [part + amount if k == variable else part for k, part in enumerate(u)]


def with_force(mesh: Mesh, u: Parts, force: Callable[[int], State], axis: int) -> Parts:
    """`u`, with a `force` on each momentum whose flux passes the faces across `axis`."""
    for k in mesh.crossed(axis):
        u = added_to(u, 1 + k, force(k))
    return u


def slope_force(
    mesh: Mesh, bottom: State, depth: State, lean: Field | None, collocates: bool, axis: int, k: int
) -> State:
    """h db along `axis` of the reference element, for the momentum along `k`.

    In each pair of nodes, the far depth has the weight `lean`, and the metric terms enter as they
    do in the volume flux.
    """
    plain = functools.partial(apply_matrix, lobatto(mesh.degree).derivative, axis=1 + axis)

    def slope(values: State) -> State:
        if (vector := mesh.vector(axis)) is None:
            return plain(values)
        far = plain(vector[k] * values) - values * plain(vector[k])
        return far if collocates else 0.5 * (far + vector[k] * plain(values))

    relief = bottom - mesh.element_means(bottom)  # a high datum would cost digits
    own = depth * slope(relief)
    if lean is None:
        return own
    return own + lean[None] * (slope(depth * relief) - relief * slope(depth) - own)
