"""A refined mesh, for arrays in the public layout."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._internal.checks import is_traced
from ..._internal.xla.rewriting import rewritten
from ...equations.states import State, join
from ..connectivity import Connectivity, face_turns
from ..flat import FlatMesh
from ..grid import Grid, connectivity_of
from ..layout import Layout
from ..shapes import Curved, Straight
from ..unstructured import Mesh
from .forest import Forest, Levels, module_of
from .linking import linked
from .shapes import from_roots, shapes_of


class Refined(Grid):
    """It has one axis of `elements`, the slots, and always `positions`."""

    base: Any = None  # the `Grid` of the roots, near its origin
    levels: Any = None
    depth: int = eqx.field(static=True, default=0)

    @classmethod
    def of(cls, base: Grid, levels: Levels, depth: int) -> "Refined":
        near = base.near_origin()
        levels = levels if is_traced(levels) else np.asarray(levels)  # type: ignore[assignment]
        mesh = near.domain, near.degree, (len(levels),), None, near.origin, near.coarse, near.joined
        bare = cls(*mesh, near.symmetry, base=near, levels=levels, depth=depth)
        return bare.replace(positions=bare._nodes(inward=False))

    @property
    def forest(self) -> Forest:
        return forest_of(self.base, self.depth)

    @property
    def divisions(self) -> tuple[int, ...]:
        return self.base.divisions

    @property
    def roots(self) -> Grid:
        return self.base

    def near_origin(self) -> "Refined":
        return self

    def layout(self, padded: bool, devices: int = 1) -> Layout:
        return Layout.exact(self.elements, self.dimensions, devices)

    def flat(self, layout: Layout) -> FlatMesh:
        levels, xp = padded(self.levels, layout), module_of(self.levels)
        leaves = self.forest.leaves(levels)
        pieces = (linked(self.forest, leaves, layout.capacity, k) for k in range(layout.devices))
        links = jax.tree.map(lambda *arrays: xp.concatenate(arrays, -1), *pieces)
        count, shapes = xp.asarray(leaves.is_real.sum(dtype=np.int32)), self._shapes(layout)
        return self._flat(layout, links, shapes, count)

    def neighbours(self) -> Connectivity:
        """With a row of `neighbours` for each part of each face; without turns and boundaries."""
        near: Any = self.forest.beside(self.forest.leaves(self.levels))
        faces = near.views // len(face_turns(self.dimensions, 1))
        slots = near.slots.reshape(-1, len(self.levels))
        return Connectivity(slots, faces, 0 * faces, np.ones_like(self.levels), {})

    def is_on_roots(self, values: Any) -> bool:
        """Whether these are nodal values on the coarsest mesh, and not on this one."""
        shape, rank = np.shape(values), len(self.base.shape)
        return shape[-rank:] == self.base.shape and shape[-len(self.shape) :] != self.shape

    def from_roots(self, u: State) -> State:
        """Polynomials on the coarse mesh, at these nodes."""
        flat = self.base.layout(padded=False).flatten(u)
        leaves = self.forest.leaves(self.levels)
        return self.layout(padded=False).public(_from_roots(flat, leaves, self.depth))

    def corners(self, roots: Float[np.ndarray, "axes roots ..."]) -> Float[np.ndarray, "axes ..."]:
        """The leaves', if the `roots` had straight edges between theirs. It is all in NumPy."""
        leaves: Any = self.forest.leaves(self.levels)
        x = roots[:, leaves.roots]
        for corner in leaves.corners:
            share = (
                np.stack([corner, corner + (1 << self.depth - leaves.levels)], 1) / 2**self.depth
            )
            x = np.einsum("asi...,sji->as...j", x, np.stack([1 - share, share], -1))
        return x

    def integrate(
        self,
        values: Float[Array, "..."],
        weights: np.ndarray | None = None,
        reference: np.ndarray | None = None,
    ) -> Array:
        is_real = (self.levels >= 0).reshape(-1, *(1,) * self.dimensions)
        values = jnp.where(jnp.broadcast_to(is_real, values.shape), values, 0)
        return super().integrate(values, weights, reference)

    @property
    def root_shapes(self) -> Straight | Curved:
        shapes = self.base._shapes(self.base.layout(padded=False))
        # Plain numbers would be compiled in.
        return jax.tree.map(lambda a: np.asarray(a, float) if np.isscalar(a) else a, shapes)

    def _shapes(self, layout: Layout) -> Straight | Curved:
        leaves = self.forest.leaves(padded(self.levels, layout))
        return _shapes_of(self.root_shapes, leaves, self.depth)

    def _nodes(self, inward: bool) -> State:
        layout = self.layout(padded=False)
        return layout.public(_points(self._shapes(layout), self.degree, inward))

    def _inward(self) -> State:
        return self._nodes(inward=True)


def forest_of(roots: Grid, depth: int) -> Forest:
    return _forest(roots.elements, roots.cells, roots.joined, depth)


@functools.lru_cache(8)
def _forest(counts: tuple[int, ...], cells: Mesh | None, joined: tuple, depth: int) -> Forest:
    return Forest.of(connectivity_of(counts, cells, joined), depth)


def padded(levels: Levels, layout: Layout) -> Levels:
    spare = layout.capacity * layout.devices - len(levels)
    return module_of(levels).pad(levels, (0, spare), constant_values=-1)


_shapes_of, _from_roots = (eqx.filter_jit(rewritten(f)) for f in (shapes_of, from_roots))


@eqx.filter_jit
def _points(shapes: Straight | Curved, degree: int, inward: bool) -> State:
    return join(shapes.points(degree, inward))
