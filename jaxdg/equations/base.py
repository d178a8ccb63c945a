"""What a conservation law must, and may, provide."""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._internal.checks import as_state
from .._internal.trees import Settings
from .._internal.user_code import overrides
from .._internal.xla.kernels import kernel
from .states import Field, Fields, Gradient, Parts, Real, State, each, fields, join


def _as_it_is(u: State) -> State:
    return u


class TwoPointFlux(NamedTuple):
    """A numerical flux in two parts, so that work on a single state is done once per node."""

    combine: Callable[..., State]  # of the two prepared states and the axis
    prepare: Callable[[State], State | Fields] = _as_it_is
    looks_along_face: bool = False  # `combine` then takes the keyword `face`

    def __call__(self, left: State, right: State, axis: int) -> State:
        return self.combine(self.prepare(left), self.prepare(right), axis)

    def prepared(self, u: Parts) -> State | Fields:
        """`prepare` at every node, stored if that took any work."""
        if self.prepare is _as_it_is or self.prepare is fields:
            return self.prepare(join(u))
        return kernel(lambda u: self.prepare(join(u)))(u)

    def on_faces(self, face: tuple[int, ...]) -> "TwoPointFlux":
        """The flux for fields whose axes `face` run over the nodes of one face."""
        if not self.looks_along_face:
            return self
        return self._replace(combine=functools.partial(self.combine, face=face))


class Frame(eqx.Module):
    """Linear coordinates without units for changes of a state. `L1`'s norm is Euclidean in them."""

    # Whether the first coordinate is an entropy wave, which changes the density alone.
    has_entropy: ClassVar[bool] = False

    @abc.abstractmethod
    def into(self, change: Parts) -> Parts: ...

    @abc.abstractmethod
    def back(self, coordinates: Parts) -> Parts: ...

    @abc.abstractmethod
    def by_kind(self, contact: Real, velocity: Real, pressure: Real) -> list[Real]:
        """For each part of the coordinates, the value that is given for its kind."""

    def first_variable(self, coordinates: Parts) -> State:
        """The relative change of the density, the depth, or whatever comes first in the state."""
        return coordinates[0][:1]

    def composition(self, coordinates: Parts) -> Parts:
        """Those that tell materials apart, and which the limiter keeps from overshooting."""
        return []


