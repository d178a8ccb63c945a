"""What lies beyond each face: a neighbour's values, or a boundary's ghost state."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..equations.states import State, join
from ..equations.varying import Medium
from ..equations.vectors import is_exact, pointwise
from ..meshes.flat import FlatMesh
from ..meshes.geometry import Heading
from ..meshes.lines import Ends, ends_along, traces
from ..meshes.partition import Side
from .base import Across, Boundary, Place, Wall, brings_data, outer_state
from .outside import Outside, beyond

Time = Float[Array, ""]


class Sides(NamedTuple):
    medium: Medium
    mesh: FlatMesh
    boundaries: dict[str, Boundary]  # by the names of the mesh's sides
    by_surface: bool = False  # the states hold the height of the water's surface, not its depth
    starts: dict[str, State] | None = None  # the initial state on each side
    outside: dict[str, Outside] | None = None  # of the `Outflow` sides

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

    def marks(self, kind: type, wanted: bool = True) -> list[State]:
        """For each axis, 1 on the faces with this `kind` of boundary; nothing if there is none."""
        if not (wanted and (names := {side.name for side in self.of_kind(kind)})):
            return []
        headings = self.mesh.metrics.in_elements
        zeros = [[ends_along(jnp.zeros_like(h.per_width), k)] for k, h in enumerate(headings)]
        marked = self.mesh.across(zeros, lambda zero, side: zero + (side.name in names))
        return [mark for (mark,) in marked]

    def outer_states(self, own: Ends, t: Time, thin: State | None = None) -> Ends:
        """The states across the faces on which each element has its `own`. See `beyond`."""

        def ghost(inner: State, side: Side) -> State | None:
            outer = self.ghost(inner, t, side)
            if self.starts and self.outside and side.name in self.outside:
                name, share = side.name, 0 if thin is None else self.mesh.outermost(thin, side)
                normal = self.mesh.metrics.sides[name].normal
                return beyond(self.outside[name], self.starts[name], outer, share, side, normal)
            return None if outer is inner else outer

        return self.mesh.across(own, ghost)

    def face_fields(self) -> tuple[Ends, Ends]:
        """The medium's fields on the faces, inside and across. They go on beyond a boundary."""
        if not self.medium.fields:
            none: Ends = [[]] * self.mesh.dimensions
            return none, none
        own = traces(self.medium.fields)
        return own, self.mesh.across(own)

    def outer_headings(self, headings: list[Heading]) -> list[Heading]:
        """The neighbours' nodal `headings` on each face."""
        if is_exact(headings[0].normal):
            return headings
        own = [ends_along(heading, axis) for axis, heading in enumerate(headings)]
        normals = self.mesh.across_along_axes([list(h.normal) for h in own], lambda n, _: n)
        widths = self.mesh.across([[h.per_width] for h in own])
        return [Heading(normal, *width) for normal, width in zip(normals, widths, strict=True)]

    def place(self, t: Time, side: Side) -> Place:
        mesh, there = self.mesh, self.mesh.metrics.sides[side.name]
        equation = self.medium.at(mesh.on_side(self.medium.fields, side))
        start = self.starts[side.name] if self.starts else None
        x, axis = pointwise(there.x), Across(side.axis, side.side, start)
        return Place(equation, axis, x, t, there.normal, mesh.metrics.handedness, mesh.origin)

    def ghost(self, inner: State, t: Time, side: Side) -> State:
        boundary, place = self.boundaries[side.name], self.place(t, side)
        if not self.by_surface:
            return outer_state(boundary, inner, place)
        bottom = place.equation.bottom_under_water()[None]
        outer = outer_state(boundary, join([jnp.maximum(inner[:1] - bottom, 0), inner[1:]]), place)
        return join([outer[:1] + bottom, outer[1:]])
