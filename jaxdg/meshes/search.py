"""Which element of a curved mesh holds a point, and where in it.

A binary tree of bounding boxes proposes elements, and Newton's method tries each in turn. Only the
order of the tree's leaves is fixed beforehand, so both the points and the nodes may be traced,
which SciPy's trees do not allow.

Node k of the tree has the children 2 k and 2 k + 1. The root is 1, and 0 stands for the end.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..equations.states import Parts, State
from ..equations.vectors import dot
from .basis import lagrange_values, lobatto
from .building.nearby import BULGE
from .geometry import Tangents, determinant

Points = Float[Array, "axes points"]
Gathered = Float[Array, "variables points *nodes"]  # the nodal values of each point's element
Indices = Int[Array, " points"]

MOST_ITERATIONS = 30
HELD = 1e-3  # a move that is this share of its Newton step has come to rest


class Tree(NamedTuple):
    low: Float[Array, "axes nodes"]
    high: Float[Array, "axes nodes"]
    elements: Int[Array, " leaves"]

    @classmethod
    def of(cls, positions: State, order: Int[np.ndarray, " leaves"], slack: float) -> "Tree":
        """Its boxes reach `slack` elements past their own."""
        leaves, count = jnp.asarray(order), positions.shape[1]
        x = lax.stop_gradient(positions).reshape(len(positions), count, -1)
        margin = (BULGE + slack) * (x.max(-1) - x.min(-1))

        def heap(tops: Array) -> Array:
            levels = [tops.at[:, leaves].get(mode="fill", fill_value=-np.inf)]
            while levels[0].shape[1] > 1:
                levels.insert(0, jnp.maximum(levels[0][:, ::2], levels[0][:, 1::2]))
            return jnp.concatenate([levels[0], *levels], 1)

        return cls(-heap(margin - x.min(-1)), heap(x.max(-1) + margin), leaves % count)

    def next_leaf(self, x: Points, nodes: Indices) -> Indices:
        """From `nodes` on, the first leaf whose box holds each point."""

        def visit(state: tuple[Indices, Array]) -> tuple[Indices, Array]:
            nodes, _ = state
            holds = ((self.low[:, nodes] <= x) & (x <= self.high[:, nodes])).all(0)
            stays = (nodes == 0) | (holds & (nodes >= len(self.elements)))
            return jnp.where(stays, nodes, jnp.where(holds, 2 * nodes, _after(nodes))), stays.all()

        return lax.while_loop(lambda state: ~state[1], visit, (nodes, jnp.bool_(False)))[0]


def _after(nodes: Indices) -> Indices:
    """The next node that is not below these: go up while on the right, and then right."""
    following = (nodes + 1) // ((nodes + 1) & -(nodes + 1))
    return jnp.where(following == 1, 0, following)


def interpolated(values: Gathered, reference: Points) -> Float[Array, "variables points"]:
    """At one point of the reference element each."""
    for local in reversed(list(reference)):
        basis = jnp.stack(lagrange_values(values.shape[-1] - 1, local.astype(values.dtype)), axis=1)
        values = jnp.einsum("vp...n,pn->vp...", values, basis, precision="highest")
    return values


def found_in(
    trees: list[Tree], positions: State, slack: float, x: Points
) -> tuple[Indices, Points]:
    """Each point's element and reference coordinates; NaN if it is over `slack` elements outside.

    A point outside goes to the nearest side. Later `trees` serve those that the earlier ones miss.
    """
    fixed, target = lax.stop_gradient((positions, x))

    def attempt(tree: Tree, state: tuple) -> tuple:
        leaves, best_elements, best_reference, least = state
        elements = tree.elements[jnp.maximum(leaves - len(tree.elements), 0)]
        reference, step, distance = _inverted(*_local(fixed, elements, target), leaves > 0)
        miss = jnp.abs(step).max(0) / 2
        is_inside = (jnp.abs(reference) < 1).all(0) & (miss < jnp.finfo(x.dtype).eps ** 0.5)
        is_better = (leaves > 0) & (is_inside | ((miss <= slack) & (distance < least)))
        return (
            tree.next_leaf(target, jnp.where(is_inside, 0, _after(leaves))),
            jnp.where(is_better, elements, best_elements),
            jnp.where(is_better[None], reference, best_reference),
            jnp.where(is_better, distance, least),
        )

    elements, reference = jnp.zeros(x.shape[1], jnp.int32), jnp.zeros_like(target)
    distance = jnp.full_like(target[0], jnp.inf)
    for tree in trees:
        leaves = tree.next_leaf(target, jnp.isinf(distance).astype(jnp.int32))
        _, elements, reference, distance = lax.while_loop(
            lambda state: (state[0] > 0).any(),
            functools.partial(attempt, tree),
            (leaves, elements, reference, distance),
        )
    # At the root, a Newton step has the root's own derivative.
    step = _newton_step(*_linearized(*_local(positions, elements, x), reference)[:2])
    reference += step - lax.stop_gradient(step)
    return elements, jnp.where(jnp.isinf(distance)[None], jnp.nan, reference)


def _local(positions: State, elements: Array, x: Points) -> tuple[Gathered, Points]:
    """The elements' nodes and the points, counted from a corner, which saves digits."""
    nodes = positions[:, elements]
    corner = lax.stop_gradient(nodes[(..., *(slice(1),) * len(x))])
    return nodes - corner, x - corner.reshape(x.shape)


