"""Ideal magnetohydrodynamics, with Powell's term and divergence cleaning.

    B_t   + div(v B - B v) + grad(c psi) + v div B = 0
    psi_t + v . grad psi   + c div B               = -psi / tau

This is the system of Derigs et al. (2018), but with a local cleaning speed c, placed as by Tricco,
Price and Bate (2016). B and psi then exchange their energy exactly, however c varies.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp

from .._internal.arrays import plain, plain_state
from .._internal.checks import Range, real_field
from .._internal.trees import also_by_position
from .base import Frame, TwoPointFlux
from .euler import Euler, GasFrame
from .fluxes import hybrid_of
from .gas import Gas
from .mhd_fluxes import Plasma, five_waves, magnetic_flux
from .states import (
    AXES,
    Field,
    Fields,
    Parts,
    Real,
    State,
    each,
    fields,
    join,
    length,
    momentum_names,
    quotient,
    stack,
)
from .vectors import dot

MOMENTUM, FIELD, PSI, VARIABLES = 1, 4, 7, 9  # places in the state, and their number
# psi decays by this share while its waves pass one node. Twice as much could limit the step.
DECAY = 0.1


@also_by_position
class MHD(Gas):
    """An ideal gas that conducts perfectly. The magnetic pressure is B^2 / 2.

    In any dimension the state is the density, three momenta, three components of B, the field psi
    that carries errors in div B away, and the total energy. A `Wall` conducts perfectly too.

    Attributes:
        gamma: The adiabatic index.
        potential: That of gravity, as for `Euler`.
    """

    gamma: Real = real_field("gamma", Range(1, open_low=True), default=5 / 3)

    def from_primitive(self, *primitive: Any) -> State:
        """The conserved state of `(rho, vx, vy, vz, p, Bx, By, Bz)`, in any dimension."""
        if len(primitive) != 8:
            raise TypeError(
                "MHD.from_primitive takes (rho, vx, vy, vz, p, Bx, By, Bz) in any dimension, "
                f"but got {len(primitive)} values. Pass 0 for a component that vanishes."
            )
        values = fields(stack(*plain("primitive", primitive)) * 1.0)
        gas = self._gas.from_primitive(*values[:5])
        return _magnetised(gas, [*values[5:], jnp.zeros_like(values[0])])

    def to_primitive(self, u: State) -> State:
        """`(rho, vx, vy, vz, p, Bx, By, Bz)`, stacked on the first axis."""
        s = self._plasma(plain_state("u", u))
        return stack(s.rho, *s.v, s.p, *s.b)

    @property
    def _gas(self) -> Euler:
        return Euler(self.gamma)

    def _plasma(self, u: State | Fields) -> Plasma:
        w = fields(u)
        gamma = jnp.asarray(self.gamma, w[0].dtype)
        return Plasma(
            w[0], self._velocity_of(w), self.pressure(w), list(w[FIELD:PSI]), w[PSI], gamma
        )

    def _velocity_of(self, u: State | Fields) -> list[Field]:
        """Its three components."""
        return self._gas._velocity_of(_gas_part(u))

    def pressure(self, u: State | Fields) -> Field:
        """The thermal pressure of a conserved state."""
        return self._gas.pressure(_gas_part(u))

    def magnetic_pressure(self, u: State | Fields) -> Field:
        """B^2 / 2."""
        b = fields(u)[FIELD:PSI]
        return 0.5 * dot(b, b)

    def _sound_of(self, u: State | Fields) -> Field:
        return self._gas._sound_of(_gas_part(u))

    def with_density_and_pressure(self, u: State, rho: Field, p: Field) -> State:
        gas = self._gas.with_density_and_pressure(jnp.stack(_gas_part(u)), rho, p)
        return _magnetised(gas, fields(u)[FIELD:-1])

    def flux(self, u: State, axis: int) -> State:
        gas, carriers = self._gas.flux(jnp.stack(_gas_part(u)), axis), self._plasma(u).carriers
        return _joined(gas, *magnetic_flux(carriers, carriers, axis))

    def nonconservative_product(self, u: State, slope: State, axis: int) -> State:
        change = fields(slope)
        return _powell(self._plasma(u), change[FIELD + axis], change[PSI], axis)

    def product_shares(
        self, flux: State, left: State, right: State, axis: int
    ) -> tuple[State, State]:
        """Each side takes half of the jump at its own state, which leaves its heat alone."""
        a, b = self._plasma(left), self._plasma(right)
        field, psi = 0.5 * (b.b[axis] - a.b[axis]), 0.5 * (b.psi - a.psi)
        return _powell(a, field, psi, axis), _powell(b, -field, -psi, axis)

    def has_product(self) -> bool:
        return True

    def cleaning_loss(self, u: State, per_spacing: Field) -> State:
        s = self._plasma(u)
        zero, rate = jnp.zeros_like(s.psi), DECAY * s.cleaning_speed * per_spacing * s.psi
        return jnp.stack([rate if k == PSI else zero for k in range(VARIABLES)])

    def hoop_flux(self, u: State, axis: int) -> State:
        """The vectors turn along the angle, which is the next axis; and div B has B_r / r."""
        s, angle = self._plasma(u), axis + 1
        around = fields(self.flux(u, angle))
        hoop = list(fields(_powell(s, s.b[axis], jnp.zeros_like(s.psi), axis)))
        for start in self.vector_starts():
            hoop[start + axis] -= around[start + angle]
            hoop[start + angle] += around[start + axis]
        return jnp.stack(hoop)

    def check_symmetry(self, symmetry: str, dimensions: int) -> None:
        if symmetry == "spherical":
            raise ValueError(
                "MHD has no spherical symmetry, since only a monopole's field looks the same from "
                'all sides. Use symmetry="cylindrical" in 2D, or Euler if there is no field.'
            )

    def max_speed(self, u: State, axis: int) -> Field:
        s = self._plasma(u)
        return jnp.abs(s.v[axis]) + s.fast_speed(axis)

    def speed_range(self, u: State, axis: int) -> tuple[Field, Field]:
        s = self._plasma(u)
        fast = s.fast_speed(axis)
        return s.v[axis] - fast, s.v[axis] + fast

    def variable_names(self, dimensions: int) -> tuple[str, ...]:
        field = (f"magnetic_{axis}" for axis in AXES)
        return ("density", *momentum_names(3), *field, "psi", "energy")

    def vector_starts(self) -> tuple[int, ...]:
        return (MOMENTUM, FIELD) if type(self).flux is MHD.flux else ()

    def unconserved_scalars(self, dimensions: int) -> tuple[int, ...]:
        return (PSI,)

    def entropy(self, u: State) -> Field:
        return self._gas.entropy(jnp.stack(_gas_part(u)))

    def derived_quantities(self, u: State) -> dict[str, Field]:
        return super().derived_quantities(u) | {"magnetic_pressure": self.magnetic_pressure(u)}

    def positive_quantities(self) -> dict[str, Callable[[State], Field]]:
        return {"density": self.density, "pressure": self.pressure}

    def limited_quantities(self, mean: State) -> list[Callable[[State], Field]]:
        """The gas's own margin stays concave, since the field's energy is convex."""
        (margin,) = self._gas.limited_quantities(jnp.stack(_gas_part(mean)))
        added = list(self.positive_quantities().values())[2:]
        return [lambda u: margin(jnp.stack(_gas_part(u))), *added]

    def reflect(self, u: State, axis: int) -> State:
        normals = MOMENTUM + axis, FIELD + axis
        return jnp.stack([-w if k in normals else w for k, w in enumerate(u)])

    def beyond_wall(self, inner: State, start: State, axis: int) -> State:
        """A conductor keeps the field through it as that was at the `start`."""
        image = fields(self.reflect(inner, axis))
        twice_held = fields(start - self.reflect(start, axis))[FIELD:PSI]
        field = [*each(jnp.add, image[FIELD:PSI], twice_held), image[PSI]]
        return _magnetised(jnp.stack(_gas_part(image)), field)

    def held_wall_flux(self, u: State, outward: Fields) -> State:
        """The flow cannot drag field lines through a conductor, and an Alfven wave stops it.

        A mirror state could only do that by sticking, also where the field runs along the wall.
        """
        s, zero = self._plasma(u), jnp.zeros_like(u[0])
        through = dot(s.b[: len(outward)], outward)
        # |through| would turn the error of a curved wall's normal into friction.
        impedance = jnp.sqrt(s.rho) * through * quotient(through, length(s.b))
        braking, dragged = ([factor * v for v in s.v] for factor in (impedance, through))
        return jnp.stack([zero, *braking, *dragged, zero, dot(dragged, s.b)])

    def wave_frame(self, mean: Parts, dimensions: int) -> Frame | None:
        if len(mean) != VARIABLES:  # a subclass with further variables
            return None
        gamma, p = jnp.asarray(self.gamma, mean[0].dtype), self.pressure(join(mean))[None]
        gas = GasFrame.of(mean[0], self._velocity_of(mean), gamma, p)
        return _PlasmaFrame(gas, mean[FIELD:-1], 1 / jnp.sqrt(gamma * p))

    def own_fluxes(self) -> dict[str, TwoPointFlux]:
        ranocha = self._gas.own_fluxes()["ranocha"]

        def prepare(u: State) -> Fields:
            # Ranocha's fields hold the velocity already.
            return *ranocha.prepare(jnp.stack(_gas_part(u))), *self._plasma(u).carriers[3:]

        def conservative(left: Fields, right: Fields, axis: int) -> State:
            carriers = ([*w[MOMENTUM:FIELD], *w[-4:]] for w in (left, right))
            gas = ranocha.combine(left[:-4], right[:-4], axis)
            return _joined(gas, *magnetic_flux(next(carriers), next(carriers), axis))

        def hllc(left: Fields, right: Fields, axis: int) -> State:
            return five_waves(self._plasma(left), self._plasma(right), axis)

        return {
            "hllc": TwoPointFlux(hllc, fields),
            "hybrid": hybrid_of(self, lambda u: self.pressure(u) + self.magnetic_pressure(u)),
            "entropy_conservative": TwoPointFlux(conservative, prepare),
        }

    def default_fluxes(self, variables: int) -> tuple[str, str]:
        return "hybrid", "entropy_conservative"


class _PlasmaFrame(Frame):
    """The gas's coordinates, and before its pressure the changes of B and psi.

    The squared length of a small wave is its energy, so that the waves are orthogonal.
    """

    gas: Frame
    field: Parts
    per_field: State
    has_entropy: ClassVar[bool] = True

    def into(self, change: Parts) -> Parts:
        field = change[FIELD:-1]
        *gas, p = self.gas.into([*change[:FIELD], change[-1] - dot(self.field, field)])
        return [*gas, *(entry * self.per_field for entry in field), p]

    def back(self, coordinates: Parts) -> Parts:
        field = [entry / self.per_field for entry in coordinates[FIELD:-1]]
        *gas, energy = self.gas.back([*coordinates[:FIELD], coordinates[-1]])
        return [*gas, *field, energy + dot(self.field, field)]

    def by_kind(self, contact: Real, velocity: Real, pressure: Real) -> list[Real]:
        """The field is the spring of Alfven's waves, as the pressure is of sound."""
        return [contact, *[velocity] * 3, *[pressure] * 5]

    def first_variable(self, coordinates: Parts) -> State:
        return self.gas.first_variable(coordinates)


def _gas_part(u: State | Fields) -> Fields:
    """The state of `Euler` that is left without the field."""
    w = fields(u)
    field = w[FIELD : PSI + 1]
    return [*w[:FIELD], w[-1] - 0.5 * dot(field, field)]


def _magnetised(gas: State, field: Fields) -> State:
    *rest, energy = fields(gas)
    return stack(*rest, *field, energy + 0.5 * dot(field, field))


def _joined(gas: State, stress: Fields, induction: Fields, power: Field) -> State:
    """The sum of the gas's flux and the field's."""
    mass, *momenta, energy = fields(gas)
    momenta = each(jnp.add, momenta, stress)
    return jnp.stack([mass, *momenta, *induction, jnp.zeros_like(mass), energy + power])


def _powell(s: Plasma, divergence: Field, psi_slope: Field, axis: int) -> State:
    """The terms in div B, and those that carry psi along."""
    momenta, field = ([entry * divergence for entry in vector] for vector in (s.b, s.v))
    carried = s.v[axis] * psi_slope
    psi, energy = s.cleaning_speed * divergence + carried, dot(s.v, momenta) + s.psi * carried
    return jnp.stack([jnp.zeros_like(psi), *momenta, *field, psi, energy])