class Equation(Settings):
    """A conservation law u_t + div f(u) = 0. A subclass needs `flux` and `max_speed` only.

    States have the variables on their first axis, and any number of axes after it.
    """

    @abc.abstractmethod
    def flux(self, u: State, axis: int) -> State:
        """The flux along `axis`, shaped like `u`."""

    @abc.abstractmethod
    def max_speed(self, u: State, axis: int) -> Field:
        """A bound on the size of the wave speeds along `axis`, shaped like `u[0]`."""

    def nonconservative_product(self, u: State, slope: State, axis: int) -> State:
        """Optional: B(u) times `slope`, in u_t + div f + the sum over the axes of B du/dx = 0.

        Across a jump, B is integrated along the straight line between the two states. `max_speed`
        must bound the speeds of the whole system.
        """
        return jnp.zeros_like(u)

    def product_shares(
        self, flux: State, left: State, right: State, axis: int
    ) -> tuple[State, State]:
        """Optional: what that product adds to the numerical `flux` between two states.

        The first share is for the left state, and the second for the right. By default they are
        half of the integral of B du from left to right, and minus that.
        """
        half = 0.5 * path_integral(self, left, right, axis)
        return half, -half

    def hoop_flux(self, u: State, axis: int) -> State:
        """What a `symmetry` adds to the flux in its term -(flux + hoop_flux) k / r.

        `axis` is the radius. For a fluid it is minus the pressure, in the radial momentum. A law
        without vectors in its state does not need it.
        """
        return jnp.zeros_like(u)

    def viscous_flux(self, u: State, gradient: Gradient, axis: int) -> State:
        """Optional: F in u_t + div f = div F, such as `nu * gradient[axis]`, shaped like `u`.

        `gradient` holds the derivative of the state along each axis.
        """
        return jnp.zeros_like(u)

    def max_diffusivity(self, u: State, gradient: Gradient, axis: int) -> Field:
        """A bound on the diffusivities along `axis`; by default from `viscous_flux` itself."""
        # Products of opposite entries do not depend on the variables' units.
        sizes = jnp.abs(viscous_jacobian(self, u, gradient, axis))
        squares = (sizes * sizes.swapaxes(1, 2)).sum((1, 2))
        return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0).sum(0)

    def variable_names(self, dimensions: int) -> tuple[str, ...] | None:
        """Names of the conserved variables. With `None`, any number of variables is accepted."""
        return None

    def entropy(self, u: State) -> Field:
        """The convex entropy that `Solution.entropy` integrates; by default |u|^2 / 2."""
        return 0.5 * jnp.sum(u * u, axis=0)

    def derived_quantities(self, u: State) -> dict[str, Field]:
        """Further fields to plot, export and evaluate by name."""
        return {}

    def positive_quantities(self) -> dict[str, Callable[[State], Field]]:
        """Concave functions of the state that must stay positive, in the order of limiting."""
        return {}

    def limited_quantities(self, mean: State) -> list[Callable[[State], Field]]:
        """What the limiter keeps positive in an element with this `mean`."""
        return list(self.positive_quantities().values())

    def state_constraints(self) -> dict[str, Callable[[State], Bool[Array, "*points"]]]:
        """Optional: tests that a state must pass, each by the fault that it rules out.

        The limiter meets them by `constrained`. Initial data are sampled alike in all variables.
        """
        return {}

    def constrained(self, u: State, mean: State, average: Callable[[State], State]) -> State:
        """The nodes `u`, within the `state_constraints`. The change must have an `average` of 0."""
        return u

    def reflect(self, u: State, axis: int) -> State:
        """The mirror image of `u` in a wall across `axis`."""
        raise ValueError(
            f"Wall needs a mirror state, which {type(self).__name__} does not define. "
            "Use Outflow or Dirichlet, or give the equation a method reflect(u, axis)."
        )

    def speed_range(self, u: State, axis: int) -> tuple[Field, Field]:
        """The slowest and the fastest signed wave speed, for the HLL flux."""
        speed = pointwise_speed(self, u, axis)
        return -speed, speed

    def indicator_variable(self, u: State) -> Field:
        """The quantity in which `HennemannGassner` looks for shocks."""
        return u[0]

    def wave_frame(self, mean: Parts, dimensions: int) -> Frame | None:
        # For jaxdg's own convex systems: a frame that tells the waves on top of `mean` apart.
        return None

    def has_viscous_flux(self) -> bool:
        return overrides(self, "viscous_flux")

    def has_product(self) -> bool:
        return overrides(self, "nonconservative_product")

    def has_own_shares(self) -> bool:
        return type(self).product_shares is not Equation.product_shares

    def round_viscous_flux(
        self, u: State, gradient: Gradient, per_radius: Sequence[State], axis: int
    ) -> State:
        # With a symmetry; past the last axis, the hoop flux. For each angle, `per_radius` has the
        # `gradient_variables` over the radius.
        is_hoop = axis == len(gradient)
        return jnp.zeros_like(u) if is_hoop else checked_viscous_flux(self, u, gradient, axis)

    def gradient_variables(self, u: State) -> State:
        # What the viscous terms take differences of.
        return u

    def state_slope(self, u: State, slope: State) -> State:
        # The state's derivative, from that of `gradient_variables`.
        return slope

    def at_no_slip_wall(
        self, u: State, velocity: Sequence[Real], temperature: Real | None
    ) -> State:
        # The state that such a wall holds beside `u`.
        raise ValueError(
            f"NoSlip needs a gas or water, and {type(self).__name__} is neither. Use Dirichlet."
        )

    def vector_starts(self) -> tuple[int, ...]:
        # Where each vector of the state begins, if turning those gives the law in any frame.
        return ()

    def unconserved_scalars(self, dimensions: int) -> tuple[int, ...]:
        # The scalars that a non-conservative product changes, and whose totals are not kept.
        return ()

    def check_symmetry(self, symmetry: str, dimensions: int) -> None:
        pass  # raises ValueError if the law makes no sense with it

    def normal_speed(self, u: State, normal: Fields) -> Field:
        # `max_speed` along a unit `normal`.
        speeds = [jnp.abs(n) * pointwise_speed(self, u, k) for k, n in enumerate(normal)]
        return functools.reduce(jnp.add, speeds)

    def seals_walls(self) -> bool:
        # Whether a `Wall` just stops the flux, for want of a mirror state that would.
        return False

    def beyond_wall(self, inner: State, start: State, axis: int) -> State:
        # The outer state of a `Wall`, which may hold something of the state at the `start`.
        return self.reflect(inner, axis)

    def held_wall_flux(self, u: State, outward: Fields) -> State:
        # What it then adds to the flux out, where `u` is the mean of the inner and the outer state.
        return jnp.zeros_like(u)

    def is_held_by_walls(self) -> bool:
        return type(self).beyond_wall is not Equation.beyond_wall

    def cleaning_loss(self, u: State, per_spacing: Field) -> State:
        # What du/dt loses at a rate that the nodes' spacing sets, as errors in a constraint do.
        return jnp.zeros_like(u)

    def has_cleaning(self) -> bool:
        return type(self).cleaning_loss is not Equation.cleaning_loss

    def forcings(self) -> dict[str, Callable]:
        # Those of its fields that are functions of position and time.
        return {}

    def vanishing_quantities(self) -> dict[str, str]:
        # Those of `positive_quantities` that may be zero, each with advice for negative data.
        return {}

    def own_fluxes(self) -> dict[str, TwoPointFlux]:
        """The numerical fluxes that only this equation has, by name."""
        return {}

    def default_fluxes(self, variables: int) -> tuple[str, str]:
        """Names of the surface flux and the volume flux for a scheme that gives none."""
        return "llf", "averaged" if variables == 1 else "central"

    def check(self, dimensions: int) -> None:
        """Raise `ValueError` if the law makes no sense in so many dimensions."""


