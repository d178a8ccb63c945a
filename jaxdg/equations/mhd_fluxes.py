"""The wave speeds and two-point fluxes of `MHD`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .states import Field, Fields, State, each
from .vectors import dot


class Plasma(NamedTuple):
    """A state in primitive variables."""

    rho: Field
    v: Fields
    p: Field
    b: Fields
    psi: Field
    gamma: Field

    @property
    def cleaning_speed(self) -> Field:
        """The fast speed along the field. That is its least, so that cleaning costs no step."""
        return jnp.sqrt(jnp.maximum(self.gamma * self.p, dot(self.b, self.b)) * (1 / self.rho))

    @property
    def carriers(self) -> Fields:
        """What `magnetic_flux` takes."""
        return *self.v, *self.b, self.cleaning_speed * self.psi

    def fast_speed(self, axis: int) -> Field:
        stiffness = self.gamma * self.p + dot(self.b, self.b)
        across, per_stiffness = _across(self.b, axis), 1 / stiffness
        sound = self.gamma * self.p * per_stiffness
        # A sum of squares, which vanishes where the fast wave meets the slow one.
        gap = (2 * sound - 1) ** 2 + 4 * sound * dot(across, across) * per_stiffness
        share = 0.5 + 0.5 * jnp.sqrt(gap + jnp.finfo(gap.dtype).eps)
        return jnp.sqrt(share * stiffness * (1 / self.rho))


def _across(vector: Fields, axis: int) -> Fields:
    return [entry for k, entry in enumerate(vector) if k != axis]


def _with_normal(across: Fields, normal: Field, axis: int) -> list[Field]:
    return [*across[:axis], normal, *across[axis:]]


def magnetic_flux(left: Fields, right: Fields, axis: int) -> tuple[Fields, Fields, Field]:
    """The field's share in the fluxes of momentum, field and energy, from two `carriers`.

    With Powell's term, these means of Hindenlang and Gassner (2019) heat neither side.
    """

    def induction(w: Fields) -> Fields:
        v, b = w[:3], w[3:6]
        turning = each(
            lambda vk, bk: v[axis] * bk - vk * b[axis], _across(v, axis), _across(b, axis)
        )
        return _with_normal(turning, w[6], axis)

    a, b, f, g = left[3:6], right[3:6], induction(left), induction(right)
    stress = each(lambda ak, bk: -0.5 * (a[axis] * bk + b[axis] * ak), a, b)
    stress[axis] += 0.5 * dot(a, b)
    return stress, each(lambda fk, gk: 0.5 * (fk + gk), f, g), 0.5 * (dot(a, g) + dot(b, f))


class _Side(NamedTuple):
    """One side of a Riemann problem. Its vectors hold only the components along the face."""

    volume: Field  # per mass, as are `energy` and `field`
    energy: Field  # without that of the normal field, which passes no face
    field: Fields
    speed: Field
    pressure: Field  # with the magnetic one
    sliding: Fields
    stress: Fields
    swept: Field  # the mass that the fast wave overruns in unit time, signed as its direction
    sheared: Field  # the same for the shear wave

    @classmethod
    def of(cls, s: Plasma, normal_field: Field, edge: Field, fast: Field, axis: int) -> "_Side":
        b, volume, swept = _across(s.b, axis), 1 / s.rho, s.rho * (edge - s.v[axis])
        magnetic = 0.5 * dot(b, b)
        # A shear wave as slow as Alfven's would diffuse the field faster than the step allows.
        share = (2 * normal_field**2 + 4 * magnetic) * volume / fast**2
        return cls(
            volume=volume,
            energy=0.5 * dot(s.v, s.v) + (s.p * (1 / (s.gamma - 1)) + magnetic) * volume,
            field=[entry * volume for entry in b],
            speed=s.v[axis],
            pressure=s.p + magnetic,
            sliding=_across(s.v, axis),
            stress=[-normal_field * entry for entry in b],
            swept=swept,
            sheared=swept * jnp.sqrt(jnp.minimum(share + jnp.finfo(share.dtype).eps, 1)),
        )


def _meeting(masses: Fields, speeds: Fields, stresses: Fields) -> Field:
    """The velocity between two waves. Across each, the stress changes by mass times velocity."""
    pull = masses[0] * speeds[0] - masses[1] * speeds[1]
    return (stresses[1] - stresses[0] + pull) * (1 / (masses[0] - masses[1]))


def five_waves(left: Plasma, right: Plasma, axis: int) -> State:
    """HLLC with two more waves for shear, after Bouchut, Klingenberg and Waagan (2010).

    It holds a contact, and a sheet of current at rest. Without a field it is the gas's HLLC. Unlike
    HLLD, it divides by nothing that vanishes where two waves meet.
    """
    normal_field = 0.5 * (left.b[axis] + right.b[axis])  # its jump is left to `_cleaning`
    c_left, c_right = (
        s._replace(b=_with_normal(_across(s.b, axis), normal_field, axis)).fast_speed(axis)
        for s in (left, right)
    )
    slow = jnp.minimum(left.v[axis] - c_left, right.v[axis] - c_right)
    fast = jnp.maximum(left.v[axis] + c_left, right.v[axis] + c_right)
    a = _Side.of(left, normal_field, slow, c_left, axis)
    b = _Side.of(right, normal_field, fast, c_right, axis)
    both = jax.tree.map(lambda *pair: pair, a, b)
    contact = _meeting(both.swept, both.speed, both.pressure)
    s = jax.tree.map(functools.partial(jnp.where, contact >= 0), a, b)

    # The face lies upwind of the contact, and sees the state behind each wave that has passed it.
    speed = jnp.where((slow >= 0) | (fast <= 0), s.speed, contact)
    kick, per_swept, per_sheared = speed - s.speed, 1 / s.swept, 1 / s.sheared
    volume, pressure = s.volume - kick * per_swept, s.pressure + s.swept * kick
    mass, energy = speed / volume, s.energy + kick * (speed + s.pressure * per_swept)
    is_sheared = (speed + s.sheared * volume > 0) != (contact >= 0)
    momenta, field, work = [], [], pressure * speed
    for k in range(2):
        between = _meeting(both.sheared, both.sliding[k], both.stress[k])
        sliding = jnp.where(is_sheared, between, s.sliding[k])
        kick = sliding - s.sliding[k]
        stress = s.stress[k] + s.sheared * kick
        momenta.append(mass * sliding + stress)
        frozen = s.field[k] - normal_field * kick * per_sheared
        field.append(mass * frozen - normal_field * sliding)
        energy += kick * (sliding + s.stress[k] * per_sheared)
        work += stress * sliding

    of_field, of_psi, of_energy = _cleaning(left, right, axis)
    momenta = _with_normal(momenta, mass * speed + pressure - 0.5 * normal_field**2, axis)
    field = _with_normal(field, of_field, axis)
    return jnp.stack([mass, *momenta, *field, of_psi, mass * energy + work + of_energy])


def _cleaning(left: Plasma, right: Plasma, axis: int) -> tuple[Field, Field, Field]:
    """Lax-Friedrichs for the normal field and psi, and the energy that goes with those two."""
    speed = jnp.maximum(*(jnp.abs(s.v[axis]) + s.cleaning_speed for s in (left, right)))
    field = 0.5 * (left.carriers[-1] + right.carriers[-1] - speed * (right.b[axis] - left.b[axis]))
    psi = -0.5 * speed * (right.psi - left.psi)
    return field, psi, 0.5 * ((left.b[axis] + right.b[axis]) * field + (left.psi + right.psi) * psi)
