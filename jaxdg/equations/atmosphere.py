"""A gas at rest in a potential, if its pressure is some power of its density.

Isothermal, isentropic and uniform gases are such polytropes. In each, T = p / rho is linear in the
potential, and d ln p = -d phi / T.
"""

from collections.abc import Callable

import jax.numpy as jnp

from .gas import Gas, logarithmic_mean
from .states import Field, State, quotient

STEEPEST = 2.0  # |dT / d phi|. It is 1 in a uniform gas; more comes from a front.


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
    height, noise = phi - level, 1e3 * jnp.finfo(u.dtype).eps * middle
    spread = average(height * height) + noise * noise
    lapse = jnp.clip(average(height * (temperature - middle)) / spread, -STEEPEST, STEEPEST)

    def profile(height: Field) -> tuple[Field, Field]:
        """ln p, but for a constant, and T."""
        least = 0.01 * middle
        local = jnp.maximum(middle + lapse * height, least)
        return -height / _mean(jnp.broadcast_to(middle, local.shape), local), local

    seen, due = jnp.log(p), profile(height)[0]
    base, offset = average(seen), average(due)
    # A cold gas falls freely, and has none of the steep profile that would hold it up.
    surplus = average((due - offset) ** 2) - 4 * average((seen - base) ** 2)
    holds = 1 - quotient(
        jnp.maximum(surplus, 0), average((due - offset) ** 2) + (noise / middle) ** 2
    )
    logarithm, local = profile(places - level)
    fitted = jnp.exp(base + holds * (logarithm - offset))
    centre = jnp.broadcast_to(mean(u), (len(u), *places.shape))
    return gas.with_density_and_pressure(centre, fitted / local, fitted - gas.stiffening(centre))
