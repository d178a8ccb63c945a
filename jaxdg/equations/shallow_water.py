"""The shallow water equations."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._internal.arrays import plain, plain_state
from .._internal.checks import NON_NEGATIVE, POSITIVE, real, real_field
from .._internal.data import number_or_function
from .._internal.magnitudes import moderated
from .._internal.trees import also_by_position, optional_field
from .base import Equation, Frame, TwoPointFlux
from .states import (
    Field,
    Fields,
    Parts,
    Real,
    State,
    each,
    fields,
    length,
    momentum_names,
    named_velocities,
    quotient,
    reverse_momentum,
    stack,
)
from .varying import Varying


def _manning(n: Any) -> Any:
    return Varying(n) if callable(n) or np.ndim(n) else real("manning", n, NON_NEGATIVE)


def _rain(speed: Any) -> Any:
    return speed if isinstance(speed, Varying) else number_or_function("rain", speed)


@also_by_position
class ShallowWater(Equation):
    """Shallow water in depth and momentum per axis. Dry ground has depth 0.

    Attributes:
        gravity: The acceleration g.
        bottom: The height of the ground, as a function of position or a `Varying`; by default flat.
        manning: Manning's n for the ground's friction: a number, a function of position or
            nodal values. With g = 9.81 it is in s / m^(1/3).
        rain: The depth that falls per time: a number, a `Varying`, or a function such as
            `rain(x, y, t)`. Where it is negative, water soaks away until the ground is dry.
    """

    gravity: Real = real_field("gravity", POSITIVE, default=9.81)
    bottom: Any = optional_field(Varying)
    manning: Any = optional_field(_manning, NON_NEGATIVE)
    rain: Any = optional_field(_rain)

    def forcings(self) -> dict[str, Callable]:
        is_function = callable(self.rain) and not isinstance(self.rain, Varying)
        return {"rain": self.rain} if is_function else {}

    def from_primitive(self, depth: Any, *velocity: Any) -> State:
        """The conserved state of `(h, v)`, or in 2D of `(h, vx, vy)`."""
        depth, velocity = plain("depth", depth), plain("velocity", velocity)
        return stack(depth, *(depth * v for v in velocity)) * 1.0

    def to_primitive(self, u: State) -> State:
        """`(h, v)`, or in 2D `(h, vx, vy)`, stacked on the first axis."""
        return jnp.stack(_primitive(plain_state("u", u)))

    def flux(self, u: State, axis: int) -> State:
        w = fields(u)
        mass = jnp.where(is_wet(w[0]), w[1 + axis], 0)
        return self._transport(mass, _primitive(w)[1:], w[0] * w[0], axis)

    def _transport(self, mass: Field, velocity: Fields, depth_squared: Field, axis: int) -> State:
        momenta = [mass * v for v in velocity]
        momenta[axis] += 0.5 * depth_squared * self.gravity
        return jnp.stack([mass, *momenta])

    def _velocity_and_celerity(self, u: State, axis: int) -> tuple[Field, Field]:
        depth, *velocity = _primitive(u)
        return velocity[axis], celerity(depth, self.gravity)

    def max_speed(self, u: State, axis: int) -> Field:
        normal, waves = self._velocity_and_celerity(u, axis)
        return jnp.abs(normal) + waves

    def speed_range(self, u: State, axis: int) -> tuple[Field, Field]:
        normal, waves = self._velocity_and_celerity(u, axis)
        return normal - waves, normal + waves

    def variable_names(self, dimensions: int) -> tuple[str, ...]:
        return ("depth", *momentum_names(dimensions))

    def entropy(self, u: State) -> Field:
        kinetic = sum(m * v for m, v in zip(u[1:], _primitive(u)[1:], strict=True))
        energy = 0.5 * (kinetic + u[0] ** 2 * self.gravity)
        return energy if self.bottom is None else energy + u[0] * self.bottom * self.gravity

    def derived_quantities(self, u: State) -> dict[str, Field]:
        depth, *velocity = _primitive(u)
        froude = quotient(length(velocity), celerity(depth, self.gravity))
        found = named_velocities(velocity) | {"froude": froude}
        return found if self.bottom is None else found | {"surface": depth + self.bottom}

    def positive_quantities(self) -> dict[str, Callable[[State], Field]]:
        return {"depth": lambda u: u[0]}

    def vanishing_quantities(self) -> dict[str, str]:
        return {"depth": "Dry ground has depth 0: write jnp.maximum(surface - bottom, 0)."}

    def limited_quantities(self, mean: State) -> list[Callable[[State], Field]]:
        """Also bounds the velocity, which a small positive depth alone lets grow without limit.

        The bound is |v| + 2 sqrt(g h), the speed at which the mean would run onto dry ground.
        """
        depth, *velocity = _primitive(mean)
        bounds = [jnp.abs(v) + 2 * celerity(depth, self.gravity) for v in velocity]

        def headroom(k: int) -> Callable[[State], Field]:
            return lambda u: u[0] * bounds[k - 1] - jnp.abs(u[k])

        return [*super().limited_quantities(mean), *map(headroom, range(1, len(mean)))]

    def reflect(self, u: State, axis: int) -> State:
        return reverse_momentum(u, axis)

    def vector_starts(self) -> tuple[int, ...]:
        return (1,) if type(self).flux is ShallowWater.flux else ()

    def hoop_flux(self, u: State, axis: int) -> State:
        return jnp.zeros_like(u).at[1 + axis].set(-0.5 * self.gravity * u[0] ** 2)

    def check_symmetry(self, symmetry: str, dimensions: int) -> None:
        if (symmetry, dimensions) != ("cylindrical", 1):
            raise ValueError(
                "ShallowWater is averaged over the depth, so that its one symmetry is that of a "
                "round basin: give a 1D domain of radii, and symmetry='cylindrical'."
            )

    def check(self, dimensions: int) -> None:
        if dimensions == 3:
            raise ValueError("ShallowWater is averaged over the depth. Give it a 1D or 2D domain.")

    def at_no_slip_wall(
        self, u: State, velocity: Sequence[Real], temperature: Real | None
    ) -> State:
        if temperature is not None:
            raise ValueError("Shallow water has no temperature. Leave it out of NoSlip.")
        return stack(u[0], *(u[0] * v for v in velocity), *u[1 + len(velocity) :])

    def indicator_variable(self, u: State) -> Field:
        """Depth times hydrostatic pressure, the counterpart of density times pressure."""
        return 0.5 * moderated(u[0]) ** 3 * self.gravity

    def wave_frame(self, mean: Parts, dimensions: int) -> Frame | None:
        if len(mean) != dimensions + 1:  # a subclass with further variables
            return None
        depth, *drift = _primitive(mean)
        depth = _one_if_dry(depth)
        return _WaterFrame(1 / depth, drift, 1 / (depth * jnp.sqrt(depth * self.gravity)))

    def own_fluxes(self) -> dict[str, TwoPointFlux]:
        return {
            "entropy_conservative": TwoPointFlux(self._wintermeyer, _primitive),
            "fjordholm": TwoPointFlux(self._fjordholm, _primitive),
        }

    def default_fluxes(self, variables: int) -> tuple[str, str]:
        return "hll", "entropy_conservative"

    def _wintermeyer(self, left: Fields, right: Fields, axis: int) -> State:
        """The energy-conserving flux of Wintermeyer et al. (2017), on primitive states."""
        mass = 0.5 * (left[0] * left[1 + axis] + right[0] * right[1 + axis])
        velocity = [0.5 * (a + b) for a, b in zip(left[1:], right[1:], strict=True)]
        return self._transport(mass, velocity, left[0] * right[0], axis)

    def _fjordholm(self, left: Fields, right: Fields, axis: int) -> State:
        """That of Fjordholm, Mishra and Tadmor (2011)."""
        depth, *velocity = each(lambda a, b: 0.5 * (a + b), left, right)
        square = 0.5 * (left[0] * left[0] + right[0] * right[0])
        return self._transport(depth * velocity[axis], velocity, square, axis)


class _WaterFrame(Frame):
    """The coordinates are the changes of depth over depth, and velocity over wave speed."""

    per_depth: State
    drift: Parts
    per_impedance: State

    def into(self, change: Parts) -> Parts:
        rise, *momenta = change
        kicks = each(lambda m, v: (m - v * rise) * self.per_impedance, momenta, self.drift)
        return [rise * self.per_depth, *kicks]

    def back(self, coordinates: Parts) -> Parts:
        rise, kicks = coordinates[0] / self.per_depth, coordinates[1:]
        return [
            rise,
            *each(lambda k, v: k / self.per_impedance + v * rise, kicks, self.drift),
        ]

    def by_kind(self, contact: Real, velocity: Real, pressure: Real) -> list[Real]:
        return [pressure, *[velocity] * len(self.drift)]


def _primitive(u: State | Fields) -> list[Field]:
    depth, *momenta = fields(u)
    return [depth, *(per_depth(momentum, depth) for momentum in momenta)]


def is_wet(depth: Field) -> Bool[Array, "*points"]:
    """Less water than this stands still, since its powers and their derivatives would overflow."""
    return depth > jnp.finfo(jnp.result_type(depth, float)).tiny ** 0.4


def _one_if_dry(depth: Field) -> Field:
    return jnp.where(is_wet(depth), depth, 1)


def celerity(depth: Field, gravity: Real) -> Field:
    return jnp.where(is_wet(depth), jnp.sqrt(_one_if_dry(depth) * gravity), 0)


def per_depth(amount: Field, depth: Field) -> Field:
    return jnp.where(is_wet(depth), amount / _one_if_dry(depth), 0)
