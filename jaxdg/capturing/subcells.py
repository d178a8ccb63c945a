"""The elements that a medium makes unfit for polynomials, whatever the capturing method.

They are those on a shore, and those in which the flux jumps with a `Varying` field. Finite volumes
between their nodes treat both as the faces do. States are in the inner layout.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..autodiff.extrema import maximum, minimum
from ..compiling.kernels import quotient, stored
from ..equations.states import Parts, State, each, join
from ..equations.varying import Medium
from ..meshes.box import Mesh
from ..space.bottom import added_to
from .annihilation import SENSOR_ORDER, largest_jumps
from .limiters.drying import FILM

Share = Float[Array, "*elements"]

# An element is on a shore once its least depth is this share of the span of its surface, and
# begins to be at twice that.
SHORE = 0.05
DEPTH_SPAN = 0.2  # how much the span of the depth adds to that of the surface
# A field jumps where its S_3 is twice the sum of these shares of its S_1 and of its size.
ROUGH, SMALLEST_JUMP = 0.3, 0.002
SMALLEST_BORE = (
    0.1  # the latter for a sheet's depth. Ripples must not flip it: that spoils derivatives
)


def subcell_share(medium: Medium, mesh: Mesh, u: Parts, with_sheets: bool = False) -> Share | None:
    """From 0 to 1 in each element; `None` if the medium never asks for any."""
    shares = [] if medium.bottom is None else [_shore(mesh, medium.bottom, u[0][:1], with_sheets)]
    for axis in range(mesh.dimensions) if medium.fields and mesh.degree >= SENSOR_ORDER else ():
        read = medium.fields_in_flux(join(u), mesh.crossed(axis))
        shares += [_jumping(mesh, field, axis) for field in read]
    return stored(functools.reduce(maximum, shares)) if shares else None


def _shore(mesh: Mesh, bottom: State, depth: State, with_sheets: bool) -> Share:
    """Also counts a sheet, which is thinner than its surface's drop, unless its depth is smooth."""

    def extremes(values: State) -> tuple[Array, Array]:
        return -mesh.element_maximum([-values]), mesh.element_maximum([values])

    def below(limit: Array) -> Share:
        return jnp.where(least <= limit, 1, _clipped(quotient(2 * limit - least, limit)))

    (least, most), (low, high) = extremes(depth), extremes(depth + bottom)
    span = most - least
    waves = minimum(high - low, span)
    sheet = below(high - low - waves)
    if not with_sheets:
        axes = range(mesh.dimensions) if mesh.degree >= SENSOR_ORDER else ()
        sheet *= functools.reduce(
            maximum, [_jumping(mesh, depth, k, SMALLEST_BORE) for k in axes], below(span)
        )
    return maximum(below(SHORE * (waves + DEPTH_SPAN * span)), sheet)


def _jumping(mesh: Mesh, field: State, axis: int, smallest: float = SMALLEST_JUMP) -> Share:
    measures = *largest_jumps(field, 1 + axis), jnp.abs(field)
    first, third, size = (mesh.element_maximum([measure]) for measure in measures)
    limit = ROUGH * first + smallest * size
    return _clipped(quotient(third - limit, limit))


def _clipped(share: Share) -> Share:
    return minimum(maximum(share, 0), 1)


class Levelled(NamedTuple):
    """A state for what knows nothing of media: capturing methods, and the treatment of `Outflow`.

    It is as if each element's bottom were flat, so that a lake at rest is constant. An element of
    finite volumes needs no treatment, and shows its mean. So does a sheet, whose depth would turn
    negative.
    """

    u: Parts
    given: Parts
    hidden: Share

    @classmethod
    def of(cls, medium: Medium, mesh: Mesh, u: Parts) -> "Levelled | None":
        if (share := subcell_share(medium, mesh, u, with_sheets=True)) is None:
            return None
        flat, means, shows = u, mesh.means_of_parts(u), jnp.broadcast_to(share < 1, u[0].shape)
        if medium.bottom is not None:
            flat = added_to(u, 0, medium.bottom - mesh.element_means(medium.bottom))
            # A film shows as dry: in float32 the derivatives of its powers would overflow.
            depth = lax.stop_gradient(means[0][:1])
            is_film = depth < FILM[depth.itemsize] * mesh.largest_sizes(depth)[0]
            means = [jnp.where(is_film, 0, mean) for mean in means]
        flat = each(functools.partial(jnp.where, shows), flat, means)
        return cls(stored(flat), u, share)

    def restored(self, treated: Parts) -> Parts:
        """The state in the true medium, with the change from `u` to `treated`."""
        weight = jnp.broadcast_to(1 - self.hidden, treated[0].shape)
        return each(lambda own, a, b: own + weight * (b - a), self.given, self.u, treated)
