"""A float64 logarithm that vectorizes.

XLA's CPU back end calls the C library once per number, which took a third of a gas-dynamics step.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD


def vectorized_log(x: Float[Array, "..."], reusable: Callable) -> Float[Array, "..."]:
    """ln x to within a few units of round-off. `reusable` wraps the costly operation."""
    if x.dtype != jnp.float64:
        return reusable(jnp.log(x))
    # Write x = m 2^e with m in [sqrt(1/2), sqrt(2)), and sum ln m = 2 artanh((m - 1) / (m + 1)).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> 52
    m = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    f = reusable((m - 1) / (m + 1))
    z = f * f
    series: Any = 0.0
    for k in (17, 13, 9, 5, 1):  # two terms at a time halve the chain of dependent operations
        series = series * (z * z) + (2 / k + z * (2 / (k + 2)))
    result = f * series + exponent.astype(jnp.int32).astype(x.dtype) * math.log(2)
    is_special = ~((x > 0) & (x < jnp.inf))
    return jnp.where(is_special, jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan)), result)
