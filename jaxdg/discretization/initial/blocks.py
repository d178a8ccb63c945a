"""A function of position between the nodes, a few elements at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._internal.checks import as_state, is_traced
from ..._internal.origin import in_full
from ..._internal.user_code import fresh_jit
from ..._internal.xla.host import at_points, constant, rearranged
from ..._internal.xla.steering import opaque, steered
from ...equations.states import State
from ...meshes.basis import interpolation_matrix
from ...meshes.box import Mesh
from ...meshes.shapes import coordinates
from .functions import call_at, near_nodes

MOST = {1: 1024, 2: 128, 3: 32}  # points along one axis of an element, by dimension
# Points in a block: of all elements, and of a few or under `jit`, where each member of a `vmap` may
# hold its own.
LARGE, SMALL = 2**16, 2**14

Row = Float[Array, "variables points"]  # at a block's reference points, and then at its nodes


def is_in_jit() -> bool:
    return is_traced(jnp.zeros(()))


def on_host(function: Callable) -> Callable:
    """`function(xp, ...)` runs in NumPy, and compiles nothing, unless an argument is traced."""
    compiled = fresh_jit(steered(function))

    def call(*arguments: Any) -> Any:
        if is_traced(arguments) or is_in_jit():
            with jax.default_matmul_precision("highest"):
                return compiled(jnp, *arguments)
        with np.errstate(all="ignore"):
            known = jax.tree.map(lambda a: np.asarray(a) if eqx.is_array(a) else a, arguments)
            return function(np, *known)

    return call


def along_nodes(xp: Any, matrix: Any, x: State) -> State:
    """`matrix` times each of a block's node axes."""
    for _ in x.shape[2:]:
        x = xp.tensordot(x, matrix.astype(x.dtype), (2, 1))
    return x


def points_per_axis(mesh: Mesh, budget: dict[int, int], fewest: int) -> float:
    """In each element, for a `budget` of so many across the whole mesh."""
    d = mesh.dimensions
    return np.clip(budget[d] / math.prod(mesh.elements) ** (1 / d), fewest, MOST[d])


class Block(NamedTuple):
    """Some elements of a mesh that is `near_origin`, on the second axis of each array."""

    places: Int[Array, "axes elements"]
    nodes: State
    positions: State | None  # on a mapped mesh
    jacobian: State | None

    def evaluate(self, function: Callable, mesh: Mesh, reference: Any, variables: int) -> Row:
        def call(*x: Array) -> Row:
            # With as many axes as the nodes have, which the function may count on.
            at = [entry.reshape(*(1,) * (len(mesh.shape) - 1), -1) for entry in x]
            at = at if mesh.origin is None else in_full(at, mesh.origin)
            values = as_state("initial", call_at("initial", function, at), at[0].shape, variables)
            return values.reshape(variables, -1)

        return at_points(call, _points(self, mesh.domain, mesh.elements, tuple(reference.tolist())))


@on_host
def _points(xp: Any, block: Block, domain: Any, counts: tuple, reference: tuple) -> list[Array]:
    d, nodes = len(domain), block.nodes if xp is np else opaque(block.nodes)
    if block.positions is not None:
        matrix = interpolation_matrix(nodes.shape[-1] - 1, np.array(reference))
        x: Any = along_nodes(xp, matrix, block.positions)
    else:
        lines = [
            coordinates(xp, low, high, counts[k], block.places[k], np.array(reference), False)
            for k, (low, high) in enumerate(domain)
        ]
        others = ([1 + j for j in range(d) if j != k] for k in range(d))
        x = xp.broadcast_arrays(*map(xp.expand_dims, lines, others))
    return [xp.concatenate([x[k].ravel(), nodes[k].ravel()]) for k in range(d)]


def unpacked(xp: Any, row: Row, nodal: State) -> tuple[State, Bool[Array, ""]]:
    """The values at the reference points, and whether the function repeated its `nodal` ones.

    It does not if it draws random numbers, or sums over its arguments: it is then no function
    of position, and says nothing of other points.
    """
    flat = nodal.reshape(len(nodal), -1)
    fine, again = xp.split(row.astype(nodal.dtype), [row.shape[1] - flat.shape[1]], 1)
    slack = jnp.finfo(nodal.dtype).eps ** 0.5 * abs(fine).max(1, keepdims=True)
    count = round((fine.shape[1] / nodal.shape[1]) ** (1 / (nodal.ndim - 2)))
    fine = fine.reshape(*nodal.shape[:2], *(count,) * (nodal.ndim - 2))
    return fine, ~(abs(again - flat) > slack).any()


def over_elements(
    function: Callable, mesh: Mesh, arrays: Any, points: int, listed: np.ndarray | None = None
) -> Any:
    """`function(block, arrays)` in the public layout, with so many `points` along each axis.

    Each of the elements that are not `listed` gets the result of another.
    """
    count = math.prod(mesh.elements)
    each = points**mesh.dimensions + (mesh.degree + 1) ** mesh.dimensions
    size = max(1, (LARGE if listed is None and not is_in_jit() else SMALL) // each)
    whole = jax.tree.map(lambda a: _in_a_row(a, len(mesh.elements)), (_all_elements(mesh), arrays))
    if listed is None and size >= count:
        return jax.tree.map(lambda a: _in_place(mesh.elements, None, a), function(*whole))
    if listed is None:
        listed, size = np.arange(count), math.ceil(count / math.ceil(count / size))

    def block(index: Any) -> Any:
        return function(*jax.tree.map(lambda a: _taken(a, index), whole))

    indices = np.pad(listed, (0, -len(listed) % size), "edge").reshape(-1, size)
    if is_in_jit():  # a block that closed over the whole would get all of it as its cotangent
        taken = jax.tree.map(lambda a: a[:, indices].swapaxes(0, 1), whole)
        stacks = lax.map(jax.checkpoint(lambda taken: function(*taken)), taken)
        results = [jax.tree.map(lambda a: lax.collapse(a.swapaxes(0, 1), 1, 3), stacks)]
    else:
        results = list(map(block, indices))
    order = np.searchsorted(listed[:-1], np.arange(count))
    return jax.tree.map(functools.partial(_in_place, mesh.elements, order), *results)


@on_host
def _in_a_row(xp: Any, a: Any, axes: int) -> Any:
    return a.reshape(len(a), -1, *a.shape[1 + axes :])


@on_host
def _taken(xp: Any, a: Any, index: Any) -> Any:
    return a[:, index]


@on_host
def _in_place(xp: Any, elements: tuple[int, ...], order: Any, *blocks: Any) -> Any:
    row = blocks[0] if order is None else xp.concatenate(blocks, 1)[:, order]
    return row.reshape(len(row), *elements, *row.shape[2:])


def _all_elements(mesh: Mesh) -> Block:
    places: Any = np.indices(mesh.elements, np.int32)
    nodes = rearranged(lambda xp, *x: xp.stack(x), *constant(near_nodes(mesh, True)))
    if mesh.positions is None:
        return Block(places, nodes, None, None)
    return Block(places, nodes, mesh.positions, rearranged(lambda _, a: a[None], mesh.jacobian()))
