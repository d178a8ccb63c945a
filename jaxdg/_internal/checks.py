"""Argument checks whose messages name the argument and the remedy."""

import contextlib
import contextvars
import dataclasses
import difflib
import functools
import math
import numbers
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .arrays import plain, plain_state

_is_quiet = contextvars.ContextVar("is_quiet", default=False)


def is_traced(tree: object) -> bool:
    """Whether any value in `tree` is hidden by `jit`, `grad` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_in_jit() -> bool:
    """Whether even known values would be traced."""
    return is_traced(jnp.zeros(()))


def warn(message: str) -> None:
    """A `RuntimeWarning` that points at the user's line, however deep in jaxdg it arises."""
    if _is_quiet.get():
        return
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxdg."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, RuntimeWarning, stacklevel=level)


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    """Silences `warn` on this thread. Python's own filters belong to all threads."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


@dataclasses.dataclass(frozen=True)
class Range:
    """The finite values that a real parameter may take."""

    low: float = -math.inf
    high: float = math.inf
    open_low: bool = False
    open_high: bool = False

    def holds(self, value: Any) -> Any:
        above = value > self.low if self.open_low or self.low == -math.inf else value >= self.low
        below = value < self.high if self.open_high or self.high == math.inf else value <= self.high
        return above & below

    def __str__(self) -> str:
        if self.high < math.inf:
            return f"in {'[('[self.open_low]}{self.low:g}, {self.high:g}{'])'[self.open_high]}"
        if self.low > -math.inf:
            return f"finite and {'above' if self.open_low else 'at least'} {self.low:g}"
        return "finite"


FINITE = Range()
POSITIVE = Range(0, open_low=True)
NON_NEGATIVE = Range(0)
FRACTION = Range(0, 1)
BELOW_ONE = Range(0, 1, open_high=True)


def real(name: str, value: Any, allowed: Range = FINITE) -> Any:
    """Check one real number, and return it as an array leaf.

    Python numbers become NumPy scalars: those start no back end, keep every digit until the
    precision is known, and are traced by Equinox's filters.
    """
    value = plain(name, value)
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number or eqx.is_array(value)) or jnp.iscomplexobj(value):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if np.ndim(value) != 0:
        raise ValueError(
            f"{name} must be one number, but has shape {np.shape(value)}. "
            "To run several values, use dg.sweep or jax.vmap."
        )
    if is_traced(value):
        return value if eqx.is_inexact_array(value) else value.astype(float)
    if not allowed.holds(float(value)):
        raise ValueError(f"{name} must be {allowed}, not {float(value):g}.")
    return np.float64(value)


def one_or_several(name: str, check: Callable[[str, Any], Any], value: Any) -> Any:
    """`check` of one number for all axes, or a tuple of it for one number per axis."""
    value = plain(name, value)
    is_sequence = isinstance(value, tuple | list) or np.ndim(value) == 1
    return tuple(check(name, entry) for entry in value) if is_sequence else check(name, value)


def real_field(name: str, allowed: Range = FINITE, **options: Any) -> Any:
    """A module field for a real parameter. `tune` and `solve` read its range back."""

    def convert(value: Any) -> Any:
        if value is None and options.get("default", 0) is None:
            return None
        if isinstance(options.get("default"), tuple):
            values = one_or_several(name, functools.partial(real, allowed=allowed), value)
            return values if isinstance(values, tuple) else (values,)
        return real(name, value, allowed)

    return eqx.field(converter=convert, metadata={"range": allowed}, **options)


def as_state(name: str, values: Any, shape: tuple[int, ...], variables: int | None) -> jax.Array:
    """What a user's function returned at points of this `shape`, with the variables first."""
    if values is None:
        raise TypeError(f"{name} returned None. It must return the conserved variables.")
    values = plain_state(name, values)
    if isinstance(values, tuple | list):
        values = jnp.stack(jnp.broadcast_arrays(*map(jnp.asarray, values)))
    values = jnp.asarray(values)
    given = values.shape
    if given == shape or (given == () and variables in (1, None)):
        values = jnp.broadcast_to(values, (1, *shape))
    elif given == ():
        values = jnp.broadcast_to(values, (variables, *shape))
    elif values.ndim == 1 and variables in (len(values), None):  # a constant state
        values = jnp.broadcast_to(values.reshape(-1, *(1,) * len(shape)), (len(values), *shape))
    if values.shape[1:] != shape or variables not in (len(values), None):
        wanted = ", ".join(map(str, (variables or "variables", *shape)))
        raise ValueError(
            f"{name} has shape {given}, but ({wanted}) is needed: the conserved variables, "
            "stacked on the first axis, at every point."
        )
    return values


def whole(name: str, value: object, least: int = 1) -> int:
    """Check an integer that fixes a shape or a count."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a plain integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def whole_field(name: str, default: int) -> Any:
    """A static module field for a positive integer."""
    converter = functools.partial(whole, name)
    return eqx.field(static=True, default=default, converter=converter, repr=False)


def nearest(name: object, known: Iterable[str]) -> str:
    """A sentence that suggests the nearest of `known`, if any is near."""
    matches = difflib.get_close_matches(str(name), list(known), n=1)
    return f" Did you mean {matches[0]!r}?" if matches else ""


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that is not among `known`, with the nearest match."""
    known = list(known)
    return f"Unknown {what} {name!r}.{nearest(name, known)} Choose from: {', '.join(known)}."


def one_of(what: str, name: object, known: Iterable[str]) -> str:
    """Return `name` if it is among `known`."""
    if not isinstance(name, str) or name not in known:
        raise ValueError(unknown(what, name, known))
    return name
