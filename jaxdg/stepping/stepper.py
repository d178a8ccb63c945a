"""A problem and a scheme put together: the right-hand side and one whole step."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..autodiff.extrema import maximum
from ..autodiff.kernels import stored
from ..capturing.base import Capturing, Past, StepInfo, Treated
from ..capturing.positivity import limit
from ..capturing.subcells import Levelled, subcell_share
from ..equations.base import Equation
from ..equations.states import Parts, State, each, join, parts
from ..equations.varying import Medium
from ..space.boundaries import Boundary, Outflow, brings_data
from ..space.mesh import Mesh
from ..space.operator import Operator
from ..space.outflow import calmed
from ..space.sides import Sides
from ..space.viscous import Viscous
from ..support.checks import as_state
from .runge_kutta import runge_kutta_step
from .stability import diffusion_as_wave, subcells_as_wave

Scalar = Float[Array, ""]
Rates = Float[Array, "rows *elements"]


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
        """Whether a source or boundary data can stir a state that is at rest."""
        sides = (side for pair in self.boundaries for side in pair)
        return self.source is not None or any(map(brings_data, sides))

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
        """du/dt, and the share of subcell finite volumes that capturing asks for."""
        mesh = self.mesh
        level = Levelled.of(self.medium, mesh, u)
        seen = mesh.swap(join(u if level is None else level.u))
        blending = subcells = self.capturing.blending(
            seen, self._public_equation, mesh, self.sides.periodic
        )
        if level is not None:
            subcells = level.subcells if blending is None else maximum(blending, level.subcells)
        rate = each(jnp.negative, self.operator().divergence(u, t, subcells))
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
        self, u: Parts, t: Scalar, dt: Scalar, rates: Rates, number: Int[Array, ""] | None
    ) -> tuple[Parts, Float[Array, "*elements"], Any]:
        """A Runge-Kutta step, then shock capturing: the state, the strength and the capped solves.

        `rates` are the `crossing_rates` of `u`.
        """
        mesh = self.mesh
        # What piles up at a sealed wall passes a scalar's bounds, as what a source adds does.
        gains = self.source is not None or any(map(self.sides.sealed, range(mesh.dimensions)))
        past = Past(join(u), t, self.boundaries, gains, self.medium)
        info = StepInfo(
            self._public_equation, mesh, dt, rates[: mesh.dimensions] * dt, number, past
        )
        v, blending = runge_kutta_step(self.integrator, self.rhs, self.limit, u, t, dt)
        strength = jnp.zeros_like(rates[0]) if blending is None else blending[-1]
        level = Levelled.of(self.medium, mesh, v)
        given = v if level is None else level.u
        w, added, capped = self._treated(given, info)
        if w is given:
            return v, strength, capped
        return self.limit(w if level is None else level.restored(w)), strength + added, capped

    def _treated(self, v: Parts, info: StepInfo) -> tuple[Parts, Any, Any]:
        """`v` after the treatment of open sides and of shocks; `v` itself if there is none."""
        mesh = self.mesh
        open_sides = {
            axis: sides
            for axis, pair in enumerate(self.boundaries)
            if (sides := [k for k in range(2) if isinstance(pair[k], Outflow)])
        }
        if open_sides:
            v = calmed(self.medium, mesh, v, info.dt, open_sides)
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

    def limit(self, u: Parts) -> Parts:
        return limit(self.medium, self.mesh, u) if self.positivity else u
