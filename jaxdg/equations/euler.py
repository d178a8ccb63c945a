"""The Euler equations of an ideal gas."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp

from .._internal.arrays import plain, plain_state
from .._internal.checks import Range, real_field
from .._internal.trees import also_by_position
from .base import Frame, TwoPointFlux
from .gas import Gas, logarithmic_mean
from .states import (
    Field,
    Fields,
    Parts,
    Real,
    State,
    each,
    fields,
    join,
    momentum_names,
    stack,
)
from .vectors import dot


@also_by_position
class Euler(Gas):
    """Gas dynamics in density, momentum per axis and total energy.

    Attributes:
        gamma: The adiabatic index.
        potential: That of gravity, as a function of position, such as `lambda x, y: 9.81 * y`.
            The state's energy leaves the potential's out.
    """

    gamma: Real = real_field("gamma", Range(1, open_low=True), default=1.4)

    def from_primitive(self, *primitive: Any) -> State:
        """The conserved state of `(rho, v, p)`, with one velocity per axis: `(rho, vx, vy, p)`."""
        if len(primitive) not in (3, 4, 5):
            raise TypeError("from_primitive takes (rho, v, p), with one velocity per axis.")
        values = stack(*plain("primitive", primitive)) * 1.0
        rho, *velocity, p = values
        energy = p / (self._gamma(values) - 1) + 0.5 * rho * dot(velocity, velocity)
        return stack(rho, *(rho * v for v in velocity), energy)

    def to_primitive(self, u: State) -> State:
        """`(rho, v, p)`, with one velocity per axis, stacked on the first axis."""
        return stack(*self._primitive(plain_state("u", u)))

    def _primitive(self, u: State) -> Fields:
        w = fields(u)
        return w[0], *_velocity(w), self.pressure(w)

    def pressure(self, u: State | Fields) -> Field:
        """The pressure of a conserved state."""
        w = fields(u)
        return (self._gamma(w) - 1) * (w[-1] - 0.5 * dot(w[1:-1], _velocity(w)))

    def _velocity_of(self, u: State | Fields) -> list[Field]:
        return _velocity(u)

    def _sound_of(self, u: State | Fields) -> Field:
        w = fields(u)
        return jnp.sqrt(self._gamma(w) * self.pressure(w) * (1 / w[0]))

    def with_density_and_pressure(self, u: State, rho: Field, p: Field) -> State:
        # What a subclass carries between the momenta and the energy goes with the mass.
        scaled = u * (rho / u[0])[None]
        return scaled.at[-1].add((p - self.pressure(scaled)) / (self._gamma(u) - 1))

    def with_flow(self, u: State, density: Field, velocity: Fields, pressure: Field) -> State:
        # A state of the same material as `u`.
        return self.from_primitive(density, *velocity, pressure)

    def adiabatic_index(self, u: State | Fields) -> Field:
        return self._gamma(u)

    def _gamma(self, u: State | Fields) -> Field:
        # A NumPy scalar would turn float32 states into float64.
        return jnp.asarray(self.gamma, u[0].dtype)

    def flux(self, u: State, axis: int) -> State:
        w = fields(u)
        normal, p = _velocity(w)[axis], self.pressure(w)
        momenta = with_pressure([m * normal for m in w[1:-1]], p, axis)
        return jnp.stack([w[1 + axis], *momenta, (w[-1] + p) * normal])

    def variable_names(self, dimensions: int) -> tuple[str, ...]:
        return ("density", *momentum_names(dimensions), "energy")

    def entropy(self, u: State) -> Field:
        gamma = self._gamma(u)
        return -u[0] * (jnp.log(self.pressure(u)) - gamma * jnp.log(u[0])) / (gamma - 1)

    def positive_quantities(self) -> dict[str, Callable[[State], Field]]:
        return {"density": _density, "pressure": self.pressure}

    def limited_quantities(self, mean: State) -> list[Callable[[State], Field]]:
        """One concave function for both density and pressure, then whatever a subclass adds.

        Pressure itself falls without bound near a vacuum, so that limiting it flattens the element.
        """
        quantities = list(self.positive_quantities().values())
        own = (_density, Euler.pressure)
        added = [q for q in quantities if getattr(q, "__func__", q) not in own]
        if len(quantities) - len(added) < 2:  # a subclass with a pressure of its own
            return quantities
        per_energy = (self._gamma(mean) - 1) / self.pressure(mean)
        return [margin_around(fields(mean), per_energy), *added]

    def vector_starts(self) -> tuple[int, ...]:
        return (1,) if type(self).flux is Euler.flux else ()

    def at_no_slip_wall(
        self, u: State, velocity: Sequence[Real], temperature: Real | None
    ) -> State:
        p = self.pressure(u) if temperature is None else u[0] * temperature
        return self.from_primitive(u[0], *velocity, p)

    def wave_frame(self, mean: Parts, dimensions: int) -> Frame | None:
        if len(mean) != dimensions + 2:  # a subclass with further variables
            return None
        pressure = self.pressure(join(mean))[None]
        return GasFrame.of(mean[0], _velocity(mean), self._gamma(mean), pressure)

    def own_fluxes(self) -> dict[str, TwoPointFlux]:
        ranocha = TwoPointFlux(self._ranocha, self._with_logarithms)
        return {
            "hllc": TwoPointFlux(self._hllc, fields),
            "entropy_conservative": ranocha,
            "ranocha": ranocha,
            "shima": TwoPointFlux(self._shima, self._primitive),
        }

    def default_fluxes(self, variables: int) -> tuple[str, str]:
        return "hybrid", "entropy_conservative"

    def _hllc(self, left: Fields, right: Fields, axis: int) -> State:
        return hllc(self, left, right, axis)

    def _with_logarithms(self, u: State) -> Fields:
        rho, *velocity, p = self._primitive(u)
        beta = rho / p
        return rho, *velocity, p, beta, jnp.log(rho), jnp.log(beta)

    def _ranocha(self, left: Fields, right: Fields, axis: int) -> State:
        """Ranocha (2018): conserves entropy, and preserves kinetic energy and pressure balance."""
        rho, per_rho = logarithmic_mean(left[0], right[0], right[-2] - left[-2])
        beta, per_beta = logarithmic_mean(left[-3], right[-3], right[-1] - left[-1])
        inverse = 1 / (per_rho * beta)
        means = rho * (beta * inverse), rho * (per_beta * inverse)
        return self._split_flux(left[:-3], right[:-3], axis, *means)

    def _shima(self, left: Fields, right: Fields, axis: int) -> State:
        """Shima et al. (2021): preserves kinetic energy and pressure balance."""
        density, pressure = 0.5 * (left[0] + right[0]), 0.5 * (left[-1] + right[-1])
        return self._split_flux(left, right, axis, density, pressure)

    def _split_flux(self, left: Fields, right: Fields, axis: int, rho: Field, p: Field) -> State:
        """The form both fluxes share, given the means that carry mass and internal energy."""
        velocity = [0.5 * (a + b) for a, b in zip(left[1:-1], right[1:-1], strict=True)]
        mass = rho * velocity[axis]
        momenta = with_pressure([mass * v for v in velocity], 0.5 * (left[-1] + right[-1]), axis)
        work = 0.5 * (left[-1] * right[1 + axis] + right[-1] * left[1 + axis])
        internal = p * velocity[axis] * (1 / (self._gamma(left) - 1))
        kinetic = 0.5 * mass * dot(left[1:-1], right[1:-1])
        return jnp.stack([mass, *momenta, kinetic + internal + work])


def hllc(gas: Gas, left: Fields, right: Fields, axis: int, advected: Sequence[int] = ()) -> State:
    """Toro, Spruce and Speares's flux, with Davis's speed estimates."""
    v_left, c_left = gas._velocity_of(left)[axis], gas._sound_of(left)
    v_right, c_right = gas._velocity_of(right)[axis], gas._sound_of(right)
    slow = jnp.minimum(v_left - c_left, v_right - c_right)
    fast = jnp.maximum(v_left + c_left, v_right + c_right)
    p_left, p_right = gas.pressure(left), gas.pressure(right)
    m_left, m_right = left[0] * (slow - v_left), right[0] * (fast - v_right)
    contact = (p_right - p_left + (m_left * v_left - m_right * v_right)) / (m_left - m_right)

    def upwind(a: Field, b: Field) -> Field:
        return jnp.where(contact >= 0, a, b)

    u = [upwind(a, b) for a, b in zip(left, right, strict=True)]
    v, p = upwind(v_left, v_right), upwind(p_left, p_right)
    wave, mass = upwind(slow, fast), upwind(m_left, m_right)
    # The flux carries the star state along at the contact's speed, unless all waves go one way.
    supersonic = (slow >= 0) | (fast <= 0)
    speed = jnp.where(supersonic, v, contact)
    p_star = p + mass * (speed - v)
    inverse = 1 / (wave - speed)
    carried = [entry * (wave - v) for entry in u]
    carried[1 + axis] += p_star - p
    carried[-1] += p_star * speed - p * v
    fluxes = [speed * inverse * entry for entry in carried]
    fluxes[1 + axis] += p_star
    fluxes[-1] += p_star * speed
    for k in advected:  # sound compresses all else
        fluxes[k] = speed * u[k]
    return jnp.stack(fluxes)


def margin_around(centre: Fields, per_energy: Field) -> Callable[[State | Fields], Field]:
    """Positive with density and internal energy, of which the `centre` has 1 / `per_energy`."""
    drift, volume = _velocity(centre), 1 / centre[0]

    def margin(u: State | Fields) -> Field:
        # In the frame that moves with the mean, and in units of the mean, 2 rho E > |m|^2.
        rho, *momenta, energy = fields(u)
        relative = [m - rho * v for m, v in zip(momenta, drift, strict=True)]
        energy = (energy - 0.5 * (dot(momenta, drift) + dot(relative, drift))) * per_energy
        # A squared momentum could leave the range of float32.
        kinetic = dot([m * volume for m in relative], [m * per_energy for m in relative])
        square = (rho * volume - energy) ** 2 + 2 * kinetic
        # At the mean, `square` is round-off, which must not steer the root's derivative.
        return rho * volume + energy - jnp.sqrt(square + jnp.finfo(square.dtype).eps)

    return margin


class GasFrame(Frame):
    """The coordinates are the changes of entropy, velocity over sound speed, and pressure."""

    volume: State
    drift: Parts
    per_enthalpy: State
    per_impedance: State
    has_entropy: ClassVar[bool] = True

    @classmethod
    def of(cls, density: State, velocity: Parts, gamma: Real, pressure: State) -> "GasFrame":
        volume, modulus = 1 / density, gamma * pressure
        return cls(volume, velocity, (gamma - 1) / modulus, volume / jnp.sqrt(modulus * volume))

    def into(self, change: Parts) -> Parts:
        rho, *momenta, energy = change
        kinetic = 0.5 * dot(self.drift, self.drift)
        p = (energy - dot(momenta, self.drift) + kinetic * rho) * self.per_enthalpy
        kicks = each(lambda m, v: (m - v * rho) * self.per_impedance, momenta, self.drift)
        return [rho * self.volume - p, *kicks, p]

    def back(self, coordinates: Parts) -> Parts:
        entropy, *kicks, p = coordinates
        rho = (entropy + p) / self.volume
        momenta = each(lambda k, v: k / self.per_impedance + v * rho, kicks, self.drift)
        kinetic = 0.5 * dot(self.drift, self.drift)
        energy = p / self.per_enthalpy + dot(momenta, self.drift) - kinetic * rho
        return [rho, *momenta, energy]

    def by_kind(self, contact: Real, velocity: Real, pressure: Real) -> list[Real]:
        return [contact, *[velocity] * len(self.drift), pressure]

    def first_variable(self, coordinates: Parts) -> State:
        return coordinates[0] + coordinates[-1]


def _density(u: State) -> Field:
    return u[0]


def _velocity(u: State | Fields) -> list[Field]:
    volume = 1 / u[0]
    return [momentum * volume for momentum in u[1:-1]]


def with_pressure(momenta: list[Field], p: Field, axis: int) -> list[Field]:
    return [entry + p if k == axis else entry for k, entry in enumerate(momenta)]
