"""Numbers that may also be functions of position and time, such as rain or a discharge."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .arrays import plain
from .checks import FINITE, Range, real
from .trees import as_pytree


def number_or_function(name: str, value: Any, allowed: Range = FINITE) -> Any:
    """Check a number that may also be a function of position and time."""
    if callable(value):
        return as_pytree(value)
    if isinstance(value, tuple | list) or np.ndim(plain(name, value)) != 0:
        raise TypeError(
            f"{name} must be one number, or a function of position and time. For a series, write "
            "lambda x, t: jnp.interp(t, times, values), with one x per axis."
        )
    return real(name, value, allowed)


def data_field(name: str, allowed: Range) -> Any:
    """A module field for a `number_or_function`."""
    convert = functools.partial(number_or_function, name, allowed=allowed)
    return eqx.field(converter=convert, metadata={"range": allowed})


def number_at(name: str, data: Any, x: Sequence[jax.Array], t: Any) -> jax.Array:
    """The values of a `number_or_function` at the points `x`."""
    if callable(data):
        if not _takes(data, len(x) + 1):
            raise TypeError(f"The function for {name} must take ({', '.join('xyz'[: len(x)])}, t).")
        data = data(*x, t)
    if data is None or np.shape(data) not in ((), x[0].shape):
        raise ValueError(f"The function for {name} must return one number, or one at every point.")
    return jnp.broadcast_to(jnp.asarray(data, x[0].dtype), x[0].shape)


def _takes(function: Callable, count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # it has no signature
        pass
    return True
