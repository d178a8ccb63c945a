"""Root finding for exact solutions."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Values = Float[Array, "*points"]


def bisect(function: Callable[[Values], Values], low: Values, high: Values) -> Values:
    """Where `function` turns from negative to positive, point by point, with exact derivatives."""

    def search(function: Callable, _: Values) -> Values:
        def halve(_: int, bracket: tuple[Values, Values]) -> tuple[Values, Values]:
            start, width = bracket[0], bracket[1] / 2
            return jnp.where(function(start + width) < 0, start + width, start), width

        bits = jnp.finfo(low.dtype).nmant + 2
        return lax.fori_loop(0, bits, halve, lax.stop_gradient((low, high - low)))[0]

    def solve_linear(linear: Callable, right: Values) -> Values:
        slope = linear(jnp.ones_like(right))
        return right / jnp.where(slope == 0, 1, slope)

    return lax.custom_root(function, low, search, solve_linear)
