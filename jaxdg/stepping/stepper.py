"""A problem and a scheme put together: the right-hand side and one whole step."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..autodiff.extrema import maximum
from ..capturing.base import Capturing, Past, StepInfo, Treated
from ..capturing.limiters.positivity import limit
from ..capturing.subcells import Levelled, subcell_share
from ..compiling.kernels import quotient, stored
from ..equations.base import Equation
from ..equations.states import Parts, State, each, fields, join, parts, reverse_momentum
from ..equations.varying import Medium
from ..meshes.box import Mesh
from ..space.boundaries import Boundary, Outflow, brings_data
from ..space.ground import Ground
from ..space.held import Forcing, has_momentum
from ..space.operator import Operator
from ..space.outflow import calmed
from ..space.sides import Sides
from ..space.viscous import Viscous
from ..support.checks import as_state
from .runge_kutta import runge_kutta_step
from .stability import diffusion_as_wave, subcells_as_wave

Scalar = Float[Array, ""]
Rates = Float[Array, "rows *elements"]


class Stepped(NamedTuple):
    u: Parts
    strength: Float[Array, "*elements"]
    capped: Any  # the number of capped solves
    lost: Parts | None


class Stepper(eqx.Module):
    """All that the time loop needs, and no more: other initial data compile nothing anew.

    Its states are in the inner layout.
    """

    medium: Medium
    mesh: Mesh
    boundaries: tuple[tuple[Boundary, Boundary], ...]
    source: Callable | None
    surface_flux: Any
    volume_flux: Any
    capturing: Capturing
    integrator: str = eqx.field(static=True)
    positivity: bool = eqx.field(static=True)
    revision: str = eqx.field(static=True, default="")  # of a user's code in it; a key for `jit`

    @property
    def is_forced(self) -> bool:
        """Whether a source, rain or boundary data can stir a state that is at rest."""
        sides = (side for pair in self.boundaries for side in pair)
        return self.gains or any(map(brings_data, sides))

    @property
    def gains(self) -> bool:
        return self.source is not None or self.medium.equation.rain_on_water() is not None

    @property
    def ground(self) -> Ground | None:
        return Ground.of(self.medium, self.mesh)

    @property
    def sides(self) -> Sides:
        return Sides(self.medium, self.mesh, self.boundaries)

    @property
    def viscous(self) -> Viscous | None:
        if not self.medium.equation.has_viscous_flux():
            return None
        return Viscous(self.sides, self.surface_flux == "hybrid", self.positivity)

    def measured(self) -> "Stepper":
        """Ready to step: with the metric terms of a mapped mesh, computed once."""
        return dataclasses.replace(self, mesh=self.mesh.measured(self.sides.periodic))

    def operator(self) -> Operator:
        return Operator(self.sides, self.surface_flux, self.volume_flux)

    def rhs(self, u: Parts, t: Scalar) -> tuple[Parts, Float[Array, "*elements"] | None]:
        """du/dt without the `ground`, and the share of subcells that capturing asks for."""
        mesh = self.mesh
        level = Levelled.of(self.medium, mesh, u)
        seen = mesh.swap(join(u if level is None else level.u))
        blending = subcells = self.capturing.blending(
            seen, self._public_equation, mesh, self.sides.periodic
        )
        if (share := subcell_share(self.medium, mesh, u)) is not None:
            subcells = share if blending is None else maximum(blending, share)
        thin = None if level is None or self.medium.bottom is None else level.hidden
        rate = each(jnp.negative, self.operator().divergence(u, t, subcells, thin))
        if self.viscous is not None:
            rate = each(jnp.add, rate, self.viscous.divergence(u, t))
        if self.source is not None:
            rate = each(jnp.add, rate, parts(self.source_at(join(u), t)))
        return rate, blending

    @property
    def _public_equation(self) -> Equation:
        return self.medium.map(self.mesh.swap).local

    def source_at(self, u: State, t: Scalar) -> State:
        assert self.source is not None
        mesh, public = self.mesh, self.mesh.swap(u)
        values = self.source(public, *mesh.points(), t)
        return mesh.swap(as_state("source", values, public.shape[1:], len(u)).astype(u.dtype))

    def crossing_rates(self, u: Parts, t: Scalar) -> Rates:
        """Each element's largest wave speed over its width, along each axis.

        Diffusion, and the subcells that a medium needs, each add a row: the rate of a wave that
        would limit the step as much.
        """
        mesh, operator = self.mesh, self.operator()
        rates = [operator.crossing_rate(u, t, axis) for axis in range(mesh.dimensions)]
        if (share := subcell_share(self.medium, mesh, u)) is not None:
            extra = subcells_as_wave(mesh.degree, self.integrator)
            rates.append(extra * share * functools.reduce(jnp.add, rates))
        if self.viscous is not None:
            rates.append(diffusion_as_wave(mesh.degree, self.integrator) * self.viscous.rate(u, t))
        return jnp.stack(rates)

    def step(
        self,
        u: Parts,
        t: Scalar,
        dt: Scalar,
        rates: Rates,
        number: Int[Array, ""] | None,
        lost: Parts | None = None,
    ) -> Stepped:
        """A Runge-Kutta step, then shock capturing.

        `rates` are the `crossing_rates` of `u`, and `lost` is what rounding has taken from it.
        """
        mesh, ground = self.mesh, self.ground
        # What piles up at a sealed wall passes a scalar's bounds, as what a source adds does.
        gains = self.gains or any(map(self.sides.sealed, range(mesh.dimensions)))
        past = Past(join(u), t, self.boundaries, gains, self.medium)
        info = StepInfo(
            self._public_equation, mesh, dt, rates[: mesh.dimensions] * dt, number, past
        )
        local = ground and ground.change
        v, blending, lost = runge_kutta_step(
            self.integrator, self.rhs, self.limit, u, t, dt, local, lost
        )
        strength = jnp.zeros_like(rates[0]) if blending is None else blending[-1]
        level = Levelled.of(self.medium, mesh, v)
        given = v if level is None else level.u
        w, added, capped = self._treated(given, info, functools.partial(self._forcing, u, v, t, dt))
        if w is given:
            return Stepped(v, strength, capped, lost)
        w = self.limit(w if level is None else level.restored(w))
        return Stepped(w, strength + added, capped, lost)

    def _treated(self, v: Parts, info: StepInfo, forcing: Callable) -> tuple[Parts, Any, Any]:
        """`v` after the treatment of open sides and of shocks; `v` itself if there is none."""
        mesh = self.mesh
        open_sides = {
            axis: sides
            for axis, pair in enumerate(self.boundaries)
            if (sides := [k for k in range(2) if isinstance(pair[k], Outflow)])
        }
        if open_sides:
            v = calmed(self.medium, mesh, v, info.dt, open_sides, forcing())
        public = mesh.swap(join(v))
        treated = self.capturing.after_step(public, info)
        if treated is public:
            return v, 0, 0
        if not isinstance(treated, Treated):
            treated = Treated(treated)
        name = f"{type(self.capturing).__name__}.after_step"
        w = mesh.swap(as_state(name, treated.u, public.shape[1:], len(public)).astype(public.dtype))
        if treated.strength is None:
            strength = mesh.element_maximum([jnp.abs(w - join(v))])
        else:
            strength = treated.strength.astype(public.dtype)
        return stored(parts(w)), strength, treated.capped

    def _forcing(self, start: Parts, u: Parts, t: Scalar, dt: Scalar) -> Forcing | None:
        """What may hold a gradient up to an open side."""
        mesh, ground, state = self.mesh, self.ground, join(u)

        def singly(state: State) -> Parts:
            return [entry[None] for entry in fields(state)]

        def source(u: State) -> Parts:
            terms = [] if self.source is None else [self.source_at(u, t + dt)]
            terms += [] if ground is None else [join(ground.rates(parts(u), t + dt))]
            return singly(functools.reduce(jnp.add, terms))

        forward = backward = None
        if self.source is not None or ground is not None:
            forward = source(state)
            if has_momentum(self.medium.equation):
                backward = source(functools.reduce(reverse_momentum, range(mesh.dimensions), state))
        elif self.medium.bottom is None:
            return None
        positions = None if mesh.positions is None else singly(mesh.swap(mesh.positions))
        rates = singly(quotient(state - join(start), jnp.broadcast_to(dt, state.shape)))
        return Forcing(singly(state), rates, forward, backward, self.medium.bottom, positions)

    def limit(self, u: Parts) -> Parts:
        return limit(self.medium, self.mesh, u) if self.positivity else u
