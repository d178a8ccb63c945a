"""Means of data over each node's subcell, in a block of elements. `xp` is NumPy or `jnp`."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..._internal.xla.host import constant
from ...equations.base import Equation
from ...equations.states import Field, State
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


class SubcellMeans:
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
        return means + ratio(xp, spare - excess, self.weights) * (pool - means) - u


class Rest(NamedTuple):
    """A state of rest that follows a field of the medium, and so must be sampled as that is."""

    field: Callable | ArrayLike  # as the user gave it
    nodal: Callable[[Equation], Field]
    # Of the subcells, the data and the state, and the field between the nodes and at them.
    gaps: Callable[..., tuple[State, State]]
