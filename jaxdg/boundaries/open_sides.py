"""The boundaries of channels and ducts: each sets one or two numbers, and lets the rest leave.

What flows back in has the energy of the fluid outside, of which the initial state tells. If it kept
the given pressure at any speed, a reversed flow would drive itself.

The formulas count velocity along the normal into the domain.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._internal.checks import FINITE, POSITIVE, Range
from .._internal.data import data_field, number_at
from .._internal.user_code import is_users
from ..equations.base import Equation
from ..equations.euler import Euler
from ..equations.mixture import Mixture
from ..equations.shallow_water import ShallowWater, celerity, is_wet, per_depth
from ..equations.states import Field, Fields, Real, Scalar, State, fields, quotient
from ..equations.vectors import Vector, dot
from .base import Boundary, SideAxis


class _Flow(NamedTuple):
    """A state on a side, per unit of its depth or density."""

    mass: Field
    speed: Field  # into the domain
    along: Fields  # the rest of the velocity
    carried: Fields  # further variables of water


class OpenSide(Boundary):
    """Sets the state outside from its numbers, each of which may be a function."""

    serves: ClassVar[tuple[type, ...]]
    instead: ClassVar[str]

    def check_side(self, equation: Equation, axis: int, dimensions: int, is_mapped: bool) -> None:
        if not isinstance(equation, self.serves):
            served = " and ".join(kind.__name__ for kind in self.serves)
            raise ValueError(
                f"{type(self).__name__} is a boundary for {served}, not for "
                f"{type(equation).__name__}. Use {self.instead}, or Dirichlet."
            )

    def numbers(self) -> list[tuple[str, Real | Callable, Range]]:
        kind = next(cls for cls in type(self).__mro__ if not is_users(cls))
        return [
            (f"{kind.__name__}'s {field.name}", getattr(self, field.name), field.metadata["range"])
            for field in dataclasses.fields(kind)
        ]

    def given(self, x: Sequence[Array], t: Scalar) -> Float[Array, "numbers *points"]:
        """Its numbers there and then; NaN where one is out of range."""
        values = [(number_at(name, data, x, t), allowed) for name, data, allowed in self.numbers()]
        return jnp.stack([jnp.where(allowed.holds(v), v, jnp.nan) for v, allowed in values])

    def outer_state(
        self, equation: Equation, inner: State, axis: int, x: Sequence[Array], t: Scalar
    ) -> State:
        if not isinstance(axis, SideAxis):
            raise TypeError(
                f"{type(self).__name__} must know which side it is on. Call its outer_state from "
                "that of your own Boundary, and pass axis on as you got it."
            )
        given = fields(self.given(x, t).astype(inner.dtype))
        start = inner if axis.start is None else axis.start
        outer = self._beyond(equation, fields(inner), fields(start), axis.inward, *given)
        # No branch may hide a number that is out of range.
        return jnp.stack([jnp.where(jnp.isnan(sum(given)), jnp.nan, entry) for entry in outer])

    @abc.abstractmethod
    def _beyond(
        self, law: Any, w: Fields, start: Fields, normal: Vector, *given: Field
    ) -> Fields: ...


class _ForWater(OpenSide):
    serves = (ShallowWater,)
    instead = "Reservoir or BackPressure for a gas"


class _ForGas(OpenSide):
    serves = (Euler, Mixture)
    instead = "Discharge or Level for water"


class Discharge(_ForWater):
    """Water enters at a given rate, along the side's normal, and at most at the critical speed.

    Attributes:
        q: The volume per time and width: a number, or a function such as `q(x, y, t)`. Where it is
            0 the side is a wall. Where it is negative, water is drawn off while there is any.
    """

    q: Real | Callable = data_field("q", FINITE)

    sets_discharge: ClassVar[bool] = True

    def _beyond(self, law: Any, w: Fields, start: Fields, normal: Vector, *given: Field) -> Fields:
        flow, (q,) = _split(w, normal), given
        q = jnp.maximum(q, -flow.mass * celerity(flow.mass, law.gravity))
        enters = is_wet(q)
        critical = jnp.where(enters, jnp.where(enters, q, 1) ** (2 / 3), 0) / jnp.cbrt(law.gravity)
        depth = jnp.maximum(flow.mass, critical)
        return _water(law, flow._replace(mass=depth, speed=per_depth(q, depth)), normal)


class Level(_ForWater):
    """The water's surface stands at a given height.

    Water falls freely if the level is too low to hold it back. Supercritical flow leaves, unless
    the level is high enough to drive a jump upstream. Where more is drawn in than the level would
    send into the initial water, the surface sinks by Bernoulli's law, down to critical flow.

    Attributes:
        surface: The depth plus the bottom: a number, or a function such as `surface(x, y, t)`.
    """

    surface: Real | Callable = data_field("surface", FINITE)

    def _beyond(self, law: Any, w: Fields, start: Fields, normal: Vector, *given: Field) -> Fields:
        flow, (surface,), g = _split(w, normal), given, law.gravity
        depth = jnp.maximum(surface if law.bottom is None else surface - law.bottom, 0)
        h, v, c, waves = flow.mass, flow.speed, celerity(flow.mass, g), celerity(depth, g)
        speed, first = _behind_wave(flow, depth, g), _split(start, normal)
        own = jnp.where(is_wet(first.mass), jnp.maximum(_behind_wave(first, depth, g), 0), 0)
        # A rarefaction that reaches past the side is critical there.
        critical = jnp.maximum(2 * c - v, 0) / 3
        falls = (depth <= h) & (waves < critical)
        leaves = (v + c < 0) & ((depth <= h) | falls | (depth * speed <= h * v))
        choked = celerity(2 / 3 * (depth + own * own / (2 * g)), g)
        speed = jnp.minimum(speed, jnp.maximum(jnp.minimum(v, choked), own))
        depth = jnp.where(falls, critical * critical / g, depth - _gain(speed, own) / g)
        speed = jnp.where(falls, -critical, speed)
        outer = _water(law, flow._replace(mass=depth, speed=speed), normal)
        return [jnp.where(leaves, a, b) for a, b in zip(w, outer, strict=True)]


class Reservoir(_ForGas):
    """Gas enters from rest, without loss, along the side's normal, and at most at Mach 1.

    Gas that flows back meets the total pressure as a `BackPressure`. A `Mixture` enters with the
    composition that the initial state has on this side.

    Attributes:
        pressure: The total pressure: a number, or a function such as `pressure(x, y, t)`.
        temperature: The total temperature p / rho, likewise.
    """

    pressure: Real | Callable = data_field("pressure", POSITIVE)
    temperature: Real | Callable = data_field("temperature", POSITIVE)

    def _beyond(self, law: Any, w: Fields, start: Fields, normal: Vector, *given: Field) -> Fields:
        pressure, temperature = given
        still = _Flow(pressure / temperature, jnp.zeros_like(w[0]), [0 * w[0]] * len(normal), [])
        return _vented(law, w, normal, still, start, pressure)


class BackPressure(_ForGas):
    """Gas leaves against a given static pressure.

    It chokes if that is too low to hold it back. Supersonic flow leaves, unless the pressure is
    high enough to drive a shock upstream. Gas that flows back is drawn from surroundings at that
    pressure, which have the initial state's entropy, velocity and composition.

    Attributes:
        pressure: A number, or a function such as `pressure(x, y, t)`.
    """

    pressure: Real | Callable = data_field("pressure", POSITIVE)

    def _beyond(self, law: Any, w: Fields, start: Fields, normal: Vector, *given: Field) -> Fields:
        first, (back,) = _split(start, normal), given
        gamma, p_inf, p = _material(law, start)
        density = first.mass * ((back + p_inf) / p) ** (1 / gamma)
        outside = first._replace(mass=density, speed=jnp.maximum(first.speed, 0))
        return _vented(law, w, normal, outside, start, back)


def _behind_wave(flow: _Flow, depth: Field, g: Real) -> Field:
    """The velocity behind the bore or rarefaction that brings `flow` to this depth."""
    h, v, c, waves = flow.mass, flow.speed, celerity(flow.mass, g), celerity(depth, g)
    mean = celerity(0.5 * (depth + h), g)
    bore = jnp.where(is_wet(h), v + g * (depth - h) * quotient(mean, c * waves), waves)
    return jnp.minimum(jnp.where(depth > h, bore, v + 2 * (waves - c)), waves)


def _gain(speed: Field, own: Field) -> Field:
    """The kinetic energy that fluid lacks to enter at `speed`, if it has its `own` outside."""
    return jnp.where(speed > own, 0.5 * (speed * speed - own * own), 0)


def _material(law: Euler | Mixture, w: Fields) -> tuple[Field, Real, Field]:
    """Gamma, p_inf and p + p_inf, in which a stiffened gas has an ideal one's formulas."""
    u = jnp.stack(w)
    return law.adiabatic_index(u), law.stiffening(u), law.pressure(u) + law.stiffening(u)


