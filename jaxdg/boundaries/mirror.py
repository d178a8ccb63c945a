"""The equation as a boundary of a mapped mesh gets it: it reflects in the side's true normal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._internal.trees import with_attributes
from ..equations.base import Equation
from ..equations.states import Fields, State
from ..equations.vectors import dot


class _Mirror(NamedTuple):
    vectors: list[int]  # where each begins that loses its part along the normal twice
    signs: np.ndarray  # -1 for the scalars that it reverses


def with_normal(equation: Equation, normal: Fields) -> Equation:
    """A copy with a `normal` and a `reflect` for this side, which a user's boundary may call."""

    def reflect(u: State, axis: int) -> State:
        d = len(normal)
        if d == 1 or (found := _mirror(equation, u, d)) is None:
            return equation.reflect(u, axis)
        w = [-entry if sign < 0 else entry for sign, entry in zip(found.signs, u, strict=True)]
        for first in found.vectors:
            twice = 2 * dot(w[first : first + d], normal)
            for k, n in enumerate(normal):
                w[first + k] -= twice * n
        return jnp.stack(w)

    # The law's other methods may read a field of that name.
    named = getattr(equation, "normal", tuple(normal))
    return with_attributes(equation, normal=named, reflect=reflect)


def _mirror(equation: Equation, like: State, dimensions: int) -> _Mirror | None:
    """What `reflect` does; `None` if it ignores the axis."""
    values = np.arange(2, 2 + len(like), dtype=like.dtype)
    probe = np.broadcast_to(values.reshape(-1, *(1,) * (like.ndim - 1)), like.shape)
    with jax.ensure_compile_time_eval():
        images = [equation.reflect(jnp.asarray(probe), axis) for axis in range(dimensions)]
    if not any(isinstance(image, jax.core.Tracer) for image in images):
        factors = np.reshape(np.stack(images) / probe[None], (dimensions, len(like), -1))[..., 0]
        if (factors == factors[:1]).all():
            return None
        starts = np.flatnonzero((factors != factors[:1]).any(0))[::dimensions].tolist()
        for first in starts:
            factors = factors * (1 - 2 * np.eye(dimensions, len(like), first))
        in_vectors = [first + k for first in starts for k in range(dimensions)]
        is_scalar = ~np.isin(np.arange(len(like)), in_vectors)
        if ((factors == 1) | (is_scalar & (factors == -1))).all():
            return _Mirror(starts, factors[0])
    raise ValueError(
        f"A Wall on a mapped mesh needs the vector in the state, but {type(equation).__name__}"
        ".reflect does not just reverse one variable per axis, in their order. Write a Boundary "
        "whose outer_state mirrors in equation.normal."
    )
