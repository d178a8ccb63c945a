"""Means of data over each node's subcell, in a block of elements. `xp` is NumPy or `jnp`."""

import functools
from types import ModuleType

import jax.numpy as jnp
import numpy as np

from ..._internal.xla.host import constant
from ...equations.states import State
from ...meshes.basis import composite_gauss, lobatto
from .blocks import Rule, along_nodes, node_weights


@functools.cache
def subcell_rule(degree: int, count: int) -> Rule:
    """About `count` points: two of Gauss's on each of a few pieces of every subcell."""
    widths = lobatto(degree).weights
    parts = [composite_gauss(max(1, int(count * width / 4)), 2) for width in widths]
    owner = np.repeat(np.arange(degree + 1), [len(points) for points, _ in parts])
    points, weights = map(np.concatenate, zip(*parts, strict=True))
    points = np.cumsum(widths)[owner] - 1 + widths[owner] * (points - 1) / 2
    return Rule(degree, points, weights * widths[owner] / 2)


def ratio(xp: ModuleType, a: State, b: State) -> State:
    """a / b, or 0. The derivative stays finite however small both are."""
    is_usable = abs(b) > jnp.finfo(b.dtype).tiny
    scale = xp.where(is_usable, constant(b), xp.inf)
    return (a / scale) / xp.where(is_usable, b / scale, 1)


def _total(a: State) -> State:
    return a.sum(tuple(range(2, a.ndim)), keepdims=True)


class Subcells:
    def __init__(self, xp: ModuleType, rule: Rule, jacobian: State | None, like: State) -> None:
        self.xp, self.rule, self.jacobian = xp, rule, jacobian
        self.weights = node_weights(jacobian, like)
        owners = np.searchsorted(np.cumsum(lobatto(rule.degree).weights) - 1, rule.points)
        self.sums = np.eye(rule.degree + 1)[:, owners] * rule.weights / 2

    def mean(self, u: State) -> State:
        return _total(self.weights * u)

    def gaps(self, values: State, u: State) -> State:
        """From each node of `u` to its subcell's mean of the `values` at the rule's points."""
        xp, corner = self.xp, u[(..., *(slice(1),) * (u.ndim - 2))]
        sums = functools.partial(along_nodes, xp, self.sums)
        values, u = values - corner, u - corner  # a constant stays so to the last bit
        if self.jacobian is None:
            return sums(values) / self.weights - u
        volume = self.rule.interpolated(xp, self.jacobian)
        sizes = sums(volume)
        # Subcells that are larger than their nodes' weights hand the rest to the smaller ones.
        means, excess = sums(values * volume) / sizes, sizes / _total(sizes) - self.weights
        spare = xp.maximum(excess, 0)
        pool = ratio(xp, _total(spare * means), _total(spare))
        return means + (spare - excess) / self.weights * (pool - means) - u


def above_lake(
    cells: Subcells, values: State, u: State, bed: State | None, bottom: State
) -> tuple[State, State]:
    """The gaps of the water above each element's lowest surface, and the mean to be added.

    The `bottom` is taken at the nodes, and so must the lake on it be. `bed` has it between them.
    """
    xp, nodes = cells.xp, tuple(range(2, u.ndim))
    unrest = _unrest(xp, u[:1], bottom)
    if bed is None:
        bed = cells.rule.interpolated(xp, bottom)
    else:
        unrest = xp.maximum(unrest, bed.shape[-1] * _unrest(xp, values[:1], bed))
    missed = cells.mean(cells.gaps(values, u))
    mean, pairs = cells.mean(u) + missed, ((values, bed), (u, bottom))
    level = xp.minimum(*((a[:1] + b).min(nodes, keepdims=True) for a, b in pairs))
    wet = (xp.where(a[:1] > 0, a[:1] + b, xp.inf).min(nodes, keepdims=True) for a, b in pairs)
    # Water that stands above dry ground is no lake.
    drift = xp.where(xp.minimum(*wet) > level, 0, ratio(xp, mean, mean[:1]))
    gap = cells.gaps(*(a - drift * xp.maximum(level - b, 0) for a, b in pairs))
    # What the nodes miss of the lake counts only while it is no more than that of the rest.
    amount = cells.mean(gap)
    room = xp.maximum(3 * abs(amount) - abs(missed - amount), 0)
    amount += xp.clip(missed - amount, -room, room)
    return gap, xp.concatenate([xp.clip(amount[:1], -unrest, unrest), amount[1:]])


def _unrest(xp: ModuleType, depth: State, bottom: State) -> State:
    """The largest step of the surface between neighbours; 0 where the water is at rest."""
    nodes, rise = tuple(range(2, depth.ndim)), 0
    for axis in nodes:
        h, b = (xp.moveaxis(a, axis, -1) for a in (depth, bottom))
        step = b[..., 1:] - b[..., :-1]  # only water above it can flow
        left, right = h[..., :-1] - xp.maximum(step, 0), h[..., 1:] - xp.maximum(-step, 0)
        rise += abs(xp.maximum(left, 0) - xp.maximum(right, 0)).max(nodes, keepdims=True)
    round_off = 16 * jnp.finfo(depth.dtype).eps * (depth + abs(bottom)).max(nodes, keepdims=True)
    return xp.maximum(rise - round_off, 0)
