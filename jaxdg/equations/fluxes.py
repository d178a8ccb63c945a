"""Numerical fluxes that serve every equation, and the look-up by name."""

import functools
from collections.abc import Callable

import jax.numpy as jnp

from .base import (
    Equation,
    TwoPointFlux,
    default_fluxes,
    mean_on_line,
    path_integral,
    pointwise_speed,
)
from .gas import Gas
from .oblique import Oblique
from .states import Field, Fields, State, each, fields

FluxFunction = Callable[[Equation, State, State, int], State]

# These add dissipation, so they are not symmetric and cannot serve in the volume.
UPWIND_NAMES = ("llf", "hll", "hllc", "hybrid", "entropy_stable")
SYMMETRIC_NAMES = ("central", "averaged", "entropy_conservative", "ranocha", "shima", "fjordholm")


def _flux(equation: Equation, u: Fields, axis: int) -> Fields:
    return fields(equation.flux(jnp.stack(u), axis))


def central(equation: Equation, left: Fields, right: Fields, axis: int) -> Fields:
    return each(lambda a, b: 0.5 * (a + b), *(_flux(equation, u, axis) for u in (left, right)))


def averaged(equation: Equation, left: Fields, right: Fields, axis: int) -> Fields:
    """The mean flux between the states. For a scalar law it conserves u^2 / 2 (Tadmor 1987)."""
    return mean_on_line(lambda u: _flux(equation, u, axis), left, right)


def _damped(flux: Fields, equation: Equation, left: Fields, right: Fields, axis: int) -> Fields:
    speed = jnp.maximum(*(pointwise_speed(equation, jnp.stack(u), axis) for u in (left, right)))
    return each(lambda f, a, b: f - 0.5 * speed * (b - a), flux, left, right)


def llf(equation: Equation, left: Fields, right: Fields, axis: int) -> Fields:
    """Local Lax-Friedrichs, with the larger of the two states' speeds."""
    return _damped(central(equation, left, right, axis), equation, left, right, axis)


def hll(equation: Equation, left: Fields, right: Fields, axis: int) -> Fields:
    """Harten, Lax and van Leer, with Davis's speed estimates."""
    slow, share = _fan(equation, jnp.stack(left), jnp.stack(right), axis)
    fluxes = (_flux(equation, u, axis) for u in (left, right))
    return each(lambda f, g, a, b: g + share * (f - g + slow * (b - a)), *fluxes, left, right)


def _fan(equation: Equation, left: State, right: State, axis: int) -> tuple[Field, Field]:
    """The speed of its left edge, and the share of it that runs to the right."""
    slow_left, fast_left = equation.speed_range(left, axis)
    slow_right, fast_right = equation.speed_range(right, axis)
    slow = jnp.minimum(jnp.minimum(slow_left, slow_right), 0)
    fast = jnp.maximum(jnp.maximum(fast_left, fast_right), 0)
    moving = fast > slow
    return slow, jnp.where(moving, fast / jnp.where(moving, fast - slow, 1), 0.5)


def product_shares(
    equation: Equation, flux: str | FluxFunction, value: State, left: State, right: State, axis: int
) -> tuple[State, State]:
    """What a product adds to the `value` of this `flux` for the left side, and for the right.

    Unless the law has shares of its own, the two differ by the path integral, of which a one-sided
    fan takes all downstream.
    """
    if equation.has_own_shares():
        return equation.product_shares(value, left, right, axis)
    jump = path_integral(equation, left, right, axis)
    share = _fan(equation, left, right, axis)[1][None] if flux == "hll" else 0.5
    return (1 - share) * jump, -share * jump


def _own(name: str, equation: Equation, left: Fields, right: Fields, axis: int) -> Fields:
    return fields(equation.own_fluxes()[name](jnp.stack(left), jnp.stack(right), axis))


def entropy_stable(equation: Equation, left: Fields, right: Fields, axis: int) -> Fields:
    """The entropy-conservative flux with Lax-Friedrichs dissipation."""
    conservative = _own("entropy_conservative", equation, left, right, axis)
    return _damped(conservative, equation, left, right, axis)


def hybrid(
    pressure: Callable[[State], Field],
    gas: Equation,
    left: Fields,
    right: Fields,
    axis: int,
    face: tuple[int, ...] = (),
) -> Fields:
    """HLLC, turning into Lax-Friedrichs where the pressure varies. A contact does not vary it.

    A carbuncle grows through the faces that cut *across* a shock, whose two sides are alike.
    So the pressures on the whole `face` count.
    """
    pressures = pressure(jnp.stack(left)), pressure(jnp.stack(right))
    high = jnp.maximum(*pressures).max(face, keepdims=True)
    low = jnp.minimum(*pressures).min(face, keepdims=True)
    if isinstance(gas, Gas) and jnp.ndim(p_inf := jnp.maximum(*map(gas.stiffening, (left, right)))):
        high, low = (p + p_inf.max(face, keepdims=True) for p in (high, low))
    share = jnp.square((high - low) / (high + low))
    sharp, damped = _own("hllc", gas, left, right, axis), llf(gas, left, right, axis)
    return each(lambda a, b: a + share * (b - a), sharp, damped)


def upwind_name(equation: Equation, variables: int) -> str:
    """The default surface flux, without the damping that `hybrid` adds to all waves."""
    name = default_fluxes(equation, variables)[0]
    return "hllc" if name == "hybrid" else name


def _bound(flux: Callable[..., Fields], equation: Equation) -> TwoPointFlux:
    def combine(left: Fields, right: Fields, axis: int, **options: tuple[int, ...]) -> State:
        return jnp.stack(flux(equation, left, right, axis, **options))

    return TwoPointFlux(combine, fields)


def hybrid_of(gas: Equation, pressure: Callable[[State], Field]) -> TwoPointFlux:
    """`hybrid`, for a law in which this `pressure` is positive, and alike across a contact."""
    return _bound(functools.partial(hybrid, pressure), gas)._replace(looks_along_face=True)


def resolve(equation: Equation, choice: str | FluxFunction, role: str) -> TwoPointFlux:
    """The flux that `choice` names for this equation, or a user's function bound to it."""
    if isinstance(equation, Oblique) and (
        equation.law.vector_starts() or not isinstance(choice, str) or choice == "hybrid"
    ):
        return equation.two_point(resolve(equation.law, choice, role))
    if not isinstance(choice, str):
        return TwoPointFlux(functools.partial(choice, equation))
    own = equation.own_fluxes()
    general: list[Callable] = [central, averaged, llf, hll]
    if "entropy_conservative" in own:
        general.append(entropy_stable)
    available = {flux.__name__: _bound(flux, equation) for flux in general}
    if "hllc" in own and hasattr(equation, "pressure"):
        available["hybrid"] = hybrid_of(equation, equation.pressure)
    available |= own
    if choice not in available:
        raise ValueError(
            f"{type(equation).__name__} has no {role} {str(choice)!r}. Choose from "
            f"{', '.join(available)}, or pass a function (equation, left, right, axis)."
        )
    return available[choice]
