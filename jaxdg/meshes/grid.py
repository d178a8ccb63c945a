"""The nodes of a box or of a `dg.Mesh`, perhaps mapped, for arrays in the public layout."""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._internal.checks import is_traced
from .._internal.origin import far_origin, from_origin
from .._internal.trees import Settings
from .._internal.xla.host import has_values, rearranged
from .._internal.xla.matrices import along
from ..equations.states import Fields, State, join
from .basis import interpolation_matrix, lobatto
from .building.draft import Key
from .connectivity import Connectivity, box_connectivity, element_views, side_names, view
from .flat import FlatMesh
from .layout import Layout, capacities
from .lines import along_last_axes
from .partition import Links, Side, links
from .shapes import Curved, Straight, coordinates
from .symmetry import circumference
from .unstructured import Mesh


class Grid(Settings):
    """A `dg.Mesh` has one axis of `elements`, and its `domain` is the box around it."""

    domain: tuple[tuple[Any, Any], ...]
    degree: int = eqx.field(static=True)
    elements: tuple[int, ...] = eqx.field(static=True)
    positions: Any = None  # the mapped nodes, with one variable per axis
    origin: Any = None  # the point from which `near_origin` counts positions
    coarse: Mesh | None = None  # before its cells are split
    joined: tuple[tuple[Key, Key], ...] = eqx.field(static=True, default=())  # periodic pairs
    symmetry: str | None = eqx.field(static=True, default=None)

    @property
    def periodic(self) -> tuple[bool, ...]:
        """Of the axes of a box."""
        names = side_names(self.dimensions)
        return tuple(pair in self.joined for pair in zip(names[::2], names[1::2], strict=True))

    @property
    def dimensions(self) -> int:
        return len(self.domain)

    @property
    def divisions(self) -> tuple[int, ...]:
        """Into how many elements the box, or each cell, is split along each axis."""
        if self.coarse is None:
            return self.elements
        d = self.dimensions
        return (round((self.elements[0] / self.coarse.elements) ** (1 / d)),) * d

    @property
    def roots(self) -> "Grid":
        """The mesh before any refinement."""
        return self

    @property
    def cells(self) -> Mesh | None:
        """The `dg.Mesh` whose cells are the elements; `None` for a box."""
        return None if self.coarse is None else self.coarse.refined(self.divisions[0])

    @property
    def shape(self) -> tuple[int, ...]:
        """The public shape of one variable."""
        return (*self.elements, *(self.degree + 1,) * self.dimensions)

    def width(self, axis: int) -> Any:
        low, high = self.domain[axis]
        return (high - low) / self.elements[axis]

    def unmapped(self) -> "Grid":
        """With the nodes that a mapping starts from. Far from the origin they keep all digits."""
        if self.cells is None:
            return self.replace(positions=None, origin=None)
        x = self.cells.nodes(self.degree, self.joined)
        return self.replace(positions=jnp.asarray(x) if far_origin(x) is None else x, origin=None)

    def near_origin(self) -> "Grid":
        """The same mesh, counted from a point of its own if float32 would else blur its nodes."""
        x = self.domain if self.positions is None else self.positions
        if self.origin is not None or (origin := far_origin(x)) is None:
            return self
        if self.positions is not None:
            return self.replace(positions=jnp.stack(from_origin(x, origin)), origin=origin)
        domain = tuple((a - float(o), b - float(o)) for (a, b), o in zip(x, origin, strict=True))
        return self.replace(domain=domain, origin=origin)

    def has_nodes_of(self, other: "Grid") -> bool:
        """For two grids of one shape; true if that cannot be told."""
        own, theirs = self.positions, other.positions
        if own is None or theirs is None:
            return own is theirs
        return is_traced((own, theirs)) or np.allclose(own, theirs, 0, 1e-6 * np.abs(own).max())

    def layout(self, padded: bool, devices: int = 1) -> Layout:
        d = self.dimensions
        if not padded:
            return Layout.exact(self.elements, d, devices)
        elements, faces = capacities(self.elements, self.degree, d, devices)
        return Layout(self.elements, d, elements, devices, faces)

    def flat(self, layout: Layout) -> FlatMesh:
        """The mesh as the time loop takes it."""
        count: Any = np.array(math.prod(self.elements), np.int32)
        links, shapes = _links(layout, self.cells, self.joined), self._shapes(layout)
        return self._flat(layout, links, shapes, count)

    def _flat(self, layout: Layout, *arrays: Any) -> FlatMesh:
        sizes = self.degree, self.dimensions, layout.devices
        return FlatMesh(*sizes, *arrays, origin=self.origin, symmetry=self.symmetry)  # type: ignore[misc]

    def connectivity(self) -> Connectivity:
        return connectivity_of(self.elements, self.cells, self.joined)

    def _shapes(self, layout: Layout) -> Straight | Curved:
        d = self.dimensions
        counts: Any = np.full(d, np.power(self.elements, len(self.elements) / d).round(), np.int32)
        if self.positions is None:
            return Straight(_places(layout), counts, self.domain)
        return Curved(layout.flatten(self.positions), counts)

    def on_side(self, u: Array, side: Side) -> Array:
        """Nodal values on a boundary. The node axis across it stays, with length one."""
        d, axis, end = self.dimensions, side.axis, slice(-1, None) if side.side else slice(1)
        if self.cells is None:
            there = [end if k % d == axis else slice(None) for k in range(2 * d)]
            return rearranged(lambda _, a: a[(..., *there)], u)
        group = self.connectivity().boundaries[side.name]
        nodes = element_views(d, self.degree + 1, axis, side.side)[view(d, group.faces, 0)]
        elements = group.elements.reshape(-1, *(1,) * d)
        index = elements, *np.unravel_index(nodes.take([-side.side], 1 + axis), self.shape[1:])
        return rearranged(lambda _, a: a[(..., *index)], u)

    def side_points(self, points: Fields, side: Side) -> list[Array]:
        """Those of the nodes' `points`, which have been moved inward."""
        x, axis = [self.on_side(entry, side) for entry in points], side.axis
        if self.positions is None:
            origin = 0 if self.origin is None else self.origin[axis]
            x[axis] = jnp.full_like(x[axis], self.domain[axis][side.side] + origin)
        return x

    def points(self, reference: np.ndarray | None = None, inward: bool = False) -> list[Array]:
        """Coordinates of the nodes, or of other `reference` points.

        With `inward`, points on a face move a few floats into their element.
        """
        if self.origin is not None:
            near = self.replace(origin=None).points(reference, inward)
            return [x + self.origin[k] for k, x in enumerate(near)]
        if self.positions is not None:
            moved = self._inward() if inward else self.positions
            return list(self.resample(moved, reference))
        reference = lobatto(self.degree).nodes if reference is None else reference
        xp: ModuleType = np if has_values(self.domain) and not is_traced(self.domain) else jnp
        d, lines = self.dimensions, []
        for axis, (ends, count) in enumerate(zip(self.domain, self.elements, strict=True)):
            x = coordinates(xp, *ends, count, xp.arange(count), reference, inward)
            lines.append(xp.expand_dims(x, [k for k in range(2 * d) if k % d != axis]))
        return [jax.device_put(x) if xp is np else x for x in xp.broadcast_arrays(*lines)]

    def jacobian(self) -> Float[Array, "..."]:
        """The volume per reference volume at a mapped mesh's nodes."""
        return self.near_origin()._through(lambda shapes: _volumes(shapes, self.degree))[0]

    def circumference(self, x: Fields) -> Any:
        """What the symmetry makes of a point: 2 pi r, 4 pi r^2, or 1."""
        return 1.0 if self.symmetry is None else circumference(self.symmetry, x[-1])

    def volumes(self) -> Float[Array, "..."] | None:
        """The `jacobian` of the whole body; `None` if it is the same at all nodes."""
        if self.symmetry is None:
            return None if self.positions is None else self.jacobian()
        return self.jacobian() * abs(self.circumference(self.points()))

    def _inward(self) -> State:
        return self._through(_nudged)

    def _through(self, function: Callable[..., Array]) -> Array:
        layout = self.layout(has_values(self))
        return layout.public(function(self._shapes(layout)))

    def resample(self, u: Float[Array, "..."], reference: np.ndarray | None) -> Array:
        """Polynomials at other `reference` points in every element."""
        if reference is None:
            return u
        return along_last_axes(interpolation_matrix(self.degree, reference), u, self.dimensions)

    def integrate(
        self,
        values: Float[Array, "..."],
        weights: np.ndarray | None = None,
        reference: np.ndarray | None = None,
    ) -> Array:
        """The integral over the domain; leading axes stay."""
        weights = lobatto(self.degree).weights if weights is None else weights
        d, volume = self.dimensions, 1.0
        if self.positions is None:
            volume = math.prod(self.width(axis) / 2 for axis in range(d))
        else:
            weight = self.resample(self.jacobian(), reference).astype(values.dtype)
            values = values * jnp.broadcast_to(weight, values.shape)
        if self.symmetry is not None:
            around = self.circumference(self.points(reference)).astype(values.dtype)
            values = values * jnp.broadcast_to(around, values.shape)
        # At a high rank, jaxlib 0.10.2 may crash in a sum of products.
        joint = functools.reduce(np.kron, [weights] * d)
        values = values.reshape(
            *values.shape[: -len(self.shape)], math.prod(self.elements), len(joint)
        )
        total = (values * along(joint, values, values.ndim - 1)).sum((-2, -1))
        return total * jnp.asarray(volume, total.dtype)


@functools.lru_cache(4)
def bounding_box(cells: Mesh) -> tuple[tuple[float, float], ...]:
    return tuple((float(x.min()), float(x.max())) for x in cells.nodes(cells.order))


def connectivity_of(counts: tuple[int, ...], cells: Mesh | None, joined: tuple) -> Connectivity:
    return box_connectivity(counts, joined) if cells is None else cells.connectivity(joined)


@functools.lru_cache(16)
def _links(layout: Layout, cells: Mesh | None, joined: tuple) -> Links:
    return links(connectivity_of(layout.elements, cells, joined), layout)


@functools.lru_cache(16)
def _places(layout: Layout) -> Any:
    places = np.indices(layout.elements, np.int32).reshape(layout.dimensions, -1)
    return np.pad(places, ((0, 0), (0, layout.capacity * layout.devices - places.shape[1])))


@jax.jit
def _nudged(shapes: Curved) -> State:
    return join(shapes.points(0, inward=True))


@eqx.filter_jit
def _volumes(shapes: Straight | Curved, degree: int) -> State:
    volumes = shapes.volumes()
    return jnp.broadcast_to(volumes, (1, *(degree + 1,) * (volumes.ndim - 2), volumes.shape[-1]))
