"""A piecewise polynomial at any points in space.

A point's *place* counts elements along each axis of the box: 2.5 is the middle of the third. On a
`dg.Mesh` or a refined mesh it has one more entry: the element's number, and then the reference
coordinates.
"""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..equations.states import State
from . import unstructured
from .basis import lobatto
from .building.nearby import leaf_order
from .grid import Grid
from .refined.grid import Refined
from .search import Points, Tree, found_in, interpolated

# A curved side is a polynomial, which a point on the true curve misses. A point that is outside by
# less than this share of an element counts as on the side.
ON_SIDE = 0.02
POINTS_AT_ONCE = 2**12
Places = Float[Array, "entries *points"]


@eqx.filter_jit
def evaluate(
    grid: Grid, u: State, points: Sequence[Array], slack: float = ON_SIDE
) -> Float[Array, "variables *points"]:
    """The polynomial at `points`; on a box's face that of the upper element, and NaN outside."""
    return at_places(grid, u, locate(grid, points, slack))


@eqx.filter_jit
def at_places(grid: Grid, u: State, places: Places) -> Float[Array, "variables *points"]:
    def values(places: Points) -> Float[Array, "variables points"]:
        indices, reference = _element_and_reference(grid, places)
        return interpolated(jnp.asarray(u)[:, *indices], reference)

    return _in_batches(values, places)


@eqx.filter_jit
def locate(grid: Grid, points: Sequence[Array], slack: float = ON_SIDE) -> Places:
    """The places of `points`, and NaN for those outside."""
    if isinstance(grid, Refined):
        return _in_leaves(grid, locate(grid.base, points, slack))
    x, d = jnp.stack(jnp.broadcast_arrays(*points)), grid.dimensions
    if grid.positions is None:
        return jnp.stack([_in_box(grid, axis, entry) for axis, entry in enumerate(x)])
    positions, pieces = jnp.asarray(grid.positions), 1
    is_box = len(grid.elements) == d
    if is_box and 1 in grid.elements:
        # An element's own sides may meet, as a ring's do. Newton's method could not cross there.
        positions, pieces = _halved(grid, positions), 2
    counts = tuple(pieces * count for count in grid.elements)
    positions, order = positions.reshape(d, -1, *grid.shape[-d:]), _leaf_order(grid.cells, counts)
    trees = [Tree.of(positions, order, pieces * reach) for reach in sorted({ON_SIDE, slack})]
    if d == 1:  # an end is not curved
        slack = 8 * float(jnp.finfo(positions.dtype).eps) ** 0.5

    def places(x: Points) -> Points:
        elements, reference = found_in(trees, positions, pieces * slack, x)
        if is_box:
            return (jnp.stack(jnp.unravel_index(elements, counts)) + (reference + 1) / 2) / pieces
        return jnp.concatenate([elements[None].astype(x.dtype), reference])

    return _in_batches(places, x.astype(positions.dtype))


def _in_leaves(grid: Refined, places: Places) -> Places:
    """From places on the coarse mesh."""
    forest, (indices, reference) = grid.forest, _element_and_reference(grid.base, places)
    leaves, full = forest.leaves(jnp.asarray(grid.levels)), 2**grid.depth
    x = (reference + 1) * (full / 2)  # in finest elements
    cells = jnp.clip(jnp.floor(jnp.nan_to_num(x)), 0, full - 1).astype(jnp.int32)
    roots = jnp.ravel_multi_index(indices, grid.base.elements, "clip").astype(jnp.int32)
    slots = leaves.holding(forest.key(roots, list(cells)))[None]
    widths = (full >> leaves.levels)[slots].astype(x.dtype)
    within = (x - leaves.corners[:, slots[0]].astype(x.dtype)) / widths
    return jnp.concatenate([slots.astype(x.dtype), 2 * within - 1])


def _element_and_reference(grid: Grid, places: Places) -> tuple[list[Int[Array, "..."]], Places]:
    indices = [
        jnp.clip(jnp.floor(jnp.nan_to_num(place)), 0, count - 1)
        for place, count in zip(places, grid.elements, strict=False)
    ]
    in_box = len(places) == grid.dimensions
    reference = 2 * (places - jnp.stack(indices)) - 1 if in_box else places[1:]
    return [k.astype(jnp.int32) for k in indices], reference


def _in_box(grid: Grid, axis: int, x: Array) -> Array:
    low, high = grid.domain[axis]
    slack = 8 * jnp.finfo(x.dtype).eps * jnp.maximum(abs(low), abs(high))
    is_inside = (x >= low - slack) & (x <= high + slack)
    return jnp.where(is_inside, (x - low) / grid.width(axis), jnp.nan)


def _halved(grid: Grid, positions: State) -> State:
    """With each element's axis followed by one for its two halves."""
    d, nodes = grid.dimensions, lobatto(grid.degree).nodes
    x = grid.resample(positions, np.concatenate([nodes - 1, nodes + 1]) / 2)
    x = x.reshape(d, *grid.elements, *(2, len(nodes)) * d)
    return jnp.moveaxis(x, range(1 + d, 1 + 3 * d, 2), range(2, 2 + 2 * d, 2))


@functools.lru_cache(4)
def _leaf_order(cells: unstructured.Mesh | None, counts: tuple[int, ...]) -> Int[np.ndarray, " n"]:
    """From the elements before any mapping, which may be traced but keeps neighbours together."""
    if cells is None:
        return leaf_order(np.indices(counts).reshape(len(counts), -1))
    return leaf_order(cells.nodes(1).reshape(cells.dimensions, *counts, -1).mean(-1))


def _in_batches(function: Callable[[Points], Array], points: Places) -> Array:
    """Each point gathers a whole element, which is too much for all at once."""
    flat = points.reshape(len(points), -1)
    if (count := flat.shape[1]) <= POINTS_AT_ONCE:
        results = function(flat)
    else:
        flat = jnp.pad(flat, ((0, 0), (0, -count % POINTS_AT_ONCE)), mode="edge")
        results = lax.map(function, flat.reshape(len(flat), -1, POINTS_AT_ONCE).swapaxes(0, 1))
        results = lax.collapse(results.swapaxes(0, 1), 1)[:, :count]
    return results.reshape(len(results), *points.shape[1:])
