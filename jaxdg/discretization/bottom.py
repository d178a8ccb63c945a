"""The force of a sloping bottom on water, in the inner layout."""

from collections.abc import Callable

from ..equations.states import Field, Parts, State, quotient, smoothstep, with_added
from ..equations.vectors import ONE, Vector, inner, spanned
from ..meshes.flat import FlatMesh
from ..meshes.geometry import slope


def downhill(mesh: FlatMesh, bottom: State) -> Parts:
    """-grad b, at the nodes."""
    metrics, axes = mesh.metrics, range(mesh.dimensions)
    relief = bottom - mesh.element_means(bottom)
    falls = [-metrics.scales[axis] * slope(relief, axis) for axis in axes]
    return [inner(falls, [metrics.vectors[axis][k] for axis in axes]) for k in axes]


def following(mesh: FlatMesh, bottom: State, depth: State) -> State:
    """How far each element's surface follows its bottom: 0 in a lake, and 1 in a uniform river."""
    relief, ripple = (a - mesh.element_means(a) for a in (bottom, depth))
    return smoothstep(quotient(*mesh.element_means([(relief + ripple) * relief, relief * relief])))


def with_force(u: Parts, force: Callable[[int], State], direction: Vector) -> Parts:
    """`u`, with a `force` on each momentum that has a part along `direction`."""
    for k in spanned(direction):
        u = with_added(u, 1 + k, force(k))
    return u


def slope_force(
    mesh: FlatMesh,
    bottom: State,
    depth: State,
    lean: Field | None,
    river: State | None,
    collocates: bool,
    axis: int,
    k: int,
) -> State:
    """h db along `axis` of the reference element, for the momentum along `k`.

    In each pair of nodes, the far depth has the weight `lean`, and the metric terms enter as they
    do in the volume flux, which balances a lake. By the share `river` they enter by the chain rule,
    which is exact for a plane slope.
    """
    metric = mesh.metrics.vectors[axis][k]

    def gradient(values: State) -> State:
        if metric is ONE:
            return slope(values, axis)
        far = slope(metric * values, axis) - values * slope(metric, axis)
        chain = metric * slope(values, axis)
        split = far if collocates else 0.5 * (far + chain)
        return split if river is None else split + river * (chain - split)

    relief = bottom - mesh.element_means(bottom)  # a high datum would cost digits
    own = depth * gradient(relief)
    if lean is None:
        return own
    return own + lean[None] * (gradient(depth * relief) - relief * gradient(depth) - own)
