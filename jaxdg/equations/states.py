"""States, and the ways in which they are taken apart, named and put together."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

State = Float[Array, "variables *points"]
Field = Float[Array, "*points"]
Fields = Sequence[Field]
Scalar = Float[Array, ""]
Real = float | Float[Array, "..."]  # a law's number: one for all points, or one at each
Gradient = Float[Array, "axes variables *points"]
# A state cut along its first axis, so that one kernel can compute all variables at a point. A state
# with very many stays whole, or the program would grow with their number.
Parts = list[State]
MOST_PARTS = 9
AXES = ("x", "y", "z")


def momentum_names(dimensions: int) -> tuple[str, ...]:
    return _component_names("momentum", dimensions)


def named_velocities(velocity: Sequence[Field]) -> dict[str, Field]:
    return dict(zip(_component_names("velocity", len(velocity)), velocity, strict=True))


def _component_names(name: str, dimensions: int) -> tuple[str, ...]:
    return (name,) if dimensions == 1 else tuple(f"{name}_{axis}" for axis in AXES[:dimensions])


def fields(u: State | Fields) -> Fields:
    """A state's variables. Taken apart at once, they differentiate far faster than by indexing."""
    return u if isinstance(u, Sequence) else jnp.unstack(u)


def stack(*components: Real) -> State:
    """Stack numbers and arrays into a state."""
    return jnp.stack(jnp.broadcast_arrays(*components))


def parts(u: State) -> Parts:
    return jnp.split(u, len(u)) if 1 < len(u) <= MOST_PARTS else [u]


def join(pieces: Parts) -> State:
    return jnp.concatenate(pieces)


def each(function: Callable, *states: Sequence[Any]) -> list[Any]:
    """`function` of the first entries of all `states`, of the second ones, and so on."""
    return [function(*pieces) for pieces in zip(*states, strict=True)]


def sum_of(states: Sequence[Parts]) -> Parts:
    return each(lambda *terms: functools.reduce(jnp.add, terms), *states)


def with_added(u: Parts, variable: int, amount: State) -> Parts:
    """`u`, with `amount` added to one variable."""
    if len(u) > 1:
        return [part + amount if k == variable else part for k, part in enumerate(u)]
    is_chosen = np.arange(len(u[0])).reshape(-1, *(1,) * (amount.ndim - 1)) == variable
    return [u[0] + jnp.where(is_chosen, amount, 0)]


def quotient(top: Real, bottom: Array) -> Array:
    """top / bottom, and 0 where `bottom` is too small for the derivative to be finite."""
    usable = bottom > jnp.finfo(bottom.dtype).tiny ** 0.5
    return jnp.where(usable, top / jnp.where(usable, bottom, 1), 0)


def length(vector: Fields) -> Field:
    """Where it is 0, so is its derivative."""
    square = functools.reduce(jnp.add, [entry * entry for entry in vector])
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def clipped(share: Array) -> Array:
    return jnp.clip(share, 0, 1)


def smoothstep(share: Array) -> Array:
    """`clipped`, with no kink at either end."""
    x = clipped(share)
    return x * x * (3 - 2 * x)


def reverse_momentum(u: State, axis: int) -> State:
    """The mirror image of a state whose momenta follow its first variable."""
    return jnp.stack([-entry if k == 1 + axis else entry for k, entry in enumerate(u)])
