"""The steady equations, and steps in pseudo-time, which come to rest where they hold.

The equations are F(u) = dt rhs(u) + c(u) = 0. Here c is what shock capturing and `Outflow` would
change after a step of length dt, which is each element's own longest stable one, or the least of
those if the flow is to keep time.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._internal.trees import select
from ..._internal.user_code import overrides
from ..._internal.xla.kernels import stored
from ..._internal.xla.programs import Compiled
from ..._internal.xla.rewriting import rewritten
from ...capturing.base import Capturing
from ...capturing.l1.method import L1
from ...discretization.operator import Operator
from ...discretization.runge_kutta import largest_stable_cfl, largest_stable_decay, runge_kutta_step
from ...discretization.stepper import Rates, Stepped, Stepper, compiled
from ...equations.states import Parts, Scalar, State, each, join, parts, quotient
from ...results.failure import Cause
from ..control import SMALLEST_SIZE, WARM_UP_STEPS
from ..events import Signal, changing_data
from ..run import in_trouble
from ..sources import Sizes, source_rate

Lengths = Float[Array, "1 ... elements"]

# An element's waves count as at least this share of the fastest, which may enter it in the step.
SLOWEST = 0.5


class Treatment(NamedTuple):
    dt: Lengths
    change: Parts  # c
    strength: Float[Array, " elements"]


class PseudoTime(eqx.Module):
    """States are in the flat layout. All data are those of the time `t`."""

    stepper: Stepper
    t: Scalar
    cfl: Scalar | None
    dt: Scalar | None  # the user's, in place of `cfl`
    keeps_time: Bool[Array, ""]  # all elements take the same step, and so conserve

    @property
    def operator(self) -> Operator:
        return self.stepper.operator

    def measured(self) -> "PseudoTime":
        return dataclasses.replace(self, stepper=self.stepper.measured())

    def timed(self, keeps_time: Bool[Array, ""]) -> "PseudoTime":
        return dataclasses.replace(self, keeps_time=keeps_time)

    def shortened(self, share: Scalar) -> "PseudoTime":
        cfl, dt = (None if number is None else share * number for number in (self.cfl, self.dt))
        return dataclasses.replace(self, cfl=cfl, dt=dt)

    def sizes(self, u: State) -> tuple[Sizes, Sizes]:
        """The variables', and their fluxes' over the wave speed, which a momentum at rest has."""
        mesh, law = self.stepper.mesh, self.operator.medium.local
        fluxes = sum(mesh.largest_sizes(law.flux(u, axis)) for axis in range(mesh.dimensions))
        speed = self._fastest(jnp.stack(self.stepper.crossing_rates(parts(u), self.t)))
        carried = quotient(fluxes, speed)
        return jnp.maximum(jnp.maximum(mesh.largest_sizes(u), carried), SMALLEST_SIZE), carried

    def lengths(self, u: Parts, rates: Rates) -> Lengths:
        stepper, mesh = self.stepper, self.stepper.mesh
        shape = (1,) * (1 + mesh.dimensions) + (mesh.capacity,)
        if self.cfl is None:
            assert self.dt is not None
            return jnp.full(shape, self.dt)
        # Whatever spans the whole mesh has no derivative, so that the Jacobian stays sparse.
        least = SLOWEST * lax.stop_gradient(self._fastest(rates)) * self._per_widths().sum(0)
        rate = (mesh.degree + 1) * jnp.maximum(rates.sum(0), least)
        if self.operator.source is not None:
            state = lax.stop_gradient(join(u))
            sizes = mesh.largest_sizes(state)
            decay, _ = source_rate(self.operator, state, self.t, jnp.where(sizes > 0, sizes, 1))
            method = stepper.integrator
            rate += decay * largest_stable_cfl(mesh.degree, method) / largest_stable_decay(method)
        # Other methods' strengths depend on the step.
        capturing = self.operator.capturing
        scales = type(capturing)._treat in (L1._treat, Capturing._treat)
        scales &= not overrides(capturing, "after_step")
        rate = jnp.where(self.keeps_time | (not scales), lax.stop_gradient(rate.max()), rate)
        # Where nothing moves yet, any step is stable; one that then breaks down is halved.
        return (self.cfl / jnp.where(rate > 0, rate, self._per_widths().max())).reshape(shape)

    def treatment(self, u: Parts, number: Int[Array, ""] | None = None) -> Treatment:
        stepper = self.stepper
        rates = jnp.stack(stored(stepper.crossing_rates)(u, self.t))
        dt = stored(self.lengths)(u, rates)
        shortest = lax.stop_gradient(dt.min())
        step = stepper.described(
            u, self.t, shortest, rates * (dt.reshape(1, -1) / shortest), number
        )
        # A scalar's bounds come from the step before, and so say nothing of a state at rest.
        w, strength, _ = stepper.treated(u, step._replace(is_bounded=False, local_dt=dt))
        return Treatment(dt, each(jnp.subtract, w, u), strength + jnp.zeros_like(rates[0]))

    def step(self, u: Parts, number: Int[Array, ""], lost: Parts | None) -> Stepped:
        """A Runge-Kutta step of u' = F(u), with dt and c held fixed. See `Stepper.step`."""
        operator, stiff = self.operator, self.operator.stiff_source
        dt, change, strength = self.treatment(u, number)

        def slope(v: Parts, _: Scalar) -> tuple[Parts, Array | None]:
            rate, blending = operator.rate(v, self.t)
            return each(lambda rate, c: dt * rate + c, rate, change), blending

        def stiff_change(before: Parts, trial: Parts, _: Scalar, tau: Scalar) -> Parts:
            assert stiff is not None
            return stiff.change(before, trial, self.t, tau * dt[0])

        one, local = jnp.ones_like(self.t), stiff_change if stiff else None
        v, blending, lost = runge_kutta_step(
            self.stepper.integrator, slope, operator.limit, u, self.t, one, local, lost
        )
        return Stepped(v, strength if blending is None else strength + blending[-1], 0, lost)

    def _per_widths(self) -> Float[Array, "axes elements"]:
        mesh = self.stepper.mesh
        widths = [direction.per_width.ravel() for direction in mesh.metrics.in_elements]
        return jnp.stack([jnp.broadcast_to(entry, (mesh.capacity,)) for entry in widths])

    def _fastest(self, rates: Rates) -> Scalar:
        return (rates[: self.stepper.mesh.dimensions] / self._per_widths()).max()


