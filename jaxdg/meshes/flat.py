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
from ..equations.states import Parts, State, each, join, quotient
from ..equations.vectors import ONE, Exact, dot
from .connectivity import element_views, face_views
from .exchange import (
    DEVICES,
    as_patch,
    fetched,
    from_all,
    node_index,
    own_part,
    picked,
    swapped,
    unless_spare,
    with_entries,
)
from .geometry import Metrics, plain_means, slope
from .layout import Layout
from .lines import Ends, outward, traces
from .mortars import Rule, patch_means, projected
from .partition import Links, Picks, Side
from .symmetry import Radii, circumference, is_axis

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
    symmetry: str | None = eqx.field(static=True, default=None)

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
        metrics = dataclasses.replace(self.shapes, counts=counts).metrics(mesh)
        if self.symmetry is not None:
            radii = Radii.of(self.symmetry, self.radius(self.shapes), metrics.weight)
            weight = stored(radii.floored)(metrics.weight)
            metrics = metrics._replace(weight=weight, jacobian=metrics.weight, radii=radii)
        return mesh.replace(measures=metrics)

    @property
    def radii(self) -> Radii:
        assert self.metrics.radii is not None
        return self.metrics.radii

    def radius(self, shapes: "Straight | Curved") -> State:
        r = shapes.points(self.degree)[-1]
        return r if self.origin is None else r + self.origin[-1].astype(r.dtype)

    def volumes(self, shapes: "Straight | Curved") -> State:
        """Per reference volume, at the nodes of these `shapes`; those of the whole body."""
        if self.symmetry is None:
            return shapes.volumes()
        return shapes.volumes() * circumference(self.symmetry, self.radius(shapes))

    def on_axis(self, side: Side) -> Bool[Array, "1 ..."]:
        """For each face of a `side` of a mesh with a symmetry."""
        r = self.radii.r
        return is_axis(self.on_side(r, side), self.outermost(r, side))

    def gradient(self, field: State) -> Parts:
        """That of each element's polynomial, at the nodes."""
        metrics, axes = self.metrics, range(self.dimensions)
        relief = field - self.element_means(field)  # to keep the digits
        slopes = [metrics.scales[axis] * slope(relief, axis) for axis in axes]
        return [dot(slopes, [metrics.vectors[axis][k] for axis in axes]) for k in axes]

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
        return self.layout.public(u if self.grid is None else from_all(u, self.devices), nodal)

    def flatten(self, u: Array, nodal: bool = True) -> Array:
        u = self.layout.flatten(u, nodal)
        return u if self.grid is None else own_part(u, self.devices)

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

    def across(self, ends: Ends, beyond: Beyond | None = None, rule: Rule | None = None) -> Ends:
        """What the neighbours have on each element's faces.

        At a level jump the `rule` decides. Without one, each side sees itself there.
        """
        own = _tables(ends)
        outer = swapped(own, self.links.across, self._face_views(own), self.devices)
        indices, ghosts = self._written_by(own, rule)
        for side in self.sides if beyond else ():
            inner = join(stored(picked)(own, index := self._face_index(own, side)))
            if (ghost := beyond(inner, side)) is not None:  # type: ignore[misc]
                indices.append(unless_spare(index, side.is_real, own[0]))
                ghosts.append(jnp.split(ghost, len(own)))
        return _ends(with_entries(outer, indices, ghosts))

    def across_along_axes(
        self, ends: Ends, beyond: Callable[[State, Side], State], rule: Rule | None = None
    ) -> Ends:
        """`across` for what counts along each axis, like a flux. A neighbour's may point back."""

        def entering(leaving: State, side: Side) -> State:
            return -side.outward * beyond(side.outward * leaving, side)

        def themselves(large: Parts, patch: Parts) -> tuple[Parts, Parts]:
            return each(jnp.negative, large), each(jnp.negative, patch)

        return _signed(self.across(_signed(ends, 1), entering, rule or themselves), -1)

    # Level jumps

    @property
    def has_mortars(self) -> bool:
        return self.links.mortars is not None

    def on_mortars(self, ends: Ends) -> tuple[Parts, Parts]:
        """On the large faces and on the patches, as a `Rule` gets them."""
        return self._gathered(_tables(ends))

    def mortar_normals(self, like: Ends) -> tuple[Parts, Parts]:
        """Outwards, times the area. Those of the patches are per area of the large face."""
        faces = enumerate(self.metrics.faces)
        ones = [jnp.ones_like(ends[0][:1]) for ends in like]
        vectors = [
            [ones[k] * (n.value if isinstance(n, Exact) else at.area * n) for n in at.unit]
            for k, at in faces
        ]
        large, patch = self.on_mortars(_signed(vectors, 1))
        return large, [self._pieces * part for part in patch]

    def from_small_faces(
        self, fluxes: Ends, passed: Ends | None = None, amend: Callable | None = None
    ) -> Ends:
        """The `fluxes`, times their areas, with what passes the small faces on each large one.

        Those have `passed` for their neighbours, if that is not their own flux. `amend` may change
        what leaves the large faces, given that and what leaves the patches.
        """
        if not self.has_mortars:
            return fluxes

        def rule(large: Parts, patch: Parts) -> tuple[Parts, None]:
            patch = [self._pieces * part for part in patch]
            leaving = each(jnp.negative, projected(patch))
            leaving = amend(leaving, patch) if amend else leaving
            return leaving if self.symmetry is None else self._round(leaving, patch), None

        own = _tables(_signed(fluxes, 1))
        given = own if passed is None else _tables(_signed(passed, 1))
        return _signed(_ends(with_entries(own, *self._written_by(given, rule))), 1)

    def _round(self, leaving: Parts, patch: Parts) -> Parts:
        """What is `leaving` the large faces, so that it is what enters the whole rings."""
        (large,), (small,) = self.on_mortars(traces([self.radii.r]))
        mean = functools.partial(patch_means, count=self.degree + 1)
        size, *own = mean([large, *(large * part for part in leaving)])
        gaps = each(jnp.add, own, mean([small * part for part in patch]))
        return each(lambda part, gap: part - quotient(gap, size), leaving, gaps)

    @property
    def _pieces(self) -> int:
        """A large face's area over that of a small one. A box leaves its widths out of both."""
        return 1 if self.metrics.faces[0].area is ONE else 2 ** (self.dimensions - 1)

    def _mortar_indices(self, tables: Parts, first: Array | int) -> list[Array]:
        """Into `tables` that begin with the element `first`; out of range for those beyond."""
        assert self.links.mortars is not None
        views, count, found = self._face_views(tables), tables[0].shape[-1], []
        for elements, seen in self.links.mortars[:2]:
            index = node_index(Picks(elements - first, seen), views, count)
            is_here = (elements >= first) & (elements < first + count)
            is_here = jnp.expand_dims(is_here, range(elements.ndim - 1, index.ndim - 1))
            found.append(unless_spare(index, is_here, tables[0]))
        return [found[0], as_patch(found[1])]

    def _gathered(self, tables: Parts) -> tuple[Parts, Parts]:
        whole = from_all(tables, self.devices)
        large, patch = self._mortar_indices(whole, 0)
        return stored(picked)(whole, large), stored(picked)(whole, patch)

    def _written_by(self, tables: Parts, rule: Rule | None) -> tuple[list[Array], list[Parts]]:
        """Where the `rule` writes on this device, and what."""
        if rule is None or (mortars := self.links.mortars) is None:
            return [], []
        seen = rule(*self._gathered(tables))
        first = 0 if self.devices == 1 else lax.axis_index(DEVICES) * self.capacity
        targets = self._mortar_indices(tables, first)
        pairs = [(index, new) for index, new in zip(targets, seen, strict=True) if new is not None]
        written = [unless_spare(index, mortars.is_real, tables[0]) for index, _ in pairs]
        return written, [values for _, values in pairs]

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
        indices = [unless_spare(self._index(u[0], s), s.is_real, u[0]) for s in sides]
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
        return plain_means(u, (self.metrics.radii or self.metrics).weight)

    def element_maximum(self, arrays: list[Float[Array, "..."]]) -> Float[Array, " elements"]:
        """Each element's largest entry in any of these arrays."""
        return functools.reduce(jnp.maximum, [a.max((0, *self.node_axes)) for a in arrays])

    def integrals(self, u: State) -> Float[Array, " variables"]:
        volume = 2**self.dimensions * self.volumes(self.shapes).astype(u.dtype)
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


def _ends(tables: Parts) -> Ends:
    """The inverse of `_tables`."""
    return [
        [jnp.moveaxis(table[:, 2 * axis : 2 * axis + 2], 1, 1 + axis) for table in tables]
        for axis in range(tables[0].ndim - 2)
    ]


def _signed(ends: Ends, sign: int) -> Ends:
    """From along each axis to outwards, or back; with a `sign` of -1, inwards."""
    return [[sign * outward(a, k) * a for a in parts] for k, parts in enumerate(ends)]
