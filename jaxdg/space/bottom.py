"""The force of a sloping bottom on water, in the inner layout."""

from ..equations.base import Field, Parts, State
from .basis import lobatto
from .matrices import apply_matrix, placed
from .mesh import Mesh


def added_to(u: Parts, variable: int, amount: State) -> Parts:
    if len(u) == 1:
        return [u[0] + placed(amount, 0, len(u[0]), variable)]
    return [part + amount if k == variable else part for k, part in enumerate(u)]


def slope_force(mesh: Mesh, bottom: State, depth: State, lean: Field | None, axis: int) -> State:
    """h db on the reference element. In each pair of nodes, the far depth has the weight `lean`."""

    def slope(values: State) -> State:
        return apply_matrix(lobatto(mesh.degree).derivative, values, 1 + axis)

    relief = bottom - mesh.element_means(bottom)  # a high datum would cost digits
    own = depth * slope(relief)
    if lean is None:
        return own
    return own + lean[None] * (slope(depth * relief) - relief * slope(depth) - own)
