"""A problem and a scheme put together: the right-hand side and one whole step."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._internal.checks import as_state
from .._internal.wide import called_at
from .._internal.xla.kernels import stored
from .._internal.xla.steering import steered
from ..boundaries.base import Outflow
from ..boundaries.outflow import relax_entering_waves
from ..boundaries.outside import Outside, look_outside, river_share
from ..boundaries.sides import Sides
from ..capturing.base import Past, StepInfo, Treated
from ..capturing.limiters.positivity import limit
from ..capturing.subcells import OverFlatBottom, subcell_shares
from ..discretization.ground import Ground
from ..discretization.operator import Operator
from ..discretization.runge_kutta import runge_kutta_step
from ..discretization.stability import diffusion_as_wave, subcells_as_wave
from ..discretization.viscous import Viscous
from ..equations.states import Parts, State, each, join, parts
from ..meshes.flat import FlatMesh
from ..meshes.layout import Layout
from .setup import Setup

Scalar = Float[Array, ""]
Rates = Float[Array, "rows elements"]


class Stepped(NamedTuple):
    u: Parts
    strength: Float[Array, "*elements"]
    capped: Any  # the number of capped solves
    lost: Parts | None


class Stepper(Setup):
    """A `Setup` on a flat mesh. Its states and fields are in the inner layout."""

    mesh: FlatMesh
    start: tuple[State, Scalar] | None = None  # the initial state and time, if `remembers_start`
    # What that tells of the sides, once it is `measured`.
    starts: dict[str, State] | None = None
    outside: dict[str, Outside] | None = None

    @classmethod
    def of(cls, setup: Setup, layout: Layout, whole: bool) -> "Stepper":
        """With `whole`, a user's code gets the whole mesh's states in the public layout."""
        mesh = setup.mesh.flat(layout, setup.periodic).replace(box=setup.mesh if whole else None)
        given = {field.name: getattr(setup, field.name) for field in dataclasses.fields(Setup)}
        given.update(mesh=mesh, medium=setup.medium.map(layout.inner))
        return cls(**given)

    @property
    def ground(self) -> Ground | None:
        return Ground.of(self.medium, self.mesh)

    @property
    def sides(self) -> Sides:
        return Sides(self.medium, self.mesh, self.boundaries, False, self.starts, self.outside)

    @property
    def viscous(self) -> Viscous | None:
        if not self.medium.equation.has_viscous_flux():
            return None
        return Viscous(self.sides, self.surface_flux == "hybrid", self.positivity)

    def measured(self, steps: bool = True) -> "Stepper":
        """With the mesh's metric terms, computed once, and with all else that `steps` need."""
        mesh = self.mesh.measured()
        if self.start is None or self.starts is not None:
            return dataclasses.replace(self, mesh=mesh)
        starts = {side.name: mesh.on_side(self.start[0], side) for side in mesh.sides}
        ready = dataclasses.replace(self, mesh=mesh, starts=starts)
        if not (steps and self.looks_outside):
            return ready
        return dataclasses.replace(ready, outside=ready._outside(*self.start))

    @steered
    def _outside(self, u: State, t: Scalar) -> dict[str, Outside]:
        medium, mesh = self.medium, self.mesh
        driven = (self._force(u, t), self.rate(u, t)) if self.is_driven else None
        shares = subcell_shares(medium, mesh, parts(u))
        thin, sides = shares and shares.thin(mesh), self.sides.of_kind(Outflow)
        return {side.name: look_outside(medium, mesh, side, u, thin, driven) for side in sides}

    def operator(self) -> Operator:
        return Operator(self.sides, self.surface_flux, self.volume_flux)

    def rhs(self, u: Parts, t: Scalar) -> tuple[Parts, Float[Array, "*elements"] | None]:
        """du/dt without the `ground`, and the share of subcells that capturing asks for."""
        medium, mesh, shown = self.medium, self.mesh, self._shown_mesh
        shares = subcell_shares(medium, mesh, u)
        seen = u if shares is None else OverFlatBottom.of(medium, mesh, u, shares.hidden).u
        blending = self.capturing.blending(
            shown.public(join(seen)), medium.map(shown.public).local, shown, self.periodic
        )
        subcells = blending = None if blending is None else _per_element(blending, shown)
        if shares is not None:
            subcells = (
                shares.subcells if blending is None else jnp.maximum(blending, shares.subcells)
            )
        thin = shares and shares.thin(mesh)
        rate = each(jnp.negative, self.operator().divergence(u, t, subcells, thin))
        if self.viscous is not None:
            rate = each(jnp.add, rate, self.viscous.divergence(u, t))
        if self.source is not None:
            rate = each(jnp.add, rate, parts(self.source_at(join(u), t)))
        return list(map(mesh.real, rate)), blending

    def rate(self, u: State, t: Scalar) -> State:
        """du/dt with all terms."""
        rate, ground = join(self.rhs(parts(u), t)[0]), self.ground
        return rate if ground is None else rate + join(ground.rates(parts(u), t))

    @property
    def _shown_mesh(self) -> FlatMesh:
        """For the capturing method. jaxdg's own need no more than one device's elements."""
        return self.mesh if self.captures_by_users_code else self.mesh.replace(box=None)

    def source_at(self, u: State, t: Scalar) -> State:
        mesh, public = self.mesh, self.mesh.public(u)

        def source(x: Any, t: Scalar) -> State:
            assert self.source is not None
            return as_state("source", self.source(public, *x, t), public.shape[1:], len(u))

        return mesh.inner(called_at(source, mesh.public_points(), t, mesh.origin).astype(u.dtype))

    def crossing_rates(self, u: Parts, t: Scalar) -> list[Float[Array, " elements"]]:
        """Each element's largest wave speed over its width, along each axis.

        Diffusion, and the subcells that a medium needs, each add a row: the rate of a wave that
        would limit the step as much.
        """
        mesh, rates = self.mesh, self.operator().crossing_rates(u, t)
        if (shares := subcell_shares(self.medium, mesh, u)) is not None:
            extra = subcells_as_wave(mesh.degree, self.integrator)
            rates.append(extra * shares.subcells * functools.reduce(jnp.add, rates))
        if self.viscous is not None:
            rates.append(diffusion_as_wave(mesh.degree, self.integrator) * self.viscous.rate(u, t))
        return rates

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
        local = self.ground and self.ground.change
        v, blending, lost = runge_kutta_step(
            self.integrator, self.rhs, self.limit, u, t, dt, local, lost
        )
        strength = jnp.zeros_like(rates[0]) if blending is None else blending[-1]
        w, added, capped = self.treated(v, self.info(u, t, dt, rates, number))
        if w is v:
            return Stepped(v, strength, capped, lost)
        return Stepped(self.limit(w), strength + added, capped, lost)

    def treated(self, v: Parts, info: StepInfo) -> tuple[Parts, Any, Any]:
        """As `_captured`, with what `Outflow` needs before. It is `v` itself if nothing acts."""
        assert info.past is not None
        shares = subcell_shares(self.medium, self.mesh, v)
        flat = shares and OverFlatBottom.of(self.medium, self.mesh, v, shares.hidden)
        w = given = v if flat is None else flat.u
        if self.sides.of_kind(Outflow):
            river = None
            if self.is_driven and self.medium.bottom is not None:
                force = self._force(join(v), info.past.t + info.dt)
                river = river_share(self.medium, self.mesh, join(v), force)
            w = relax_entering_waves(self.sides, w, info.lengths, river)
        w, strength, capped = self._captured(w, info)
        if w[0] is given[0]:
            return v, strength, capped
        return w if flat is None else flat.restored(w), strength, capped

    def info(self, u: Parts, t: Scalar, dt: Scalar, rates: Rates, number: Any) -> StepInfo:
        """Of a step from `u`."""
        mesh = self._shown_mesh
        # What piles up at a sealed wall passes a scalar's bounds, as what a source adds does.
        past = Past(join(u), t, self.boundaries, self.gains or self.sides.seals_walls, self.medium)
        courant = mesh.public(rates[: mesh.dimensions] * dt, nodal=False)
        return StepInfo(self.medium.map(mesh.public).local, mesh, dt, courant, number, past)

    @stored
    def _captured(self, v: Parts, info: StepInfo) -> tuple[Parts, Any, Any]:
        """`v` after shock capturing, the strength, and the number of capped solves."""
        mesh = info.mesh
        public = mesh.public(join(v))
        treated = self.capturing.after_step(public, info)
        if treated is public:
            return v, 0, 0
        if not isinstance(treated, Treated):
            treated = Treated(treated)
        name = f"{type(self.capturing).__name__}.after_step"
        w = mesh.inner(
            as_state(name, treated.u, public.shape[1:], len(public)).astype(public.dtype)
        )
        if treated.strength is None:
            strength = mesh.element_maximum([jnp.abs(w - join(v))])
        else:
            strength = _per_element(treated.strength.astype(public.dtype), mesh)
        return parts(w), strength, treated.capped

    def _force(self, u: State, t: Scalar) -> State:
        """What the source and friction add to du/dt."""
        terms = [] if self.source is None else [self.source_at(u, t)]
        if self.medium.equation.friction_under_water() is not None:
            terms.append(Ground(self.medium, self.mesh).drag(u))
        return functools.reduce(jnp.add, terms)

    def limit(self, u: Parts) -> Parts:
        return limit(self.medium, self.mesh, u) if self.positivity else u


def _per_element(values: Array, mesh: FlatMesh) -> Float[Array, " elements"]:
    """What a capturing method returned for each element, or for all alike."""
    return mesh.inner(jnp.broadcast_to(values, mesh.layout.elements), nodal=False)
