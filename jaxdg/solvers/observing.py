"""A user's `observe`, in the form that the time loop calls at each save time."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float, PyTree

from .._internal.checks import is_in_jit, is_traced
from .._internal.user_code import digest
from .._internal.xla.rewriting import Traced, trace
from ..results.point import Point


@dataclasses.dataclass(frozen=True)
class _Keyed:
    """Equal for functions that compute the same, so that a new lambda compiles nothing anew."""

    call: Traced = dataclasses.field(compare=False)
    structure: PyTreeDef
    key: bytes


class Observer(eqx.Module):
    constants: list[Array]  # all that the function closes over
    program: _Keyed = eqx.field(static=True)

    @classmethod
    def of(
        cls, observe: Callable, solution_at: Callable, point: Point, strength: Array
    ) -> "Observer":
        """`solution_at` makes a solution of a point in the public layout, and its strength."""
        if not callable(observe):
            raise TypeError(
                f"observe must be a function of a solution, not {observe!r}. "
                "For a gauge, write observe=lambda now: now.evaluate(0.5)."
            )

        def call(point: Point, strength: Array) -> PyTree:
            results = observe(solution_at(point=point, strength=strength))
            leaves = jax.tree.leaves(results)
            if not leaves or not all(map(eqx.is_array_like, leaves)):
                raise TypeError(
                    "observe must return an array, or a tuple, list or dict of arrays, "
                    f"not {results!r}."
                )
            return jax.tree.map(jnp.asarray, results)

        if not (is_in_jit() or is_traced(point)):
            call(point, strength)  # only outside a trace can it refuse a gauge beyond the domain
        traced, constants = trace(call, point, strength)
        structure = jax.tree.structure(traced.shapes)
        return cls(constants, _Keyed(traced, structure, digest(traced.jaxpr)))

    @eqx.filter_jit
    def __call__(self, point: Point, strength: Float[Array, "*elements"]) -> PyTree:
        return self.program.call(self.constants, point, strength)
