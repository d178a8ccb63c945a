"""Small operations on pytrees and modules."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, PyTree

from .arrays import plain_leaves
from .checks import FINITE, Range
from .user_code import check_overrides, is_users

Tree = TypeVar("Tree")
Class = TypeVar("Class", bound=type)


class Settings(eqx.Module):
    """An immutable module that prints briefly and can be copied with changes."""

    def __check_init__(self) -> None:
        if is_users(self):
            check_overrides(self)

    def replace(self, **changes: Any) -> Self:
        """A copy with the named fields changed, checked like a new object."""
        fields = (field for field in dataclasses.fields(self) if field.init)
        # A subclass's own constructor need not take the optional fields that it leaves alone.
        names = (f.name for f in fields if not (f.kw_only and getattr(self, f.name) is None))
        return type(self)(**{name: getattr(self, name) for name in names} | changes)

    def __repr__(self) -> str:
        return describe(self)


def with_attributes(module: Tree, **values: object) -> Tree:
    """A copy with these attributes, which no constructor sees."""
    changed = object.__new__(type(module))  # Equinox would hold on to a `copy.copy` for good
    vars(changed).update(vars(module) | values)
    return changed


def optional_field(convert: Callable, allowed: Range = FINITE) -> Any:
    """A field that may be `None`. As a keyword, it leaves the positions to a subclass's own."""
    return eqx.field(
        default=None,
        kw_only=True,
        repr=False,
        converter=lambda value: None if value is None else convert(value),
        metadata={"range": allowed},
    )


def also_by_position(cls: Class) -> Class:
    """Lets the class itself take its optional fields by position too."""
    original = cls.__init__  # type: ignore[misc]
    keywords, kind = inspect.signature(original), inspect.Parameter.POSITIONAL_OR_KEYWORD
    signature = keywords.replace(
        parameters=[parameter.replace(kind=kind) for parameter in keywords.parameters.values()]
    )

    @functools.wraps(original)
    def init(*arguments: object, **options: object) -> None:
        original(**signature.bind(*arguments, **options).arguments)

    init.__signature__ = signature  # type: ignore[attr-defined]
    cls.__init__ = init  # type: ignore[misc]
    return cls


def describe(value: Any) -> str:
    """`value` in one line. Fields marked `repr=False` show only when off their default."""
    if isinstance(value, jax.tree_util.Partial):
        return describe(value.func)
    if isinstance(value, Settings):
        shown = [
            f"{field.name}={describe(getattr(value, field.name))}"
            for field in dataclasses.fields(value)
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


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Turn every real number into an array of `dtype`, so that new values compile nothing."""

    def convert(leaf: Any) -> Any:
        if not (isinstance(leaf, float) or eqx.is_inexact_array(leaf)):
            return leaf
        return jnp.asarray(leaf, dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)

    return jax.tree.map(convert, plain_leaves(tree))


def shape_of(tree: PyTree) -> Hashable:
    """Equal for trees that differ only in the values of their arrays, and so share a program."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(np.shape(leaf) if eqx.is_array(leaf) else id(leaf) for leaf in leaves)


def select(condition: Bool[Array, ""], if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where`, leaf by leaf; free if the condition is known."""
    if not isinstance(condition, jax.core.Tracer):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