def _vented(
    law: Euler | Mixture, w: Fields, normal: Vector, outside: _Flow, start: Fields, given: Field
) -> Fields:
    """The state at an opening to the gas `outside`, of the `given` pressure and `start`'s kind."""
    flow, (gamma, p_inf, p) = _split(w, normal), _material(law, w)
    rho, v, back = flow.mass, flow.speed, given + p_inf
    c, mu = jnp.sqrt(gamma * (p / rho)), (gamma - 1) / (gamma + 1)
    # The state behind the one wave that enters. A rarefaction ends at Mach 1.
    sonic = (1 - mu) - mu * (v / c)
    cooled = jnp.maximum((back / p) ** ((gamma - 1) / (2 * gamma)), jnp.minimum(sonic, 1))
    thinned = rho * cooled ** (2 / (gamma - 1))
    is_shock = back > p
    pressure = jnp.where(is_shock, back, p * cooled ** (2 * gamma / (gamma - 1)))
    density = jnp.where(is_shock, rho * ((back + mu * p) / (p + mu * back)), thinned)
    pushed = (back - p) * jnp.sqrt((1 - mu) / (rho * (back + mu * p)))
    speed = v + jnp.where(is_shock, pushed, 2 / (gamma - 1) * c * (cooled - 1))
    leaves = (v + c < 0) & (~is_shock | (density * speed <= rho * v))
    leaving = _gas(law, w, flow._replace(mass=density, speed=speed), pressure - p_inf, normal)

    # What enters pays for its speed with its enthalpy, and chokes at Mach 1.
    gamma, p_inf, _ = _material(law, start)
    back, mu = given + p_inf, (gamma - 1) / (gamma + 1)
    enthalpy, own = gamma / (gamma - 1) * (back / outside.mass), outside.speed
    choked = jnp.sqrt(mu * (2 * enthalpy + own * own))
    drawn = jnp.minimum(jnp.minimum(speed, choked), jnp.maximum(v, own))
    cooled = 1 - _gain(drawn, own) / enthalpy
    expanded = outside._replace(mass=outside.mass * cooled ** (1 / (gamma - 1)), speed=drawn)
    entering = _gas(law, start, expanded, back * cooled ** (gamma / (gamma - 1)) - p_inf, normal)
    states = zip(w, leaving, entering, strict=True)
    return [jnp.where(leaves, a, jnp.where(speed > 0, c, b)) for a, b, c in states]


def _split(w: Fields, normal: Vector) -> _Flow:
    specific = [per_depth(entry, w[0]) for entry in w[1:]]
    velocity = specific[: len(normal)]
    speed = dot(velocity, normal)
    along = [v - speed * n for v, n in zip(velocity, normal, strict=True)]
    return _Flow(w[0], speed, along, specific[len(normal) :])


def _velocity(flow: _Flow, normal: Vector) -> list[Field]:
    return [v + flow.speed * n for v, n in zip(flow.along, normal, strict=True)]


def _water(law: ShallowWater, flow: _Flow, normal: Vector) -> Fields:
    # With this share, an HLL flux brings no momentum along the side, nor takes any from a wall.
    entering = jnp.maximum(flow.speed, 0)
    kept = 1 - 2 * quotient(entering, entering + celerity(flow.mass, law.gravity))
    velocity = _velocity(flow._replace(along=[kept * v for v in flow.along]), normal)
    return [flow.mass, *(flow.mass * entry for entry in (*velocity, *flow.carried))]


def _gas(law: Euler | Mixture, like: Fields, flow: _Flow, p: Field, normal: Vector) -> Fields:
    return fields(law.with_flow(jnp.stack(like), flow.mass, _velocity(flow, normal), p))
