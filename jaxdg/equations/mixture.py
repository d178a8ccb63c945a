"""Several ideal or stiffened gases: the five-equation model of Allaire, Clerc and Kokh (2002).

The materials share one velocity and one pressure, and the flow carries their volume fractions
along. The internal energy is sum(alpha (p + gamma p_inf) / (gamma - 1)), which is linear in the
fractions. So the states of one pressure and velocity form a plane, and whatever treats all
variables alike and linearly keeps an interface in balance.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._internal.arrays import plain, plain_state
from .._internal.checks import NON_NEGATIVE, Range, is_traced, one_or_several, real
from .._internal.trees import also_by_position
from .base import Frame, TwoPointFlux
from .euler import GasFrame, hllc, margin_around, with_pressure
from .gas import Gas
from .mixture_bounds import nonnegative, partitioned, round_off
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
    parts,
    stack,
)
from .vectors import dot

SUM_TOLERANCE = 1e-5  # fractions may have been computed in float32
# Below this fraction a material may be mere ringing, whose mass over its volume is no density.
TRACE = 0.01


def _one_each(name: str, allowed: Range, **options: Any) -> Any:
    def convert(value: Any) -> Any:
        if value is None and "default" in options:
            return None
        values = one_or_several(name, functools.partial(real, allowed=allowed), value)
        if not isinstance(values, tuple) or not values:
            raise ValueError(f"{name} must be a list with one number for each material.")
        return values

    return eqx.field(converter=convert, metadata={"range": allowed}, **options)


class _Variables(NamedTuple):
    """A state, or a change or a flux of one."""

    density: Field
    momenta: Fields
    masses: Fields  # the partial densities
    fractions: Fields
    energy: Field

    def flat(self) -> list[Field]:
        return [self.density, *self.momenta, *self.masses, *self.fractions, self.energy]


@also_by_position
class Mixture(Gas):
    """Gases and liquids side by side or mixed, with one velocity and one pressure.

    The state holds the density, the momenta, each material's mass per volume of the mixture, each
    one's volume fraction, and the total energy. Materials count from 0.

    Attributes:
        gamma: Each material's adiabatic index.
        stiffness: Each one's p_inf in p = (gamma - 1) rho e - gamma p_inf; by default all are 0.
        potential: That of gravity, as for `Euler`.
    """

    gamma: tuple[Real, ...] = _one_each("gamma", Range(1, open_low=True))
    stiffness: tuple[Real, ...] | None = _one_each("stiffness", NON_NEGATIVE, default=None)

    def __check_init__(self) -> None:
        if self.stiffness is not None:
            self._each("stiffness", self.stiffness)

    # States

    def from_primitive(
        self, densities: Any, *velocity: Any, pressure: Any = None, fractions: Any = None
    ) -> State:
        """The state of `(densities, vx, vy, p, fractions=...)`, with one velocity per axis.

        `densities` holds each material's own density, and `fractions` its share of the volume.
        The pressure comes after the velocities, or by name.
        """
        flow = velocity if pressure is None else (*velocity, pressure)
        if len(flow) not in (2, 3, 4) or fractions is None:
            raise TypeError(
                "from_primitive takes (densities, v, p, fractions=...), with one velocity per axis."
            )
        given = *self._each("densities", densities), *self._each("fractions", fractions)
        values, count = fields(stack(*given, *plain("primitive", flow)) * 1.0), len(self.gamma)
        own, shares, (*v, p) = values[:count], values[count : 2 * count], values[2 * count :]
        _check_composition(own, shares)
        shares = _normalised(shares)
        return self._state(each(jnp.multiply, own, shares), shares, v, p)

    def to_primitive(self, u: State) -> State:
        """The mixture's `(rho, v, p)`, with one velocity per axis, stacked on the first axis."""
        u = plain_state("u", u)
        return stack(u[0], *self._velocity_of(u), self.pressure(u))

    def fractions(self, u: State) -> State:
        """Each material's share of the volume, stacked on the first axis."""
        return jnp.stack(self._split(u).fractions)

    def partial_densities(self, u: State) -> State:
        """Each material's mass per volume of the mixture, stacked on the first axis."""
        return jnp.stack(self._split(u).masses)

    def with_flow(self, u: State, density: Field, velocity: Fields, pressure: Field) -> State:
        w = self._split(u)
        masses = [m * (density / w.density) for m in w.masses]
        return self._state(masses, w.fractions, velocity, pressure)

    def with_density_and_pressure(self, u: State, rho: Field, p: Field) -> State:
        return self.with_flow(u, rho, self._velocity_of(u), p)

    def _state(self, masses: Fields, fractions: Fields, velocity: Fields, p: Field) -> State:
        rho: Any = sum(masses)
        energy = self._internal_energy(fractions, p) + 0.5 * rho * dot(velocity, velocity)
        return stack(rho, *(rho * v for v in velocity), *masses, *fractions, energy)

    def _split(self, u: State | Fields) -> _Variables:
        w, count = fields(u), len(self.gamma)
        if not 1 <= (d := len(w) - 2 - 2 * count) <= 3:
            raise ValueError(
                f"A state of {count} materials has {2 * count + 2} variables and one momentum per "
                f"axis, but this one has {len(w)} in all. Make it with from_primitive."
            )
        return _Variables(w[0], w[1 : 1 + d], w[1 + d : -1 - count], w[-1 - count : -1], w[-1])

    def _each(self, name: str, values: Any) -> list:
        values = plain(name, values)
        is_list = isinstance(values, Sequence) or np.ndim(values) > 0
        if not is_list or len(values) != len(self.gamma):
            raise ValueError(
                f"{name} must be a list with one entry for each of the {len(self.gamma)} materials "
                f"in gamma, but {f'has {len(values)}' if is_list else 'is one number'}."
            )
        return list(values)

    def variable_names(self, dimensions: int) -> tuple[str, ...]:
        kinds = ("partial_density", "fraction")
        own = (f"{kind}_{k}" for kind in kinds for k in range(len(self.gamma)))
        return ("density", *momentum_names(dimensions), *own, "energy")

    # The equation of state: rho e = capacity p + bound, and both are linear in the fractions

    def _capacity(self, fractions: Fields) -> Field:
        """The mixture's 1 / (gamma - 1)."""
        return _weighted(fractions, [1 / (gamma - 1) for gamma in self.gamma])

    def _bound(self, fractions: Fields) -> Field | float:
        """The mixture's gamma p_inf / (gamma - 1)."""
        if self.stiffness is None:
            return 0.0
        pairs = zip(self.gamma, self.stiffness, strict=True)
        return _weighted(fractions, [gamma * p_inf / (gamma - 1) for gamma, p_inf in pairs])

    def _internal_energy(self, fractions: Fields, p: Field) -> Field:
        return self._capacity(fractions) * p + self._bound(fractions)

    def adiabatic_index(self, u: State | Fields) -> Field:
        """The mixture's gamma."""
        return 1 + 1 / self._capacity(self._split(u).fractions)

    def stiffening(self, u: State | Fields) -> Field:
        """The mixture's p_inf."""
        fractions = self._split(u).fractions
        return self._bound(fractions) / (1 + self._capacity(fractions))

    def _velocity_of(self, u: State | Fields) -> list[Field]:
        w = self._split(u)
        return [m * (1 / w.density) for m in w.momenta]

    def pressure(self, u: State | Fields) -> Field:
        """The pressure of a conserved state. In a stiffened gas it may be negative."""
        w = self._split(u)
        internal = w.energy - 0.5 * dot(w.momenta, self._velocity_of(u))
        return (internal - self._bound(w.fractions)) / self._capacity(w.fractions)

    def _stiffened_pressure(self, u: State | Fields) -> Field:
        return self.pressure(u) + self.stiffening(u)

    def _sound_of(self, u: State | Fields) -> Field:
        return jnp.sqrt(self.adiabatic_index(u) * self._stiffened_pressure(u) * (1 / u[0]))

    def entropy(self, u: State) -> Field:
        gamma = self.adiabatic_index(u)
        return -u[0] * (jnp.log(self._stiffened_pressure(u)) - gamma * jnp.log(u[0])) / (gamma - 1)

    # Transport: alpha_t + div(alpha v) - alpha div v = 0

    def flux(self, u: State, axis: int) -> State:
        w, normal, p = self._split(u), self._velocity_of(u)[axis], self.pressure(u)
        momenta = with_pressure([m * normal for m in w.momenta], p, axis)
        carried = [entry * normal for entry in (*w.masses, *w.fractions, w.energy + p)]
        return jnp.stack([w.momenta[axis], *momenta, *carried])

    def has_product(self) -> bool:
        return True

    def nonconservative_product(self, u: State, slope: State, axis: int) -> State:
        rise = self._split(slope)
        return self._swelling(
            u, (rise.momenta[axis] - self._velocity_of(u)[axis] * rise.density) / u[0]
        )

    def product_shares(
        self, flux: State, left: State, right: State, axis: int
    ) -> tuple[State, State]:
        # The fractions sum to 1, so their fluxes sum to the velocity with which any flux moves.
        speed: Any = sum(self._split(flux).fractions)
        for_left, for_right = (
            self._swelling(u, speed - self._velocity_of(u)[axis]) for u in (left, right)
        )
        return for_left, for_right

    def hoop_flux(self, u: State, axis: int) -> State:
        return super().hoop_flux(u, axis) + self._swelling(u, self._velocity_of(u)[axis])

    def _swelling(self, u: State, rate: Field) -> State:
        """Minus the fractions times `rate`, and 0 in the other variables."""
        fractions = [-a * rate for a in self._split(u).fractions]
        return stack(*[0] * (len(u) - 1 - len(fractions)), *fractions, 0)

    def vector_starts(self) -> tuple[int, ...]:
        return (1,) if type(self).flux is Mixture.flux else ()

    def unconserved_scalars(self, dimensions: int) -> tuple[int, ...]:
        first = 1 + dimensions + len(self.gamma)
        return tuple(range(first, first + len(self.gamma)))

    # Numerical fluxes

    def own_fluxes(self) -> dict[str, TwoPointFlux]:
        return {
            "hllc": TwoPointFlux(self._hllc, fields),
            "ranocha": TwoPointFlux(self._ranocha, self._prepared),
        }

    def default_fluxes(self, variables: int) -> tuple[str, str]:
        return "hybrid", "ranocha"

    def _hllc(self, left: Fields, right: Fields, axis: int) -> State:
        return hllc(
            self, left, right, axis, self.unconserved_scalars(len(self._split(left).momenta))
        )

    def _prepared(self, u: State) -> Fields:
        w = self._split(u)._replace(momenta=self._velocity_of(u), energy=self.pressure(u))
        return *w.flat(), self.stiffening(u), jnp.log(w.density)

    def _ranocha(self, left: Fields, right: Fields, axis: int) -> State:
        """Ranocha's flux in a pure material. All that the flow carries has the density's weights.

        With plain means of the fractions, a liquid's volume would enter a gas without its mass.
        """
        a, b = self._split(left[:-2]), self._split(right[:-2])
        log_ratio, p_inf = right[-1] - left[-1], jnp.maximum(left[-2], right[-2])
        (v_a, p_a), (v_b, p_b) = (a.momenta, a.energy), (b.momenta, b.energy)
        mean = functools.partial(_tilted_mean, _tilt(a.density, b.density, log_ratio))
        rho, masses = mean(a.density, b.density), each(mean, a.masses, b.masses)
        fractions = each(mean, a.fractions, b.fractions)
        betas = a.density / (p_a + p_inf), b.density / (p_b + p_inf)
        tilt = _tilt(*betas, log_ratio - jnp.log((p_b + p_inf) / (p_a + p_inf)))
        internal = self._internal_energy(fractions, rho / _tilted_mean(tilt, *betas) - p_inf)

        # The stiffer side sets the velocity, and the softer one the pressure. With plain means, a
        # node of air would ring against one of water at 30 times the water's own frequency.
        lean = 0.5 * (right[-2] - left[-2]) / (left[-2] + right[-2] + 2 * jnp.maximum(p_a, p_b))
        normal, p = _tilted_mean(lean, v_a[axis], v_b[axis]), _tilted_mean(-lean, p_a, p_b)
        work = _tilted_mean(lean, p_b * v_a[axis], p_a * v_b[axis])
        momenta = with_pressure(each(lambda v, w: rho * normal * 0.5 * (v + w), v_a, v_b), p, axis)
        energy = (internal + 0.5 * rho * dot(v_a, v_b)) * normal + work
        carried = [entry * normal for entry in (*masses, *fractions)]
        return jnp.stack([rho * normal, *momenta, *carried, energy])

    # Admissible states

    def positive_quantities(self) -> dict[str, Callable[[State], Field]]:
        name = "pressure" if self.stiffness is None else "pressure plus stiffness"
        return {"density": self.density, name: self._heat}

    def _heat(self, u: State) -> Field:
        """(p + p_inf) / (gamma - 1). The pressure itself is not concave."""
        return self._stiffened_pressure(u) * self._capacity(self._split(u).fractions)

    def limited_quantities(self, mean: State) -> list[Callable[[State], Field]]:
        def as_ideal(u: State) -> Fields:
            w = self._split(u)
            return [w.density, *w.momenta, w.energy - self.stiffening(u)]

        margin = margin_around(as_ideal(mean), 1 / self._heat(mean))
        return [lambda u: margin(as_ideal(u))]

    def state_constraints(self) -> dict[str, Callable[[State], Bool[Array, "*points"]]]:
        def are_nonnegative(u: State) -> Array:
            w = self._split(u)
            shares = [*w.fractions, *(m / abs(w.density) for m in w.masses)]
            return functools.reduce(jnp.minimum, shares) >= -round_off(u)

        def add_up(amounts: Fields, whole: Any) -> Array:
            return jnp.abs(sum(amounts) - whole) <= SUM_TOLERANCE * whole

        return {
            "fractions that do not sum to 1": lambda u: add_up(self._split(u).fractions, 1),
            "partial densities that do not sum to the density": (
                lambda u: add_up(self._split(u).masses, u[0])
            ),
            "a negative fraction or partial density": are_nonnegative,
        }

    def constrained(self, u: State, mean: State, average: Callable[[State], State]) -> State:
        """The materials move with the mean's velocity and pressure, as across an interface."""

        def of_field(values: Field) -> Field:
            return average(values[None])[0]

        w, centre, drift = self._split(u), self._split(mean), self._velocity_of(mean)
        fractions = partitioned(w.fractions, centre.fractions, of_field)
        moved = each(jnp.subtract, fractions, w.fractions)
        masses = [
            nonnegative(m + volume * (mass / (abs(share) + TRACE)), mass, of_field)
            for m, volume, mass, share in zip(
                w.masses, moved, centre.masses, centre.fractions, strict=True
            )
        ]
        added = sum(each(jnp.subtract, masses, w.masses))
        heat = self._internal_energy(moved, self.pressure(mean))
        momenta = each(lambda m, v: m + added * v, w.momenta, drift)
        energy = w.energy + (heat + 0.5 * added * dot(drift, drift))
        # Round-off would else add up, and leave a pure material with a fraction other than 1.
        masses = [_without_round_off(m, centre.density) for m in masses]
        return jnp.stack([sum(masses), *momenta, *masses, *_normalised(fractions), energy])

    # Shock capturing

    def wave_frame(self, mean: Parts, dimensions: int) -> Frame | None:
        state = join(mean)[:, None]
        w, gamma = self._split(state), self.adiabatic_index(state)
        gas = GasFrame.of(
            w.density, self._velocity_of(state), gamma, self._stiffened_pressure(state)
        )
        p, pure = self.pressure(state), np.eye(len(self.gamma), dtype=state.dtype)
        energies = [self._internal_energy(list(row), p) for row in pure]
        return _MixtureFrame(gas, [m * gas.volume for m in w.masses], list(w.fractions), energies)


