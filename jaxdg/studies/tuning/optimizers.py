"""Which of Optax's optimizers `tune` can drive."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

Optimizer: TypeAlias = optax.GradientTransformation


def update(
    optimizer: Optimizer,
    function: Callable,
    slope: Array,
    state: optax.OptState,
    vector: Array,
    loss: Array,
) -> tuple[Array, optax.OptState]:
    """One move, with the extras that a line search needs."""
    extras = {"value": loss, "grad": slope, "value_fn": function}
    return optax.with_extra_args_support(optimizer).update(slope, state, vector, **extras)


def check_optimizer(optimizer: Optimizer | None, size: int, in_batches: bool) -> None:
    """Refuse, before anything is compiled, what cannot move a vector of this size."""
    if optimizer is None:
        return
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        name = optimizer if isinstance(optimizer, str) else getattr(optimizer, "__name__", "")
        example = f"optax.{name if hasattr(optax, name) else 'adam'}(...)"
        given = f"the function {name}" if callable(optimizer) and name else repr(optimizer)
        raise TypeError(f"optimizer is {given}, but must be what a call returns, as {example}.")

    calls = []

    def function(vector: Array) -> Array:
        calls.append(True)
        return jnp.sum(vector)

    def rehearse(vector: Array) -> Array:
        state = optimizer.init(vector)
        return vector + update(optimizer, function, vector, state, vector, vector[0])[0]

    try:
        jax.eval_shape(rehearse, jax.ShapeDtypeStruct((size,), jnp.result_type(float)))
    except Exception as error:
        name = getattr(optimizer.update, "__qualname__", "").partition(".")[0]
        raise TypeError(
            f"optimizer {name or type(optimizer).__name__} needs more than tune gives it, which is "
            "a plain vector, its gradient, and the loss's value and function. Use another, such "
            f"as optax.adam(0.1) or optax.lbfgs(). It raised: {error}"
        ) from error
    if calls and in_batches:
        raise ValueError(
            "optimizer searches along a line, which needs the same loss at every step, but batch "
            "changes the runs. Leave batch out, or use another, such as optax.adam(0.05)."
        )