def _linearized(nodes: Gathered, x: Points, reference: Points) -> tuple[Tangents, Parts, Array]:
    """The tangents, the way to `x`, and the element's size, in units of which both are given."""
    value, linear = jax.linearize(functools.partial(interpolated, nodes), reference)
    size = lax.stop_gradient(jnp.abs(nodes).max((0, *range(2, nodes.ndim))))
    rows = [linear(jnp.zeros_like(x).at[k].set(1)) for k in range(len(x))]
    return [list(row / size[None]) for row in rows], list((x - value) / size[None]), size


def _newton_step(rows: Tangents, gap: Parts) -> Points:
    """By Cramer's rule: a library's solver would be called once for each point."""
    step = [determinant([*rows[:k], gap, *rows[k + 1 :]]) for k in range(len(gap))]
    return jnp.stack(step) / determinant(rows)[None]


def _within(reference: Points, step: Points, rows: Tangents) -> Points:
    """`step`, cut off at the element's faces. The other axes then make up for what they can."""
    move = list(jnp.clip(reference + step, -1, 1) - reference)
    for k, row in enumerate(rows):
        lost = sum((s - m) * dot(row, other) for s, m, other in zip(step, move, rows, strict=True))
        move[k] = jnp.clip(reference[k] + move[k] + lost / dot(row, row), -1, 1) - reference[k]
    return jnp.nan_to_num(jnp.stack(move))


def _inverted(nodes: Gathered, x: Points, wanted: Array) -> tuple[Points, Points, Array]:
    """Newton's method inside each element: the end, the last step, and the distance left.

    It starts near the nearest node. Its longest move halves whenever it turns back.
    """
    d, count = len(x), nodes.shape[-1]
    grid = jnp.asarray(lobatto(count - 1).nodes[np.indices((count,) * d).reshape(d, -1)], x.dtype)
    nearest = jnp.abs(nodes.reshape(*x.shape, -1) - x[..., None]).sum(0).argmin(-1)
    settled = 4 * jnp.finfo(x.dtype).eps ** 0.75

    def iterate(state: tuple) -> tuple:
        k, reference, last, reach, *_ = state
        rows, gap, size = _linearized(nodes, x, reference)
        move = _within(reference, step := _newton_step(rows, gap), rows)
        reach = jnp.where((move * last).sum(0, keepdims=True) < 0, reach / 2, reach)
        move *= reach / jnp.maximum(jnp.abs(move).max(0, keepdims=True), reach)
        return k + 1, reference + move, move, reach, step, size * jnp.sqrt(dot(gap, gap))

    def goes_on(state: tuple) -> Array:
        k, _, move, _, step, _ = state
        # A point outside is held at a face, where few digits will do.
        least = jnp.clip(HELD * jnp.abs(step).max(0), settled, HELD)
        is_moving = (wanted & (jnp.abs(move).max(0) > least)).any()
        return (k == 0) | ((k < MOST_ITERATIONS) & is_moving)

    zeros = jnp.zeros_like(x)
    first = 0, 0.9 * grid[:, nearest], zeros, jnp.ones_like(x[:1]), zeros, zeros[0]
    _, reference, _, _, step, distance = lax.while_loop(goes_on, iterate, first)
    return reference, step, distance
