"""Coefficients that depend on position, and an equation together with their nodal values."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._internal.arrays import plain
from .._internal.checks import FINITE, Range, is_traced, real
from .._internal.tracing import inputs_read
from .._internal.trees import Settings, as_pytree
from .base import Equation, path_integral
from .oblique import normal_part
from .states import Field, Parts, State, join
from .vectors import Vector


def _values(f: Any) -> Any:
    if callable(f):
        return f.f if isinstance(f, Varying) else as_pytree(f)
    f = plain("Varying", f)
    values = jnp.asarray(f) if is_traced(f) else np.array(f)
    if not (jnp.issubdtype(values.dtype, jnp.floating) or values.dtype.kind in "biu"):
        raise TypeError(f"Varying needs a function of position, or real nodal values, not {f!r}.")
    return values * 1.0


class Varying(Settings):
    """Stands for a real field of an equation that depends on position, and never changes.

    In the equation's methods the field is then an array shaped like `u[0]`.

    Attributes:
        f: A function of position, such as `f(x, y)`, or nodal values shaped like `dg.nodes`.
            A jump on a face stays on that face.
    """

    f: Any = eqx.field(converter=_values, metadata={"inherits_range": True})

    def __call__(self, *x: Field) -> Field:
        if not callable(self.f):
            raise TypeError("This Varying holds nodal values, not a function. Read them from .f.")
        return self.f(*x)


def coefficient(name: str, value: Any, allowed: Range = FINITE) -> Any:
    """Check a real number that may also vary with position."""
    if isinstance(value, Varying):
        return value
    if callable(value):
        raise TypeError(f"{name} must be a real number. For a function, write dg.Varying(f).")
    return real(name, value, allowed)


def _is_varying(node: object) -> bool:
    return isinstance(node, Varying)


def varying_fields(equation: Equation) -> dict[str, Varying]:
    """Each `Varying` of the equation by its dotted name, in the order of `Medium.fields`."""
    return {
        jax.tree_util.keystr(keys, simple=True, separator="."): node
        for keys, node in jax.tree.leaves_with_path(equation, is_leaf=_is_varying)
        if _is_varying(node)
    }


def with_fields(equation: Equation, values: Sequence[object]) -> Any:
    """`equation` with these `values` in place of its `varying_fields`."""
    if not values:
        return equation
    remaining = iter(values)
    return jax.tree.map(
        lambda node: next(remaining) if _is_varying(node) else node, equation, is_leaf=_is_varying
    )


def with_named_fields(equation: Equation, values: Mapping[str, object]) -> Equation:
    return with_fields(equation, [values[name] for name in varying_fields(equation)])


class Medium(eqx.Module):
    """An equation, and the nodal values of its `Varying` fields, each shaped like a part.

    Whoever moves a state to other points moves `fields` alike, and asks for the equation `at` them.
    """

    equation: Equation
    fields: Parts

    @classmethod
    def of(cls, equation: Equation, fields: Parts) -> "Medium":
        """The functions are dropped, so that another bottom, say, compiles nothing anew."""
        empty = jax.tree.map(lambda _: None, Varying(0.0))
        return cls(with_fields(equation, [empty] * len(fields)), fields)

    def at(self, fields: Parts) -> Equation:
        return with_fields(self.equation, [field[0] for field in fields])

    @property
    def local(self) -> Equation:
        """The equation for states at the nodes."""
        return self.at(self.fields)

    def map(self, move: Callable[[State], State]) -> "Medium":
        return Medium(self.equation, list(map(move, self.fields)))

    def fluxes(self, u: Parts, fields: Parts, normal: Vector, origin: Parts | None = None) -> Parts:
        """With a state for an `origin`, they take in the non-conservative product from there."""
        law, state = self.at([jnp.broadcast_to(a, (1, *u[0].shape[1:])) for a in fields]), join(u)
        flux = normal_part(functools.partial(law.flux, state), normal)
        if origin is None:
            return flux
        start = jnp.broadcast_to(join(origin), state.shape)
        product = normal_part(functools.partial(path_integral, law, start, state), normal)
        return [a + b for a, b in zip(flux, product, strict=True)]

    def fields_in_flux(self, u: State, axes: Sequence[int]) -> Parts:
        """Those that the flux along any of these `axes` reads, for states shaped like `u`."""
        if not self.fields:
            return []

        def fluxes(u: State, fields: list[Field]) -> list[State]:
            return [with_fields(self.equation, fields).flux(u, axis) for axis in axes]

        like = [jax.ShapeDtypeStruct(u.shape[1:], u.dtype)] * len(self.fields)
        read = inputs_read(jax.make_jaxpr(fluxes)(u, like))
        return list(itertools.compress(self.fields, read[1:]))
