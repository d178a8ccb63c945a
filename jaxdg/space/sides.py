"""What lies on the two sides of each face, for arrays in the inner layout."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..autodiff.extrema import maximum
from ..equations.states import Field, Parts, State, fields, inner, join
from ..equations.varying import Medium
from ..meshes.box import Ends, Mesh
from ..meshes.geometry import on_side
from ..meshes.matrices import end_values
from .boundaries import Across, Boundary, Outflow, Place, Wall, outer_state, periodic_axes
from .ground import Ground
from .open_sides import Discharge

Time = Float[Array, ""]
Beyond = Callable[[State, int], State]  # of the values inside a side, and 0 or 1 for that side


class Sides(NamedTuple):
    medium: Medium
    mesh: Mesh
    boundaries: tuple[tuple[Boundary, Boundary], ...]
    by_surface: bool = False  # the states hold the height of the water's surface, not its depth

    def face_states(
        self, low: Parts, high: Parts, t: Time, axis: int, thin: Array | None = None
    ) -> tuple[Parts, Parts]:
        """The two states on every face across `axis`, from those at each element's two ends.

        `thin` is how far each element counts as a shore or a sheet.
        """

        def beyond(u: State, side: int) -> State:
            outer = self.outer_state(u, t, axis, side)
            if thin is None or not isinstance(self.boundaries[axis][side], Outflow):
                return outer
            ground, like = Ground.of(self.medium, self.mesh), low[0][:1]
            rain = None if ground is None else ground.rain(t)
            gain = 0 * like
            if rain is not None:
                rain = jnp.broadcast_to(maximum(rain, 0), self.medium.fields[0].shape)
                gain += self.mesh.element_means(rain) / self.mesh.heading(axis, t.dtype).per_width
            both = [jnp.broadcast_to(thin, like.shape), gain]
            share, gain = self._outermost(both, both, axis)[side]
            far = self._outermost(high, low, axis)[side]
            return _throttled(outer, far, share, gain, self.place(t, axis, side))

        return self.on_faces(low, high, axis, beyond)

    def face_fields(self, axis: int) -> tuple[Parts, Parts]:
        """The same for the medium's fields."""
        return self.continued(self.medium.fields, axis) if self.medium.fields else ([], [])

    def continued(self, values: Parts, axis: int) -> tuple[Parts, Parts]:
        """The two sides of every face, for nodal `values` that go on beyond the domain."""
        return self.on_faces(*end_values(values, axis), axis, lambda inner, _: inner)

    def on_faces(self, low: Parts, high: Parts, axis: int, beyond: Beyond) -> tuple[Parts, Parts]:
        first, last = self._outermost(low, high, axis)
        outside = None if self.periodic[axis] else (beyond(first, 0), beyond(last, 1))
        # Joined, all variables go to another device in one message.
        before, after = self.mesh.beyond_ends(first, last, axis, outside)
        fours = zip(low, high, jnp.split(before, len(low)), jnp.split(after, len(low)), strict=True)
        pairs = [self.mesh.on_faces(*four, axis) for four in fours]
        return [left for left, _ in pairs], [right for _, right in pairs]

    def at_both_faces(self, low: Parts, high: Parts, axis: int) -> tuple[Parts, Parts]:
        pairs = [self.mesh.at_both_faces(a, b, axis) for a, b in zip(low, high, strict=True)]
        return [before for before, _ in pairs], [after for _, after in pairs]

    @property
    def periodic(self) -> tuple[bool, ...]:
        return periodic_axes(self.boundaries)

    def sealed(self, axis: int) -> list[int]:
        """The sides (0 low, 1 high) through which no flux passes."""
        walls = [k for k, side in enumerate(self.boundaries[axis]) if isinstance(side, Wall)]
        return walls if self.medium.equation.seals_walls() else []

    def metered(self, axis: int) -> list[int]:
        """The sides through which the outer state's own discharge passes."""
        return [k for k, side in enumerate(self.boundaries[axis]) if isinstance(side, Discharge)]

    def outside(self, low: Parts, high: Parts, t: Time, axis: int) -> Ends:
        """The outer states at the domain's two ends, from those at each element's two ends."""
        if self.periodic[axis]:
            return None
        first, last = self._outermost(low, high, axis)
        return self.outer_state(first, t, axis, 0), self.outer_state(last, t, axis, 1)

    def _outermost(self, low: Parts, high: Parts, axis: int) -> tuple[State, State]:
        pairs = [self.mesh.outermost(a, b, axis) for a, b in zip(low, high, strict=True)]
        return join([first for first, _ in pairs]), join([last for _, last in pairs])

    def place(self, t: Time, axis: int, side: int) -> Place:
        mesh = self.mesh
        there = functools.partial(on_side, axis=axis, side=side)
        equation = self.medium.map(there).local
        # Along the face, a jump between two elements must not leak into either.
        if mesh.metrics is None:
            x = [there(mesh.swap(x)) for x in mesh.points(inward=True)]
            x[axis] = jnp.full_like(
                x[axis], mesh.absolute([ends[side] for ends in mesh.domain])[axis]
            )
            return Place(equation, Across(axis, side), x, t)
        x = mesh.absolute([entry[0] for entry in mesh.metrics.sides[axis][side]])
        normal = list(map(there, mesh.metrics.at_nodes(axis).normal or ()))
        return Place(equation, Across(axis, side), x, t, normal, mesh.metrics.handedness)

    def outer_state(self, inner: State, t: Time, axis: int, side: int) -> State:
        boundary, place = self.boundaries[axis][side], self.place(t, axis, side)
        if not self.by_surface:
            return outer_state(boundary, inner, place)
        bottom = place.equation.bottom_under_water()[None]
        outer = outer_state(boundary, join([maximum(inner[:1] - bottom, 0), inner[1:]]), place)
        return join([outer[:1] + bottom, outer[1:]])


def _throttled(outer: State, far: State, share: Field, gain: Field, place: Place) -> State:
    """Thin water enters through `Outflow` no faster than it leaves the element at its `far` end.

    The element's `gain` by rain counts as having entered. Nothing else holds such water,
    and the deeper it grew, the more would enter.
    """
    d, sign = len(place.x), 1 - 2 * place.axis.side
    straight: Any = [int(k == place.axis) for k in range(d)]
    normal = [n[0] for n in place.normal] if place.normal else straight
    enters, leaves = (maximum(sign * inner(fields(u)[1 : 1 + d], normal), 0) for u in (outer, far))
    cut, w = sign * share * maximum(enters - maximum(leaves - gain, 0), 0), fields(outer)
    return jnp.stack([a - cut * normal[k - 1] if 1 <= k <= d else a for k, a in enumerate(w)])
