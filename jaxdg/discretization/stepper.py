"""One whole time step: the Runge-Kutta stages, and then shock capturing."""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._internal.xla.kernels import Function
from .._internal.xla.rewriting import rewritten
from ..boundaries.outflow import relax_entering_waves
from ..capturing.base import Count, Step
from ..equations.states import Parts, Scalar, join
from ..meshes.flat import FlatMesh
from .adapting.adaptor import Adapted, Adaptor
from .operator import Operator
from .runge_kutta import diffusion_as_wave, runge_kutta_step, subcells_as_wave
from .subcells import Share

Rates = Float[Array, "rows elements"]


class Stepped(NamedTuple):
    u: Parts
    strength: Share
    capped: Count  # the number of capped solves
    lost: Parts | None


class Stepper(eqx.Module):
    """All that a time step needs of a problem and a scheme: other initial data compile nothing."""

    operator: Operator
    integrator: str = eqx.field(static=True)
    revision: str = eqx.field(static=True)  # of a user's code in it; a key for `jit`
    hides_tracer: bool = eqx.field(static=True)  # that code closes over a traced value
    adaptor: Adaptor | None = None  # with one, the operator's own mesh is only the coarsest

    @property
    def mesh(self) -> FlatMesh:
        return self.operator.mesh

    def on(self, mesh: Adapted | None) -> Self:
        """On the mesh that a point of the run has, if that adapts."""
        if self.adaptor is None or mesh is None:
            return self
        return dataclasses.replace(self, operator=self.adaptor.on(mesh, self.operator))

    def measured(self, steps: bool = True) -> Self:
        return dataclasses.replace(self, operator=self.operator.measured(steps))

    def crossing_rates(self, u: Parts, t: Scalar) -> list[Float[Array, " elements"]]:
        """Each element's largest wave speed over its width, along each axis.

        Diffusion, and the subcells that a medium needs, each add a row: the rate of a wave that
        would limit the step as much.
        """
        operator, method = self.operator, (self.mesh.degree, self.integrator)
        rates = operator.wave_rates(u, t)
        if needed := operator.subcells(u):
            rates.append(
                subcells_as_wave(*method) * needed.share * functools.reduce(jnp.add, rates)
            )
        if operator.viscous is not None:
            rates.append(diffusion_as_wave(*method) * operator.viscous.rate(u, t))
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
        """`rates` are the `crossing_rates` of `u`, and `lost` is what rounding took from it."""
        operator, stiff = self.operator, self.operator.stiff_source
        local = stiff.change if stiff else None
        v, blending, lost = runge_kutta_step(
            self.integrator, operator.rate, operator.limit, u, t, dt, local, lost
        )
        strength = jnp.zeros_like(rates[0]) if blending is None else blending[-1]
        w, added, capped = self.treated(v, self.described(u, t, dt, rates, number))
        if w is v:
            return Stepped(v, strength, capped, lost)
        return Stepped(operator.limit(w), strength + added, capped, lost)

    def described(
        self, u: Parts, t: Scalar, dt: Scalar, rates: Rates, number: Int[Array, ""] | None
    ) -> Step:
        """A step from `u`, for the capturing method."""
        operator, courant = self.operator, rates[: self.mesh.dimensions] * dt
        # What piles up at a sealed wall or an axis passes a scalar's bounds, as a source does.
        is_bounded = not (operator.has_gains or operator.sides.seals_walls or self.mesh.symmetry)
        sides = operator.sides.replace(starts=None, outside=None)
        return Step(sides, join(u), t, dt, courant, number, is_bounded)

    def treated(self, v: Parts, step: Step) -> tuple[Parts, Share | int, Count]:
        """After `Outflow` and shock capturing: `v` itself if neither acts; and the `Treatment`."""
        operator, needed = self.operator, self.operator.subcells(v)
        shown = needed.shown if needed else v
        force = (
            functools.partial(operator.force, t=step.t + step.dt) if operator.is_driven else None
        )
        w = relax_entering_waves(operator.sides.under(force, v), shown, step.lengths)
        w, strength, capped = operator.captured(w, step)
        if w[0] is shown[0]:
            return v, strength, capped
        return needed.restored(shown, w) if needed else w, strength, capped


def compiled(function: Function) -> Function:
    """Makes a program of a `function` outside of the time loop. Its first argument is measured."""

    @functools.wraps(function)
    def measured(first: Any, *rest: object) -> object:
        return function(first.measured(), *rest)

    return eqx.filter_jit(rewritten(measured))  # type: ignore[return-value]
