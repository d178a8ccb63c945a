"""Work that few points need: skipped on a CPU, and masked where a branch would stall a device."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..batches import batch_max
from ..checks import one_of
from ..linear import linear_map
from ..tangents import moving
from ..trees import Tree
from .rewriting import trace
from .storing import store

SCHEDULES = ("cpu", "accelerator")

# JAX keeps its compiled programs apart by this value.
_chosen = jax.make_user_context(default_value=None)


def schedule(name: str) -> contextlib.AbstractContextManager:
    """Within `with dg.schedule(name):`, order the work as suits that kind of device.

    Results agree to round-off. Without it, the name follows JAX's default device.

    Args:
        name: `"cpu"` branches around the limiter, and treats the flagged elements alone.
            `"accelerator"` masks them instead, so that the host seldom waits for the device.
    """
    return _chosen(one_of("schedule", name, SCHEDULES))


def uses_masks() -> bool:
    if _chosen.value is not None:
        return _chosen.value == "accelerator"
    device = jax.config.values["jax_default_device"] or jax.default_backend()
    return getattr(device, "platform", device) != "cpu"


def if_needed(
    is_needed: Callable[[Tree], Bool[Array, ""]], function: Callable[[Tree], Tree], x: Tree
) -> Tree:
    """`function(x)`, which must be `x` itself unless `is_needed(x)`."""
    if uses_masks():
        return function(x)
    needed = batch_max(lax.stop_gradient(is_needed(lax.stop_gradient(x))))
    leaves, structure = jax.tree.flatten(x)
    call, constants = trace(
        lambda *x: jax.tree.leaves(function(jax.tree.unflatten(structure, x))), *leaves
    )
    return jax.tree.unflatten(structure, _branch(call, needed, constants, leaves))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _branch(call: Callable, needed: Bool[Array, ""], constants: list, x: list) -> list:
    return lax.cond(needed, lambda x: call(constants, *x), lambda x: x, x)


@functools.partial(_branch.defjvp, symbolic_zeros=True)
def _(call: Callable, primals: Any, tangents: Any) -> tuple[list, list]:
    """JAX's own rule would fill the idle branch with zeros for all that the other one keeps."""
    dots = (
        moving(tangents[1]),
        eqx.combine(moving(tangents[2]), list(map(jnp.zeros_like, primals[2]))),
    )
    moves = [dot is not None for dot in dots[0]]

    def linearized(constants: list) -> tuple[Callable, list]:
        some, others = eqx.partition(constants, moves)
        return lambda some, x: call(eqx.combine(some, others), *x), some

    def push(fixed: Any, dots: Any) -> list:
        needed, constants, x = fixed
        function, some = linearized(constants)
        return lax.cond(needed, lambda: jax.jvp(function, (some, x), dots)[1], lambda: dots[1])

    def pull(fixed: Any, bars: list) -> Any:
        needed, constants, x = fixed
        function, some = linearized(constants)
        unchanged = jax.tree.map(jnp.zeros_like, some), bars
        return lax.cond(
            needed, lambda: store(jax.vjp(function, some, x)[1](bars)), lambda: unchanged
        )

    result = _branch(call, *primals)
    return result, linear_map(push, pull, primals, dots, like=result)
