"""What the linearised flow M x' = b + J x will do, from one factorisation.

A backward Euler step of span s is A = (M / s - J)^-1 M / s. It multiplies a mode that grows at the
rate lambda by 1 / (1 - s lambda). So if s is long, A keeps only the modes that never decay.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._internal.xla.host import either, mapped, repeated
from ...equations.states import Scalar
from .frontal import Factors, factorised, solved
from .sparse import Blocks, Linear, Pattern, Vector

DIRECTIONS = 40  # in which growth is sought
KEPT = 0.01  # A pool has kept its content if that changed by at most this share of the way back.

Masses = Float[Array, "columns rows elements"]


class Forecast(NamedTuple):
    """Its lengths are root mean squares, as shares of the variables' sizes."""

    step: Array
    span: Scalar  # of that step: shorter than asked for, if a mode grows
    error: Scalar  # how far the modes that decay have to go
    drift: Scalar  # how far the others go in the span, unless round-off explains it
    memory: Scalar  # the most that is left of an even disturbance after the span
    detail: Scalar  # the same for one that adds up to nothing
    spilt: Scalar  # the same for the way `back` to the start, less a share of that way


def forecast(
    blocks: Blocks,
    pattern: Pattern,
    masses: Masses,
    right: Vector,
    back: Vector,
    span: Scalar,
    noise: Float[Array, " variables"],
) -> tuple[Forecast, list[Factors]]:
    """With the factors for its span. `blocks` hold -J, and `noise` is what round-off may cause."""
    factors = factorised(blocks, pattern, masses / span)

    def stepped(x: Vector) -> Vector:
        return solved(factors, pattern, _times(masses, x) / span)

    def lasting(x: Vector) -> Vector:
        return repeated(lambda s: s[0] < 3, lambda s: (s[0] + 1, stepped(s[1])), (0, x))[1]

    starts = _disturbances(solved(factors, pattern, right), without_masses(masses, back))
    found = _measured(starts, mapped(lasting, starts), span, noise)

    # A longer step would damp a mode that grows, or turn it round.
    def shortened() -> tuple[Forecast, list[Factors]]:
        shorter = factorised(blocks, pattern, masses / (share * span))
        return found._replace(step=solved(shorter, pattern, right), span=share * span), shorter

    share = _safe_share(_hessenberg(stepped, found.step), span)
    return either(share < 1, shortened, lambda: (found, factors))


@jax.jit
def _times(masses: Masses, x: Vector) -> Vector:
    return (masses * x[:, None]).sum(0)


@jax.jit
def without_masses(masses: Masses, x: Vector) -> Vector:
    return jnp.linalg.solve(masses.T, x.T[..., None])[..., 0].T


@jax.jit
def _disturbances(step: Vector, back: Vector) -> Float[Array, "4 unknowns elements"]:
    signs = 1 - 2 * (jnp.indices(step.shape).sum(0) % 2).astype(step.dtype)
    return jnp.stack([step, abs(signs), signs, back])


@jax.jit
def _measured(starts: Array, ends: Array, span: Scalar, noise: Array) -> Forecast:
    (step, _, _, back), (drift, even, signs, kept) = starts, ends

    def lengths(x: Vector) -> Float[Array, " variables"]:
        return jnp.sqrt((x.reshape(len(noise), -1) ** 2).mean(1))

    spilt = abs(kept * (back != 0)).max() - KEPT * abs(back).max()
    error, false = lengths(step - drift).max(), (lengths(drift) <= span * noise).all() * drift
    sizes = lengths(drift - false).max(), abs(even).max(), abs(signs).max()
    return Forecast(step - false, span, error, *sizes, spilt)


class _Arnoldi(NamedTuple):
    steps: Int[Array, ""]
    latest: Vector  # 0 once the directions span all that it reaches
    basis: Float[Array, "directions size"]
    h: Float[Array, "directions directions"]


def _hessenberg(stepped: Linear, x: Vector) -> _Arnoldi:
    """`stepped` in the directions of Arnoldi's method. Its first column is the length of `x`."""
    shapes = (DIRECTIONS + 1, x.size), (DIRECTIONS + 1, DIRECTIONS + 1)
    first = _Arnoldi(jnp.int32(0), x, *(jnp.zeros(shape, x.dtype) for shape in shapes))
    return repeated(_is_open, lambda now: _extended(now, stepped(now.latest)), _extended(first, x))


@jax.jit
def _is_open(now: _Arnoldi) -> Array:
    return (now.steps <= DIRECTIONS) & now.latest.any()


@jax.jit
def _extended(now: _Arnoldi, x: Vector) -> _Arnoldi:
    v, column = x.ravel(), jnp.zeros_like(now.h[0])
    for _ in range(2):  # once leaves too much round-off
        column += (shares := jnp.matmul(now.basis, v, precision="highest"))
        v -= jnp.matmul(shares, now.basis, precision="highest")
    length = jnp.linalg.norm(v)
    is_new = (length > jnp.finfo(v.dtype).eps ** 0.75 * abs(column).max()) & (length < np.inf)
    v, h = jnp.where(is_new, v / length, 0), now.h.at[:, now.steps].set(column)
    basis, h = now.basis.at[now.steps].set(v), h.at[now.steps, now.steps].set(length)
    return _Arnoldi(now.steps + 1, v.reshape(x.shape), basis, h)


@jax.jit
def _safe_share(end: _Arnoldi, span: Scalar) -> Scalar:
    """Of the `span`, for the growing modes that Arnoldi's method is sure of."""
    last, h = end.steps - 1, jnp.nan_to_num(end.h)
    factors, modes = jnp.linalg.eig(
        jnp.where(jnp.arange(DIRECTIONS)[:, None] < last, h[:-1, 1:], 0)
    )
    # The factors of the modes that decay fill the disc round 1/2 that touches 0 and 1.
    is_sure = abs(factors - 0.5) - 0.5 > 1000 * h[last, last] * abs(modes[last - 1])
    z = 1 - 1 / factors  # s lambda
    grows = is_sure & (z.real > jnp.finfo(span.dtype).eps * span + 0.01 * abs(z))
    return jnp.where(grows, z.real / abs(z) ** 2 / 2, 1).min(initial=1)
