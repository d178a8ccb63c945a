"""The positivity limiter of Zhang and Shu (2010), on states in the inner layout."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...autodiff.extrema import anywhere, largest, minimum
from ...compiling.closures import explicit
from ...compiling.kernels import divide, pointwise, stored
from ...compiling.schedule import if_needed
from ...equations.base import Equation, in_bounds
from ...equations.states import Parts, State, each, join
from ...equations.varying import Medium
from ...meshes.box import Mesh
from .drying import limit_on_shores, without_traces

REBOUND = 0.3  # the share of its mean to which a density is lifted at most


def _floor(u: State) -> float:
    """The least share of its element's mean that a positive quantity may have at a node.

    It must outweigh the round-off of a pressure that is a small difference of large energies.
    """
    return 1e-4 if u.dtype == jnp.float64 else 1e-2


def limit(medium: Medium, mesh: Mesh, u: Parts) -> Parts:
    """Scale each element towards its mean, to keep density and pressure positive."""
    equation = medium.map(mesh.element_means).local
    positive = equation.positive_quantities()
    if medium.bottom is None:
        may_dry = bool(equation.vanishing_quantities())
        return _scaled(mesh, u, list(positive.values()), equation.limited_quantities, may_dry)
    # A floor under the depth would lift the dry nodes of a lake's shore.
    others = [q for name, q in positive.items() if name not in equation.vanishing_quantities()]
    return _scaled(mesh, limit_on_shores(equation, mesh, u), others, lambda _: others, False)


def _scaled(
    mesh: Mesh,
    u: Parts,
    positive: list[Callable],
    limited: Callable[[State], list[Callable]],
    may_dry: bool,
) -> Parts:
    if not positive:
        return u

    def scale(u: Parts) -> Parts:
        def quantities(means: Parts) -> list[Callable]:
            return [positive[0], *limited(join(means))]

        def at_means(means: Parts) -> list[State]:
            return [quantity(join(means))[None] for quantity in quantities(means)]

        def at_nodes(k: int, theta: State, means: Parts, u: Parts) -> State:
            return quantities(means)[k](join(_towards(theta, means, u)))[None]

        means = mesh.means_of_parts(u)
        means, levels = stored((means, pointwise(at_means, means)))
        theta, node_axes = jnp.ones_like(levels[0]), tuple(range(1, 1 + mesh.dimensions))
        for k, level in enumerate(levels):
            values = stored(pointwise(functools.partial(at_nodes, k), theta, means, u))
            least = -largest(-values, node_axes, keepdims=True)
            theta = stored(pointwise(functools.partial(_lowered, k == 0), theta, level, least))
        result = pointwise(_towards, theta, means, u)
        return stored(without_traces(result, means) if may_dry else result)

    def is_needed(u: Parts) -> Bool[Array, ""]:
        means, state = join(mesh.means_of_parts(u)), join(u)
        quantities = limited(means)
        floors = [_floor(state) * quantity(means) for quantity in quantities]

        def too_low(state: State) -> Bool[Array, "..."]:
            flags = [q(state) < floor for q, floor in zip(quantities, floors, strict=True)]
            return functools.reduce(jnp.logical_or, flags)

        # All that the test takes from the means is computed once for each element.
        test, constants = explicit(too_low, state)
        per_element, others = eqx.partition(constants, lambda c: c.shape == floors[0].shape)
        return anywhere(test(eqx.combine(stored(per_element), others), state))

    return if_needed(is_needed, scale, u)


def _lowered(is_density: bool, theta: State, mean: State, least: State) -> State:
    """`theta`, so much smaller that a quantity's `least` value rises to the floor."""
    target = floor = _floor(mean) * mean
    if is_density:
        # A node left with almost no mass takes its velocity from round-off, and ever more so in
        # each stage. So the density ends as far above the floor as it fell below.
        target = minimum(2 * floor - least, REBOUND * mean)
    # An element whose mean is not positive is past help; the step is then rejected.
    too_low = (least < floor) & (mean > 0)
    return jnp.where(
        too_low, theta * divide(mean - target, jnp.where(too_low, mean - least, 1)), theta
    )


def _towards(theta: Array, means: Parts, u: Parts) -> Parts:
    return each(lambda mean, u: jnp.where(theta < 1, mean + theta * (u - mean), u), means, u)


def inadmissible(equation: Equation, u: State) -> Bool[Array, "*points"]:
    """Where the state is not finite, or a positive quantity is out of its bounds."""
    good = [jnp.isfinite(entry) for entry in u]
    good += in_bounds(equation, u).values()
    return ~functools.reduce(jnp.logical_and, good)
