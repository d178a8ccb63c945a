"""The steady equations, and steps in pseudo-time, which come to rest where they hold.

The equations are F(u) = dt rhs(u) + c(u) = 0. Here c is what shock capturing and `Outflow` would
change after a step of length dt, which is each element's own longest stable one, or the least of
those if the flow is to keep time.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._internal.overrides import overrides
from ..._internal.xla.kernels import stored
from ...capturing.base import Capturing
from ...capturing.l1.method import L1
from ...discretization.operator import Operator
from ...discretization.runge_kutta import runge_kutta_step
from ...discretization.stability import largest_stable_cfl, largest_stable_decay
from ...discretization.stepper import Rates, Stepped, Stepper
from ...equations.states import Parts, Scalar, State, each, join, parts, quotient
from ..control import SMALLEST_SIZE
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
