"""Keeps a polynomial's states admissible at points other than its nodes."""

from collections.abc import Callable

import jax.numpy as jnp

from .._internal.xla.kernels import kernel, stored
from .base import Equation
from .states import Parts, State, each, join, parts, quotient

LEAST = 0.1  # of its value at the mean; a thinner state could have any velocity


Average = Callable[[Parts], Parts]  # over each element; the nodes' axes stay


@stored
def constrained(law: Equation, means: Parts, u: Parts, average: Average | None) -> Parts:
    """`u` within the `state_constraints`. With an `average` that gives its `means`, they stay."""

    def of_state(values: State) -> State:
        return jnp.zeros_like(means[0][:1]) if average is None else stored(average)([values])[0]

    return parts(law.constrained(join(u), join(means), of_state))


def drawn_in(
    law: Equation,
    means: Parts,
    u: Parts,
    given: Parts | None = None,
    average: Average | None = None,
) -> Parts:
    """`u`, scaled towards its `means` just so far that the positive quantities keep a floor.

    That is half of their least value in the `given` states, or else a share of the mean's.
    """
    nodes = tuple(range(1, u[0].ndim - 1))

    @kernel
    def at_points(theta: State, means: Parts, u: Parts, quantity: Callable) -> State:
        return quantity(join(towards(theta, means, u)))[None]

    @kernel
    def lowered(theta: State, means: Parts, least: State, low: State, quantity: Callable) -> State:
        level = quantity(join(means))[None]
        floor = jnp.minimum(low / 2, level) if given else LEAST * level
        return jnp.where(least < floor, theta * quotient(level - floor, level - least), theta)

    if law.state_constraints():
        u = constrained(law, means, u, average)
    if not (quantities := law.positive_quantities().values()):
        return u
    theta = jnp.ones_like(means[0][:1])
    for quantity in quantities:
        least = at_points(theta, means, u, quantity=quantity).min(nodes, keepdims=True)
        low = quantity(join(given))[None].min(nodes, keepdims=True) if given else least
        theta = lowered(theta, means, least, low, quantity=quantity)
    return kernel(towards)(theta, means, u)


def towards(theta: State, means: Parts, u: Parts) -> Parts:
    """With the share `theta` of its departure from the `means`."""
    return each(lambda mean, u: jnp.where(theta < 1, mean + theta * (u - mean), u), means, u)
