"""Step-size controllers: each proposes a step, and judges the state that it produced.

A proposal depends on the point of the run and on the retries there, never on the save times. So
saving, pausing and resuming change no step. docs/method.md describes the rules.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from .._internal.magnitudes import power_of_two, power_of_two_below
from .._internal.trees import cast
from .._internal.xla.kernels import stored
from .._internal.xla.schedule import if_needed
from ..discretization.runge_kutta import largest_stable_cfl, largest_stable_decay, safe_cfl
from ..discretization.scheme import Scheme
from ..discretization.stepper import Rates, Stepper
from ..equations.states import Scalar, State, parts
from ..problem import Problem
from ..results.failure import Cause
from ..results.point import Point
from .events import longest_resolving_step
from .sources import is_too_long, longest_source_step, source_rate

# A jump in the initial data sends out waves faster than its two sides show. The automatic step
# therefore grows to its full length over so many steps.
WARM_UP_STEPS = 8
MOST_HALVINGS = 8  # of an automatic step that broke down
# From a state at rest the first guess may be the whole run, so it may need many more.
MOST_RETRIES = 40
# A step is retried if the waves that it produced pass its Courant number by this factor. Without
# forcing, only the initial state can hide its waves; later, speeds at a shock flicker harmlessly.
SPEED_UP, FORCED_SPEED_UP = 2.0, 1.3
SMALLEST_SIZE = 1e-30  # stands in for the size of a variable that has always been zero


class Proposal(NamedTuple):
    dt: Scalar
    wave_dt: Scalar  # what the waves or the user allow, before forcing and retries shorten it
    hindrance: Int[Array, ""] | None = None  # the cause to name if such steps cannot reach the end


class Verdict(NamedTuple):
    retry: Bool[Array, ""]
    overstep: Scalar
    peak: Float[Array, " variables"]


class Attempt(NamedTuple):
    """A step from `start`, which a save time may have cut shorter than was proposed."""

    start: Point
    rates: Rates
    retries: Int[Array, ""]
    dt: Scalar
    u: State
    broke: Bool[Array, ""]

    def produced(self, stepper: Stepper) -> Rates:
        """The crossing rates of `u`."""
        u, t = lax.stop_gradient((self.u, self.start.t + self.dt))
        return jnp.stack(stored(stepper.crossing_rates)(parts(u), t))

    def courant(self, stepper: Stepper) -> Scalar:
        """Its Courant number with the waves that it produced."""
        return wave_rate(stepper, self.produced(stepper)) * lax.stop_gradient(self.dt)


class Controller(eqx.Module):
    """Sets the steps of a run from `begin` to `end`."""

    begin: Scalar
    end: Scalar

    @abc.abstractmethod
    def is_valid(self) -> Bool[Array, ""]:
        """Whether its number, which may be traced, is in range."""

    @abc.abstractmethod
    def propose(
        self, stepper: Stepper, now: Point, rates: Rates, retries: Int[Array, ""]
    ) -> Proposal:
        """The step to try from `now`, whose `crossing_rates` are `rates`."""

    @abc.abstractmethod
    def judge(self, stepper: Stepper, attempt: Attempt) -> Verdict:
        """Whether to try again with a shorter step, and what to remember if not."""

    @abc.abstractmethod
    def overstep(self, stepper: Stepper, now: Point, rates: Rates) -> Scalar:
        """`now.overstep`, brought up to date with the step from `now`."""


class FixedStep(Controller):
    """The user's `dt`. It never retries, but notes how the step compares with the stable one."""

    dt: Scalar

    def is_valid(self) -> Bool[Array, ""]:
        return self.dt > 0

    def propose(
        self, stepper: Stepper, now: Point, rates: Rates, retries: Int[Array, ""]
    ) -> Proposal:
        return Proposal(self.dt, self.dt)

    def judge(self, stepper: Stepper, attempt: Attempt) -> Verdict:
        start, rates, peak = attempt.start, attempt.rates, attempt.start.peak
        if stepper.operator.is_forced:  # a state at rest may be set moving within one long step
            rates = jnp.fmax(rates, attempt.produced(stepper) / SPEED_UP)
        if stepper.operator.source is not None:
            peak = _sizes(stepper, start.u, peak)
        return Verdict(jnp.bool_(False), self.overstep(stepper, start, rates), peak)

    def overstep(self, stepper: Stepper, now: Point, rates: Rates) -> Scalar:
        now, rates = lax.stop_gradient((now, rates))
        limit = largest_stable_cfl(stepper.mesh.degree, stepper.integrator)
        rate = wave_rate(stepper, rates) / limit
        if stepper.operator.source is not None:
            decay, _ = source_rate(stepper.operator, now.u, now.t, _sizes(stepper, now.u, now.peak))
            # The waves' damping and the decay act on the same modes, so their shares add.
            rate += decay / largest_stable_decay(stepper.integrator)
        # Once the run is unstable, its speeds no longer tell what step would have served.
        return jnp.where(now.overstep > 1, now.overstep, jnp.fmax(now.overstep, self.dt * rate))


