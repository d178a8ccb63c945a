"""Water over a bottom, element by element, in the inner layout."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..autodiff.extrema import maximum, minimum
from ..autodiff.kernels import quotient, stored
from ..equations.base import Field, Parts, State, each
from .basis import lobatto
from .matrices import apply_matrix, placed
from .mesh import Mesh

# An element is on a shore once its least depth is this share of the span of its surface, and
# begins to be at twice that.
SHORE = 0.05
DEPTH_SPAN = 0.2  # how much the span of the depth adds to that of the surface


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


def _shore_share(mesh: Mesh, bottom: State, u: Parts) -> Float[Array, "*elements"]:
    """1 where an element has dry or very shallow nodes, which polynomials cannot treat; else 0."""

    def extremes(values: State) -> tuple[Array, Array]:
        return -mesh.element_maximum([-values]), mesh.element_maximum([values])

    depth = u[0][:1]
    (least, most), (low, high) = extremes(depth), extremes(depth + bottom)
    limit = SHORE * (high - low + DEPTH_SPAN * (most - least))
    share = minimum(maximum(quotient(2 * limit - least, limit), 0), 1)
    return stored(jnp.where(least <= limit, 1, share))


class Levelled(NamedTuple):
    """A state as if each element's bottom were flat, at its mean height.

    A lake at rest is then constant, so this suits whatever knows nothing of bottoms. On a shore it
    is the element's mean.
    """

    u: Parts
    given: Parts
    shore: Float[Array, "*elements"]

    @classmethod
    def of(cls, mesh: Mesh, bottom: State, u: Parts) -> "Levelled":
        shore = _shore_share(mesh, bottom, u)
        is_wet = jnp.broadcast_to(shore < 1, u[0].shape)
        flat = added_to(u, 0, bottom - mesh.element_means(bottom))
        flat = each(lambda own, mean: jnp.where(is_wet, own, mean), flat, mesh.means_of_parts(u))
        return cls(stored(flat), u, shore)

    def restored(self, treated: Parts) -> Parts:
        """The state over the true bottom, with the change from `u` to `treated`."""
        weight = jnp.broadcast_to(1 - self.shore, treated[0].shape)
        return each(lambda own, a, b: own + weight * (b - a), self.given, self.u, treated)