class _MixtureFrame(Frame):
    """A gas's coordinates, and before the pressure the changes of mass and volume fractions."""

    gas: GasFrame
    shares: Parts  # of the mass
    fractions: Parts
    energies: Parts  # the internal one of each pure material, at the mean's pressure
    has_entropy: ClassVar[bool] = True

    # A jump from one material to another changes four fractions by 1, and so has the length 1.
    weight: ClassVar[float] = 0.5

    def _cut(self, pieces: Parts) -> tuple[Parts, Parts, Parts, State]:
        count = len(self.shares)
        *flow, last = pieces
        return flow[: -2 * count], flow[-2 * count : -count], flow[-count:], last

    def into(self, change: Parts) -> Parts:
        flow, masses, fractions, energy = self._cut([a[None] for a in fields(join(change))])
        # Changes of the fractions sum to 0. Those of their fluxes do so only up to a quadrature.
        fractions = each(lambda change, a: change - a * sum(fractions), fractions, self.fractions)
        *waves, p = self.gas.into([*flow, energy - dot(fractions, self.energies)])
        mixed = each(lambda m, y: (m - y * flow[0]) * self.gas.volume, masses, self.shares)
        return [*waves, *(self.weight * a for a in (*mixed, *fractions)), p]

    def back(self, coordinates: Parts) -> Parts:
        waves, mixed, fractions, p = self._cut(coordinates)
        *flow, energy = self.gas.back([*waves, p])
        per_unit = 1 / (self.weight * self.gas.volume)
        masses = each(lambda a, y: a * per_unit + y * flow[0], mixed, self.shares)
        fractions = [a / self.weight for a in fractions]
        return parts(join([*flow, *masses, *fractions, energy + dot(fractions, self.energies)]))

    def by_kind(self, contact: Real, velocity: Real, pressure: Real) -> list[Real]:
        waves = self.gas.by_kind(contact, velocity, pressure)[:-1]
        return [*waves, *[contact] * (2 * len(self.shares)), pressure]

    def first_variable(self, coordinates: Parts) -> State:
        return self.gas.first_variable(coordinates)

    def composition(self, coordinates: Parts) -> Parts:
        return coordinates[-1 - 2 * len(self.shares) : -1]


