"""A user's function of a pytree, and its gradient, along a bounded number of directions from it."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._internal.arrays import plain_leaves
from .._internal.checks import is_traced
from .._internal.parameters import Parameter, parameters
from .._internal.tracing import NEEDS_VALUES

MOST_SINGLE = 16  # numbers that are moved one at a time
MOST_GROUPS = 8  # of the other leaves; each group is moved in two ways


class Direction(NamedTuple):
    """A move of one size: what is added to some of the leaves, by their index."""

    name: str
    moves: dict[int, np.ndarray]
    unit: float  # the size of a single number, and 1 for several


def _name(leaf: Parameter) -> str:
    first, *rest = leaf.path or ("x",)
    return ".".join([f"x[{first}]" if first.isdigit() else first, *rest])


def directions(leaves: Sequence[Parameter], slopes: Sequence[np.ndarray]) -> Iterator[Direction]:
    """The smallest leaves entry by entry. The rest move uphill, where errors of the gradient add
    up, and at random, which also finds what the gradient misses."""
    counts = np.array([np.size(leaf.value) for leaf in leaves])
    order = np.argsort(counts, kind="stable")
    single = np.sort(order[np.cumsum(counts[order]) <= MOST_SINGLE])
    for k in single:
        sizes = _sizes(leaves[k])
        for index in np.ndindex(sizes.shape):
            move = np.zeros(sizes.shape)
            move[index] = sizes[index]
            name = _name(leaves[k]) + (str(list(index)) if index else "")
            yield Direction(name, {k: move}, float(sizes[index]))
    rest, random = np.setdiff1d(order, single), np.random.default_rng(0)
    for group in np.array_split(rest, min(MOST_GROUPS, len(rest))) if len(rest) else ():
        name = " to ".join(dict.fromkeys(_name(leaves[k]) for k in group[[0, -1]]))
        chance = {k: random.choice([-1.0, 1.0], np.shape(slopes[k])) for k in group}
        uphill = {k: np.where(slopes[k] < 0, -1.0, 1.0) for k in group}
        for way, signs in (("uphill", uphill), ("at random", chance)):
            moves = {k: signs[k] * _sizes(leaves[k]) for k in group}
            yield Direction(f"{name} ({way})", moves, 1.0)


def _sizes(leaf: Parameter) -> np.ndarray:
    """Each entry's own size. A zero takes that of its array, or else 1."""
    sizes = np.abs(np.asarray(leaf.value, float))
    known = np.isfinite(sizes) & (sizes > 0)
    return np.where(known, sizes, sizes[known].mean() if known.any() else 1.0)


class Trial:
    def __init__(self, f: Callable, x: PyTree) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function, not {f!r}. Write check_gradient(f, x).")
        if is_traced(x):
            raise TypeError("check_gradient needs values. Call it outside jit, grad and vmap.")
        x = plain_leaves(x)
        self.f, (self.fixed, self.structure) = f, jax.tree.flatten(x)
        real = [p for p in parameters(x) if np.size(p.value) and not jnp.iscomplexobj(p.value)]
        if not real:
            raise ValueError(
                "x holds no real number to differentiate in. Integers stay fixed: write 1.0 for 1."
            )
        chosen = {id(leaf.value) for leaf in real}
        self.places = [k for k, leaf in enumerate(self.fixed) if id(leaf) in chosen]
        self.point = [np.asarray(jnp.asarray(leaf.value)) for leaf in real]
        self.leaves = [leaf._replace(value=a) for leaf, a in zip(real, self.point, strict=True)]
        # Differences are taken within one program, since two may round differently.
        self.function: Callable = jax.jit(self._call)
        self.gradient: Callable = jax.jit(jax.grad(self._call))
        try:
            value = self.function(self.point)
        except NEEDS_VALUES:  # Python branches can be differentiated, but not compiled
            self.function, self.gradient = self._call, jax.grad(self._call)
            value = self.function(self.point)
        self.value, self.dtype = float(value), value.dtype
        self.slopes = [np.asarray(slope) for slope in self.gradient(self.point)]

    def _call(self, point: list[np.ndarray]) -> Array:
        value = self.f(self.tree([jnp.asarray(leaf) for leaf in point], self.fixed))
        is_number = isinstance(value, float) or eqx.is_array(value)
        if not is_number or np.size(value) != 1:
            got = f"shape {np.shape(value)}" if is_number else f"a {type(value).__name__}"
            raise ValueError(f"f must return one real number, but returned {got}. Sum it, say.")
        value = jnp.reshape(value, ())
        if not jnp.issubdtype(value.dtype, jnp.floating):
            raise TypeError(f"f must return a real number to have a gradient, not {value.dtype}.")
        return value

    def tree(self, real: list, others: list | None = None) -> PyTree:
        """Shaped like `x`, with these real leaves. The others are None unless given."""
        leaves = list(others or [None] * len(self.fixed))
        for place, leaf in zip(self.places, real, strict=True):
            leaves[place] = leaf
        return jax.tree.unflatten(self.structure, leaves)

    def eps(self, direction: Direction) -> float:
        kinds = [self.dtype, *(self.point[k].dtype for k in direction.moves)]
        return max(float(jnp.finfo(kind).eps) for kind in kinds)

    def change(self, direction: Direction, step: float) -> float:
        value = self._near(self.function, direction, step)
        return np.nan if value is None or not np.isfinite(value) else float(value) - self.value

    def slope(self, direction: Direction, step: float = 0.0) -> float:
        slopes = self._near(self.gradient, direction, step) if step else self.slopes
        if slopes is None:
            return np.nan
        moves = direction.moves.items()
        return float(sum(np.asarray(slopes[k], float)[m != 0] @ m[m != 0] for k, m in moves))

    def _near(self, function: Callable, direction: Direction, step: float) -> PyTree | None:
        """None where a parameter leaves its range, or `f` refuses it."""
        point = list(self.point)
        for k, move in direction.moves.items():
            point[k] = np.asarray(point[k] + step * move, point[k].dtype)
            if not np.all(self.leaves[k].allowed.holds(point[k]) | ~np.isfinite(point[k])):
                return None
        try:
            return jax.block_until_ready(function(point))
        except Exception:  # it worked at x, so this is the edge of its domain
            return None
