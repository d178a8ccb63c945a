"""The elements that a medium makes unfit for polynomials, whatever the capturing method.

They are those on a shore, and those in which the flux jumps with a `Varying` field. Finite volumes
between their nodes treat both as the faces do. States are in the inner layout.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._internal.xla.kernels import kernel, stored
from ..equations.states import Parts, State, clipped, each, join, quotient, with_added
from ..equations.varying import Medium
from ..equations.vectors import spanned
from ..meshes.flat import FlatMesh
from .annihilation import SENSOR_ORDER, largest_jumps
from .limiters.drying import FILM

Share = Float[Array, "*elements"]

# An element is on a shore once its least depth is this share of the span of its surface, and
# begins to be at WIDENING times that. A depth near 0 changes fast, and across a narrower ramp the
# share would feed back on it so steeply that derivatives grow without bound.
SHORE, WIDENING = 0.05, 4
DEPTH_SPAN = 0.2  # how much the span of the depth adds to that of the surface
# A field jumps where its S_3 is twice the sum of these shares of its S_1 and of its size.
ROUGH, SMALLEST_JUMP = 0.3, 0.002
# The latter for a sheet's depth. Ripples must not flip it: that spoils derivatives.
SMALLEST_BORE = 0.1


class Shares(NamedTuple):
    """From 0 to 1 in each element."""

    subcells: Share  # how far it is one of finite volumes
    hidden: Share  # the same, or how far it is a sheet: water thinner than its surface's drop

    def thin(self, mesh: FlatMesh) -> State:
        return jnp.expand_dims(self.hidden, range(1 + mesh.dimensions))


def subcell_shares(medium: Medium, mesh: FlatMesh, u: Parts) -> Shares | None:
    """`None` if the medium never asks for any."""
    found = [] if medium.bottom is None else [_shore(mesh, medium.bottom, u[0][:1])]
    for axis in range(mesh.dimensions) if medium.fields and mesh.degree >= SENSOR_ORDER else ():
        read = medium.fields_in_flux(join(u), spanned(mesh.metrics.vectors[axis]))
        found += [Shares(*[_jumping(mesh, field, axis)] * 2) for field in read]
    return Shares(*map(_largest, *found)) if found else None


@kernel
def _largest(*shares: Share) -> Share:
    return functools.reduce(jnp.maximum, shares)


def _shore(mesh: FlatMesh, bottom: State, depth: State) -> Shares:
    """A sheet needs finite volumes too, unless its depth is smooth."""

    def extremes(values: State) -> tuple[Array, Array]:
        return -mesh.element_maximum([-values]), mesh.element_maximum([values])

    def below(limit: Array, widening: float = 2) -> Share:
        ramp = quotient(widening * limit - least, (widening - 1) * limit)
        return jnp.where(least <= limit, 1, clipped(ramp))

    (least, most), (low, high) = extremes(depth), extremes(depth + bottom)
    span = most - least
    waves = jnp.minimum(high - low, span)
    shore, sheet = below(SHORE * (waves + DEPTH_SPAN * span), WIDENING), below(high - low - waves)
    axes = range(mesh.dimensions) if mesh.degree >= SENSOR_ORDER else ()
    bores = [_jumping(mesh, depth, axis, SMALLEST_BORE) for axis in axes]
    rough = functools.reduce(jnp.maximum, bores, below(span))
    return Shares(jnp.maximum(shore, sheet * rough), jnp.maximum(shore, sheet))


def _jumping(mesh: FlatMesh, field: State, axis: int, smallest: float = SMALLEST_JUMP) -> Share:
    measures = *largest_jumps(field, 1 + axis), jnp.abs(field)
    first, third, size = (mesh.element_maximum([measure]) for measure in measures)
    limit = ROUGH * first + smallest * size
    return clipped(quotient(third - limit, limit))


class OverFlatBottom(NamedTuple):
    """A state for what knows nothing of media: capturing methods, and the treatment of `Outflow`.

    It is as if each element's bottom were flat, so that a lake at rest is constant. An element of
    finite volumes needs no treatment, and shows its mean. So does a sheet, whose depth would turn
    negative.
    """

    u: Parts
    given: Parts
    hidden: Share

    @classmethod
    def of(cls, medium: Medium, mesh: FlatMesh, u: Parts, hidden: Share) -> "OverFlatBottom":
        flat, means, shows = u, mesh.element_means(u), jnp.broadcast_to(hidden < 1, u[0].shape)
        if medium.bottom is not None:
            flat = with_added(u, 0, medium.bottom - mesh.element_means(medium.bottom))
            # A film shows as dry: in float32 the derivatives of its powers would overflow.
            depth = lax.stop_gradient(means[0][:1])
            is_film = depth < FILM[depth.itemsize] * mesh.largest_sizes(depth)[0]
            means = [jnp.where(is_film, 0, mean) for mean in means]
        return cls(stored(each)(functools.partial(jnp.where, shows), flat, means), u, hidden)

    def restored(self, treated: Parts) -> Parts:
        """The state in the true medium, with the change from `u` to `treated`."""
        weight = jnp.broadcast_to(1 - self.hidden, treated[0].shape)
        return each(lambda own, a, b: own + weight * (b - a), self.given, self.u, treated)
