"""The gradient that a source or a bottom holds up to an `Outflow` side.

Nothing tells what lies outside. Two states may go on there: the even one, which is constant or
follows Bernoulli, and the steady one, in which the flux changes as the source demands. Each grid
line of the outermost elements takes the steady one if it is near that. docs/method.md says more.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from ..compiling.kernels import stored
from ..compiling.matrices import apply_matrix
from ..equations.base import Equation
from ..equations.euler import Euler
from ..equations.shallow_water import ShallowWater, per_depth
from ..equations.states import Parts, State, clipped, each, join, quotient
from ..equations.vectors import Vector, inner, is_exact
from ..meshes.basis import lobatto
from ..meshes.geometry import slope
from ..meshes.lines import product

# A line is near the steady state if it misses that by less than this share of the way to the even
# one. All waves count for STEADY, and only the entering ones for NEAR.
NEAR, STEADY = 0.25, 0.02
# Friction sets the depth once it takes this share of the driving force. Where it is FLAT times that
# force, there is no normal depth to speak of.
BRAKED, FLAT = 0.3, 100.0
CRITICAL = 0.2  # below this |1 - Fr^2|, Bernoulli's slope of the depth is cut


def has_momentum(law: Equation) -> bool:
    return isinstance(law, Euler | ShallowWater)


class Forcing(NamedTuple):
    """Each entry is shaped like a part."""

    u: Parts  # the true state, one entry per variable
    rates: Parts  # its du/dt over the step
    source: Parts | None
    reversed_source: (
        Parts | None
    )  # that of the same state flowing the other way, if it has momentum
    bottom: State | None
    positions: Parts


class Balance(NamedTuple):
    """For the outermost layers. Fluxes are along the normal, less their mean on each line."""

    residual: Parts  # the integral of -du/dt: 0 in a steady state
    held: Parts  # what the residual is in the even state, but for its sign
    ripple: Parts  # the highest mode of du/dt, which no flux of that degree can balance
    relief: (
        State | None
    )  # the part of the bottom that is taken off the depth before it is evened out
    freedom: Any  # 0 where friction would be stopped short of the normal depth, else 1
    noise: State  # the round-off of the residual


class Lines(NamedTuple):
    """The grid lines along `axis` in a layer of elements."""

    law: Any  # facing the normal
    axis: int
    inward: np.ndarray  # 1 or -1
    normal: Vector
    width: Any
    average: Callable[[Parts], Parts]

    @stored
    def balance(self, forcing: Forcing, own: Any) -> Balance:
        """`own` is the equation itself, not turned to face the normal."""
        u, rates, source, reversed_source, bottom, positions = forcing
        basis, d = lobatto(u[0].shape[1] - 1), u[0].ndim - 2
        normal = self.normal
        tangent = [0.5 * self.width * n for n in normal]
        if not is_exact(normal):
            tangent = slope(self.varying(positions), self.axis)
        across = inner(tangent, normal)

        def pushed(rates: Parts, force: Any) -> Parts:
            return [a + force * normal[k - 1] if 1 <= k <= d else a for k, a in enumerate(rates)]

        gain = [jnp.zeros_like(a) for a in u] if source is None else [a * across for a in source]
        push = drag = jnp.zeros_like(u[0])
        if source is not None and reversed_source is not None:
            # At rest the pressure follows a force along any line, also one askew to the normal.
            push = inner(source[1 : 1 + d], tangent)
            gain = pushed(gain, push - across * inner(source[1 : 1 + d], normal))
            drag = 0.5 * (push - inner(reversed_source[1 : 1 + d], tangent))
        relief = None if bottom is None else self.varying([bottom])[0]
        weight = 0 if relief is None else -own.gravity * u[0] * slope(relief, self.axis)
        drag, drive = self.average([drag, push - drag + weight])
        share = quotient(-drag * drive, drive * drive)
        # A river that enters must be near its normal flow, or it would grow with a pond below.
        share -= jnp.where(self.inward * drive < 0, 0, 1 - 1.2 * BRAKED)
        braked = _ramp(share * (1 / BRAKED)) * (1 - _ramp(share * (1 / FLAT) - 1))
        if relief is not None:
            # Unbraked water follows Bernoulli. With a level surface an inflow would feed itself.
            depth, flow = self.average([u[0], inner(u[1 : 1 + d], normal)])
            margin = 1 - quotient(per_depth(flow, depth) ** 2, own.gravity * depth)
            follows = margin / jnp.maximum(margin * margin, CRITICAL**2)
            gain, relief = pushed(gain, braked * weight), (1 - (1 - braked) * follows) * relief
        flux = lax.stop_gradient(self.law.flux(join(u), self.axis))[: 1 + d]
        noise = 64 * jnp.finfo(flux.dtype).eps * jnp.abs(flux).sum(0, keepdims=True)
        # The scheme's own, so that whatever it holds inside is held here too.
        residual = [-across * rate for rate in rates]
        freedom = (1 - braked) * has_momentum(own)
        top = np.outer(np.linalg.inv(basis.to_modes)[:, -1], basis.to_modes[-1])
        ripple = self.varying(product(top, rates, self.axis))
        return Balance(
            self._integral(residual), self._integral(gain), ripple, relief, freedom, noise
        )

    @stored
    def steadiness(self, balance: Balance, entering: tuple[Parts, Parts], speed: State) -> State:
        """From 0 to 1. `entering` is the part of entering waves in the residual, and in `held`."""
        d = speed.ndim - 2

        def square(flux: Parts) -> State:
            # In the units of a momentum's flux.
            scaled = [
                speed * flux[0],
                *flux[1 : 1 + d],
                *(quotient(a, speed) for a in flux[1 + d :]),
            ]
            shares = [quotient(a, balance.noise) for a in scaled]
            return self.average([inner(shares, shares)])[0]

        def closeness(residual: Parts, held: Parts, share: float) -> State:
            miss, allowed = square(residual) + share**2, share**2 * square(held)
            return jnp.where(miss < 4 * allowed, 1 - _ramp((quotient(miss, allowed) - 1) / 3), 0)

        steady = closeness(balance.residual, balance.held, STEADY)
        return jnp.maximum(steady, balance.freedom * closeness(*entering, NEAR))

    def varying(self, values: Parts) -> Parts:
        return each(jnp.subtract, values, self.average(values))

    def _integral(self, slopes: Parts) -> Parts:
        matrix = _integration(slopes[0].shape[1] - 1)
        return self.varying([apply_matrix(matrix, a, 1 + self.axis) for a in slopes])


@functools.cache
def _integration(degree: int) -> Float[np.ndarray, "nodes nodes"]:
    """The inverse of the derivative, up to a constant. It drops the highest mode."""
    basis = lobatto(degree)
    to_nodes = np.linalg.inv(basis.to_modes)
    derivative = (basis.to_modes @ basis.derivative @ to_nodes)[:-1, 1:]
    return to_nodes[:, 1:] @ np.linalg.solve(derivative, basis.to_modes[:-1])


def _ramp(x: State) -> State:
    x = clipped(x)
    return x * x * (3 - 2 * x)
