"""Vectors by their components. Along an axis those are an exact 0 and 1, which cost nothing.

So a formula is written once, for any normal, and on a box it does only the work that is needed.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax

Factor = Any  # an array, or an `Exact` 0 or 1
Vector = Sequence[Factor]


@jax.tree_util.register_static
class Exact:
    """0 or 1 at every point. It is no array, so that `jax.tree.map` passes it by."""

    __array_ufunc__ = None  # NumPy then leaves products to this class

    def __init__(self, value: int) -> None:
        self.value = value

    def __mul__(self, other: Factor) -> Factor:
        return other if self.value else self

    def __add__(self, other: Factor) -> Factor:
        return other + 1 if self.value else other

    def __rtruediv__(self, other: Factor) -> Factor:
        return other if self.value else NotImplemented

    def __getitem__(self, _: object = None) -> "Exact":
        return self

    def __repr__(self) -> str:
        return f"Exact({self.value})"

    __rmul__, __radd__, __abs__ = __mul__, __add__, __getitem__


ZERO, ONE = Exact(0), Exact(1)


def unit_vector(axis: int, dimensions: int) -> list[Exact]:
    return [ONE if k == axis else ZERO for k in range(dimensions)]


def is_exact(vector: Vector) -> bool:
    return isinstance(vector[0], Exact)


def spanned(vector: Vector) -> list[int]:
    """The axes along which the vector has a component."""
    return [k for k, entry in enumerate(vector) if entry is not ZERO]


def pointwise(vector: Vector) -> list[Factor]:
    """Components that are shaped like a part, as fields or plain numbers for any `jnp` function."""
    return [entry.value if isinstance(entry, Exact) else entry[0] for entry in vector]


def dot(a: Vector, b: Vector) -> Factor:
    """The scalar product."""
    return functools.reduce(operator.add, (p * q for p, q in zip(a, b, strict=True)))
