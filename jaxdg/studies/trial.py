"""A user's function of a pytree, and its gradient, at points near one."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._internal.arrays import plain_leaves
from .._internal.checks import is_traced
from .._internal.parameters import parameters
from .._internal.tracing import NEEDS_VALUES
from .directions import Direction


class Trial:
    def __init__(self, f: Callable, x: Any) -> None:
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
        self.leaves = [leaf._replace(value=np.asarray(jnp.asarray(leaf.value))) for leaf in real]
        self.point = [leaf.value for leaf in self.leaves]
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

    def _call(self, point: list[Any]) -> jax.Array:
        value = self.f(self.tree([jnp.asarray(leaf) for leaf in point], self.fixed))
        is_number = isinstance(value, float) or eqx.is_array(value)
        if not is_number or np.size(value) != 1:
            got = f"shape {np.shape(value)}" if is_number else f"a {type(value).__name__}"
            raise ValueError(f"f must return one real number, but returned {got}. Sum it, say.")
        value = jnp.reshape(value, ())
        if not jnp.issubdtype(value.dtype, jnp.floating):
            raise TypeError(f"f must return a real number to have a gradient, not {value.dtype}.")
        return value

    def tree(self, real: list[Any], others: list[Any] | None = None) -> Any:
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

    def _near(self, function: Callable, direction: Direction, step: float) -> Any:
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
