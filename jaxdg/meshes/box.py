"""A box of equal elements, or its image under a mapping, for arrays in the public layout."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from ..compiling.host import has_values
from ..compiling.matrices import along
from ..equations.states import State, join
from ..support.additions import added_field
from ..support.checks import is_traced
from ..support.origin import far_origin, from_origin
from ..support.trees import Settings
from .basis import interpolation_matrix, lobatto
from .capacity import capacities
from .connectivity import box_connectivity
from .flat import FlatMesh
from .layout import Layout
from .lines import along_last_axes
from .partition import Links, links
from .shapes import Curved, Straight, coordinates


class Mesh(Settings):
    domain: tuple[tuple[Any, Any], ...]
    degree: int = eqx.field(static=True)
    elements: tuple[int, ...] = eqx.field(static=True)
    slabs: int = eqx.field(static=True, default=1)  # unused, but saved references name it
    positions: Any = added_field(lambda x: x)  # the mapped nodes, with one variable per axis
    origin: Any = added_field(lambda x: x)  # the point from which `near_origin` counts positions

    @property
    def dimensions(self) -> int:
        return len(self.elements)

    @property
    def shape(self) -> tuple[int, ...]:
        """The public shape of one variable."""
        return (*self.elements, *(self.degree + 1,) * self.dimensions)

    def width(self, axis: int) -> Any:
        low, high = self.domain[axis]
        return (high - low) / self.elements[axis]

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
        if not padded:
            return Layout.exact(self.elements, devices)
        elements, faces = capacities(self.elements, self.degree, devices)
        return Layout(self.elements, elements, devices, faces)

    def flat(self, layout: Layout, periodic: tuple[bool, ...] | None = None) -> FlatMesh:
        """The mesh as the time loop takes it. By default all axes are periodic."""
        links, places = _index_arrays(layout, periodic or (True,) * self.dimensions)
        counts: Any = np.array(self.elements, np.int32)
        shapes: Any = Straight(places, counts, self.domain)
        if self.positions is not None:
            shapes = Curved(layout.inner(self.positions), counts)
        return FlatMesh(self.degree, self.dimensions, layout.devices, links, shapes, self.origin)

    def swap(self, u: Shaped[Array, "..."]) -> Shaped[Array, "..."]:
        """Exchange the element axes and the node axes."""
        lead, d = u.ndim - 2 * self.dimensions, self.dimensions
        return u.transpose(*range(lead), *range(lead + d, lead + 2 * d), *range(lead, lead + d))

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
        return layout.public(function(self.flat(layout).shapes))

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
        count = math.prod(values.shape[-2 * d : -d])
        values = values.reshape(*values.shape[: -2 * d], count, len(joint))
        total = (values * along(joint, values, values.ndim - 1)).sum((-2, -1))
        return total * jnp.asarray(volume, total.dtype)


@functools.lru_cache(16)
def _index_arrays(layout: Layout, periodic: tuple[bool, ...]) -> tuple[Links, Any]:
    places = np.indices(layout.elements, np.int32).reshape(len(periodic), -1)
    spare = layout.capacity * layout.devices - places.shape[1]
    connectivity = box_connectivity(layout.elements, periodic)
    return links(connectivity, layout), np.pad(places, ((0, 0), (0, spare)))


@jax.jit
def _nudged(shapes: Curved) -> State:
    return join(shapes.points(0, inward=True))


_volumes = jax.jit(Curved.volumes)
