"""The boundaries of channels and ducts: each sets one or two numbers, and lets the rest leave.

The formulas count velocity along the normal into the domain.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..equations.base import Equation
from ..equations.euler import Euler
from ..equations.shallow_water import ShallowWater, celerity, is_wet, per_depth
from ..equations.states import Field, Fields, State, fields, quotient
from ..equations.vectors import inner
from ..support.checks import FINITE, POSITIVE, Range
from ..support.data import data_field, number_at
from ..support.user_code import is_users
from .boundaries import Across, Boundary
from .mirror import AtSide


class _Flow(NamedTuple):
    """A state on a side, per unit of its depth or density."""

    mass: Field
    speed: Field  # into the domain
    along: Fields  # the rest of the velocity
    carried: Fields  # further variables of water


class OpenSide(Boundary):
    """Sets the state outside from its numbers, each of which may be a function."""

    serves: ClassVar[type]
    instead: ClassVar[str]

    def check_side(self, equation: Equation, axis: int, dimensions: int, is_mapped: bool) -> None:
        if not isinstance(equation, self.serves):
            raise ValueError(
                f"{type(self).__name__} is a boundary for {self.serves.__name__}, not for "
                f"{type(equation).__name__}. Use {self.instead}, or Dirichlet."
            )

    def numbers(self) -> list[tuple[str, Any, Range]]:
        kind = next(cls for cls in type(self).__mro__ if not is_users(cls))
        return [
            (f"{kind.__name__}'s {field.name}", getattr(self, field.name), field.metadata["range"])
            for field in dataclasses.fields(kind)
        ]

    def outer_state(
        self, equation: Equation, inner: State, axis: int, x: Sequence[Array], t: Float[Array, ""]
    ) -> State:
        if not isinstance(axis, Across):
            raise TypeError(
                f"{type(self).__name__} must know which side it is on. Call its outer_state from "
                "that of your own Boundary, and pass axis on as you got it."
            )
        given = [
            jnp.where(allowed.holds(value), value, jnp.nan).astype(inner.dtype)
            for name, data, allowed in self.numbers()
            for value in [number_at(name, data, x, t)]
        ]
        outer = self._beyond(equation, fields(inner), _inward(equation, axis, len(x)), *given)
        # No branch may hide a number that is out of range.
        return jnp.stack([jnp.where(jnp.isnan(sum(given)), jnp.nan, entry) for entry in outer])

    @abc.abstractmethod
    def _beyond(self, law: Any, w: Fields, normal: list, *given: Any) -> Fields: ...


class _ForWater(OpenSide):
    serves = ShallowWater
    instead = "Reservoir or BackPressure for a gas"


class _ForGas(OpenSide):
    serves = Euler
    instead = "Discharge or Level for water"


class Discharge(_ForWater):
    """Water enters at a given rate, along the side's normal, and at most at the critical speed.

    Attributes:
        q: The volume per time and width: a number, or a function such as `q(x, y, t)`. Where it is
            0 the side is a wall. Where it is negative, water is drawn off while there is any.
    """

    q: Any = data_field("q", FINITE)

    def _beyond(self, law: Any, w: Fields, normal: list, *given: Any) -> Fields:
        flow, (q,) = _split(w, normal), given
        q = jnp.maximum(q, -flow.mass * celerity(flow.mass, law.gravity))
        enters = is_wet(q)
        critical = jnp.where(enters, jnp.where(enters, q, 1) ** (2 / 3), 0) / jnp.cbrt(law.gravity)
        depth = jnp.maximum(flow.mass, critical)
        return _water(law, flow._replace(mass=depth, speed=per_depth(q, depth)), normal)


class Level(_ForWater):
    """The water's surface stands at a given height.

    Water enters at most at the critical speed, and falls freely if the level is too low to hold it
    back. Supercritical flow leaves, unless the level is high enough to drive a jump upstream.

    Attributes:
        surface: The depth plus the bottom: a number, or a function such as `surface(x, y, t)`.
    """

    surface: Any = data_field("surface", FINITE)

    def _beyond(self, law: Any, w: Fields, normal: list, *given: Any) -> Fields:
        flow, (surface,), g = _split(w, normal), given, law.gravity
        bottom = law.bottom_under_water()
        depth = jnp.maximum(surface if bottom is None else surface - bottom, 0)
        h, v, c, waves = flow.mass, flow.speed, celerity(flow.mass, g), celerity(depth, g)
        # The velocity behind the one wave that enters, a bore or a rarefaction.
        mean = celerity(0.5 * (depth + h), g)
        bore = jnp.where(is_wet(h), v + g * (depth - h) * quotient(mean, c * waves), waves)
        speed = jnp.minimum(jnp.where(depth > h, bore, v + 2 * (waves - c)), waves)
        # A rarefaction that reaches past the side is critical there.
        critical = jnp.maximum(2 * c - v, 0) / 3
        falls = (depth <= h) & (waves < critical)
        depth = jnp.where(falls, critical * critical / g, depth)
        speed = jnp.where(falls, -critical, speed)
        leaves = (v + c < 0) & ((depth <= h) | falls | (depth * speed <= h * v))
        outer = _water(law, flow._replace(mass=depth, speed=speed), normal)
        return [jnp.where(leaves, a, b) for a, b in zip(w, outer, strict=True)]


class Reservoir(_ForGas):
    """Gas enters from rest, without loss, along the side's normal, and at most at Mach 1.

    Attributes:
        pressure: The total pressure: a number, or a function such as `pressure(x, y, t)`.
        temperature: The total temperature p / rho, likewise.
    """

    pressure: Any = data_field("pressure", POSITIVE)
    temperature: Any = data_field("temperature", POSITIVE)

    def _beyond(self, law: Any, w: Fields, normal: list, *given: Any) -> Fields:
        flow, (pressure, temperature), gamma = _split(w, normal), given, law._gamma(w)
        speed = jnp.minimum(flow.speed, jnp.sqrt(2 * gamma / (gamma + 1) * temperature))
        entering = jnp.maximum(speed, 0)
        cooled = 1 - (gamma - 1) / (2 * gamma) * (entering * entering / temperature)
        density = pressure / temperature * cooled ** (1 / (gamma - 1))
        along = [jnp.where(speed > 0, 0, v) for v in flow.along]
        return _gas(
            law, _Flow(density, speed, along, flow.carried), density * temperature * cooled, normal
        )


class BackPressure(_ForGas):
    """Gas leaves against a given static pressure.

    It chokes if that is too low to hold it back. Supersonic flow leaves, unless the pressure is
    high enough to drive a shock upstream.

    Attributes:
        pressure: A number, or a function such as `pressure(x, y, t)`.
    """

    pressure: Any = data_field("pressure", POSITIVE)

    def _beyond(self, law: Any, w: Fields, normal: list, *given: Any) -> Fields:
        flow, (back,), gamma = _split(w, normal), given, law._gamma(w)
        rho, v, p = flow.mass, flow.speed, law.pressure(jnp.stack(w))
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
        speed = jnp.minimum(speed, jnp.sqrt(gamma * (pressure / density)))
        leaves = (v + c < 0) & (~is_shock | (density * speed <= rho * v))
        outer = _gas(law, flow._replace(mass=density, speed=speed), pressure, normal)
        return [jnp.where(leaves, a, b) for a, b in zip(w, outer, strict=True)]


def _inward(equation: Any, axis: Across, dimensions: int) -> list:
    sign = 1 - 2 * axis.side
    if type(equation) is AtSide:
        return [sign * n for n in equation.normal]
    return [sign * (k == axis) for k in range(dimensions)]


def _split(w: Fields, normal: list) -> _Flow:
    specific = [per_depth(entry, w[0]) for entry in w[1:]]
    velocity = specific[: len(normal)]
    speed = inner(velocity, normal)
    along = [v - speed * n for v, n in zip(velocity, normal, strict=True)]
    return _Flow(w[0], speed, along, specific[len(normal) :])


def _velocity(flow: _Flow, normal: list) -> list[Field]:
    return [v + flow.speed * n for v, n in zip(flow.along, normal, strict=True)]


def _water(law: Any, flow: _Flow, normal: list) -> Fields:
    # With this share, an HLL flux brings no momentum along the side, nor takes any from a wall.
    entering = jnp.maximum(flow.speed, 0)
    kept = 1 - 2 * quotient(entering, entering + celerity(flow.mass, law.gravity))
    velocity = _velocity(flow._replace(along=[kept * v for v in flow.along]), normal)
    return [flow.mass, *(flow.mass * entry for entry in (*velocity, *flow.carried))]


def _gas(law: Any, flow: _Flow, pressure: Field, normal: list) -> Fields:
    return fields(law.from_primitive(flow.mass, *_velocity(flow, normal), pressure))
