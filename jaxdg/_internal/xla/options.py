"""The compiler's options for the programs that hold a time loop."""

import functools
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from ..checks import is_in_jit, is_traced

# XLA leaves half of each register empty on a processor with AVX-512.
OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}


class Compiled:
    """`eqx.filter_jit` with `OPTIONS`. JAX takes those for an outermost program alone."""

    def __init__(self, function: Callable) -> None:
        self.nested = eqx.filter_jit(function)

    @functools.cached_property
    def outermost(self) -> Any:
        return eqx.filter_jit(self.nested, compiler_options=_accepted())  # type: ignore[call-overload]

    def __call__(self, *arguments: Any) -> Any:
        is_nested = is_in_jit() or is_traced(arguments)
        return (self.nested if is_nested else self.outermost)(*arguments)


@functools.cache
def _accepted() -> dict[str, Any]:
    """The options that this XLA knows, and that the user's `XLA_FLAGS` leave open."""
    flags = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in OPTIONS.items() if name not in flags}
    try:
        jax.jit(lambda: ()).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
