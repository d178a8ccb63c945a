"""Shores: which elements lie on one, and the limiter that wets and dries their nodes."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._internal.magnitudes import power_of_two_below
from ..._internal.xla.kernels import kernel, stored
from ...capturing.annihilation import SENSOR_ORDER
from ...capturing.positivity import round_off
from ...equations.shallow_water import celerity, per_depth
from ...equations.states import (
    Parts,
    State,
    clipped,
    each,
    fields,
    join,
    parts,
    quotient,
    with_added,
)
from ...meshes.flat import FlatMesh
from ..subcells import Share, Subcells, jumping, largest_share

# Water that is shallower than this share of the deepest comes to rest, by size in bytes. A film
# would else race down the slopes, and set the time step.
FILM = {8: 1e-7, 4: 1e-5}
# An element is on a shore once its least depth is this share of the span of its surface, and
# begins to be at WIDENING times that. A depth near 0 changes fast, and across a narrower ramp the
# share would feed back on it so steeply that derivatives grow without bound.
SHORE, WIDENING = 0.05, 4
DEPTH_SPAN = 0.2  # how much the span of the depth adds to that of the surface
# The least jump in a sheet's depth that counts. Ripples must not flip it: that spoils derivatives.
SMALLEST_BORE = 0.1


@dataclasses.dataclass
class Shores(Subcells):
    """A sheet, which is thinner than its surface's drop, is hidden too: its depth would turn
    negative. It needs finite volumes unless its depth is smooth.
    """

    bottom: State

    @classmethod
    def of(cls, mesh: FlatMesh, bottom: State, u: Parts, others: Share | None) -> "Shores":
        def extremes(values: State) -> tuple[Array, Array]:
            return -mesh.element_maximum([-values]), mesh.element_maximum([values])

        def below(limit: Array, widening: float = 2) -> Share:
            ramp = quotient(widening * limit - least, (widening - 1) * limit)
            return jnp.where(least <= limit, 1, clipped(ramp))

        depth, more = u[0][:1], [] if others is None else [others]
        (least, most), (low, high) = extremes(depth), extremes(depth + bottom)
        span = most - least
        waves = jnp.minimum(high - low, span)
        shore = below(SHORE * (waves + DEPTH_SPAN * span), WIDENING)
        sheet = below(high - low - waves)
        axes = range(mesh.dimensions) if mesh.degree >= SENSOR_ORDER else ()
        bores = [jumping(mesh, depth, axis, SMALLEST_BORE) for axis in axes]
        rough = functools.reduce(jnp.maximum, bores, below(span))
        shares = (largest_share(jnp.maximum(shore, a), *more) for a in (sheet * rough, sheet))
        return cls(mesh, u, next(shares), next(shares), bottom)

    @property
    def shown(self) -> Parts:
        """As if each element's bottom were flat, so that a lake at rest is constant."""
        mesh, means = self.mesh, self.mesh.element_means(self.u)
        flat = with_added(self.u, 0, self.bottom - mesh.element_means(self.bottom))
        # A film shows as dry: in float32 the derivatives of its powers would overflow.
        depth = lax.stop_gradient(means[0][:1])
        is_film = depth < FILM[depth.itemsize] * mesh.largest_sizes(depth)[0]
        return self.hiding(flat, [jnp.where(is_film, 0, mean) for mean in means])


def limit_on_shores(water: Any, mesh: FlatMesh, u: Parts) -> Parts:
    """Keeps each element's mass and, but for films, its momentum. Dry nodes stay dry."""
    nodes = mesh.node_axes
    # As a power of two it does not move with the parameters.
    deepest = power_of_two_below(mesh.largest_sizes(lax.stop_gradient(u[0][:1]))[0])

    @kernel
    def lifted(u: Parts, means: Parts, least: State, slack: Array) -> Parts:
        mean = means[0][:1]
        theta = quotient(jnp.maximum(mean, 0), mean - least)
        scaled = each(lambda a, m: jnp.where(least < 0, m + theta * (a - m), a), u, means)
        depth, *others = fields(join(scaled))
        # A mean that is negative by more than round-off stays so, and the step is rejected.
        return parts(jnp.stack([jnp.where((depth < 0) & (depth >= -slack[0]), 0, depth), *others]))

    @stored
    def of_elements() -> tuple[Parts, State]:
        return mesh.element_means(u), u[0][:1].min(nodes, keepdims=True)

    means, least = of_elements()
    depth, *others = fields(join(lifted(u, means, least, round_off(deepest))))
    depth, momenta = depth[None], [entry[None] for entry in others[: mesh.dimensions]]
    mean_depth, *mean_momenta = (entry[None] for entry in fields(join(means))[: 1 + len(momenta)])

    @kernel
    def excess(depth: State, momenta: Parts, drift: Parts, reach: State) -> Parts:
        relative = each(lambda m, v: m - depth * v, momenta, drift)
        return [m - jnp.maximum(jnp.minimum(m, depth * reach), -depth * reach) for m in relative]

    @kernel
    def slowed(depth: State, momenta: Parts, cuts: Parts, refunds: Parts, film: Array) -> Parts:
        moving = jnp.where(depth < film, quotient(depth, film), 1)
        return each(lambda m, cut, v: moving * (m - cut + depth * v), momenta, cuts, refunds)

    @stored
    def limits() -> tuple[Parts, State]:
        # No node outruns its element by more than the speed at which that runs onto dry ground.
        reach = 2 * celerity(depth.max(nodes, keepdims=True), water.gravity)
        return [per_depth(m, mean_depth) for m in mean_momenta], reach

    @stored
    def refunds(cuts: Parts) -> Parts:
        return [per_depth(cut, mean_depth) for cut in mesh.element_means(cuts)]

    cuts = excess(depth, momenta, *limits())
    momenta = slowed(depth, momenta, cuts, refunds(cuts), FILM[depth.itemsize] * deepest)
    pieces = [depth, *momenta, *(entry[None] for entry in others[mesh.dimensions :])]
    return pieces if len(pieces) == len(u) else [join(pieces)]
