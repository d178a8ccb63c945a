"""A user's function as a traced program, so that a new lambda compiles nothing anew."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from ..user_code import digest
from .rewriting import Traced, trace


@dataclasses.dataclass(frozen=True)
class _Keyed:
    """Equal for functions that compute the same."""

    call: Traced = dataclasses.field(compare=False)
    structure: PyTreeDef
    key: bytes


class Frozen(eqx.Module):
    constants: list[Array]  # all that the function closes over
    program: _Keyed = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable, *examples: PyTree) -> "Frozen":
        traced, constants = trace(function, *examples)
        structure = jax.tree.structure(traced.shapes)
        return cls(constants, _Keyed(traced, structure, digest(traced.jaxpr)))

    def __call__(self, *arguments: PyTree) -> Any:
        return self.program.call(self.constants, *arguments)
