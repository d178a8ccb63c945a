"""A user's `observe`, in the form that the time loop calls at each save time."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, Float

from ..stepping.point import Point
from ..support.checks import is_traced
from ..support.user_code import digest


@dataclasses.dataclass(frozen=True)
class _Program:
    """Equal for functions that compute the same, so that a new lambda compiles nothing anew."""

    jaxpr: Any = dataclasses.field(compare=False)
    structure: Any
    key: bytes


class Observer(eqx.Module):
    constants: list[Any]  # all that the function closes over
    program: _Program = eqx.field(static=True)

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

        def call(point: Point, strength: Array) -> Any:
            results = observe(solution_at(point, strength))
            leaves = jax.tree.leaves(results)
            if not leaves or not all(map(eqx.is_array_like, leaves)):
                raise TypeError(
                    "observe must return an array, or a tuple, list or dict of arrays, "
                    f"not {results!r}."
                )
            return jax.tree.map(jnp.asarray, results)

        if not is_traced((point, jnp.zeros(()))):
            call(point, strength)  # only outside a trace can it refuse a gauge beyond the domain
        traced, shapes = jax.make_jaxpr(call, return_shape=True)(point, strength)
        program = _Program(traced.jaxpr, jax.tree.structure(shapes), digest(traced.jaxpr))
        return cls(list(traced.consts), program)

    def __call__(self, point: Point, strength: Float[Array, "*elements"]) -> Any:
        function = jaxpr_as_fun(ClosedJaxpr(self.program.jaxpr, self.constants))
        return self.program.structure.unflatten(function(*jax.tree.leaves((point, strength))))
