"""The converged l1 method."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..equations.base import State, pointwise_speed
from ..support.checks import BELOW_ONE, NON_NEGATIVE, one_of, real_field, whole, whole_field
from .annihilation import SENSOR_ORDER, largest_jumps, linear_ramp
from .base import Capturing, StepInfo, Treated
from .lines import element_maximum, subtract_changes, to_lines
from .penalty import NORMS
from .proximal import Options, proximal_change


class L1(Capturing):
    lambda_max: Any = real_field("lambda_max", NON_NEGATIVE, default=0.1)
    kappa: Any = real_field("kappa", BELOW_ONE, default=0.8)
    weights: Any = real_field("weights", NON_NEGATIVE, default=(1.0, 0.3), repr=False)
    orders: tuple[int, ...] = eqx.field(static=True, default=(1, 3), converter=tuple, repr=False)
    floor: Any = real_field("floor", NON_NEGATIVE, default=1e-3, repr=False)
    norm: str = eqx.field(static=True, default="mass", repr=False)
    max_iterations: int = whole_field("max_iterations", 1000)

    def least_degree(self) -> int:
        return max(SENSOR_ORDER, *self.orders)

    def ramp(self, s: Float[Array, "..."]) -> Float[Array, "..."]:
        return linear_ramp(s, self.kappa)

    def strengths(self, u, step):
        out=[]
        for axis in range(step.mesh.dimensions):
            first, third = largest_jumps(u, 1 + axis)
            size = jnp.abs(u).max(1+axis,keepdims=True)
            s = third/(first+self.floor*size+1e-30)
            out.append(self.lambda_max*self.ramp(s)*first*jnp.broadcast_to(step.courant[axis],s.shape))
        return out

    def after_step(self, u: State, step: StepInfo) -> Treated:
        mesh = step.mesh
        u = mesh.swap(u)
        strengths = self.strengths(u, step)
        options = Options(self.orders, self.norm, 1e-7, self.max_iterations)
        change, _, capped = proximal_change(
            options,
            to_lines([u] * mesh.dimensions),
            jnp.stack(self.weights)[:, None] * to_lines(strengths),
        )
        v = subtract_changes(u, change, mesh.dimensions)
        return Treated(mesh.swap(v), element_maximum(strengths), capped.sum(dtype=jnp.int32))