# How long after `t_initial` the data are compared: in any units, and at no round time.
LATER = 0.737 * 10.0 ** np.arange(-9, 10, 0.5)


@compiled
def with_unsteady_data(flow: PseudoTime, u: State, cause: Int[Array, ""]) -> Int[Array, ""]:
    """`cause`, or else one if the data change in time."""

    def changes(signal: Signal) -> Bool[Array, ""]:
        first = signal.at(flow.t)
        # Data such as sin(t)^2 + cos(t)^2 differ by round-off.
        slack = jnp.finfo(u.dtype).eps ** 0.75 * abs(first).max()
        gaps = lax.map(lambda t: abs(signal.at(t) - first).max(), flow.t + LATER.astype(u.dtype))
        return jnp.isfinite(slack) & ~(gaps <= slack).all()

    is_unsteady = jnp.array([False, *map(changes, changing_data(flow.operator, u, flow.t))]).any()
    return jnp.where((cause == Cause.NONE.value) & is_unsteady, Cause.UNSTEADY_DATA.value, cause)


class Relaxed(NamedTuple):
    """The means are over the second half of the steps, when the fast waves have died down."""

    u: State  # at the end
    lost: State  # what rounding has taken from that
    mean: State
    change: State  # the mean one in a step
    last_change: State
    strength: Float[Array, " elements"]
    sizes: Float[Array, "variables ..."]
    noise: Float[Array, " variables"]  # the drift in a step that round-off may cause
    trouble: Bool[Array, " elements"]  # where it broke down, if it did


class _Carry(NamedTuple):
    number: Int[Array, ""]
    u: Parts
    lost: Parts | None  # what rounding has taken from it
    previous: Parts
    middle: tuple[Parts, Parts | None]  # `u` and `lost` after half of the steps
    total: Parts  # the sum of the differences from there
    strength: Float[Array, " elements"]
    trouble: Bool[Array, " elements"]


def stretch(degree: int) -> int:
    """The number of steps. In so many, a wave crosses about thirty elements at degree 3."""
    return 16 * (degree + 1) ** 2


@Compiled
@rewritten
def relaxed(flow: PseudoTime, u: State, before: Int[Array, ""], steps: Int[Array, ""]) -> Relaxed:
    """`steps` from `u`, or up to a breakdown. `before` counts the steps that led to `u`."""
    stepper, half = flow.stepper, steps // 2

    def advance(now: _Carry) -> _Carry:
        number = before + now.number + 1
        warmth = jnp.minimum(number, WARM_UP_STEPS).astype(flow.t.dtype) / WARM_UP_STEPS
        v, strength, _, lost = flow.shortened(warmth).step(now.u, number, now.lost)
        middle = select(now.number <= half, (now.u, now.lost), now.middle)
        # Summing differences keeps their digits.
        total = each(lambda sum, a, b: sum + (a - b), now.total, now.u, middle[0])
        trouble = in_trouble(stepper, v)
        return _Carry(now.number + 1, v, lost, now.u, middle, total, strength, trouble)

    state, none = parts(u), jnp.zeros(stepper.mesh.capacity, u.dtype)
    zeros = each(jnp.zeros_like, state)
    lost = zeros if u.dtype == jnp.float32 else None  # else a slow change would pass for none
    first = _Carry(jnp.int32(0), state, lost, state, (state, lost), zeros, none, none > 0)
    end = lax.while_loop(lambda now: (now.number < steps) & ~now.trouble.any(), advance, first)

    u, middle, count = join(end.u), join(end.middle[0]), (steps - half).astype(u.dtype)
    rest, earlier = (join(lost or zeros) for lost in (end.lost, end.middle[1]))
    change = ((u - middle) + (rest - earlier)) / count
    mean, last_change = middle + join(end.total) / count, u - join(end.previous)
    sizes, carried = flow.sizes(u)
    # Compensated sums leave only the round-off of what passes through a node in a step.
    noise = jnp.finfo(u.dtype).eps * carried / sizes / (stepper.mesh.degree + 1) ** 2
    sizes, noise = jnp.expand_dims(sizes, range(1, u.ndim)), noise + jnp.finfo("float64").eps.item()
    return Relaxed(u, rest, mean, change, last_change, end.strength, sizes, noise, end.trouble)
