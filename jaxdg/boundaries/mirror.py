"""The equation as a boundary of a mapped mesh gets it: it reflects in the side's true normal."""

import jax
import jax.numpy as jnp
import numpy as np

from .._internal.trees import with_attributes
from ..equations.base import Equation
from ..equations.states import Fields, State, fields
from ..equations.vectors import dot


def with_normal(equation: Equation, normal: Fields) -> Equation:
    """A copy with a `normal` and a `reflect` for this side, which a user's boundary may call."""

    def reflect(u: State, axis: int) -> State:
        d = len(normal)
        if d == 1 or (first := _vector_start(equation, u, d)) is None:
            return equation.reflect(u, axis)
        w = list(fields(u))
        twice = 2 * dot(w[first : first + d], normal)
        for k, n in enumerate(normal):
            w[first + k] -= twice * n
        return jnp.stack(w)

    # The law's other methods may read a field of that name.
    named = getattr(equation, "normal", tuple(normal))
    return with_attributes(equation, normal=named, reflect=reflect)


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
