"""The number that a study records or minimises."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..results.solution import Solution

Loss = Callable[[Solution], ArrayLike]


def l1_error(solution: Solution) -> Float[Array, ""]:
    """The default loss: the finely integrated l1 error, summed over the variables."""
    return solution.error("l1").sum()


def checked_loss(loss: Loss, solution: Solution) -> Float[Array, ""]:
    """`loss(solution)` as one number, and NaN if the run failed."""
    value = loss(solution)
    if value is None or jnp.size(value) != 1:
        got = "None" if value is None else f"shape {jnp.shape(value)}"
        raise ValueError(f"loss must return one number, but returned {got}. Sum it, say.")
    return jnp.where(solution.ok, jnp.reshape(value, ()), jnp.nan)
