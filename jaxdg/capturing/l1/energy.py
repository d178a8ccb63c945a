"""Takes as much of `L1`'s change as adds no energy."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._internal.xla.kernels import kernel
from ...equations.base import Frame
from ...equations.states import Parts
from ...equations.vectors import Factor
from ...meshes.flat import FlatMesh
from ...meshes.geometry import on_lines
from ...meshes.lines import product
from .norm import Elements, scalar_product


def line_change(
    y: Parts, change: Parts, mass: Float[np.ndarray, " nodes"], weight: Factor, axis: int
) -> Parts:
    """As much of `change` as adds no energy on the lines along `axis`.

    On a mapped mesh `change` moves mass, and so changes a node by less the more its `weight`.
    """
    weight = on_lines(weight, axis)
    gain, cost = product(
        mass[None], [scalar_product(change, y), scalar_product(change, change) / weight], axis
    )
    share = _safe_share(gain, cost) / weight
    return [share * part for part in change]


def joint_change(elements: Elements, change: Parts, mesh: FlatMesh) -> Parts:
    """As much of the summed `change` along all axes as adds no energy. Up to two axes never do."""

    @kernel
    def gain_and_cost(frame: Frame, change: Parts, y: Parts) -> list[Array]:
        moved = frame.into(change)
        return [2 * scalar_product(moved, y), scalar_product(moved, moved)]

    share = _safe_share(*mesh.element_means(gain_and_cost(elements.frame, change, elements.y)))
    return [share * part for part in change]


@kernel
def _safe_share(gain: Array, cost: Array) -> Array:
    """As much of the change as keeps gain >= cost, which the exact minimiser has.

    That is what bounds the energy, also when the changes along two axes add up.
    """
    too_far = (gain < cost) & (cost > jnp.finfo(cost.dtype).tiny ** 0.5)
    share = jnp.where(gain > 0, gain, 0) / jnp.where(too_far, cost, 1)
    return jnp.where(too_far, share, 1)
