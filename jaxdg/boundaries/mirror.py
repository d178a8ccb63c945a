"""The equation as a boundary of a mapped mesh gets it: it reflects in the side's true normal."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..equations.base import Equation
from ..equations.states import Fields, State, fields
from ..equations.vectors import inner


class AtSide:
    """Passes for `equation`, so that a user's own boundary may call `reflect` as `Wall` does."""

    def __init__(self, equation: Equation, normal: Fields) -> None:
        self._equation, self.normal = equation, tuple(normal)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._equation)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._equation, name)

    def reflect(self, u: State, axis: int) -> State:
        d = len(self.normal)
        if d == 1 or (first := _vector_start(self._equation, u, d)) is None:
            return self._equation.reflect(u, axis)
        w = list(fields(u))
        twice = 2 * inner(w[first : first + d], self.normal)
        for k, n in enumerate(self.normal):
            w[first + k] -= twice * n
        return jnp.stack(w)


def _vector_start(equation: Equation, like: State, dimensions: int) -> int | None:
    """The first of the variables that `reflect` reverses in turn; `None` if it ignores the axis."""
    values = np.arange(2, 2 + len(like), dtype=like.dtype)
    probe = np.broadcast_to(values.reshape(-1, *(1,) * (like.ndim - 1)), like.shape)
    with jax.ensure_compile_time_eval():
        images = [equation.reflect(jnp.asarray(probe), axis) for axis in range(dimensions)]
    if not any(isinstance(image, jax.core.Tracer) for image in images):
        factors = np.reshape(np.stack(images) / probe[None], (dimensions, len(like), -1))[..., 0]
        if (factors == factors[:1]).all():
            return None
        for first in range(len(like) - dimensions + 1):
            if (factors == 1 - 2 * np.eye(dimensions, len(like), first)).all():
                return first
    raise ValueError(
        f"A Wall on a mapped mesh needs the vector in the state, but {type(equation).__name__}"
        ".reflect does not just reverse one variable per axis, in their order. Write a Boundary "
        "whose outer_state mirrors in equation.normal."
    )
