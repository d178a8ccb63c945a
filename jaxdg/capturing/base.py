"""How a shock-capturing method takes part in a time step."""

from typing import Any, NamedTuple, Self

import jax
from jaxtyping import Array, Float, Int

from .._internal.trees import Settings
from ..boundaries.base import Boundary
from ..equations.base import Equation
from ..equations.states import State
from ..equations.varying import Medium
from ..meshes.flat import FlatMesh


class Past(NamedTuple):
    """What went into a step."""

    u: State  # at its start, in the inner layout
    t: Float[Array, ""]
    boundaries: dict[str, Boundary]
    has_source: bool
    medium: Medium
    local_dt: Float[Array, "1 ... elements"] | None = None  # if each element took its own step


class _StepFields(NamedTuple):
    equation: Equation
    mesh: FlatMesh
    dt: Float[Array, ""]
    courant: Float[Array, "axes *elements"]  # wave speed x dt / h at the start of the step
    number: Int[Array, ""] | None  # counted from 1; None for a single `step`


@jax.tree_util.register_pytree_node_class
class StepInfo(_StepFields):
    """What a method may know about the step that was just taken, as a named tuple of five fields.

    `past` travels beside them, for jaxdg's own use.
    """

    past: Past | None  # without it, all boundaries count as `Outflow`

    def __new__(
        cls,
        equation: Equation,
        mesh: FlatMesh,
        dt: Array,
        courant: Array,
        number: Array | None,
        past: Past | None = None,
    ) -> Self:
        info = super().__new__(cls, equation, mesh, dt, courant, number)
        info.past = past
        return info

    @property
    def medium(self) -> Medium:
        # For the inner layout; the fields in `equation` have the public one.
        if self.past is not None and self.past.medium.fields:
            return self.past.medium
        return Medium(self.equation, [])

    @property
    def local_dt(self) -> Float[Array, "1 ... elements"] | None:
        return None if self.past is None else self.past.local_dt

    @property
    def lengths(self) -> Float[Array, "..."]:
        """Of the elements' steps."""
        return self.dt if self.local_dt is None else self.local_dt

    def _replace(self, **changes: Any) -> Self:  # type: ignore[override]
        values: dict[str, Any] = self._asdict() | {"past": self.past} | changes
        return type(self)(**values)

    def tree_flatten(self) -> tuple[tuple, None]:
        return (*self, self.past), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple) -> Self:
        return cls(*children)


class Treated(NamedTuple):
    """A state after shock capturing."""

    u: State
    strength: Float[Array, "*elements"] | None = None  # positive in the flagged elements
    capped: Any = 0  # how many iterative solves stopped at their cap


class Capturing(Settings):
    """The base class of shock-capturing methods. A subclass overrides one hook, or both.

    States have the public layout. Over a bottom, the hooks get the depth above each element's mean
    bottom, so that a lake at rest is constant. Every real field can be tuned and swept by its name.
    """

    def after_step(self, u: State, step: StepInfo) -> State | Treated:
        """Treat the result of a whole time step."""
        return u

    def blending(
        self, u: State, equation: Equation, mesh: FlatMesh, periodic: tuple[bool, ...]
    ) -> Float[Array, "*elements"] | None:
        """Each element's share of subcell finite volumes in a Runge-Kutta stage, if any."""
        return None

    def least_degree(self) -> int:
        """The lowest polynomial degree at which the method works."""
        return 1
