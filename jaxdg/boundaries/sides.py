"""What lies beyond each face: a neighbour's values, or a boundary's ghost state."""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._internal.trees import with_attributes
from .._internal.xla.kernels import stored
from ..equations.admissible import drawn_in
from ..equations.base import Equation
from ..equations.states import Parts, Scalar, State, each, join, parts, sum_of, with_added
from ..equations.varying import Medium
from ..equations.vectors import Vector, dot, is_exact, pointwise
from ..meshes.flat import FlatMesh
from ..meshes.geometry import Direction, plain_means
from ..meshes.lines import Ends, ends_along, face_means, jumps_along, outward, traces
from ..meshes.mortars import Rule, interpolated
from ..meshes.partition import Side
from .base import Boundary, Place, Wall, brings_data, outer_state

Flags = Bool[Array, "1 ... faces"]  # one for each element on a side
Driven = tuple[State, State] | None  # the force that drives a state, and du/dt with all terms
Gather = Callable[[Callable[[Side], State]], State]  # joins the values of some sides

# A force holds the state if less than this share of it is left over to change that.
BALANCED = 0.5
FAINT = 0.01  # what is left of two forces counts from this share of one


class Outside(eqx.Module):
    """What lies beyond an `Outflow` side under a force, as the initial state tells.

    The state inside cannot tell that later on: a rule that reads it feeds on its own errors.
    """

    is_fixed: Flags  # the initial state stays there
    is_capped: Flags | None = None  # mass enters no faster than at first
    drains: Flags | None = None  # the force points outwards


