"""A box of equal elements, or its image under a mapping; whole, or one device's slab of it.

The public layout of a state is (variables, elements..., nodes...). Inside the time loop it is
(variables, nodes..., elements...), so that long axes come last and vectorize; `swap` converts.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Shaped

from ..autodiff.extrema import largest, maximum
from ..compiling.kernels import anew, reciprocal, stored
from ..equations.states import Parts, State, join, parts
from ..support.additions import added_field
from ..support.origin import far_origin, from_origin
from ..support.trees import Settings
from .basis import interpolation_matrix, lobatto
from .geometry import Heading, Metrics, Normal, determinant, metrics, nudged, plain_means, tangents
from .matrices import along, along_last_axes, apply_matrix, end_values, placed

SLABS = "slabs"  # the name of the device axis over which the first element axis is split
Ends = tuple[Array, Array] | None  # the values beyond the domain's two ends; `None` wraps around


class Mesh(Settings):
    domain: tuple[tuple[Any, Any], ...]
    degree: int = eqx.field(static=True)
    elements: tuple[int, ...] = eqx.field(static=True)
    slabs: int = eqx.field(static=True, default=1)
    # The mapped nodes, as a state with one variable per axis, and what `measured` derives of them.
    positions: Any = added_field(lambda x: x)
    metrics: Metrics | None = added_field(lambda metrics: metrics)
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

    def absolute(self, x: list[Array]) -> list[Array]:
        return x if self.origin is None else [a + self.origin[k] for k, a in enumerate(x)]

    def measured(self, periodic: Sequence[bool] = ()) -> "Mesh":
        """The mesh with its `metrics`, which all that works in the inner layout needs."""
        if self.positions is None:
            return self

        def on_faces(vector: Parts, axis: int) -> Parts:
            """Both sides of a face use the high one's value, so that nothing is lost there."""
            wraps, faces = bool(periodic) and periodic[axis], []
            for low, high in zip(*end_values(vector, axis), strict=True):
                ends = self.outermost(low, high, axis)
                beyond = self.beyond_ends(*ends, axis, None if wraps else ends)
                faces.append(self.on_faces(low, high, *beyond, axis)[1])
            return faces

        x = stored(parts(self.swap(self.positions)))
        return self.replace(metrics=metrics(x, self.elements, self.handedness, on_faces))

    def handedness(self, jacobian: State) -> Float[Array, ""]:
        """The sign that most nodes' Jacobian has."""
        votes = jnp.where(jacobian < 0, -1, 1).astype(jnp.int32).ravel().sum()
        return jnp.where(self.per_slab(votes).sum() < 0, -1, 1).astype(jacobian.dtype)

    def per_width(self, axis: int, dtype: Any) -> Array:
        return self.heading(axis, dtype).per_width

    def heading(self, axis: int, dtype: Any) -> Heading:
        """That of `axis` in each element."""
        if self.metrics is not None:
            return self.metrics.in_elements[axis]
        return Heading(None, reciprocal(jnp.asarray(self.width(axis), dtype)))

    def nodal_heading(self, axis: int, t: Float[Array, ""]) -> Heading:
        if self.metrics is None:
            return self.heading(axis, t.dtype)
        return anew(self.metrics, t).at_nodes(axis)

    def vector(self, axis: int) -> Parts | None:
        """What a flux is multiplied by before it is differentiated along `axis`."""
        return None if self.metrics is None else self.metrics.vectors[axis]

    def face_normal(self, axis: int) -> Normal | None:
        return None if self.metrics is None else self.metrics.faces[axis]

    @property
    def weight(self) -> State | None:
        return None if self.metrics is None else self.metrics.weight

    def crossed(self, axis: int) -> Sequence[int]:
        """The axes of space whose fluxes pass a face across `axis`."""
        return (axis,) if self.positions is None else range(self.dimensions)

    def swap(self, u: Shaped[Array, "..."]) -> Shaped[Array, "..."]:
        """Exchange the element axes and the node axes."""
        lead, d = u.ndim - 2 * self.dimensions, self.dimensions
        return u.transpose(*range(lead), *range(lead + d, lead + 2 * d), *range(lead, lead + d))

    def points(self, reference: np.ndarray | None = None, inward: bool = False) -> list[Array]:
        """Coordinates of the nodes, or of other `reference` points, in the public layout.

        With `inward`, points on a face move a few floats into their element, so that a jump
        on that face is sampled from the right side however its position was rounded.
        """
        if self.origin is not None:
            return self.absolute(self.replace(origin=None).points(reference, inward))
        if self.positions is not None:
            x = self.positions
            if inward:
                x = self.swap(join(nudged(parts(self.swap(x)), self.elements, range(len(x)))))
            return list(self.resample(x, reference))
        reference = lobatto(self.degree).nodes if reference is None else reference
        d, coordinates = self.dimensions, []
        for axis, (low, high) in enumerate(self.domain):
            count, first = self.elements[axis], 0
            if axis == 0 and self.slabs > 1:
                count //= self.slabs
                first = lax.axis_index(SLABS) * count  # type: ignore[assignment]
            length = jnp.asarray(high - low)
            index = (first + jnp.arange(count + 1, dtype=jnp.int32)).astype(length.dtype)
            inner = low + length * index / self.elements[axis]
            faces = jnp.where(index == self.elements[axis], high, inner)[:, None]
            share = ((reference + 1) / 2).astype(length.dtype)[None]
            x = faces[:-1] * (1 - share) + faces[1:] * share
            if inward:
                nudge = 4 * jnp.finfo(x.dtype).eps * jnp.maximum(abs(low), abs(high))
                x += nudge * ((share == 0).astype(x.dtype) - (share == 1))
            others = [k for k in range(2 * d) if k not in (axis, d + axis)]
            coordinates.append(jnp.expand_dims(x, others))
        return list(jnp.broadcast_arrays(*coordinates))

    def resample(self, u: Float[Array, "..."], reference: np.ndarray | None) -> Array:
        """Polynomials in the public layout at other `reference` points in every element."""
        if reference is None:
            return u
        return along_last_axes(interpolation_matrix(self.degree, reference), u, self.dimensions)

    def integrate(
        self,
        values: Float[Array, "..."],
        weights: np.ndarray | None = None,
        reference: np.ndarray | None = None,
    ) -> Array:
        """The integral over the domain of values in the public layout; leading axes stay."""
        weights = lobatto(self.degree).weights if weights is None else weights
        d, volume = self.dimensions, 1.0
        if self.positions is None:
            volume = math.prod(self.width(axis) / 2 for axis in range(d))
        else:
            weight = self.resample(jacobian(self.near_origin()), reference).astype(values.dtype)
            values = values * jnp.broadcast_to(weight, values.shape)
        # At a high rank, jaxlib 0.10.2 may crash in a sum of products.
        joint = functools.reduce(np.kron, [weights] * d)
        count = math.prod(values.shape[-2 * d : -d])
        values = values.reshape(*values.shape[: -2 * d], count, len(joint))
        total = (values * along(joint, values, values.ndim - 1)).sum((-2, -1))
        return total * jnp.asarray(volume, total.dtype)

    def element_means(self, u: Float[Array, "variables ..."]) -> Float[Array, "variables ..."]:
        """Each element's mean, for the inner layout; the node axes stay, with length one."""
        if self.metrics is None:
            return plain_means(u)
        # A product that all nodes' terms read would be written out first.
        weights = lobatto(self.degree).weights[None] / 2
        return plain_means(stored(apply_matrix(weights, u * self.metrics.weight, 1)), first=2)

    def means_of_parts(self, u: list[Array]) -> list[Array]:
        return [self.element_means(part) for part in u]

    def element_maximum(self, arrays: list[Float[Array, "..."]]) -> Float[Array, "*elements"]:
        """Each element's largest entry in any of these arrays in the inner layout."""
        inside = tuple(range(1 + self.dimensions))
        return functools.reduce(maximum, [largest(array, inside) for array in arrays])

    def outermost(self, low: Array, high: Array, axis: int) -> tuple[Array, Array]:
        """`low` in the first layer of elements along `axis`, and `high` in the last."""
        k = low.ndim - self.dimensions + axis
        return lax.slice_in_dim(low, 0, 1, 1, k), lax.slice_in_dim(high, -1, None, 1, k)

    def on_faces(
        self, low: Array, high: Array, before: Array, after: Array, axis: int
    ) -> tuple[Array, Array]:
        """What lies on each face's two sides, from each element's ends and what is beyond all."""
        k = low.ndim - self.dimensions + axis
        count = low.shape[k]

        def padded(values: Array, start: int, end: int) -> Array:
            all_widths = [(start, end, 0) if i == k else (0, 0, 0) for i in range(low.ndim)]
            return lax.pad(values, np.zeros((), values.dtype), all_widths)

        return (
            padded(high, 1, 0) + placed(before, k, count + 1, 0),
            padded(low, 0, 1) + placed(after, k, count + 1, count),
        )

    def at_both_faces(self, low: Array, high: Array, axis: int) -> tuple[Array, Array]:
        """For each element, `low` on the face before it, and `high` on that after it."""
        k = low.ndim - self.dimensions + axis
        return lax.slice_in_dim(low, 0, -1, 1, k), lax.slice_in_dim(high, 1, None, 1, k)

    def neighbours(self, low: Array, high: Array, axis: int, outside: Ends) -> tuple[Array, Array]:
        """For each element, `high` of the element before it, and `low` of that after it."""
        beyond = self.beyond_ends(*self.outermost(low, high, axis), axis, outside)
        return self.at_both_faces(*self.on_faces(low, high, *beyond, axis), axis)

    def beyond_ends(
        self, first: Array, last: Array, axis: int, outside: Ends
    ) -> tuple[Array, Array]:
        """What lies before this slab's `first` layer of elements, and after its `last`."""
        if axis > 0 or self.slabs == 1:
            return outside or (last, first)
        ring = [(k, (k + 1) % self.slabs) for k in range(self.slabs)]
        before = lax.ppermute(last, SLABS, ring)
        after = lax.ppermute(first, SLABS, [(b, a) for a, b in ring])
        if outside is None:
            return before, after
        slab = lax.axis_index(SLABS)
        return (
            jnp.where(slab == 0, outside[0], before),
            jnp.where(slab == self.slabs - 1, outside[1], after),
        )

    def overall_maximum(self, values: Float[Array, "..."]) -> Float[Array, ""]:
        """The largest of these on the whole mesh."""
        return largest(self.per_slab(largest(values)))

    def largest_sizes(self, u: Float[Array, "variables ..."]) -> Float[Array, " variables"]:
        """Each variable's largest absolute value on the whole mesh. Not for differentiating."""
        return self.per_slab(jnp.abs(u).reshape(len(u), -1).max(1)).max(0)

    def per_slab_each(self, values: list[Float[Array, ""]]) -> list[Float[Array, " slabs"]]:
        """`per_slab` of several numbers, in one message."""
        if self.slabs == 1:
            return [value[None] for value in values]
        return list(self.per_slab(jnp.stack(values)).T)

    def per_slab(self, value: Shaped[Array, "*shape"]) -> Shaped[Array, "slabs *shape"]:
        """A few numbers from every slab, for a reduction over the whole mesh."""
        return value[None] if self.slabs == 1 else lax.all_gather(value, SLABS)


@eqx.filter_jit
def jacobian(mesh: Mesh) -> Float[Array, "..."]:
    """The volume per reference volume at a mapped mesh's nodes, in the public layout."""
    return mesh.swap(jnp.abs(determinant(tangents(parts(mesh.swap(mesh.positions))))))[0]
