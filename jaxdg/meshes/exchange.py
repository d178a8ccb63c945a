"""Gathers by index, from this device and from others. An index counts all axes after the first."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._internal.autodiff import linear_map
from .._internal.trees import Tree
from .._internal.xla.kernels import stored
from ..equations.states import Parts, State, join
from .partition import Fetch, Picks

DEVICES = "devices"  # the name of the axis of devices over which the elements are split
Index = Int[Array, "..."]


def node_index(picks: Picks, views: np.ndarray, capacity: int) -> Index:
    """Shaped like `picks`, with the node axes of `views` before the last."""
    rows = jnp.asarray(views * capacity, jnp.int32).at[picks.views].get(mode="promise_in_bounds")
    nodes = range(picks.views.ndim - 1, rows.ndim - 1)
    return jnp.moveaxis(rows, picks.views.ndim - 1, -1) + jnp.expand_dims(picks.elements, nodes)


def picked(u: Parts, index: Index) -> Parts:
    return [_take(part, index) for part in u]


def _take(part: State, index: Index) -> State:
    numbers = lax.GatherDimensionNumbers((0,), (1,), (1,))
    flat = part.reshape(len(part), -1)
    return lax.gather(flat, index[..., None], numbers, (len(part), 1), mode="promise_in_bounds")


def with_entries(u: Parts, indices: list[Index], values: list[Parts], add: bool = False) -> Parts:
    """`u` with each of `values` put, or added, at its index; those out of range are dropped."""
    if not indices:
        return u
    index = jnp.concatenate([entry.ravel() for entry in indices])[:, None]
    numbers = lax.ScatterDimensionNumbers((0,), (1,), (1,))
    scatter: Any = lax.scatter_add if add else lax.scatter

    def changed(part: State, *pieces: State) -> State:
        new = jnp.concatenate([piece.reshape(len(part), -1) for piece in pieces], 1)
        flat = part.reshape(len(part), -1)
        return scatter(flat, index, new, numbers, unique_indices=not add, mode="drop").reshape(
            part.shape
        )

    return list(map(changed, u, *values))


def unless_spare(index: Index, is_real: Array, table: State) -> Index:
    """Out of range for spare entries, so that `with_entries` writes nothing there."""
    return jnp.where(jnp.broadcast_to(is_real, index.shape), index, table[0].size)


def swapped(tables: Parts, across: Fetch, views: np.ndarray, devices: int) -> Parts:
    """Each face node's partner, for `tables` of all faces."""
    if across.halo is None:
        return stored(fetched)(tables, across, views, devices)
    index = node_index(across.local, views, tables[0].shape[-1])
    # Partners swap, so the transpose is the same gather, and no scatter.
    outer = linear_map(_gather, _gather, index, tables, like=tables)
    return _with_halo(outer, tables, across, views, devices)


@stored
def _gather(index: Index, tables: Parts) -> Parts:
    return picked(tables, index)


def fetched(u: Parts, fetch: Fetch, views: np.ndarray, devices: int) -> Parts:
    u = from_all(u, devices) if fetch.halo is None else u
    local = picked(u, node_index(fetch.local, views, u[0].shape[-1]))
    return _with_halo(local, u, fetch, views, devices)


def from_all(arrays: Tree, devices: int) -> Tree:
    """With the elements of all devices."""
    if devices == 1:
        return arrays
    return jax.tree.map(lambda a: lax.all_gather(a, DEVICES, axis=a.ndim - 1, tiled=True), arrays)


def own_part(arrays: Tree, devices: int) -> Tree:
    """The inverse of `from_all`."""

    def part(a: Array) -> Array:
        count = a.shape[-1] // devices
        return lax.dynamic_slice_in_dim(a, lax.axis_index(DEVICES) * count, count, a.ndim - 1)

    return arrays if devices == 1 else jax.tree.map(part, arrays)


def as_patch(pieces: Index) -> Index:
    """From 2^k pieces with k node axes each, to one with twice the nodes along each."""
    _, *counts, width = pieces.shape
    k = len(counts)
    order = [*np.arange(2 * k).reshape(2, k).T.ravel(), 2 * k]
    apart = pieces.reshape(*(2,) * k, *counts, width).transpose(order)
    return apart.reshape(*(2 * count for count in counts), width)


def _with_halo(results: Parts, u: Parts, fetch: Fetch, views: np.ndarray, devices: int) -> Parts:
    width, nodes = results[0].shape[-1], np.arange(views[0].size).reshape(views[0].shape)
    indices, received = [], []
    for message in fetch.halo or ():
        ring = [(k, (k - message.shift) % devices) for k in range(devices)]
        # Joined, all variables go in one message.
        sent = join(picked(u, node_index(message.sent, views, u[0].shape[-1])))
        received.append(jnp.split(lax.ppermute(sent, DEVICES, ring), len(u)))
        rows, columns = jnp.divmod(message.places, width)
        first = jnp.expand_dims(rows * nodes.size * width + columns, range(nodes.ndim))
        indices.append(first + (nodes[..., None] * width).astype(np.int32))
    return with_entries(results, indices, received)