class Sides(eqx.Module):
    """A mesh with its medium and its boundary conditions."""

    medium: Medium
    mesh: FlatMesh
    boundaries: dict[str, Boundary]  # by the names of the mesh's sides
    starts: dict[str, State] | None = None  # the initial state on each side
    outside: dict[str, Outside] | None = None  # of the `Outflow` sides
    layering: Parts | None = None  # what was taken from the state that shock capturing sees

    def replace(self, **changes: object) -> Self:
        return with_attributes(self, **changes)

    def of_kind(self, kind: type) -> list[Side]:
        return [side for side in self.mesh.sides if isinstance(self.boundaries[side.name], kind)]

    def with_data(self) -> list[Side]:
        return [side for side in self.mesh.sides if brings_data(self.boundaries[side.name])]

    def inflow_axes(self) -> list[int]:
        """The axes of the elements along which a side with data may lie."""
        axes = sorted({side.axis for side in self.with_data()})
        return (
            list(range(self.mesh.dimensions)) if axes and not self.mesh.links.is_aligned else axes
        )

    @property
    def seals_walls(self) -> bool:
        """Whether there is a wall through which no flux passes."""
        return bool(self.of_kind(Wall)) and self.medium.equation.seals_walls()

    @property
    def has_holding_walls(self) -> bool:
        """Whether there is a wall that holds something of the initial state."""
        return bool(self.of_kind(Wall)) and self.medium.equation.is_held_by_walls()

    def with_set_fluxes(self, fluxes: Ends, own: Ends, outer: Ends) -> Ends:
        """The faces' `fluxes`, where a boundary sets those itself."""
        mesh, d = self.mesh, self.mesh.dimensions
        if metered := [side for side in mesh.sides if self.boundaries[side.name].sets_discharge]:
            for axis, marks in enumerate(self._marks(metered)):
                momenta = [m[None] for m in jnp.unstack(join(outer[axis]))[1 : 1 + d]]
                unit, area = mesh.metrics.faces[axis]
                surplus = fluxes[axis][0][:1] - area * dot(momenta, unit)
                fluxes[axis] = with_added(fluxes[axis], 0, -marks * surplus)
        if self.has_holding_walls:
            fluxes = each(lambda *terms: sum_of(terms), fluxes, self._wall_fluxes(own, outer))
        if not self.seals_walls:
            return fluxes
        pairs = zip(self._marks(self.of_kind(Wall)), fluxes, strict=True)
        return [[(1 - marks) * part for part in flux] for marks, flux in pairs]

    def _wall_fluxes(self, own: Ends, outer: Ends) -> Ends:
        """What the law adds on the faces of walls."""

        def along(axis: int, marks: State) -> Parts:
            (unit, area), sign = self.mesh.metrics.faces[axis], outward(marks, axis)
            mean, normal = join(face_means(own[axis], outer[axis])), [sign * n for n in unit]
            added = self.medium.equation.held_wall_flux(mean, pointwise(normal))
            return [marks * sign * (area * part) for part in parts(added)]

        return [along(*pair) for pair in enumerate(self._marks(self.of_kind(Wall)))]

    def _marks(self, sides: list[Side]) -> list[State]:
        """For each axis, 1 on the faces of these `sides`."""
        directions, names = self.mesh.metrics.in_elements, {side.name for side in sides}
        zeros = [[ends_along(jnp.zeros_like(h.per_width), k)] for k, h in enumerate(directions)]
        marked = self.mesh.across(zeros, lambda zero, side: zero + (side.name in names))
        return [mark for (mark,) in marked]

    def outer_states(
        self, own: Ends, t: Scalar, thin: State | None = None, rule: Rule | None = None
    ) -> Ends:
        """The states across the faces on which each element has its `own`.

        Without a `rule`, those at a level jump are fit for a flux, and only small faces get one.
        """

        def ghost(inner: State, side: Side) -> State | None:
            outer = self.ghost(inner, t, side)
            if self.starts and self.outside and side.name in self.outside:
                outside, start = self.outside[side.name], self.starts[side.name]
                return self.beyond(side, outside, start, outer, thin)
            return None if outer is inner else outer

        return self.mesh.across(own, ghost, rule or self._on_small_faces)

    def _on_small_faces(self, large: Parts, patch: Parts) -> tuple[None, Parts]:
        """A polynomial may be negative between its nodes."""
        means = stored(plain_means)(large)
        return None, drawn_in(self._law_on_large_faces(), means, interpolated(large))

    def _law_on_large_faces(self) -> Equation:
        """With the means of its fields there."""
        fields = self.medium.fields
        return self.medium.at(fields and plain_means(self.mesh.on_mortars(traces(fields))[0]))

    def face_fields(self, states: Ends | None = None) -> tuple[Ends, Ends]:
        """The medium's fields on the faces, inside and across. They go on beyond a boundary.

        At a level jump, they go with what `outer_states` makes of these `states`.
        """
        if not self.medium.fields:
            none: Ends = [[]] * self.mesh.dimensions
            return none, none
        own = traces(self.medium.fields)
        return own, self.mesh.across(own, rule=lambda large, _: (None, self.halved(large, states)))

    def halved(self, fields: Parts, states: Ends | None) -> Parts:
        """The large faces' `fields` on the small ones. Beside a jump they keep their sign."""

        def bounded(large: State, patch: State) -> State:
            nodes = tuple(range(1, large.ndim - 1))
            low, high = large.min(nodes, keepdims=True), large.max(nodes, keepdims=True)
            return jnp.clip(patch, low - abs(low) / 2, high + abs(high) / 2)

        return each(bounded, fields, interpolated(fields))

    def outer_directions(self, directions: list[Direction]) -> list[Direction]:
        """The neighbours' nodal `directions` on each face."""
        if is_exact(directions[0].normal):
            return directions
        own = [ends_along(direction, axis) for axis, direction in enumerate(directions)]
        normals = self.mesh.across_along_axes([list(h.normal) for h in own], lambda n, _: n)
        widths = self.mesh.across([[h.per_width] for h in own])
        return [Direction(normal, *width) for normal, width in zip(normals, widths, strict=True)]

    def place(self, t: Scalar, side: Side) -> Place:
        mesh, there = self.mesh, self.mesh.metrics.sides[side.name]
        equation = self.medium.at(mesh.on_side(self.medium.fields, side))
        x, start = pointwise(there.x), self.starts[side.name] if self.starts else None
        frame = there.normal, mesh.metrics.handedness, mesh.origin
        on_axis = None if mesh.symmetry is None else mesh.on_axis(side)
        return Place(equation, side, x, t, *frame, start, on_axis)

    def ghost(self, inner: State, t: Scalar, side: Side) -> State:
        place = self.place(t, side)
        return place.unless_axis(self.boundaries[side.name], lambda b: outer_state(b, inner, place))

    # Beyond `Outflow`

    def look_outside(self, side: Side, u: State, thin: State | None, driven: Driven) -> Outside:
        """From the initial state `u`, whose elements have a share `thin` of finite volumes."""
        assert driven is not None
        return Outside(self._is_fixed(side, u, *driven, self.mean_at(side, jnp.abs(driven[0]))))

    def _is_fixed(
        self, side: Side, level: State, force: State, rate: State, holding: State
    ) -> Flags:
        """Whether so much of the `force` balances the `level`, and that varies towards the side."""
        nodes, size = self.mesh.node_axes, self.mean_at(side, jnp.abs(force))
        balances = self.mean_at(side, jnp.abs(rate)) + FAINT * size < BALANCED * holding
        level = self.mesh.outermost(level, side)
        round_off = 64 * jnp.finfo(level.dtype).eps * jnp.abs(level).max(nodes, keepdims=True)
        varies = jnp.abs(jumps_along([level], side.axis)[0]) > round_off
        return balances.any(0, keepdims=True) & varies.any((0, *nodes), keepdims=True)

    def mean_at(self, side: Side, values: State) -> State:
        return self.mesh.outermost(self.mesh.element_means(values), side)

    def beyond(
        self, side: Side, outside: Outside, start: State, own: State, thin: State | None
    ) -> State:
        """The ghost state, where the faces have their `own` state, and had the state `start`."""
        return jnp.where(outside.is_fixed, start, own)

    # For a medium whose state of rest is not constant

    @staticmethod
    def floor_of(medium: Medium) -> int | None:
        """Which of the fields must be added to the first variable, to make that constant."""
        return None

    @property
    def floor(self) -> int | None:
        return self.floor_of(self.medium)

    def totals(self, u: Parts, fields: Parts, sign: int = 1) -> Parts:
        """What is conserved, of a state or a flux; with a `sign` of -1, the way back."""
        return u

    def comparable(self, u: Parts, means: Parts) -> tuple[Self, Parts, Parts]:
        """These sides, a state and its means, such that neighbours at rest are equal."""
        return self, u, means

    def behind(self, u: Parts, side: Side) -> Parts:
        """The elements behind the outermost ones, comparable with those."""
        return self.mesh.second(u, side)

    def under(self, force: Callable[[State], State] | None, u: Parts) -> Self:
        """Ready for `evened`, where this `force` drives `u`."""
        return self

    def evened(
        self, u: Parts, law: Equation, normal: Vector, average: Callable, gather: Gather
    ) -> Parts:
        """The outermost elements `u`, such that an even flow is constant."""
        return u
