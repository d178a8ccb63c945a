"""Shock capturing and the limiter move mass within an element, and so work against gravity."""

from typing import Any

import jax.numpy as jnp

from .._internal.xla.kernels import stored
from .._internal.xla.schedule import if_needed
from ..capturing.positivity import limit_density
from ..equations.admissible import towards
from ..equations.states import Parts, State, each, join, parts, quotient, with_added
from ..equations.vectors import dot
from ..meshes.flat import FlatMesh
from .products import with_force

COLDEST_NODE = 1e-3  # as a share of its element's temperature
MOST_SPENT = 0.5  # of an element's heat, by shock capturing in one step


def _heat(gas: Any, u: State) -> State:
    """Per volume."""
    return u[-1:] - gas.with_density_and_pressure(u, u[0], -gas.stiffening(u))[-1:]


def _cost(gas: Any, mesh: FlatMesh, before: Parts, after: Parts) -> State:
    phi, mean = gas.potential[None], mesh.element_means
    return mean((phi - mean(phi)) * (after[0][:1] - before[0][:1]))


@stored
def affordable(gas: Any, mesh: FlatMesh, before: Parts, change: Parts) -> Parts:
    """`before`, with as much of the `change` as each element can pay for, and with that paid."""
    cost = _cost(gas, mesh, before, each(jnp.add, before, change))
    budget = MOST_SPENT * jnp.maximum(mesh.element_means(_heat(gas, join(before))), 0)
    share = 1 - quotient(jnp.maximum(cost - budget, 0), cost)
    return paid(gas, mesh, before, each(lambda a, b: a + share * b, before, change))


@stored
def paid(gas: Any, mesh: FlatMesh, before: Parts, after: Parts) -> Parts:
    """`after`, with the total energy of `before`.

    A warm gas pays with heat. A cold one has none, and pays with the speed of its fall.
    """
    mean, u, cost = mesh.element_means, join(after), _cost(gas, mesh, before, after)
    up = mean(mesh.gradient(gas.potential[None]))
    along = quotient(dot(up, [m[None] for m in u[1 : 1 + len(up)]]), dot(up, up))
    heat = jnp.where(u[:1] > 0, jnp.maximum(_heat(gas, u), 0), 0)
    motion = quotient(0.5 * along * along * dot(up, up), u[:1])

    whole = mean(motion) + mean(heat)
    brake = jnp.minimum(0.5 * quotient(cost, whole) * quotient(mean(motion), whole), 1)
    freed = brake * (2 - brake) * motion
    cooling = quotient(cost - mean(freed), mean(heat))
    braked = with_force(after, lambda k: -brake * along * up[k], up)
    return with_added(braked, len(u) - 1, -(freed + cooling * heat))


def warmed(gas: Any, mesh: FlatMesh, u: Parts) -> Parts:
    """With no node too cold, and with the mass where it is, if that is positive.

    The element is drawn towards one velocity and one temperature. Towards its mean, a pile of cold
    gas on the ground would be lifted with more energy than it has.
    """
    u = limit_density(gas, mesh, u)

    def margin(u: State, mean: State) -> State:
        """The pressure that the nodes have to spare."""
        own, usual = (gas.pressure(w) + gas.stiffening(w) for w in (u, mean))
        return (own - COLDEST_NODE * usual * (u[0] / mean[0]))[None]

    def means(u: Parts) -> State:
        return jnp.broadcast_to(join(mesh.element_means(u)), join(u).shape)

    def drawn(u: Parts) -> Parts:
        state, mean = join(u), means(u)
        p = (gas.pressure(mean) + gas.stiffening(mean)) * (state[0] / mean[0])
        even = gas.with_density_and_pressure(mean, state[0], p - gas.stiffening(mean))
        lack, room = jnp.maximum(-margin(state, mean), 0), jnp.maximum(margin(even, mean), 0)
        theta = 1 - quotient(lack, lack + room).max(mesh.node_axes, keepdims=True)
        return towards(theta, parts(even), u)

    return if_needed(lambda u: (margin(join(u), means(u)) < 0).any(), drawn, u)
