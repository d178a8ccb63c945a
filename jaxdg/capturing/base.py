"""How a shock-capturing method takes part in a time step."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._internal.checks import as_state
from .._internal.trees import Settings
from .._internal.user_code import overrides
from .._internal.xla.kernels import stored
from ..boundaries.sides import Sides
from ..equations.base import Equation
from ..equations.states import Field, Parts, Scalar, State, join, parts
from ..equations.varying import Medium
from ..meshes.flat import FlatMesh

Count = int | Int[Array, ""]
PerElement = Float[Array, " elements"]
Treatment = tuple[Parts, PerElement | int, Count]  # as a `Treated`, in the flat layout


class Step(NamedTuple):
    """The step that was just taken, in the flat layout."""

    sides: Sides
    u: State  # at its start
    t: Scalar
    dt: Scalar
    courant: Float[Array, "axes elements"]
    number: Int[Array, ""] | None
    is_bounded: bool  # nothing has pushed a scalar past the values that it had
    local_dt: Float[Array, "1 ... elements"] | None = None  # if each element took its own step

    @property
    def mesh(self) -> FlatMesh:
        return self.sides.mesh

    @property
    def medium(self) -> Medium:
        return self.sides.medium

    @property
    def lengths(self) -> Float[Array, "..."]:
        return self.dt if self.local_dt is None else self.local_dt


class StepInfo(NamedTuple):
    """What a method may know about the step that was just taken.

    Attributes:
        equation: The law, with its `Varying` fields at the nodes.
        mesh: It has the `degree`, and the number of `elements` along each axis.
        dt: The length of the step.
        courant: Wave speed x dt / h at its start, for each axis and element.
        number: Counted from 1; `None` in `dg.step`.
        past: What jaxdg's own methods read, if you call them.
    """

    equation: Equation
    mesh: FlatMesh
    dt: Scalar
    courant: Float[Array, "axes *elements"]
    number: Int[Array, ""] | None
    past: Step


class Treated(NamedTuple):
    """A state after shock capturing."""

    u: State
    strength: Float[Array, "*elements"] | None = None  # positive in the flagged elements
    capped: Count = 0  # how many iterative solves stopped at their cap


class Capturing(Settings):
    """The base class of shock-capturing methods. A subclass overrides one hook, or both.

    States have the public layout. Over a bottom, the hooks get the depth above each element's mean
    bottom, so that a lake at rest is constant. Every real field can be tuned and swept by its name.
    """

    def after_step(self, u: State, step: StepInfo) -> State | Treated:
        """Treat the result of a whole time step."""
        mesh, courant = step.mesh, step.mesh.flatten(step.courant, nodal=False)
        past = step.past._replace(dt=step.dt, courant=courant, number=step.number)
        if not step.past.medium.fields:
            past = past._replace(sides=past.sides.replace(medium=Medium(step.equation, [])))
        if (treated := self._treat(parts(mesh.flatten(u)), past)) is None:
            return u
        v, strength, capped = treated
        return Treated(
            mesh.public(join(v)), mesh.public(jnp.asarray(strength), nodal=False), capped
        )

    def blending(
        self, u: State, equation: Equation, mesh: FlatMesh, periodic: tuple[bool, ...]
    ) -> Float[Array, "*elements"] | None:
        """Each element's share of subcell finite volumes in a Runge-Kutta stage, if any."""
        share = self._blend(lambda: mesh.flatten(equation.indicator_variable(u)), mesh)
        return None if share is None else mesh.public(share, nodal=False)

    def least_degree(self) -> int:
        """The lowest polynomial degree at which the method works."""
        return 1

    # jaxdg's own methods define these two, which stay in the flat layout.

    def _treat(self, u: Parts, step: Step) -> Treatment | None:
        return None

    def _blend(self, indicator: Callable[[], Field], mesh: FlatMesh) -> PerElement | None:
        return None


def sees_whole_states(method: Capturing) -> bool:
    return overrides(method, "after_step") or overrides(method, "blending")


@stored
def treatment_of(method: Capturing, u: Parts, step: Step) -> Treatment:
    """`u` after shock capturing, the strength, and the number of capped solves."""
    if not overrides(method, "after_step"):
        return method._treat(u, step) or (u, 0, 0)
    mesh, given = step.mesh, step.mesh.public(join(u))
    law, courant = step.medium.map(mesh.public).local, mesh.public(step.courant, nodal=False)
    treated = method.after_step(given, StepInfo(law, mesh, step.dt, courant, step.number, step))
    if treated is given:
        return u, 0, 0
    v, strength, capped = treated if isinstance(treated, Treated) else Treated(treated)
    name = f"{type(method).__name__}.after_step"
    v = mesh.flatten(as_state(name, v, given.shape[1:], len(given)).astype(given.dtype))
    if strength is None:
        return parts(v), mesh.element_maximum([jnp.abs(v - join(u))]), capped
    return parts(v), _per_element(strength.astype(v.dtype), mesh), capped


def blending_of(method: Capturing, u: Parts, medium: Medium, mesh: FlatMesh) -> PerElement | None:
    if not overrides(method, "blending"):
        return method._blend(lambda: medium.local.indicator_variable(join(u)), mesh)
    assert mesh.grid is not None
    law = medium.map(mesh.public).local
    share = method.blending(mesh.public(join(u)), law, mesh, mesh.grid.periodic)
    return None if share is None else _per_element(share, mesh)


def _per_element(values: Array, mesh: FlatMesh) -> PerElement:
    """What a user's method returned for each element, or for all alike."""
    return mesh.flatten(jnp.broadcast_to(values, mesh.elements), nodal=False)
