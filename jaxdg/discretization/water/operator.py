"""The operator of water over a bottom."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._internal.trees import with_attributes
from ...boundaries.base import Outflow
from ...boundaries.over_bottom import OverBottom
from ...capturing.positivity import limit_others
from ...equations.base import Equation
from ...equations.shallow_water import ShallowWater
from ...equations.states import Field, Parts, Scalar, State, with_added
from ...equations.varying import Medium, Varying
from ...meshes.flat import FlatMesh
from ..operator import Operator
from ..subcells import subcells_at_jumps
from .bottom import Bottom
from .ground import Ground
from .shores import FILM, Shores, limit_on_shores


def with_bottom(law: Equation) -> Equation:
    """Friction and rain need true shores, which only water with a bottom has.

    The traces that else run ahead of a front would ruin their derivatives.
    """
    if not isinstance(law, ShallowWater) or (law.manning is None and law.rain is None):
        return law
    return with_attributes(law, bottom=Varying(0.0)) if law.bottom is None else law


class OverGround(Operator):
    """The bottom is a non-conservative product, and friction and rain are a stiff source."""

    sides: OverBottom

    may_run_empty: ClassVar[bool] = True

    @property
    def product(self) -> Bottom:
        return Bottom(self.medium, self.mesh, self.surface_flux, self.volume_flux)

    def balanced_pressure(self, u: Parts, fields: Parts) -> Field:
        water: Any = self.medium.at(fields)
        return 0.5 * water.gravity * u[0][0] ** 2

    @property
    def stiff_source(self) -> Ground | None:
        water = self.sides.water
        return None if water.manning is None and water.rain is None else Ground(water, self.mesh)

    def subcells(self, u: Parts) -> Shores:
        at_jumps = subcells_at_jumps(self.medium, self.mesh, u)
        return Shores.of(self.mesh, self.sides.bottom, u, at_jumps)

    @staticmethod
    def limited(medium: Medium, mesh: FlatMesh, u: Parts) -> Parts:
        # A floor under the depth would lift the dry nodes of a lake's shore.
        water = medium.map(mesh.element_means).local
        return limit_others(water, mesh, limit_on_shores(water, mesh, u))

    def is_filled(self, u: State, sizes: State) -> Bool[Array, "1 ..."]:
        return u[:1] > FILM[u.itemsize] * sizes[:1]

    def gains(self, u: State) -> list[Callable[[Scalar], State]]:
        def rain(t: Scalar) -> State:
            depth = Ground(self.sides.water, self.mesh).rain(t)[None]
            return with_added([jnp.zeros_like(u)], 0, depth)[0]

        return super().gains(u) + [rain] * bool(self.sides.water.forcings())

    def force(self, u: State, t: Scalar) -> State:
        water, terms = self.sides.water, [] if self.source is None else [self.source_at(u, t)]
        drag = [] if water.manning is None else [Ground(water, self.mesh).drag(u)]
        return functools.reduce(jnp.add, terms + drag)

    @property
    def is_driven(self) -> bool:
        return super().is_driven or self.sides.water.manning is not None

    @property
    def has_gains(self) -> bool:
        return super().has_gains or self.sides.water.rain is not None

    @property
    def looks_outside(self) -> bool:
        return bool(self.sides.of_kind(Outflow))
