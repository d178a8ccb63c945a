"""Small operations on pytrees and modules."""

from collections.abc import Callable, Hashable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .additions import fields_in_use, unknown_to_constructor
from .arrays import plain_leaves
from .overrides import check_overrides
from .user_code import is_users

Tree = TypeVar("Tree")


class Settings(eqx.Module):
    """An immutable module that prints briefly and can be copied with changes."""

    def __check_init__(self) -> None:
        if is_users(self):
            check_overrides(self)

    def replace(self, **changes: Any) -> Self:
        """A copy with the named fields changed, checked like a new object."""
        values = {
            field.name: getattr(self, field.name) for field in fields_in_use(self) if field.init
        } | changes
        # A subclass's own constructor may know nothing of a field that its parent has gained.
        later = {k: values.pop(k) for k in unknown_to_constructor(type(self)) if k in values}
        copy = type(self)(**values)
        for name, value in later.items():
            convert = self.__dataclass_fields__[name].metadata["converter"]  # type: ignore[attr-defined]
            object.__setattr__(copy, name, convert(value))
        return copy

    def __repr__(self) -> str:
        return describe(self)


def describe(value: Any) -> str:
    """`value` in one line. Fields marked `repr=False` show only when off their default."""
    if isinstance(value, jax.tree_util.Partial):
        return describe(value.func)
    if isinstance(value, Settings):
        shown = [
            f"{field.name}={describe(getattr(value, field.name))}"
            for field in fields_in_use(value)
            if field.repr or describe(getattr(value, field.name)) != describe(field.default)
        ]
        return f"{type(value).__name__}({', '.join(shown)})"
    if isinstance(value, tuple):
        return f"({', '.join(map(describe, value))})"
    if isinstance(value, float) or eqx.is_array(value):
        if np.ndim(value):
            return f"<array {np.shape(value)}>"
        return "<traced>" if isinstance(value, jax.core.Tracer) else f"{float(value):.6g}"
    return getattr(value, "__name__", type(value).__name__) if callable(value) else repr(value)


def as_pytree(function: Callable) -> Callable:
    """Wrap a plain function, so that a module which holds it can pass through `jax.jit`."""
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function


def cast(tree: Tree, dtype: Any) -> Tree:
    """Turn every real number into an array of `dtype`, so that new values compile nothing."""

    def convert(leaf: Any) -> Any:
        if not (isinstance(leaf, float) or eqx.is_inexact_array(leaf)):
            return leaf
        return jnp.asarray(leaf, dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)

    return jax.tree.map(convert, plain_leaves(tree))


def shape_of(tree: Any) -> Hashable:
    """Equal for trees that differ only in the values of their arrays, and so share a program."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(np.shape(leaf) if eqx.is_array(leaf) else id(leaf) for leaf in leaves)


def select(condition: Bool[Array, ""], if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where`, leaf by leaf; free if the condition is known."""
    if not isinstance(condition, jax.core.Tracer):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
