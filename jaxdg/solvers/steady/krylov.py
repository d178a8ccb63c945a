"""Solves A x = b from products with A alone, in memory that grows linearly with the mesh.

A cycle B is a few sweeps of block Jacobi, and then a correction at a low degree (Persson and
Peraire 2008). Conjugate residuals (Eisenstat, Elman and Schultz 1983) minimise B (b - A x). That is
near the error itself, and so shows a slow mode, which b - A x would hide.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._internal.autodiff import batch_max
from ..._internal.trees import select
from ..._internal.xla.host import repeated
from ...equations.states import Scalar
from .linear import Jacobian
from .sparse import Linear, Vector

DIRECTIONS = 40  # the latest ones, to which the next is made orthogonal


@dataclasses.dataclass(frozen=True)
class Cycle:
    jacobian: Jacobian
    correction: Linear | None

    def __call__(self, x: Vector, right: Vector) -> Vector:
        """x + B (right - A x). The correction comes last, since it keeps what the flow does."""
        x, rest = self.jacobian.swept(x, right)
        return x if self.correction is None else x + self.correction(rest)


class _Krylov(NamedTuple):
    steps: Int[Array, ""]
    x: Vector
    rest: Vector  # B (b - A x)
    direction: Vector
    directions: Float[Array, "kept unknowns elements"]
    images: Float[Array, "kept unknowns elements"]  # under B A, and orthonormal


def iterated(
    cycle: Callable[[Vector, Vector], Vector],
    right: Vector,
    is_near: Callable[[Vector, Vector], Array],
    most: int,
) -> tuple[Vector, Vector]:
    """x, and an estimate of its error: once `is_near` says so of the two, or after `most` steps."""
    zero, kept = jnp.zeros_like(right), min(most, DIRECTIONS)

    def step(now: _Krylov) -> _Krylov:
        # The first cycle gives B b. So the operator stands in one place, and is compiled once.
        result = cycle(now.direction, select(now.steps < 0, right, zero))
        return _advanced(now, result, is_open(now))

    def is_open(now: _Krylov) -> Array:
        return (now.steps < 0) | (~is_near(now.x, now.rest) & jnp.isfinite(now.rest).all())

    def goes_on(now: _Krylov) -> Array:
        return batch_max(is_open(now) & (now.steps < most))

    stores = (jnp.zeros((kept, *right.shape), right.dtype) for _ in range(2))
    end = repeated(goes_on, step, _Krylov(jnp.int32(-1), zero, zero, zero, *stores))
    return end.x, end.rest


@jax.jit
def _advanced(now: _Krylov, cycled: Vector, is_open: Array) -> _Krylov:
    def dot(a: Vector, b: Vector) -> Scalar:
        return (a * b).sum()

    def orthogonal(k: Array, pair: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        share = dot(now.images[k], pair[1])
        return pair[0] - share * now.directions[k], pair[1] - share * now.images[k]

    kept, pair = len(now.images), (now.direction, now.direction - cycled)
    z, w = lax.fori_loop(0, jnp.clip(now.steps, 0, kept), orthogonal, pair)
    length = jnp.sqrt(dot(w, w))
    z, w = (a / jnp.where(length > 0, length, 1) for a in (z, w))
    share, slot = jnp.where(is_open, dot(w, now.rest), 0), jnp.maximum(now.steps, 0) % kept
    rest = jnp.where(now.steps < 0, cycled, now.rest - share * w)
    # A residual that hardly moved would give the same direction again (Jiranek and Rozloznik 2010).
    direction = jnp.where(share * share < 0.02 * dot(now.rest, now.rest), w, rest)
    stores = now.directions.at[slot].set(z), now.images.at[slot].set(w)
    return _Krylov(now.steps + 1, now.x + share * z, rest, direction, *stores)
