"""A gas at rest in a potential, if its pressure is some power of its density.

Isothermal, isentropic and uniform gases are such polytropes. In each, T = p / rho is linear in the
potential, and d ln p = -d phi / T.
"""

from collections.abc import Callable

import jax.numpy as jnp

from .gas import Gas, logarithmic_mean
from .states import Field, Real, State

# A gas at rest has |dT / d phi| up to 1, and 1 times the due fall of ln p. More comes from a front.
MOST = 2.0
COLDEST = 0.01  # of the mean temperature, where the fit would pass 0


def _thermal(gas: Gas, u: State) -> tuple[Field, Field]:
    """The p and T of a stiffened gas count from its least pressure."""
    p = gas.pressure(u) + gas.stiffening(u)
    return p, p / u[0]


def _mean(a: Field, b: Field) -> Field:
    return jnp.divide(*logarithmic_mean(a, b, jnp.log(b / a)))


def weighing_density(gas: Gas, left: State, right: State) -> Field:
    """The mean for which p_right - p_left = -rho (phi_right - phi_left) in every polytrope."""
    (p, temperature), (other_p, other_temperature) = _thermal(gas, left), _thermal(gas, right)
    return _mean(p, other_p) / _mean(temperature, other_temperature)


def at_rest(gas: Gas, u: State, phi: Field, mean: Callable[[State], State], places: Field) -> State:
    """The polytrope that fits the nodes `u` in the potential `phi`, where that is `places`.

    It moves as their `mean` does. Without gravity it is uniform.
    """

    def average(values: Field) -> Field:
        return mean(values[None])[0]

    p, temperature = _thermal(gas, u)
    level, middle = average(phi), average(temperature)
    round_off = 1e3 * jnp.finfo(u.dtype).eps

    def slope(values: Field, against: Field, size: Real) -> Field:
        """By least squares. `against` has a mean of 0, and is round-off beside its `size`."""
        spread = average(against * against) + (round_off * size) ** 2
        return jnp.clip(average(against * (values - average(values))) / spread, -MOST, MOST)

    lapse = slope(temperature, phi - level, middle)

    def profile(phi: Field) -> tuple[Field, Field]:
        """ln p, but for a constant, and T."""
        local = jnp.maximum(middle + lapse * (phi - level), COLDEST * middle)
        return (level - phi) / _mean(jnp.broadcast_to(middle, local.shape), local), local

    # A cold gas falls freely, and has none of the steep profile that would hold it up.
    seen, due = jnp.log(p), profile(phi)[0]
    held, (logarithm, local) = slope(seen, due - average(due), 1.0), profile(places)
    fitted = jnp.exp(average(seen) + held * (logarithm - average(due)))
    centre = jnp.broadcast_to(mean(u), (len(u), *places.shape))
    return gas.with_density_and_pressure(centre, fitted / local, fitted - gas.stiffening(centre))
