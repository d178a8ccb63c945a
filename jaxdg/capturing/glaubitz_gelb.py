"""The published algorithm: Glaubitz and Gelb (2019), Algorithms 1 and 2."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._internal.checks import BELOW_ONE, NON_NEGATIVE, POSITIVE, real_field, whole_field
from .._internal.xla.matrices import apply_matrix
from .._internal.xla.schedule import on_flagged
from ..equations.states import Parts, Real, State, join, parts
from ..meshes.basis import lobatto
from ..meshes.geometry import on_lines
from .annihilation import SENSOR_ORDER, annihilation_matrix, largest_jumps, linear_ramp, ratio
from .base import Capturing, Step, Treatment

Columns = Float[Array, "nodes lines"]

# The paper's inner loop has no cap, but a loop without one could hang.
INNER_CAP = 1000


class GlaubitzGelb(Capturing):
    """The l1 regularization of Glaubitz and Gelb, as printed.

    It stops long before the minimiser, hardly responds to `lambda_max`, and depends on the units
    and on the number of steps. Use it to reproduce the paper, and `L1` for everything else.

    Attributes:
        lambda_max: The top of the ramp; the fidelity parameter is mu = 2 / lambda.
        kappa: The sensor value at which the ramp starts, in [0, 1).
        mass_correction: Whether each element gets its mean back (Algorithm 2).
        iterations: The paper's K; the multipliers are updated K + 1 times.
        beta: The penalty on L v = g.
        alpha: The length of the gradient steps in v.
        tol: The inner loop ends when v moves no more than this.
        order: The order of the annihilation matrix in the penalty.
        every: The method acts after every `every`-th time step.
    """

    lambda_max: Real = real_field("lambda_max", NON_NEGATIVE, default=400.0)
    kappa: Real = real_field("kappa", BELOW_ONE, default=0.8)
    mass_correction: bool = eqx.field(static=True, default=True, converter=bool)
    iterations: int = whole_field("iterations", 400)
    beta: Real = real_field("beta", POSITIVE, default=20.0, repr=False)
    alpha: Real = real_field("alpha", POSITIVE, default=1e-4, repr=False)
    tol: Real = real_field("tol", POSITIVE, default=1e-3, repr=False)
    order: int = whole_field("order", 3)
    every: int = whole_field("every", 1)

    def least_degree(self) -> int:
        return max(SENSOR_ORDER, self.order)

    def _treat(self, state: Parts, step: Step) -> Treatment:
        mesh, u = step.mesh, join(state)
        is_due = True if step.number is None else step.number % self.every == 0
        strengths = []
        for nodes in range(1, 1 + mesh.dimensions):
            first, third = largest_jumps(u, nodes)
            s = ratio(third, first, jnp.abs(u).max(nodes, keepdims=True))
            strength = jnp.where(is_due, self.lambda_max * linear_ramp(s, self.kappa), 0)
            strengths.append(mesh.real(strength))
        change, capped = self.change(_to_lines([u] * mesh.dimensions), _to_lines(strengths)[0])
        changes = _from_lines(change, u.shape)
        # Over the weight, a change without mass stays so on a mapped mesh.
        changes = [part / on_lines(mesh.metrics.weight, k) for k, part in enumerate(changes)]
        v = u - functools.reduce(jnp.add, changes)  # at once, so that no axis is favoured
        return (parts(v), mesh.element_maximum(strengths), capped.sum(dtype=jnp.int32))

    def change(
        self, u: Columns, lam: Float[Array, " lines"]
    ) -> tuple[Columns, Bool[Array, " lines"]]:
        """What the algorithm takes from each column of `u`, and where a loop reached its cap."""
        flagged = lam > 0
        # The multiplier delta oscillates and grows once alpha mu nears 1, which happens at the
        # very foot of the ramp. There the iteration has its limit, v = u, long before K.
        flagged &= lam > 2 * self.alpha
        mu = 2 / jnp.where(flagged, lam, 1)
        constants = [jnp.full_like(lam, value) for value in (self.beta, self.alpha, self.tol)]
        inputs = jnp.concatenate([u, jnp.stack([mu, *constants])])
        algorithm = functools.partial(_change, self.order, self.iterations)
        change, capped = on_flagged(algorithm, flagged, inputs)
        if self.mass_correction:
            change -= apply_matrix(lobatto(len(u) - 1).weights[None] / 2, change, 0)
        return change, capped[0] > 0


def _to_lines(per_axis: list[Array]) -> Columns:
    """One table from arrays in the flat layout, the k-th of them read along axis k."""
    tables = [
        jnp.moveaxis(array, 1 + axis, 0).reshape(array.shape[1 + axis], -1)
        for axis, array in enumerate(per_axis)
    ]
    return jnp.concatenate(tables, axis=1)


def _from_lines(columns: Columns, shape: tuple[int, ...]) -> list[State]:
    """The change along each axis, for a state of this `shape`."""
    changes = []
    for axis, table in enumerate(jnp.split(columns, len(shape) - 2, axis=1), start=1):
        moved = table.reshape(shape[axis], *shape[:axis], *shape[axis + 1 :])
        changes.append(jnp.moveaxis(moved, 0, axis))
    return changes


def _algorithm_one(order: int, iterations: int, inputs: Array) -> tuple[Columns, Array]:
    u, (mu, beta, alpha, tol) = inputs[:-4], inputs[-4:, None]
    matrix = annihilation_matrix(len(u) - 1, order)

    def update_multipliers(state: tuple) -> tuple:
        v, sigma, delta, capped, k = state

        def descend(inner: tuple) -> tuple:
            v, g, moving, count = inner
            jumps = apply_matrix(matrix, v, 0)
            shifted = jumps - sigma / beta
            shrunk = jnp.where(jnp.abs(shifted) > 1 / beta, shifted - jnp.sign(shifted) / beta, 0)
            pull = apply_matrix(matrix.T, beta * (jumps - shrunk) - sigma, 0)
            move = alpha * (mu * (v - u) + pull - delta)
            v, g = jnp.where(moving, v - move, v), jnp.where(moving, shrunk, g)
            return v, g, moving & (jnp.sum(move**2, 0, keepdims=True) > tol**2), count + 1

        v, g, moving, _ = lax.while_loop(
            lambda inner: inner[2].any() & (inner[3] < INNER_CAP), descend, (v, sigma, ~capped, 0)
        )
        sigma -= beta * (apply_matrix(matrix, v, 0) - g)
        return v, sigma, delta - mu * (v - u), capped | moving, k + 1

    start = (u, jnp.zeros_like(u[1:]), jnp.zeros_like(u), jnp.zeros_like(mu, bool), 0)
    v, _, _, capped, _ = lax.while_loop(lambda s: s[4] <= iterations, update_multipliers, start)
    return u - v, capped.astype(u.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _change(order: int, iterations: int, inputs: Array) -> tuple[Columns, Array]:
    return _algorithm_one(order, iterations, inputs)


@_change.defjvp
def _(order: int, iterations: int, primals: tuple, tangents: tuple) -> tuple:
    """A line has few unknowns, so its whole forward-mode Jacobian serves both modes."""
    algorithm = functools.partial(_algorithm_one, order, iterations)
    (inputs,), (inputs_dot,) = primals, tangents

    def column(direction: Array) -> Any:
        tangent = jnp.broadcast_to(direction[:, None], inputs.shape)
        return jax.jvp(algorithm, (inputs,), (tangent,), has_aux=True)

    directions = jnp.eye(len(inputs), dtype=inputs.dtype)
    change, jacobian, capped = jax.vmap(column, out_axes=(None, 0, None))(directions)
    return (change, capped), (jnp.sum(jacobian * inputs_dot[:, None], 0), jnp.zeros_like(capped))
