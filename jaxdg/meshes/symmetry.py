"""A mesh that stands for a round body. Its last coordinate is the radius."""

import functools
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._internal.xla.kernels import stored
from ..equations.states import Parts, State, quotient, smoothstep
from ..equations.vectors import Factor
from .basis import lobatto
from .geometry import plain_means, slope
from .lines import product

ANGLES = {"cylindrical": 1, "spherical": 2}  # k: a volume grows like r^k
# By size in bytes: a radius below this share of its element's largest is 0 but for round-off.
ON_AXIS = {8: 1e-9, 4: 1e-4}


def circumference(symmetry: str, radius: Float[Array, "..."]) -> Float[Array, "..."]:
    """2 pi r, or 4 pi r^2."""
    return 2 * math.pi * ANGLES[symmetry] * radius ** ANGLES[symmetry]


class Radii(eqx.Module):
    """At the nodes, in the flat layout. Those on the axis have no volume."""

    angles: int = eqx.field(static=True)
    r: State
    weight: State  # the volume over its mean in the element
    per_radius: State  # 1 / r, as far as the node is not near the axis
    borrowed: list[State]  # for each axis, the rest: the share that comes from the grid line

    @classmethod
    def of(cls, symmetry: str, r: State, jacobian: Factor) -> "Radii":
        k, nodes = ANGLES[symmetry], lobatto(r.shape[1] - 1).nodes

        @stored
        def measured(r: State) -> tuple:
            r, axes = jnp.maximum(r, 0), range(r.ndim - 2)
            rises = [jnp.square(slope(r, axis) * float(nodes[1] + 1)) for axis in axes]
            # The squared distance in r to the next node inwards.
            spacing = functools.reduce(jnp.add, rises)
            near = smoothstep(1 - r / jnp.sqrt(spacing))
            volume = r**k * jacobian
            borrowed = [near * rise / spacing for rise in rises]
            return r, volume / plain_means(volume), quotient(1 - near, r), borrowed

        return cls(k, *measured(r))

    def over(self, values: Parts) -> Parts:
        """`values` / r. On the axis, where they vanish, it goes on from the line's other nodes.

        L'Hopital's rule would read the axis's own node too, which is unstable in a sphere.
        """
        plain, matrix = quotient(1, self.r), _from_the_others(self.r.shape[1] - 1)
        found = [part * self.per_radius for part in values]
        for axis, share in enumerate(self.borrowed):
            others = product(matrix, [part * plain for part in values], axis)
            found = [own + share * other for own, other in zip(found, others, strict=True)]
        return found

    def floored(self, jacobian: Factor) -> State:
        """A `weight` to divide by: at the axis, no node has less than the element's middle."""
        nodes = tuple(range(1, self.r.ndim - 1))
        half = 0.5 * (self.r.max(nodes, keepdims=True) - self.r.min(nodes, keepdims=True))
        volume = jnp.maximum(self.r, half) ** self.angles * jacobian
        return volume / plain_means(volume)


def is_axis(on_face: State, in_element: State) -> Bool[Array, "1 ..."]:
    """For the radii of some faces, and of their elements."""
    nodes = tuple(range(1, on_face.ndim - 1))
    own, whole = (r.max(nodes, keepdims=True) for r in (on_face, in_element))
    return own <= ON_AXIS[own.itemsize] * whole


@functools.cache
def _from_the_others(degree: int) -> Float[np.ndarray, "nodes nodes"]:
    """At each node, the polynomial through all other nodes: it lacks the highest mode."""
    highest = lobatto(degree).to_modes[-1]
    return np.eye(degree + 1) - highest[None] / highest[:, None]
