"""Keeps the depth of water from going negative and its velocity bounded, in the inner layout."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._internal.magnitudes import power_of_two_below
from ..._internal.xla.kernels import kernel, stored
from ...equations.shallow_water import celerity, is_wet, per_depth
from ...equations.states import Parts, State, each, fields, join, parts, quotient
from ...meshes.flat import FlatMesh

# Water that is shallower than this share of the deepest comes to rest, by size in bytes. A film
# would else race down the slopes, and set the time step.
FILM = {8: 1e-7, 4: 1e-5}


def _round_off(deepest: Float[Array, ""]) -> Float[Array, ""]:
    return 8 * jnp.finfo(deepest.dtype).eps * deepest


def are_dry(mesh: FlatMesh, means: Parts) -> Bool[Array, "1 ..."]:
    """The elements that are dry but for round-off."""
    depth = lax.stop_gradient(means[0][:1])
    # It is called in a branch that only some devices take, and so cannot ask the others.
    return ~is_wet(depth) & (depth >= -_round_off(mesh.real(depth).max()))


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
    depth, *others = fields(join(lifted(u, means, least, _round_off(deepest))))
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
