"""The elements of a box or of a `dg.Mesh`, perhaps mapped, for arrays in the public layout."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from .._internal.additions import added_field
from .._internal.checks import is_traced
from .._internal.origin import far_origin, from_origin
from .._internal.trees import Settings
from .._internal.xla.host import has_values, rearranged
from .._internal.xla.matrices import along
from ..equations.states import State, join
from . import unstructured
from .basis import interpolation_matrix, lobatto
from .capacity import capacities
from .connectivity import Connectivity, box_connectivity, element_views, view
from .flat import FlatMesh
from .layout import Layout
from .lines import along_last_axes
from .partition import Links, links
from .shapes import Curved, Straight, coordinates


class Mesh(Settings):
    """The elements of a `dg.Mesh` lie on one axis, and its `domain` is the box around it."""

    domain: tuple[tuple[Any, Any], ...]
    degree: int = eqx.field(static=True)
    elements: tuple[int, ...] = eqx.field(static=True)
    slabs: int = eqx.field(static=True, default=1)  # unused, but saved references name it
    positions: Any = added_field(lambda x: x)  # the mapped nodes, with one variable per axis
    origin: Any = added_field(lambda x: x)  # the point from which `near_origin` counts positions
    coarse: Any = added_field(lambda x: x)  # the `dg.Mesh`, before its cells are split
    joined: Any = added_field(lambda x: x, static=True)  # its periodic pairs of boundaries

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
    def cells(self) -> unstructured.Mesh | None:
        """The `dg.Mesh` whose cells are the elements; `None` for a box."""
        return None if self.coarse is None else self.coarse.refined(self.divisions[0])

    @property
    def shape(self) -> tuple[int, ...]:
        """The public shape of one variable."""
        return (*self.elements, *(self.degree + 1,) * self.dimensions)

    def width(self, axis: int) -> Any:
        low, high = self.domain[axis]
        return (high - low) / self.elements[axis]

    def unmapped(self) -> "Mesh":
        """With the nodes that a mapping starts from. Far from the origin they keep all digits."""
        if self.cells is None:
            return self.replace(positions=None, origin=None)
        x = self.cells.nodes(self.degree, self.joined)
        return self.replace(positions=jnp.asarray(x) if far_origin(x) is None else x, origin=None)

    def near_origin(self) -> "Mesh":
        """The same mesh, counted from a point of its own if float32 would else blur its nodes."""
        x = self.domain if self.positions is None else self.positions
        if self.origin is not None or (origin := far_origin(x)) is None:
            return self
        if self.positions is not None:
            return self.replace(positions=jnp.stack(from_origin(x, origin)), origin=origin)
        domain = tuple((a - float(o), b - float(o)) for (a, b), o in zip(x, origin, strict=True))
        return self.replace(domain=domain, origin=origin)

    def layout(self, padded: bool, devices: int = 1) -> Layout:
        d = self.dimensions
        if not padded:
            return Layout.exact(self.elements, d, devices)
        elements, faces = capacities(self.elements, self.degree, d, devices)
        return Layout(self.elements, d, elements, devices, faces)

    def flat(self, layout: Layout, periodic: tuple[bool, ...] | None = None) -> FlatMesh:
        """The mesh as the time loop takes it. By default all axes of a box are periodic."""
        d, count = self.dimensions, np.array(math.prod(self.elements), np.int32)
        joined = (periodic or (True,) * d) if self.coarse is None else self.joined
        links, shapes = _links(layout, self.cells, joined), self._shapes(layout)
        return FlatMesh(self.degree, d, layout.devices, links, shapes, count, self.origin)

    def connectivity(self, periodic: tuple[bool, ...]) -> Connectivity:
        if self.cells is None:
            return box_connectivity(self.elements, periodic)
        return self.cells.connectivity(self.joined)

    def _shapes(self, layout: Layout) -> Any:
        d = self.dimensions
        counts: Any = np.full(d, np.power(self.elements, len(self.elements) / d).round(), np.int32)
        if self.positions is None:
            return Straight(_places(layout), counts, self.domain)
        return Curved(layout.inner(self.positions), counts)

    def swap(self, u: Shaped[Array, "..."]) -> Shaped[Array, "..."]:
        """Exchange the element axes and the node axes."""
        lead, nodes = u.ndim - len(self.shape), u.ndim - self.dimensions
        return u.transpose(*range(lead), *range(nodes, u.ndim), *range(lead, nodes))

    def on_side(self, u: Array, name: str, axis: int, side: int) -> Array:
        """Nodal values on the boundary `name`, which lies at this `side` of `axis`.

        The node axis across it stays, with length one.
        """
        d, end = self.dimensions, slice(-1, None) if side else slice(1)
        if self.cells is None:
            there = [end if k % d == axis else slice(None) for k in range(2 * d)]
            return rearranged(lambda _, a: a[(..., *there)], u)
        group = self.cells.connectivity(self.joined).boundaries[name]
        nodes = element_views(d, self.degree + 1, axis, side)[view(d, group.faces, 0)]
        elements = group.elements.reshape(-1, *(1,) * d)
        index = elements, *np.unravel_index(nodes.take([-side], 1 + axis), self.shape[1:])
        return rearranged(lambda _, a: a[(..., *index)], u)

    def points(self, reference: np.ndarray | None = None, inward: bool = False) -> list[Array]:
        """Coordinates of the nodes, or of other `reference` points.

        With `inward`, points on a face move a few floats into their element.
        """
        if self.origin is not None:
            near = self.replace(origin=None).points(reference, inward)
            return [x + self.origin[k] for k, x in enumerate(near)]
        if self.positions is not None:
            moved = self._through(_nudged) if inward else self.positions
            return list(self.resample(moved, reference))
        reference = lobatto(self.degree).nodes if reference is None else reference
        xp: Any = np if has_values(self.domain) and not is_traced(self.domain) else jnp
        d, lines = self.dimensions, []
        for axis, (ends, count) in enumerate(zip(self.domain, self.elements, strict=True)):
            x = coordinates(xp, *ends, count, xp.arange(count), reference, inward)
            lines.append(xp.expand_dims(x, [k for k in range(2 * d) if k % d != axis]))
        return [jax.device_put(x) if xp is np else x for x in xp.broadcast_arrays(*lines)]

    def jacobian(self) -> Float[Array, "..."]:
        """The volume per reference volume at a mapped mesh's nodes."""
        return self.near_origin()._through(_volumes)[0]

    def _through(self, function: Callable[[Curved], Array]) -> Array:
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
        # At a high rank, jaxlib 0.10.2 may crash in a sum of products.
        joint = functools.reduce(np.kron, [weights] * d)
        values = values.reshape(
            *values.shape[: -len(self.shape)], math.prod(self.elements), len(joint)
        )
        total = (values * along(joint, values, values.ndim - 1)).sum((-2, -1))
        return total * jnp.asarray(volume, total.dtype)


@functools.lru_cache(4)
def bounding_box(cells: unstructured.Mesh) -> tuple[tuple[float, float], ...]:
    return tuple((float(x.min()), float(x.max())) for x in cells.nodes(cells.order))


@functools.lru_cache(16)
def _links(layout: Layout, cells: unstructured.Mesh | None, joined: Any) -> Links:
    """`joined` has the pairs of boundaries of the `cells`, or a flag for each axis of a box."""
    if cells is None:
        return links(box_connectivity(layout.elements, joined), layout)
    return links(cells.connectivity(joined), layout)


@functools.lru_cache(16)
def _places(layout: Layout) -> Any:
    places = np.indices(layout.elements, np.int32).reshape(layout.dimensions, -1)
    return np.pad(places, ((0, 0), (0, layout.capacity * layout.devices - places.shape[1])))


@jax.jit
def _nudged(shapes: Curved) -> State:
    return join(shapes.points(0, inward=True))


_volumes = jax.jit(Curved.volumes)
