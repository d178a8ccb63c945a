"""Products of small constant matrices with one axis of a large array."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..autodiff import linear_map
from .primitives import reusable

# Up to this many terms a row, written-out sums beat a library product, and fuse with what follows.
MOST_TERMS = 16


def apply_matrix(
    matrix: Float[np.ndarray, "rows columns"], x: Float[Array, "..."], axis: int
) -> Float[Array, "..."]:
    """Multiply `axis` of `x` by `matrix`, in the precision of `x`."""
    shape = (*x.shape[:axis], len(matrix), *x.shape[axis + 1 :])
    # JAX would transpose the slices below into padding, which is many times slower.
    forward, back = (
        _Multiplier(m.astype(float).tobytes(), len(m), axis) for m in (matrix, matrix.T)
    )
    return linear_map(forward, back, None, x, like=jax.ShapeDtypeStruct(shape, x.dtype))


@dataclasses.dataclass(frozen=True)
class _Multiplier:
    """Equal for equal matrices, so that JAX lowers it once for all variables."""

    entries: bytes
    rows: int
    axis: int

    def __call__(self, _: None, x: Float[Array, "..."]) -> Float[Array, "..."]:
        return _product(
            np.frombuffer(self.entries).reshape(self.rows, -1), jnp.asarray(x), self.axis
        )


def along(values: np.ndarray, x: Float[Array, "..."], axis: int) -> np.ndarray:
    """`values` shaped to multiply `x` along `axis`."""
    return values.astype(x.dtype).reshape([-1 if k == axis else 1 for k in range(x.ndim)])


def _rows(x: Float[Array, "..."], pick: np.ndarray, axis: int) -> Float[Array, "..."]:
    stride = pick[1] - pick[0] if len(pick) > 1 else 1
    if stride > 0 and (np.diff(pick) == stride).all():
        return lax.slice_in_dim(x, pick[0], pick[-1] + 1, stride, axis)
    if (pick == pick[0]).all():
        return lax.slice_in_dim(x, pick[0], pick[0] + 1, axis=axis)
    chosen = x.at[(slice(None),) * axis + (pick.astype(np.int32),)]
    return reusable(chosen.get(mode="promise_in_bounds", wrap_negative_indices=False))


def _product(matrix: np.ndarray, x: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    rows, columns = matrix.shape
    most = max(1, int((matrix != 0).sum(axis=1).max()))
    if 2 * most <= columns and most <= MOST_TERMS:
        # Sparse: pick each row's first non-zero column, then its second, and so on.
        picks = np.argsort(matrix == 0, axis=1, kind="stable")[:, :most].T
        pieces = [(matrix[np.arange(rows), pick], _rows(x, pick, axis)) for pick in picks]
    elif columns <= MOST_TERMS:
        pieces = [(matrix[:, k], lax.slice_in_dim(x, k, k + 1, axis=axis)) for k in range(columns)]
    else:
        product = jnp.tensordot(matrix.astype(x.dtype), x, (1, axis), precision="highest")
        return jnp.moveaxis(product, 0, axis)
    shape = (*x.shape[:axis], rows, *x.shape[axis + 1 :])
    terms = [v if (f == 1).all() else along(f, x, axis) * v for f, v in pieces]
    return jnp.broadcast_to(functools.reduce(lax.add, terms), shape)
