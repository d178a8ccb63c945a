"""Magnitudes: powers of two, and the range of float32, which physical units can leave."""

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

# float32 ends at about 1e-38 and 1e38. The rest is room for small differences and for h^-1.
EXTREME = 1e28
# Three factors within this range have a product that float32 can hold.
MODERATE = 1e9


def is_extreme(size: Float[Array, "..."]) -> Bool[Array, "..."]:
    return (size < 1 / EXTREME) | (size > EXTREME)


def moderated(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`x`, or `x` over its largest entry if float32 could not hold its products."""
    if x.dtype != jnp.float32:
        return x
    size = lax.stop_gradient(jnp.abs(x).max())
    return x * (1 / jnp.where((size > 0) & ((size < 1 / MODERATE) | (size > MODERATE)), size, 1))


def power_of_two(exponent: Int[Array, ""], dtype: DTypeLike) -> Float[Array, ""]:
    """2 to a moderate power, exactly; `exp2` and `ldexp` round on some back ends."""
    info = jnp.finfo(dtype)
    bits = (exponent.astype(f"int{info.bits}") + (info.maxexp - 1)) << info.nmant
    return lax.bitcast_convert_type(bits, dtype)


def power_of_two_below(x: Float[Array, ""]) -> Float[Array, ""]:
    """The largest power of two that is at most the positive `x`."""
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(x, f"int{info.bits}")
    return lax.bitcast_convert_type((bits >> info.nmant) << info.nmant, x.dtype)
