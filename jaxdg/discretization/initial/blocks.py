"""A function of position between the nodes, a few elements at a time."""

import dataclasses
import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree
from numpy.polynomial import legendre

from ..._internal.checks import as_state, is_in_jit, is_traced
from ..._internal.origin import in_full
from ..._internal.user_code import fresh_jit
from ..._internal.xla.host import at_points, constant, rearranged
from ..._internal.xla.rewriting import opaque, rewritten
from ...equations.states import State
from ...meshes.basis import interpolation_matrix, lobatto
from ...meshes.grid import Grid
from ...meshes.shapes import coordinates
from .functions import call_at, near_nodes

MOST = {1: 1024, 2: 128, 3: 32}  # points along one axis of an element, by dimension
# Points in a block: of all elements, and of a few or under `jit`, where each member of a `vmap` may
# hold its own.
LARGE, SMALL = 2**16, 2**14

Row = Float[Array, "variables points"]  # at a block's quadrature points, and then at its nodes


def numpy_unless_traced(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(xp, ...)` runs in NumPy, and so compiles nothing, unless an argument is traced."""
    compiled = fresh_jit(rewritten(function))

    def call(*arguments: PyTree) -> PyTree:
        if is_traced(arguments) or is_in_jit():
            with jax.default_matmul_precision("highest"):
                return compiled(jnp, *arguments)
        with np.errstate(all="ignore"):
            known = jax.tree.map(lambda a: np.asarray(a) if eqx.is_array(a) else a, arguments)
            return function(np, *known)

    return call


def along_nodes(xp: ModuleType, matrix: np.ndarray, x: State) -> State:
    """`matrix` times each of a block's node axes."""
    for _ in x.shape[2:]:
        x = xp.tensordot(x, matrix.astype(x.dtype), (2, 1))
    return x


def node_weights(jacobian: State | None, like: State) -> State:
    """They add up to 1 in each element."""
    line, nodes = lobatto(like.shape[-1] - 1).weights / 2, tuple(range(2, like.ndim))
    weights = functools.reduce(np.multiply.outer, [line] * len(nodes)).astype(like.dtype)[
        None, None
    ]
    if jacobian is None:
        return weights  # type: ignore[return-value]
    return weights * jacobian / (weights * jacobian).sum(nodes, keepdims=True)


def clipped(xp: ModuleType, u: State, low: State, high: State) -> State:
    """For a `u` that passes its bounds by round-off, whose removal has no derivative."""
    return constant(xp.clip(u, low, high)) + (u - constant(u))


def points_per_axis(grid: Grid, budget: dict[int, int], fewest: int) -> float:
    """In each element, for a `budget` of so many across the whole mesh."""
    d = grid.dimensions
    # A coarse element of a refined mesh gets nearly the points that it would get by itself.
    count = min(math.prod(grid.elements), math.prod(grid.roots.elements) << d)
    return np.clip(budget[d] / count ** (1 / d), fewest, MOST[d])


@dataclasses.dataclass(frozen=True, eq=False)
class Rule:
    """Quadrature along an axis of an element. Each is made once, and is static to `jit`."""

    degree: int  # of the element
    points: Float[np.ndarray, " points"]
    weights: Float[np.ndarray, " points"]

    def row_length(self, dimensions: int) -> int:
        return len(self.points) ** dimensions + (self.degree + 1) ** dimensions

    def interpolated(self, xp: ModuleType, u: State) -> State:
        return along_nodes(xp, interpolation_matrix(self.degree, self.points), u)


@functools.cache
def fit(rule: Rule, order: int) -> Float[np.ndarray, "nodes points"]:
    """From a rule's points to the nodal values of the nearest polynomial of this `order`."""
    root = np.sqrt(rule.weights)
    modes = np.linalg.pinv(legendre.legvander(rule.points, order) * root[:, None]) * root
    return legendre.legvander(lobatto(rule.degree).nodes, order) @ modes


class Block(NamedTuple):
    """Some elements of a mesh that is `near_origin`, on the second axis of each array."""

    places: Int[ArrayLike, "axes elements"]
    nodes: State
    positions: State | None  # on a mapped mesh
    jacobian: State | None  # with a symmetry, that of the whole body: 0 on the axis

    def evaluate(self, function: Callable, grid: Grid, rule: Rule, variables: int) -> Row:
        def call(*x: Array) -> Row:
            # With as many axes as the nodes have, which the function may count on.
            at = [entry.reshape(*(1,) * (len(grid.shape) - 1), -1) for entry in x]
            at = at if grid.origin is None else in_full(at, grid.origin)
            values = as_state("initial", call_at("initial", function, at), at[0].shape, variables)
            return values.reshape(variables, -1)

        return at_points(call, _points(self, grid.domain, grid.elements, rule))


@numpy_unless_traced
def _points(xp: ModuleType, block: Block, domain: tuple, counts: tuple, rule: Rule) -> list[Array]:
    d, nodes = len(domain), block.nodes if xp is np else opaque(block.nodes)
    if block.positions is not None:
        x = rule.interpolated(xp, block.positions)
    else:
        lines = [
            coordinates(xp, low, high, count, places, rule.points, False)
            for (low, high), count, places in zip(
                domain, counts, xp.asarray(block.places), strict=True
            )
        ]
        others = ([1 + j for j in range(d) if j != k] for k in range(d))
        x = xp.broadcast_arrays(*map(xp.expand_dims, lines, others))
    return [xp.concatenate([x[k].ravel(), nodes[k].ravel()]) for k in range(d)]


def unpacked(xp: ModuleType, row: Row, nodal: State) -> tuple[State, Bool[Array, ""]]:
    """The values at the quadrature points, and whether the function repeated its `nodal` ones.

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
    function: Callable, grid: Grid, arrays: PyTree, rule: Rule, listed: np.ndarray | None = None
) -> PyTree:
    """`function(block, arrays)`, from and to the public layout.

    Each of the elements that are not `listed` gets the result of another.
    """
    count, is_small = math.prod(grid.elements), listed is not None or is_in_jit()
    size = max(1, (SMALL if is_small else LARGE) // rule.row_length(grid.dimensions))
    nodes = rearranged(lambda xp, *x: xp.stack(x), *constant(near_nodes(grid, True)))
    volumes = grid.volumes()
    jacobian = None if volumes is None else rearranged(lambda _, a: a[None], volumes)
    everywhere = Block(np.indices(grid.elements, np.int32), nodes, grid.positions, jacobian)
    whole = _in_a_row((everywhere, arrays), len(grid.elements))
    if listed is None and size >= count:
        return _in_place([function(*whole)], None, grid.elements)
    if listed is None:
        listed, size = np.arange(count), math.ceil(count / math.ceil(count / size))
    indices = np.pad(listed, (0, -len(listed) % size), "edge").reshape(-1, size)
    if is_in_jit():  # a block that closed over the whole would get all of it as its cotangent
        blocks = jax.tree.map(lambda a: a[:, indices].swapaxes(0, 1), whole)
        stacks = lax.map(jax.checkpoint(lambda block: function(*block)), blocks)
        results = [jax.tree.map(lambda a: lax.collapse(a.swapaxes(0, 1), 1, 3), stacks)]
    else:
        results = [function(*_taken(whole, index)) for index in indices]
    return _in_place(results, np.searchsorted(listed[:-1], np.arange(count)), grid.elements)


@numpy_unless_traced
def _in_a_row(_: ModuleType, arrays: PyTree, axes: int) -> PyTree:
    return jax.tree.map(lambda a: a.reshape(len(a), -1, *a.shape[1 + axes :]), arrays)


@numpy_unless_traced
def _taken(_: ModuleType, arrays: PyTree, index: np.ndarray) -> PyTree:
    return jax.tree.map(lambda a: a[:, index], arrays)


@numpy_unless_traced
def _in_place(xp: ModuleType, results: list, order: np.ndarray | None, shape: tuple) -> PyTree:
    def joined(*blocks: Array) -> Array:
        row = blocks[0] if order is None else xp.concatenate(blocks, 1)[:, order]
        return row.reshape(len(row), *shape, *row.shape[2:])

    return jax.tree.map(joined, *results)
