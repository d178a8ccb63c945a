"""The mesh inside the time loop: one device's elements on a flat axis, and their neighbours.

The mesh is data. Another one with arrays of the same shapes runs in the same program.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from .._internal.trees import Tree, with_attributes
from .._internal.xla.kernels import store, stored
from .._internal.xla.rewriting import opaque
from ..equations.states import Parts, State, each, join
from .connectivity import element_views, face_views
from .exchange import DEVICES, fetched, node_index, picked, swapped, with_entries
from .geometry import Metrics, plain_means
from .layout import Layout
from .lines import Ends, outward
from .partition import Links, Side

if TYPE_CHECKING:
    from .grid import Grid
    from .shapes import Curved, Straight

# The values beyond a side, of those just inside it. `None` lets them go on unchanged.
Beyond = Callable[[State, Side], State | None]


class FlatMesh(eqx.Module):
    """Arrays are in the flat layout. Those on a `Side` are turned to face as it does."""

    degree: int = eqx.field(static=True)
    dimensions: int = eqx.field(static=True)
    devices: int = eqx.field(static=True)
    links: Links
    shapes: "Straight | Curved"  # of the elements
    count: Int[Array, ""]  # of the elements on all devices, without the padding
    origin: Float[Array, " axes"] | None = None  # the point from which coordinates are counted
    measures: Metrics | None = None  # once it is `measured`
    grid: "Grid | None" = None  # if a user's code sees whole states

    @property
    def metrics(self) -> Metrics:
        assert self.measures is not None, "call measured() first, inside the program"
        return self.measures

    def replace(self, **changes: object) -> "FlatMesh":
        return with_attributes(self, **changes)

    def measured(self) -> "FlatMesh":
        if self.measures is not None:
            return self
        links, counts = opaque((self.links, self.shapes.counts))
        mesh = self.replace(links=links)
        return mesh.replace(measures=dataclasses.replace(self.shapes, counts=counts).metrics(mesh))

    @property
    def capacity(self) -> int:
        return len(self.links.handedness)

    @property
    def sides(self) -> list[Side]:
        return self.links.sides

    @property
    def node_axes(self) -> tuple[int, ...]:
        return tuple(range(1, 1 + self.dimensions))

    # The public layout

    def public(self, u: Array, nodal: bool = True) -> Array:
        """The whole mesh's values if there is a `grid`; else this device's, in one row."""
        if self.grid is not None and self.devices > 1:
            u = lax.all_gather(u, DEVICES, axis=u.ndim - 1, tiled=True)
        return self.layout.public(u, nodal)

    def flatten(self, u: Array, nodal: bool = True) -> Array:
        u = self.layout.flatten(u, nodal)
        if self.grid is None or self.devices == 1:
            return u
        start = lax.axis_index(DEVICES) * self.capacity
        return lax.dynamic_slice_in_dim(u, start, self.capacity, u.ndim - 1)

    def public_points(self, inward: bool = False) -> list[Array]:
        """From the `origin`."""
        return [self.public(x)[0] for x in self.shapes.points(self.degree, inward)]

    @property
    def elements(self) -> tuple[int, ...]:
        """The shape of one value an element, in public."""
        return self.layout.elements

    @property
    def layout(self) -> Layout:
        d = self.dimensions
        if self.grid is None:
            return Layout((self.capacity, *(1,) * (d - 1)), d, self.capacity)
        return Layout(self.grid.elements, d, self.capacity, self.devices)

    # Neighbours

    def across(self, ends: Ends, beyond: Beyond | None = None) -> Ends:
        """What the neighbours have on each element's faces."""
        own = _tables(ends)
        outer = swapped(own, self.links.across, self._face_views(own), self.devices)
        indices, ghosts = [], []
        for side in self.sides if beyond else ():
            inner = join(stored(picked)(own, index := self._face_index(own, side)))
            if (ghost := beyond(inner, side)) is not None:  # type: ignore[misc]
                indices.append(_unless_spare(index, side, own[0]))
                ghosts.append(jnp.split(ghost, len(own)))
        outer = with_entries(outer, indices, ghosts)
        return [
            [jnp.moveaxis(table[:, 2 * axis : 2 * axis + 2], 1, 1 + axis) for table in outer]
            for axis in range(self.dimensions)
        ]

    def across_along_axes(self, ends: Ends, beyond: Callable[[State, Side], State]) -> Ends:
        """`across` for what counts along each axis, like a flux. A neighbour's may point back."""

        def signed(ends: Ends, sign: int) -> Ends:
            return [[sign * outward(a, k) * a for a in parts] for k, parts in enumerate(ends)]

        def entering(leaving: State, side: Side) -> State:
            return -side.outward * beyond(side.outward * leaving, side)

        return signed(self.across(signed(ends, 1), entering), -1)

    # Boundaries

    def outermost(self, u: Tree, side: Side) -> Tree:
        """The elements on a `side`, for a tree of nodal values or of one value an element."""
        return jax.tree.map(lambda a: picked([a], self._index(a, side))[0], u)

    def second(self, u: Parts, side: Side) -> Parts:
        """The elements behind those."""
        return fetched(u, side.second, self._views(u[0], side), self.devices)

    def on_side(self, u: Tree, side: Side) -> Tree:
        """Nodal values on the faces of a `side`."""

        def on_faces(a: State) -> State:
            index = lax.index_in_dim(self._index(a, side), -side.side, side.axis)
            return picked([a], index)[0]

        return store(jax.tree.map(on_faces, u))

    def from_faces(self, ends: Ends, side: Side) -> Parts:
        """Values that are given for each face, on those of a `side`."""
        own = _tables(ends)
        return picked(own, self._face_index(own, side))

    def with_changes(self, u: Parts, sides: list[Side], changes: list[Parts]) -> Parts:
        """`u`, plus a change to the `outermost` elements of each of these sides."""
        indices = [_unless_spare(self._index(u[0], side), side, u[0]) for side in sides]
        return with_entries(u, indices, changes, add=True)

    def _face_views(self, tables: Parts) -> np.ndarray:
        return face_views(self.dimensions, tables[0].shape[-2])

    def _face_index(self, tables: Parts, side: Side) -> Array:
        index = node_index(side.outermost, self._face_views(tables), self.capacity)
        return jnp.expand_dims(index, side.axis)

    def _views(self, u: State, side: Side) -> np.ndarray:
        return element_views(self.dimensions, u.shape[1], side.axis, side.side)

    def _index(self, u: State, side: Side) -> Array:
        return node_index(side.outermost, self._views(u, side), self.capacity)

    # Reductions

    def element_means(self, u: Tree) -> Tree:
        """For a tree of nodal values. The node axes stay, with length one."""
        return plain_means(u, self.metrics.weight)

    def element_maximum(self, arrays: list[Float[Array, "..."]]) -> Float[Array, " elements"]:
        """Each element's largest entry in any of these arrays."""
        return functools.reduce(jnp.maximum, [a.max((0, *self.node_axes)) for a in arrays])

    def integrals(self, u: State) -> Float[Array, " variables"]:
        volume = 2**self.dimensions * self.shapes.volumes().astype(u.dtype)
        return self.total(plain_means(u * volume)).reshape(-1)

    def real(self, values: Shaped[Array, "... elements"], otherwise: float = 0) -> Array:
        """`values` in the mesh's own elements, and `otherwise` in the padding."""
        if self.links.is_real is None:
            return values
        is_real = jnp.broadcast_to(self.links.is_real, values.shape)
        return jnp.where(is_real, values, jnp.asarray(otherwise, values.dtype))

    def maxima(self, u: Float[Array, "variables ... elements"]) -> Float[Array, " variables"]:
        """Each variable's largest value on the whole mesh."""
        tops = self.real(u.max(tuple(range(1, u.ndim - 1))), -np.inf)
        return self.per_device(tops.max(-1)).max(0)

    def largest_sizes(self, u: State) -> Float[Array, " variables"]:
        return self.maxima(jnp.abs(u))

    def maximum(self, values: Float[Array, "... elements"]) -> Float[Array, ""]:
        return self.maxima(values[None])[0]

    def anywhere(self, flags: Bool[Array, "... elements"]) -> Bool[Array, ""]:
        return self.per_device(self.real(flags).any()).any()

    def total(self, values: Shaped[Array, "... elements"]) -> Shaped[Array, "..."]:
        return self.per_device(self.real(values).sum(-1, values.dtype)).sum(0, values.dtype)

    def per_device(self, value: Shaped[Array, "*shape"]) -> Shaped[Array, "devices *shape"]:
        """A few numbers from every device."""
        return value[None] if self.devices == 1 else lax.all_gather(value, DEVICES)


@stored
def _tables(ends: Ends) -> Parts:
    """With the faces of all axes on the first node axis."""
    moved = [[jnp.moveaxis(a, 1 + axis, 1) for a in parts] for axis, parts in enumerate(ends)]
    return each(lambda *faces: jnp.concatenate(faces, 1), *moved)


def _unless_spare(index: Array, side: Side, table: State) -> Array:
    """Out of range for the side's spare entries, so that nothing is written there."""
    return jnp.where(jnp.broadcast_to(side.is_real, index.shape), index, table[0].size)