class WaveStep(Controller):
    """A step set by the wave speeds, at the user's `cfl` or an `automatic` one."""

    cfl: Scalar
    automatic: bool = eqx.field(static=True)

    def is_valid(self) -> Bool[Array, ""]:
        return self.cfl > 0

    def propose(
        self, stepper: Stepper, now: Point, rates: Rates, retries: Int[Array, ""]
    ) -> Proposal:
        dt = self._wave_dt(stepper, now, rates, at_rest=(self.end - now.t) + now.t_error)
        return Proposal(_halved(dt, retries), dt)

    def judge(self, stepper: Stepper, attempt: Attempt) -> Verdict:
        retry = jnp.bool_(False)
        if self.automatic:
            is_first = attempt.start.steps == 0
            courant = if_needed(
                lambda _: is_first,
                lambda none: jnp.where(is_first, attempt.courant(stepper), none),
                jnp.zeros_like(attempt.dt),
            )
            too_long = courant > SPEED_UP * self.cfl
            retry = jnp.where(
                attempt.broke,
                attempt.retries < MOST_HALVINGS,
                too_long & (attempt.retries < MOST_RETRIES),
            )
        return Verdict(
            retry, self.overstep(stepper, attempt.start, attempt.rates), attempt.start.peak
        )

    def _wave_dt(
        self, stepper: Stepper, now: Point, rates: Rates, at_rest: Scalar | float
    ) -> Scalar:
        rate, cfl = wave_rate(stepper, rates), self.cfl
        if self.automatic:
            cfl *= jnp.minimum(now.steps + 1, WARM_UP_STEPS).astype(rate.dtype) / WARM_UP_STEPS
        moving = rate != 0
        return jnp.where(moving, cfl / jnp.where(moving, rate, 1), at_rest)

    def overstep(self, stepper: Stepper, now: Point, rates: Rates) -> Scalar:
        if self.automatic:
            return now.overstep
        limit = largest_stable_cfl(stepper.mesh.degree, stepper.integrator)
        return jnp.maximum(now.overstep, self.cfl / limit)


class ForcedStep(WaveStep):
    """A `WaveStep` that a source or boundary data may shorten.

    A shortened step is a power of two, or ends on a multiple of one. That does not move with the
    parameters, so the search needs no derivative, nor does it depend on the `end` of the run.
    """

    def propose(
        self, stepper: Stepper, now: Point, rates: Rates, retries: Int[Array, ""]
    ) -> Proposal:
        waves = self._wave_dt(stepper, now, lax.stop_gradient(rates), at_rest=jnp.inf)
        point, (begin, end, waves) = lax.stop_gradient((now, (self.begin, self.end, waves)))
        sizes = _sizes(stepper, point.u, point.peak)
        limit = power_of_two_below(2 * (end - point.t))
        if stepper.operator.source is not None:
            by_source = longest_source_step(stepper.operator, point.u, point.t, sizes, waves)
            limit = jnp.where(
                by_source < jnp.minimum(waves, limit), power_of_two_below(by_source), limit
            )
        first = jnp.minimum(waves, limit)
        resolving = longest_resolving_step(
            stepper.operator, point.u, point.t, sizes, (begin, end), first
        )
        dt = jnp.where(retries > 0, _halved(power_of_two_below(resolving), retries), resolving)
        is_stiff = (dt < waves) & (stepper.operator.source is not None)
        hindrance = jnp.where(is_stiff, Cause.STIFF.value, jnp.int32(Cause.NONE))
        hindrance = jnp.where(resolving < first, Cause.ROUGH_DATA.value, hindrance)
        # Only a step that the waves set has a derivative; near rest theirs would overflow.
        by_waves = ~(dt < waves * (1 - 8 * jnp.finfo(dt.dtype).eps))
        dt = jnp.where(by_waves, self._wave_dt(stepper, now, jnp.where(by_waves, rates, 0), 0), dt)
        # A step to an event ends at a fixed time. If it did not make up for the derivatives of
        # the steps before it, a pulse would seem to stretch with them.
        dt -= jnp.where((resolving < first) & (retries == 0), now.t - point.t, 0)
        return Proposal(dt, waves, hindrance)

    def judge(self, stepper: Stepper, attempt: Attempt) -> Verdict:
        attempt = lax.stop_gradient(attempt)
        start, dt = attempt.start, attempt.dt
        peak = _sizes(stepper, start.u, start.peak)
        retry = attempt.broke | (attempt.courant(stepper) > FORCED_SPEED_UP * self.cfl)
        if stepper.operator.source is not None:
            sizes = _sizes(stepper, attempt.u, peak)
            retry |= is_too_long(stepper.operator, start.u, attempt.u, start.t, dt, sizes)
        retry &= attempt.retries < MOST_RETRIES
        return Verdict(retry, self.overstep(stepper, attempt.start, attempt.rates), peak)


def make_controller(
    problem: Problem, scheme: Scheme, is_forced: bool, dtype: DTypeLike
) -> Controller:
    span = problem.t_initial, problem.t_final
    if scheme.dt is not None:
        return cast(FixedStep(*span, scheme.dt), dtype)  # type: ignore[arg-type]
    cfl: Any = safe_cfl(scheme.degree, scheme.integrator) if scheme.cfl is None else scheme.cfl
    return cast((ForcedStep if is_forced else WaveStep)(*span, cfl, scheme.cfl is None), dtype)


def wave_rate(stepper: Stepper, rates: Rates) -> Scalar:
    """The Courant number of a unit step."""
    return stepper.mesh.maximum(rates.sum(0)) * (stepper.mesh.degree + 1)


def _sizes(stepper: Stepper, u: State, peak: Array) -> Float[Array, " variables"]:
    sizes = stepper.mesh.largest_sizes(lax.stop_gradient(u))
    return jnp.maximum(jnp.maximum(sizes, lax.stop_gradient(peak)), SMALLEST_SIZE)


def _halved(dt: Scalar, times: Int[Array, ""]) -> Scalar:
    return dt * power_of_two(-times, dt.dtype)
