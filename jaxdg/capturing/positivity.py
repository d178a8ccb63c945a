"""The positivity limiter of Zhang and Shu (2010), on states in the flat layout."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._internal.xla.kernels import kernel, stored
from .._internal.xla.rewriting import hoisted
from .._internal.xla.schedule import if_needed
from ..equations.admissible import constrained, towards
from ..equations.base import Equation, in_bounds
from ..equations.shallow_water import is_wet
from ..equations.states import Parts, Scalar, State, join
from ..equations.varying import Medium
from ..meshes.flat import FlatMesh

REBOUND = 0.3  # the share of its mean to which a density is lifted at most


def _floor(u: State) -> float:
    """The least share of its element's mean that a positive quantity may have at a node.

    It must outweigh the round-off of a pressure that is a small difference of large energies.
    """
    return 1e-4 if u.dtype == jnp.float64 else 1e-2


def limit(medium: Medium, mesh: FlatMesh, u: Parts) -> Parts:
    """Scale each element towards its mean, to keep density and pressure positive."""
    law = medium.map(mesh.element_means).local
    if law.state_constraints():
        u = constrained(law, stored(mesh.element_means)(u), u, mesh.element_means)
    positive, may_vanish = law.positive_quantities().values(), bool(law.vanishing_quantities())
    return _scaled(mesh, u, list(positive), law.limited_quantities, may_vanish)


def limit_others(law: Equation, mesh: FlatMesh, u: Parts) -> Parts:
    """The same, but not for the `vanishing_quantities`."""
    others = [
        q for k, q in law.positive_quantities().items() if k not in law.vanishing_quantities()
    ]
    return _scaled(mesh, u, others, lambda _: others, False)


def limit_density(law: Equation, mesh: FlatMesh, u: Parts) -> Parts:
    """The same, for the first of the `positive_quantities` alone."""
    first = list(law.positive_quantities().values())[:1]
    return _scaled(mesh, u, first, lambda _: first, False)


def round_off(largest: Scalar) -> Scalar:
    return 8 * jnp.finfo(largest.dtype).eps * largest


def _are_empty(mesh: FlatMesh, means: Parts) -> Bool[Array, "1 ..."]:
    """But for round-off."""
    mass = lax.stop_gradient(means[0][:1])
    # It is called in a branch that only some devices take, and so cannot ask the others.
    return ~is_wet(mass) & (mass >= -round_off(mesh.real(mass).max()))


def _scaled(
    mesh: FlatMesh,
    u: Parts,
    positive: list[Callable],
    limited: Callable[[State], list[Callable]],
    may_vanish: bool,
) -> Parts:
    if not positive:
        return u

    def quantities(means: Parts) -> list[Callable]:
        return [positive[0], *limited(join(means))]

    @kernel
    def at_means(means: Parts) -> tuple[Parts, list[State]]:
        return means, [quantity(join(means))[None] for quantity in quantities(means)]

    @kernel
    def at_nodes(theta: State, means: Parts, u: Parts, k: int) -> State:
        return quantities(means)[k](join(towards(theta, means, u)))[None]

    @kernel
    def scaled(theta: State, means: Parts, u: Parts, is_empty: Array | None) -> Parts:
        result = towards(theta, means, u)
        return result if is_empty is None else [jnp.where(is_empty, 0, part) for part in result]

    def scale(u: Parts) -> Parts:
        means, levels = at_means(mesh.element_means(u))
        theta = jnp.ones_like(levels[0])
        for k, level in enumerate(levels):
            least = at_nodes(theta, means, u, k=k).min(mesh.node_axes, keepdims=True)
            theta = _lowered(theta, level, least, is_density=k == 0)
        return scaled(theta, means, u, _are_empty(mesh, means) if may_vanish else None)

    def is_needed(u: Parts) -> Bool[Array, ""]:
        means = join(mesh.element_means(u))
        floors = [(quantity, _floor(means) * quantity(means)) for quantity in limited(means)]

        def too_low(state: State) -> Bool[Array, "..."]:
            return functools.reduce(jnp.logical_or, [q(state) < floor for q, floor in floors])

        return hoisted(too_low, join(u)).any()

    return if_needed(is_needed, scale, u)


@kernel
def _lowered(theta: State, mean: State, least: State, is_density: bool) -> State:
    """`theta`, so much smaller that a quantity's `least` value rises to the floor."""
    target = floor = _floor(mean) * mean
    if is_density:
        # A node left with almost no mass takes its velocity from round-off, and ever more so in
        # each stage. So the density ends as far above the floor as it fell below.
        target = jnp.minimum(2 * floor - least, REBOUND * mean)
    # An element whose mean is not positive is past help; the step is then rejected.
    too_low = (least < floor) & (mean > 0)
    return jnp.where(
        too_low, theta * ((mean - target) / jnp.where(too_low, mean - least, 1)), theta
    )


def inadmissible(equation: Equation, u: State, is_limited: bool = True) -> Bool[Array, "*points"]:
    """Where the state is not finite, or a positive quantity is out of its bounds.

    A law's `state_constraints` count only where the limiter keeps them.
    """
    good = [jnp.isfinite(entry) for entry in u]
    good += in_bounds(equation, u).values()
    good += [holds(u) for holds in equation.state_constraints().values() if is_limited]
    return ~functools.reduce(jnp.logical_and, good)
