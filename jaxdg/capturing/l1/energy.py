"""Takes as much of `L1`'s change as adds no energy."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...compiling.kernels import divide, pointwise, stored
from ...equations.base import Frame
from ...equations.states import Parts, State, each
from ...meshes.box import Mesh
from ...meshes.geometry import on_lines
from ...meshes.matrices import product
from .norm import Elements, dot


def line_change(
    y: Parts, change: Parts, mass: Float[np.ndarray, " nodes"], weight: State | None, axis: int
) -> Parts:
    """As much of `change` as adds no energy on the lines along `axis`.

    On a mapped mesh `change` moves mass, and so changes a node by less the more its `weight`.
    """

    def gain_and_cost(moved: Parts, y: Parts, weight: Array | None) -> list[Array]:
        cost = dot(moved, moved)
        return [dot(moved, y), cost if weight is None else divide(cost, weight)]

    weight = None if weight is None else stored(on_lines(weight, axis))
    products = pointwise(gain_and_cost, change, y, weight)
    share = stored(pointwise(_safe_share, *product(mass[None], products, axis)))
    if weight is not None:
        share = divide(share, weight)
    return [share * part for part in change]


def joint_change(elements: Elements, changes: list[Parts], mesh: Mesh) -> Parts:
    """As much of the changes along three axes as adds no energy. Those along two never do."""

    def gain_and_cost(frame: Frame, change: Parts, y: Parts) -> list[Array]:
        moved = frame.into(change)
        return [2 * dot(moved, y), dot(moved, moved)]

    change = stored(each(lambda a, b, c: a + b + c, *changes))
    products = stored(pointwise(gain_and_cost, elements.frame, change, elements.y))
    share = stored(pointwise(_safe_share, *mesh.means_of_parts(products)))
    return [share * part for part in change]


def _safe_share(gain: Array, cost: Array) -> Array:
    """As much of the change as keeps gain >= cost, which the exact minimiser has.

    That is what bounds the energy, also when the changes along two axes add up.
    """
    too_far = (gain < cost) & (cost > jnp.finfo(cost.dtype).tiny ** 0.5)
    share = divide(jnp.where(gain > 0, gain, 0), jnp.where(too_far, cost, 1))
    return jnp.where(too_far, share, 1)
