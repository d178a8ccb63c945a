"""A state that can be called like an exact solution."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._internal.arrays import plain
from .._internal.checks import is_traced
from .._internal.trees import Settings
from ..equations.states import AXES, State
from ..meshes.grid import Grid
from ..meshes.places import evaluate

COARSER_SIDES = 4.0  # elements by which the curved sides of a coarser mesh may pass beyond
REPRODUCIBLE = 1e-2  # shocks amplify round-off, so two machines' references may differ by this


class Reference(Settings):
    """A state as a function like `exact`. It knows one time, and is NaN at any other."""

    mesh: Grid
    u: State
    only_at: Float[Array, ""]

    def __call__(self, *arguments: Any) -> State:
        d = self.mesh.dimensions
        points = [jnp.asarray(plain(*pair)) for pair in zip(AXES, arguments[:d], strict=False)]
        values = evaluate(self.mesh, jnp.asarray(self.u), points, COARSER_SIDES)
        if len(arguments) == d:
            return values
        return jnp.where(jnp.isclose(arguments[d], self.only_at, 1e-6, 0), values, jnp.nan)

    def __repr__(self) -> str:
        time = "<traced>" if is_traced(self) else self.only_at
        return f"Reference(degree={self.mesh.degree}, elements={self.mesh.elements}, t={time})"
