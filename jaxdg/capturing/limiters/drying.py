"""Keeps the depth of water from going negative and its velocity bounded, in the inner layout."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...autodiff.extrema import largest, maximum, minimum
from ...compiling.kernels import pointwise, quotient, stored
from ...equations.shallow_water import celerity, is_wet, per_depth
from ...equations.states import Parts, State, each, fields, join, parts
from ...meshes.box import Mesh
from ...support.magnitudes import power_of_two_below

# Water that is shallower than this share of the deepest comes to rest, by size in bytes. A film
# would else race down the slopes, and set the time step.
FILM = {8: 1e-7, 4: 1e-5}


def _round_off(deepest: Float[Array, ""]) -> Float[Array, ""]:
    return 8 * jnp.finfo(deepest.dtype).eps * deepest


def without_traces(u: Parts, means: Parts) -> Parts:
    """`u`, with zeros in the elements that are dry but for round-off."""
    depth = lax.stop_gradient(means[0][:1])
    is_dry = ~is_wet(depth) & (depth >= -_round_off(depth.max()))
    return [jnp.where(is_dry, 0, part) for part in u]


def limit_on_shores(water: Any, mesh: Mesh, u: Parts) -> Parts:
    """Keeps each element's mass and, but for films, its momentum. Dry nodes stay dry."""
    nodes = tuple(range(1, 1 + mesh.dimensions))
    # As a power of two it does not move with the parameters.
    deepest = power_of_two_below(mesh.largest_sizes(lax.stop_gradient(u[0][:1]))[0])

    def lifted(u: Parts, means: Parts, least: State, slack: Array) -> Parts:
        mean = means[0][:1]
        theta = quotient(maximum(mean, 0), mean - least)
        scaled = each(lambda a, m: jnp.where(least < 0, m + theta * (a - m), a), u, means)
        depth, *others = fields(join(scaled))
        # A mean that is negative by more than round-off stays so, and the step is rejected.
        return parts(jnp.stack([jnp.where((depth < 0) & (depth >= -slack[0]), 0, depth), *others]))

    least = -largest(-u[0][:1], nodes, keepdims=True)
    means, least = stored((mesh.means_of_parts(u), least))
    depth, *others = fields(join(stored(pointwise(lifted, u, means, least, _round_off(deepest)))))
    depth, momenta = depth[None], [entry[None] for entry in others[: mesh.dimensions]]
    mean_depth, *mean_momenta = (entry[None] for entry in fields(join(means))[: 1 + len(momenta)])

    def excess(depth: State, momenta: Parts, drift: Parts, reach: State) -> Parts:
        relative = each(lambda m, v: m - depth * v, momenta, drift)
        return [m - maximum(minimum(m, depth * reach), -depth * reach) for m in relative]

    def slowed(depth: State, momenta: Parts, cuts: Parts, refunds: Parts, film: Array) -> Parts:
        moving = jnp.where(depth < film, quotient(depth, film), 1)
        return each(lambda m, cut, v: moving * (m - cut + depth * v), momenta, cuts, refunds)

    # No node outruns its element by more than the speed at which that would run onto dry ground.
    reach = 2 * celerity(largest(depth, nodes, keepdims=True), water.gravity)
    drift, reach = stored(([per_depth(m, mean_depth) for m in mean_momenta], reach))
    cuts = stored(pointwise(excess, depth, momenta, drift, reach))
    refunds = stored([per_depth(cut, mean_depth) for cut in mesh.means_of_parts(cuts)])
    momenta = pointwise(slowed, depth, momenta, cuts, refunds, FILM[depth.itemsize] * deepest)
    rest = [entry[None] for entry in others[mesh.dimensions :]]
    return stored(parts(join([depth, *momenta, *rest])))
