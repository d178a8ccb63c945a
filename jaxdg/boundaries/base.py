"""Boundary conditions. Each gives the outer state that the surface flux sees."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._internal.checks import POSITIVE, as_state, is_traced, one_or_several, real, real_field
from .._internal.origin import called_at
from .._internal.trees import Settings, as_pytree
from .._internal.user_code import overrides
from .._internal.xla.kernels import store
from ..equations.base import Equation
from ..equations.gas import Gas
from ..equations.states import AXES, Real, Scalar, State, join, parts
from ..equations.vectors import Vector, dot, is_exact, pointwise
from ..meshes.partition import Side
from .mirror import with_normal


class Boundary(Settings):
    """The base class of boundary conditions. A subclass needs `outer_state` only."""

    sets_discharge: ClassVar[bool] = False  # the outer state's own mass flux passes

    def outer_state(
        self, equation: Equation, inner: State, axis: int, x: Sequence[Array], t: Scalar
    ) -> State:
        """The state beyond a side across `axis`, given the `inner` one there.

        `x` holds one array of coordinates per axis, each shaped like `inner[0]`. On a mapped mesh,
        so does `equation.normal`: the side's unit normal, towards the high end of `axis`.
        `equation.reflect` mirrors in it. On a `Mesh`, `axis` is 0 and the normal points outwards.
        """
        raise NotImplementedError(
            f"{type(self).__name__} gives no outer state. A subclass of Boundary needs a method "
            "outer_state(equation, inner, axis, x, t)."
        )

    def check_side(self, equation: Equation, axis: int, dimensions: int, is_mapped: bool) -> None:
        pass  # raises ValueError if the condition makes no sense for this law, or on this side


def boundary_name(name: object) -> str:
    """A tag becomes its digits, since JAX cannot sort a dict with keys of both kinds."""
    if isinstance(name, bool) or not isinstance(name, str | numbers.Integral):
        raise TypeError(f"A boundary is named by a string or an integer tag, not by {name!r}.")
    return str(name)


def _partner(name: object) -> str | None:
    return None if name is None else boundary_name(name)


class Periodic(Boundary):
    """Joins a boundary to a shifted copy of it.

    Attributes:
        other: The copy's name or tag. By default it is the other end of a box's axis, or the
            partner that a mesh's file gives.
    """

    other: str | None = eqx.field(static=True, default=None, converter=_partner, repr=False)


class Outflow(Boundary):
    """The flow goes on outside as it is inside. Give a known ambient state with `Dirichlet`."""

    def outer_state(
        self, equation: Equation, inner: State, axis: int, x: Sequence[Array], t: Scalar
    ) -> State:
        return inner


class Wall(Boundary):
    """A reflecting wall, along which the flow may slip.

    For `Advection` and `Burgers` with a Laplacian, it is a side through which nothing passes.
    For `MHD` it conducts perfectly, and holds the field lines that thread it at first.
    """

    def outer_state(
        self, equation: Equation, inner: State, axis: int, x: Sequence[Array], t: Scalar
    ) -> State:
        start = getattr(axis, "start", None)
        return equation.beyond_wall(inner, inner if start is None else start, axis)


class Axis(Boundary):
    """At radius 0. Beyond it lies the same flow, turned by half a circle."""

    def outer_state(
        self, equation: Equation, inner: State, axis: int, x: Sequence[Array], t: Scalar
    ) -> State:
        radial = len(x) - 1
        if equation.vector_starts():
            signs = np.ones((len(inner), *(1,) * (inner.ndim - 1)), inner.dtype)
            has_swirl = isinstance(equation, Gas) and len(equation._velocity_of(inner)) > len(x)
            for first in equation.vector_starts():
                signs[first + radial : first + radial + 1 + has_swirl] = -1
            return inner * signs
        has_mirror = (len(inner) > 1 and overrides(equation, "reflect")) or isinstance(
            equation, Gas
        )
        return equation.reflect(inner, radial) if has_mirror else inner


def _wall_velocity(velocity: Any) -> Any:
    return None if velocity is None else one_or_several("velocity", real, velocity)


class NoSlip(Wall):
    """A wall to which a viscous flow sticks.

    Attributes:
        velocity: How the wall slides along itself: one number per axis, or in 2D just its speed.
            By default it is at rest. On a mapped mesh, only the part along the wall counts.
            On a `Mesh`, a positive speed goes along the wall with the flow on its left.
        temperature: The wall's p / rho. By default no heat passes.
    """

    velocity: Any = eqx.field(default=None, converter=_wall_velocity, repr=False)
    temperature: Real | None = real_field("temperature", POSITIVE, default=None, repr=False)

    def sliding(self, place: "Place") -> list[Real]:
        # The wall's velocity there.
        given = 0.0 if self.velocity is None else self.velocity
        axis, d = place.side.axis, len(place.x)
        if is_exact(place.normal) or d == 1:
            given = given if isinstance(given, tuple) else (given,) * d
            return [0.0 if k == axis else speed for k, speed in enumerate(given)]
        normal = pointwise(place.normal)
        if isinstance(given, tuple):
            return [v - dot(given, normal) * n for v, n in zip(given, normal, strict=True)]
        speed = given * place.handedness * (1 - 2 * axis)
        return [-speed * normal[1], speed * normal[0]] if d == 2 else [0.0] * d

    def check_side(self, equation: Equation, axis: int, dimensions: int, is_mapped: bool) -> None:
        if not equation.has_viscous_flux():
            raise ValueError(
                f"NoSlip needs viscosity, and {equation!r} has none. Use Wall, or NavierStokes."
            )
        given = self.velocity
        count = len(given) if isinstance(given, tuple) else None
        if count not in (None, dimensions) or (dimensions == 3 and given is not None and not count):
            raise ValueError(
                f"NoSlip's velocity has {count or 1} components, but the domain is {dimensions}D. "
                "Give one per axis."
            )
        normal = given[axis] if isinstance(given, tuple) else given if dimensions == 1 else None
        is_known = not (normal is None or is_traced(normal) or (is_mapped and dimensions > 1))
        if is_known and normal != 0:
            raise ValueError(
                f"A NoSlip wall across {AXES[axis]} can only slide along itself, but its velocity "
                f"along {AXES[axis]} is {normal:g}. Make that 0, or use Dirichlet for an inflow."
            )


class Dirichlet(Boundary):
    """The outer state is `function(x, t)`, with one `x` per axis, at each stage's time."""

    function: Callable

    def __init__(self, function: Callable) -> None:
        if not callable(function):
            raise TypeError(
                f"Dirichlet needs a function of position and time, not {function!r}. "
                "For a constant, write Dirichlet(lambda x, t: value)."
            )
        self.function = as_pytree(function)

    def outer_state(
        self, equation: Equation, inner: State, axis: int, x: Sequence[Array], t: Scalar
    ) -> State:
        # A boundary that mixes this one with another needs a whole state too.
        values = as_state("Dirichlet", self.function(*x, t), x[0].shape, len(inner))
        return values.astype(inner.dtype)


