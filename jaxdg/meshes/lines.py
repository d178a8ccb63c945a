"""Small matrices that act along the grid lines of every element."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._internal.trees import Tree
from .._internal.xla.matrices import along, apply_matrix
from ..equations.states import Parts, State, each
from ..equations.vectors import Exact
from .basis import lobatto

Ends = list[Parts]  # for each axis, values on the two faces across it: that node axis has length 2


def product(matrix: Float[np.ndarray, "rows nodes"], u: Tree, axis: int) -> Tree:
    """`matrix` times every grid line along `axis`, for arrays in the flat layout."""
    return jax.tree.map(lambda part: apply_matrix(matrix, part, 1 + axis), u)


def ends_along(u: Tree, axis: int) -> Tree:
    """The first and the last node of every grid line. A line of one value has it at both ends."""
    return jax.tree.map(
        lambda part: apply_matrix(np.eye(part.shape[1 + axis])[[0, -1]], part, 1 + axis), u
    )


def traces(u: Parts) -> Ends:
    """The values on each element's faces."""
    return [ends_along(u, axis) for axis in range(u[0].ndim - 2)]


def low_and_high(ends: Tree, axis: int) -> tuple[Tree, Tree]:
    """The first and the last entries along `axis`, apart."""
    count = jax.tree.leaves(ends)[0].shape[1 + axis]
    first, last = np.eye(count)[[0, -1], None]
    return product(first, ends, axis), product(last, ends, axis)


def with_axis_last(axes: Int[Array, " elements"], choices: list[Tree]) -> Tree:
    """For each element, the choice for its axis, with that node axis and the last exchanged."""
    last = len(choices)

    def pick(*options: Any) -> Any:
        if all(option is options[0] for option in options) and (
            last == 1 or np.shape(options[0])[1:-1] in ((), (1,) * last)
        ):
            return options[0]
        *turned, result = (
            np.int8(a.value) if isinstance(a, Exact) else a.swapaxes(1 + k, last)
            for k, a in enumerate(options)
        )
        for k, option in enumerate(turned):
            result = jnp.where(jnp.expand_dims(axes == k, range(1 + last)), option, result)
        return result

    return jax.tree.map(pick, *choices, is_leaf=lambda leaf: isinstance(leaf, Exact))


def outward(ends: State, axis: int) -> np.ndarray:
    """-1 at the low end of `axis`, and 1 at the high one."""
    return along(np.array([-1, 1]), ends, 1 + axis)


def face_means(own: Parts, outer: Parts) -> Parts:
    return each(lambda a, b: 0.5 * (a + b), own, outer)


def line_means(u: Tree, axis: int) -> Tree:
    count = jax.tree.leaves(u)[0].shape[1 + axis]
    return product(lobatto(count - 1).weights[None] / 2, u, axis)


def jumps_along(u: Parts, axis: int) -> Parts:
    """The differences of neighbouring nodes."""
    return product(np.diff(np.eye(u[0].shape[1 + axis]), axis=0), u, axis)


def total(x: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    """The sum along a short axis, which stays; written out, it fuses with what follows."""
    return x if x.shape[axis] == 1 else apply_matrix(np.ones((1, x.shape[axis])), x, axis)


def along_last_axes(matrix: Any, x: Float[Array, "..."], count: int) -> Float[Array, "..."]:
    """Multiply each of the last `count` axes, the public layout's node axes, by `matrix`."""
    for _ in range(count):
        x = jnp.tensordot(x, matrix.astype(x.dtype), (x.ndim - count, 1), precision="highest")
    return x
