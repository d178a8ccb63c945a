"""Arrays as people have them (masked, labelled, in a file, in any byte order), made plain."""

from collections.abc import Hashable
from typing import Any, TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")

# How jaxdg's files name the axes of a state, in their order.
_AXES = ["variable", "element", "element_x", "element_y", "element_z"]
_AXES += ["node", "node_x", "node_y", "node_z", "node_i", "node_j", "node_k"]


class MissingValuesError(ValueError):
    """The entries of a masked array that have no value. Beneath them lies -9999, or 1e37."""

    def __init__(self, name: str, missing: np.ndarray, place: str = "") -> None:
        super().__init__(name, missing, place)
        self.name, self.missing, self.place = name, missing, place

    def __str__(self) -> str:
        if self.missing.ndim == 0:
            return f"{self.name} is a missing (masked) value. Give a number."
        index = tuple(map(int, np.unravel_index(self.missing.argmax(), self.missing.shape)))
        count = np.count_nonzero(self.missing)
        amount = (
            f"{count:,} missing (masked) values, the first"
            if count > 1
            else "a missing (masked) value"
        )
        return (
            f"{self.name} has {amount} at index {index}{self.place and f', where {self.place}'}. "
            "Fill the gaps first, by interpolation or with .filled(value)."
        )


def _is_foreign(value: object) -> bool:
    """Whether `value` is an array of NumPy or of another library, but not of JAX."""
    is_array = hasattr(type(value), "__array__") and hasattr(value, "shape")
    return is_array and not isinstance(value, jax.Array)


def plain(name: str, values: Any) -> Any:
    """`values` with ordinary NumPy arrays for all foreign ones. A missing value is refused.

    Lists and tuples stay so, and anything that is no array stays as it is.
    """
    if isinstance(values, list | tuple):
        if set(map(type, values)) <= {int, float}:
            return values
        entries = [plain(f"{name}[{k}]", entry) for k, entry in enumerate(values)]
        return entries if isinstance(values, list) else tuple(entries)
    if not _is_foreign(values) or (isinstance(values, np.generic) and values.itemsize <= 8):
        return values
    if (axes := _labelled_axes(values)) is not None:
        values = values.transpose(*axes)
    array = np.asanyarray(values)  # `asarray` would drop a mask
    missing = values.isna() if array.dtype == object and hasattr(values, "isna") else None
    missing = np.ma.getmask(array) if missing is None else np.asarray(missing)
    if missing.any():
        raise MissingValuesError(name, missing)
    return _native(np.asarray(array))


def plain_leaves(tree: Tree) -> Tree:
    """The same for the arrays in a module. One that JAX can hold unread, in a file, stays there."""

    def convert(keys: tuple, leaf: Any) -> Any:
        is_plain = type(leaf) is np.ndarray and leaf.dtype in (np.float32, np.float64)
        if is_plain or (isinstance(leaf, Hashable) and not isinstance(leaf, np.generic)):
            return leaf
        return plain(jax.tree_util.keystr(keys[-2:], simple=True, separator="."), leaf)

    return jax.tree.map_with_path(convert, tree)


def plain_state(name: str, values: Any, stacked: bool = False) -> Any:
    """`plain` for a state, or a stack of them, whose labels may show that it is none."""
    if (axes := _labelled_axes(values)) is not None:
        others = [a for a in axes[stacked:] if a not in _AXES and values.sizes[a] > 1]
        labels = values.coords.get("variable")  # these say which axis has the variables, if any
        is_other = labels is not None and not set(others) <= set(labels.dims)
        if "time" in others or is_other:
            raise ValueError(
                f"{name} has the axes {tuple(axes)}, and {others[-1]!r} is no axis of a state. "
                f"Take one entry of it, as with .isel({others[-1]}=-1)."
            )
    return plain(name, values)


def _labelled_axes(values: Any) -> list[Hashable] | None:
    """The names of a DataArray's axes in jaxdg's order, if they are those of a state."""
    dims = getattr(values, "dims", ()) if hasattr(values, "coords") else ()
    if not set(dims) & set(_AXES[1:]):
        return None
    return [axis for axis in dims if axis not in _AXES] + [axis for axis in _AXES if axis in dims]


def _native(array: np.ndarray) -> np.ndarray:
    """In a type that JAX takes: this machine's byte order, and at most double precision."""
    if array.dtype == object:  # as from a table whose columns have unlike types
        array = np.array(array.tolist())
    if array.dtype.type is np.longdouble:
        return array.astype(np.float64)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
