"""How fast a source acts on the state. States are in the flat layout.

Everything here uses differences of values, since a source need not have a forward derivative.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._internal.tracing import depends_on
from ..discretization.operator import Operator
from ..equations.states import Scalar, State

Sizes = Float[Array, " variables"]

# The most that a step times the source's rate may be. Third order then loses 0.04% in each time
# constant. It is no round number, or round rates would sit where the step changes.
ACCURATE = 0.197
# Twice and more of that shows a wrong guess: the rate has grown within the step.
TOO_FAST = 0.5
TOO_CURVED = 0.01  # the source may bend along a step by this share of the state's change
NUDGE = 1e-5  # of a variable's size, for the Jacobian
# A source that jumps with the state has no rate. It may be this far off in a step.
SWITCHING = 1e-3


def source_rate(operator: Operator, u: State, t: Scalar, sizes: Sizes) -> tuple[Scalar, Sizes]:
    """About the largest eigenvalue of the source's Jacobian J, and the source's largest sizes.

    The diagonals of J and of its square show decay, exchange and rotation. Unlike a norm they do
    not depend on units, and vanish for a force such as gravity.
    """
    mesh, t = operator.mesh, lax.stop_gradient(t)

    def source(u: State) -> State:
        return lax.stop_gradient(operator.source_at(u, t))

    if not depends_on(source, u):
        return jnp.zeros((), u.dtype), jnp.ones_like(sizes)
    nudge = NUDGE * _per_variable(sizes, u)
    # Just beside u: a source such as sign(u) or sqrt(u) is singular at the very state of rest.
    base = u + nudge
    # An uneven nudge also shows a source that couples the nodes, as diffusion does.
    parity = np.indices(u.shape[1 : 1 + mesh.dimensions]).sum(0) % 2
    pattern = (1 - parity / 2).astype(u.dtype).reshape(1, *parity.shape, 1)
    directions = jnp.expand_dims(jnp.eye(len(u), dtype=u.dtype), range(2, 1 + u.ndim))
    nudged = base[None] + directions * (nudge * pattern)[None]
    values = lax.map(source, jnp.concatenate([u[None], base[None], nudged]))
    jacobian = (values[2:] - values[1:2]) / (nudged - base[None]).sum(1, keepdims=True)
    jacobian = jnp.nan_to_num(jnp.abs(jacobian), nan=0, posinf=0)
    squares = (jacobian * jacobian.swapaxes(0, 1)).sum(1)
    return jnp.sqrt(mesh.largest_sizes(squares).max()), mesh.largest_sizes(values[0])


def longest_source_step(
    operator: Operator, u: State, t: Scalar, sizes: Sizes, wave_dt: Scalar
) -> Scalar:
    rate, activity = source_rate(operator, u, t, sizes)
    # A source that has come to rest, to round-off, needs a stable step and no accurate one.
    info = jnp.finfo(u.dtype)
    round_off = 16 * info.eps * operator.mesh.largest_sizes(u) + info.tiny / info.eps
    settled = (activity <= rate * round_off).all()
    return jnp.maximum(ACCURATE / rate, jnp.where(settled, 1 / (rate + 1 / wave_dt), 0))


def is_too_long(
    operator: Operator, u: State, v: State, t: Scalar, dt: Scalar, sizes: Sizes
) -> Bool[Array, ""]:
    """Whether the source changes too fast, or too unevenly, along the step from `u` to `v`."""

    def source(u: State) -> State:
        return lax.stop_gradient(operator.source_at(u, t + dt / 2))

    if not depends_on(source, u):
        return jnp.bool_(False)
    # A variable that is only now being made has no size of its own yet.
    sizes = jnp.maximum(sizes, SWITCHING * sizes.max())

    def size(change: State) -> Scalar:
        return (operator.mesh.largest_sizes(change) / sizes).max()

    # The first stage reaches farthest, and the later ones may have turned back from there.
    start = source(u)
    middle, end, farthest = lax.map(source, jnp.stack([(u + v) / 2, v, u + dt * start]))
    moved = jnp.maximum(size(v - u), size(dt * start))
    is_fast = (
        dt * jnp.fmax(size(end - start), size(farthest - start)) > TOO_FAST * moved + SWITCHING
    )
    return is_fast | (dt * size(start - 2 * middle + end) > TOO_CURVED * moved + SWITCHING)


def _per_variable(values: Sizes, u: State) -> Float[Array, "variables ..."]:
    return jnp.expand_dims(values, range(1, u.ndim))