def _check_composition(densities: Fields, fractions: Fields) -> None:
    if is_traced((densities, fractions)):
        return
    own, shares = np.stack(densities), np.stack(fractions)
    if (wrong := abs(shares.sum(0) - 1) >= SUM_TOLERANCE).any():
        raise ValueError(
            f"fractions must sum to 1, but sum to {np.asarray(shares.sum(0))[wrong].flat[0]:g}. "
            "Give each material's share of the volume, as in (a, 1 - a)."
        )
    if shares.min() < -round_off(fractions[0]):
        raise ValueError(f"fractions must be in [0, 1], but one is {shares.min():g}.")
    if (own * shares.clip(0)).min() < 0:
        raise ValueError(f"densities must not be negative, but one is {own.min():g}.")


def _normalised(fractions: Fields) -> list[Field]:
    """A sum that is far from 1 stays so, for `solve` to refuse."""
    fractions = [_without_round_off(a, 1) for a in fractions]
    whole = jnp.where(jnp.abs(sum(fractions) - 1) < SUM_TOLERANCE, sum(fractions), 1)
    return [a / whole for a in fractions]


def _without_round_off(amount: Field, whole: Real) -> Field:
    return jnp.where((amount < 0) & (amount >= -round_off(amount) * whole), 0, amount)


def _weighted(fractions: Fields, numbers: Sequence[Real]) -> Field:
    # A NumPy scalar would turn float32 states into float64.
    return dot(fractions, [jnp.asarray(number, fractions[0].dtype) for number in numbers])


def _tilted_mean(tilt: Field, a: Field, b: Field) -> Field:
    return 0.5 * (a + b) + tilt * (b - a)


def _tilt(a: Field, b: Field, log_ratio: Field) -> Field:
    """That of the logarithmic mean: 1 / d - coth(d / 2) / 2, by a series where a is near b."""
    z = log_ratio * log_ratio
    near = z < (0.01 if a.dtype == jnp.float64 else 0.5)
    series = -log_ratio * (1 / 12 - z * (1 / 720 - z * (1 / 30240 - z * (1 / 1209600))))
    top, bottom = (b - a) - 0.5 * (a + b) * log_ratio, jnp.where(near, 1, (b - a) * log_ratio)
    return jnp.where(near, series, top / bottom)
