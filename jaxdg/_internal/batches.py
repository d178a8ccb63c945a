"""Control flow that is shared by all members of a `vmap`."""

from typing import Any

import jax
from jaxtyping import Array, Shaped


@jax.custom_batching.custom_vmap
def batch_max(value: Shaped[Array, "..."]) -> Shaped[Array, "..."]:
    """The largest `value`, integers or flags, over every enclosing `vmap`.

    A loop or branch that depends on the result stays a real loop or branch in a batch,
    where JAX would otherwise run both branches and copy every carried buffer.
    """
    return value


@batch_max.def_vmap
def _(
    size: int, batched: Any, value: Shaped[Array, "batch ..."]
) -> tuple[Shaped[Array, "..."], bool]:
    return batch_max(value.max(0)), False