def pointwise_speed(equation: Equation, u: State, axis: int) -> Field:
    """`max_speed` at every point, also where the law returns a constant or keeps the first axis."""
    speed = jnp.asarray(equation.max_speed(u, axis), u.dtype)
    return jnp.broadcast_to(speed.max(0) if speed.ndim == u.ndim else speed, u.shape[1:])


def default_fluxes(equation: Equation, variables: int) -> tuple[str, str]:
    """A law's own fluxes have its `flux` built in, and would pass over that of a subclass."""
    follows = overrides(equation, "own_fluxes") or overrides(equation, "default_fluxes")
    if overrides(equation, "flux") and equation.own_fluxes() and not follows:
        return Equation.default_fluxes(equation, variables)
    return equation.default_fluxes(variables)


def checked_viscous_flux(equation: Equation, u: State, gradient: Gradient, axis: int) -> State:
    name, flux = f"{type(equation).__name__}.viscous_flux", equation.viscous_flux(u, gradient, axis)
    return as_state(name, flux, u.shape[1:], len(u)).astype(u.dtype)


def checked_product(equation: Equation, u: State, slope: State, axis: int) -> State:
    name = f"{type(equation).__name__}.nonconservative_product"
    product = equation.nonconservative_product(u, slope, axis)
    return as_state(name, product, u.shape[1:], len(u)).astype(u.dtype)


def mean_on_line(function: Callable[[Fields], Fields], left: Fields, right: Fields) -> Fields:
    """Over the straight line between two states, by three-point Gauss quadrature."""

    def at(offset: float) -> Fields:
        return function(each(lambda a, b: 0.5 * (a + b) + offset * (b - a), left, right))

    values = map(at, (-(0.15**0.5), 0.15**0.5, 0.0))
    return each(lambda a, b, middle: (5 / 18) * (a + b) + (8 / 18) * middle, *values)


def path_integral(equation: Equation, left: State, right: State, axis: int) -> State:
    """The integral of B du from `left` to `right`. If B is f', that is the jump of f."""

    def product(u: Fields) -> Fields:
        return fields(checked_product(equation, jnp.stack(u), right - left, axis))

    return jnp.stack(mean_on_line(product, fields(left), fields(right)))


def viscous_jacobian(
    equation: Equation, u: State, gradient: Gradient, axis: int
) -> Float[Array, "axes variables variables *points"]:
    """The derivative of `viscous_flux` in each entry of the gradient; 0 where it has none."""

    def flux(gradient: Gradient) -> State:
        return checked_viscous_flux(equation, u, gradient, axis)

    columns = jacobian_columns(flux, gradient, 2)
    return jnp.where(jnp.isfinite(columns), columns, 0).reshape(*gradient.shape[:2], *u.shape)


def jacobian_columns(function: Callable, x: Array, leading: int) -> Array:
    """The derivatives of a pointwise `function` in each entry on the `leading` axes of `x`."""
    count = math.prod(x.shape[:leading])
    shape = (count, *x.shape[:leading], *(1,) * (x.ndim - leading))
    directions = jnp.broadcast_to(np.eye(count, dtype=x.dtype).reshape(shape), (count, *x.shape))
    return jax.vmap(lambda direction: jax.jvp(function, (x,), (direction,))[1])(directions)


def in_bounds(equation: Equation, u: State) -> dict[str, Bool[Array, "*points"]]:
    """Where each of the `positive_quantities` has a value that it may have."""
    return {
        name: quantity(u) >= 0 if name in equation.vanishing_quantities() else quantity(u) > 0
        for name, quantity in equation.positive_quantities().items()
    }


def signed_speeds(equation: Equation, u: State, axis: int) -> tuple[Field, Field]:
    """`speed_range`; for a scalar law, which need not define it, f'(u) + B(u) twice."""
    if len(u) > 1:
        return equation.speed_range(u, axis)
    (slope,) = jax.jvp(lambda u: equation.flux(u, axis), (u,), (jnp.ones_like(u),))[1]
    if equation.has_product():
        slope += checked_product(equation, u, jnp.ones_like(u), axis)[0]
    return slope, slope


def variable_names(equation: Equation, dimensions: int, count: int) -> tuple[str, ...]:
    """The equation's names for its variables, or stand-ins."""
    stand_ins = ("u",) if count == 1 else tuple(f"u{k}" for k in range(count))
    return equation.variable_names(dimensions) or stand_ins
