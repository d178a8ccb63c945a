"""A user's `observe`, in the form that the time loop calls at each save time."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._internal.checks import is_in_jit, is_traced
from .._internal.xla.frozen import Frozen


class Observer(eqx.Module):
    program: Frozen

    @classmethod
    def of(cls, observe: Callable, solution_at: Callable, *example: PyTree) -> "Observer":
        """`solution_at` makes a solution of arrays like those of the `example`."""
        if not callable(observe):
            raise TypeError(
                f"observe must be a function of a solution, not {observe!r}. "
                "For a gauge, write observe=lambda now: now.evaluate(0.5)."
            )

        def call(*arrays: PyTree) -> PyTree:
            results = observe(solution_at(*arrays))
            leaves = jax.tree.leaves(results)
            if not leaves or not all(map(eqx.is_array_like, leaves)):
                raise TypeError(
                    "observe must return an array, or a tuple, list or dict of arrays, "
                    f"not {results!r}."
                )
            return jax.tree.map(jnp.asarray, results)

        if not (is_in_jit() or is_traced(example)):
            call(*example)  # only outside a trace can it refuse a gauge beyond the domain
        return cls(Frozen.of(call, *example))

    @eqx.filter_jit
    def __call__(self, *arrays: PyTree) -> PyTree:
        return self.program(*arrays)
