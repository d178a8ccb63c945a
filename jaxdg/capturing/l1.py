"""The converged l1 method. docs/method.md derives its strength."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..equations.base import Equation, State, signed_speeds
from ..space.matrices import apply_matrix, differences
from ..support.batches import batch_max
from ..support.checks import BELOW_ONE, NON_NEGATIVE, one_of, real_field, whole, whole_field
from ..support.extrema import largest, maximum, minimum
from .annihilation import SENSOR_ORDER, largest_jumps, linear_ramp, ratio
from .base import Capturing, StepInfo, Treated
from .lines import element_maximum, subtract_changes, to_lines
from .penalty import NORMS
from .proximal import Options, Strengths, proximal_change

TOLERANCE = 1e-7  # of ADMM's residuals, relative to the change that it makes


def _orders(orders: Any) -> tuple[int, ...]:
    return tuple(
        whole("orders", m) for m in (orders if isinstance(orders, tuple | list) else [orders])
    )


class L1(Capturing):
    """After each step, replaces every flagged element by the minimiser of an l1 problem.

    It keeps each element's mass, never adds energy, leaves other elements bit for bit alone, and
    does not depend on units. A subclass may override `ramp`.

    Attributes:
        lambda_max: The overall strength, without units. From 0.3 up, derivatives are noise.
        kappa: The sensor value above which an element is flagged, in [0, 1).
        weights: One factor for each of `orders`.
        orders: The orders of the annihilation matrices in the penalty.
        local: Adds strength at each midpoint in proportion to the jump there.
        compression: Adds more of that where characteristics run together, as in a shock.
        floor: The sensor overlooks variations below about this share of the state's size.
        norm: `"mass"`, or `"euclidean"`, which keeps neither mass nor the energy bound.
        max_iterations: ADMM's cap. `Solution.capped` counts how often it was reached.
    """

    # The defaults are the result of scripts/tune_defaults.py.
    lambda_max: Any = real_field("lambda_max", NON_NEGATIVE, default=0.116)
    kappa: Any = real_field("kappa", BELOW_ONE, default=0.39)
    weights: Any = real_field("weights", NON_NEGATIVE, default=(1.0, 0.178), repr=False)
    orders: tuple[int, ...] = eqx.field(static=True, default=(1, 3), converter=_orders, repr=False)
    local: Any = real_field("local", NON_NEGATIVE, default=1.16, repr=False)
    compression: Any = real_field("compression", NON_NEGATIVE, default=3.15, repr=False)
    floor: Any = real_field("floor", NON_NEGATIVE, default=1e-4, repr=False)
    norm: str = eqx.field(static=True, default="mass", repr=False)
    max_iterations: int = whole_field("max_iterations", 1000)

    def __check_init__(self) -> None:
        one_of("norm", self.norm, NORMS)
        if not self.orders or len(self.weights) != len(self.orders):
            raise ValueError(
                f"weights has {len(self.weights)} entries, but orders is {self.orders}. "
                "Give at least one order, and one weight for each."
            )

    def least_degree(self) -> int:
        return max(SENSOR_ORDER, *self.orders)

    def ramp(self, s: Float[Array, "..."]) -> Float[Array, "..."]:
        """The share of `lambda_max` for each sensor value; where it is 0, nothing is flagged."""
        return linear_ramp(s, self.kappa)

    def after_step(self, u: State, step: StepInfo) -> Treated:
        mesh, axes = step.mesh, range(step.mesh.dimensions)
        u = mesh.swap(u)
        sensed = [self._sense(u, step, axis) for axis in axes]

        def treat(u: State) -> Treated:
            terms = [self._strengths(u, step, axis, *sensed[axis]) for axis in axes]
            strengths = Strengths(*(to_lines(list(term)) for term in zip(*terms, strict=True)))
            options = Options(self.orders, self.norm, TOLERANCE, self.max_iterations)
            change, _, capped = proximal_change(
                options, to_lines([u] * len(axes)), strengths, jnp.stack(self.weights)
            )
            v = subtract_changes(u, change, len(axes))
            peaks = [a + b * first for (a, b), (_, first, _) in zip(terms, sensed, strict=True)]
            return Treated(v, element_maximum(peaks), capped.sum(dtype=jnp.int32))

        def skip(u: State) -> Treated:
            return Treated(u, jnp.zeros_like(step.courant[0]), jnp.int32(0))

        flagged = functools.reduce(jnp.logical_or, [(ramp > 0).any() for ramp, _, _ in sensed])
        treated = lax.cond(batch_max(flagged), treat, skip, u)
        return treated._replace(u=mesh.swap(treated.u))

    def _sense(self, u: State, step: StepInfo, axis: int) -> tuple[Array, Array, Array]:
        """The ramp, S_1 and the state's size, on every grid line along `axis`."""
        first, third = largest_jumps(u, 1 + axis)
        ends = np.eye(step.mesh.degree + 1)[[0, -1]]
        middle = apply_matrix(ends.mean(0, keepdims=True), u, 1 + axis)
        # A momentum at rest has no size of its own; its flux over the wave speed gives it one.
        size = jnp.abs(middle)
        for k, courant in enumerate(step.courant):
            slowness = _quotient(step.dt / step.mesh.width(k), courant)
            size += jnp.abs(step.equation.flux(middle, k)) * jnp.broadcast_to(slowness, size.shape)
        return self.ramp(ratio(third, first + self.floor * size, size)), first, size

    def _strengths(
        self, u: State, step: StepInfo, axis: int, ramp: Array, first: Array, size: Array
    ) -> tuple[Array, Array]:
        """a and b of lambda = a + b |jump between two nodes|, on every grid line along `axis`."""
        scale = step.dt / step.mesh.width(axis)
        front = scale * _front_speed(step.equation, u, axis, first, size)
        front = minimum(front, step.courant[axis])
        slow, fast = signed_speeds(step.equation, u, axis)
        closing = largest(-0.5 * differences(slow + fast, axis), axis, keepdims=True)
        closing = scale * maximum(closing, 0)[None]
        level = self.lambda_max * (4 / step.mesh.degree) ** 0.5 * ramp
        return level * front * first, level * (self.local * front + self.compression * closing)


def _front_speed(equation: Equation, u: State, axis: int, first: Array, size: Array) -> Array:
    """Flux jump over state jump, as in Rankine-Hugoniot: 0 at a contact that stands still."""
    flux_jumps = jnp.abs(differences(equation.flux(u, axis), 1 + axis))
    inverse = _quotient(1.0, size + first)
    moved = (largest(flux_jumps, 1 + axis, keepdims=True) * inverse).sum(0, keepdims=True)
    return _quotient(moved, (first * inverse).sum(0, keepdims=True))


def _quotient(top: Any, bottom: Array) -> Array:
    """top / bottom, and 0 where `bottom` is too small for the derivative to be finite."""
    usable = bottom > jnp.finfo(bottom.dtype).tiny ** 0.5
    return jnp.where(usable, top / jnp.where(usable, bottom, 1), 0)