class SideAxis(int):
    """The `axis` that a boundary gets. It carries what open sides need through a user's own."""

    inward: Sequence[Real]  # the unit normal into the domain
    start: State | None  # the initial state there


class Place(NamedTuple):
    """What a boundary is told besides the state."""

    equation: Equation
    side: Side
    x: Sequence[Array]
    t: Scalar
    normal: Vector
    handedness: Real = 1
    origin: Array | None = None  # from which `x` counts
    start: State | None = None
    on_axis: Bool[Array, "1 ..."] | None = None  # with a symmetry

    def unless_axis(self, boundary: Boundary, function: Callable[[Boundary], State]) -> State:
        """`function` of the `boundary`, which the faces at radius 0 ignore."""
        if self.on_axis is None or isinstance(boundary, Axis):
            return function(boundary)
        return jnp.where(self.on_axis, function(Axis()), function(boundary))


def outer_state(boundary: Boundary, inner: State, place: Place) -> State:
    normal, axis = pointwise(place.normal), SideAxis(place.side.axis)
    axis.inward, axis.start = [-place.side.outward * n for n in normal], place.start
    equation = place.equation if is_exact(place.normal) else with_normal(place.equation, normal)

    def beyond(x: Sequence[Array], t: Array) -> State:
        outer = boundary.outer_state(equation, inner, axis, x, t)
        if outer is inner:
            return inner
        name = f"{type(boundary).__name__}.outer_state"
        outer = as_state(name, outer, inner.shape[1:], len(inner)).astype(inner.dtype)
        # XLA would compute a stacked state's shared terms anew for each variable and each reader.
        return join(store(parts(outer)))

    return called_at(beyond, place.x, place.t, place.origin)


def brings_data(side: Boundary) -> bool:
    """Whether the outer state may hold waves of its own."""
    copies = type(side).outer_state in (Outflow.outer_state, Wall.outer_state, Axis.outer_state)
    return not (copies or isinstance(side, Periodic))
