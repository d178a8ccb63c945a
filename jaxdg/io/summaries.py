"""An array in a few hundred numbers, by which to tell it from another up to round-off.

A hash would not do. However its input is rounded, some number falls on an edge, and on the other
side of it on another machine.
"""

import math
from typing import Any, NamedTuple

import numpy as np

GOLDEN = 0.6180339887498949  # its multiples spread evenly over [0, 1), and never repeat
MOST_VALUES, LONGEST_BLOCK = 512, 1024
ROUND_OFF = {8: 1e-11, 4: 2e-6}  # by size in bytes


class Numbers(NamedTuple):
    array: np.ndarray
    # Along so many last axes lies one quantity, whose round-off follows its largest value there.
    axes: int = 0
    tolerance: float = 0.0  # where more than round-off may differ


def summary(numbers: Numbers) -> dict[str, Any]:
    """A short array's values. Of a long one, sums of blocks, in which all scales count alike."""
    flat, sizes, share = _flat(numbers)
    found = {"shape": numbers.array.shape, "share": share}
    if flat.size <= MOST_VALUES:
        return found | {"values": flat.tolist()}
    k = np.arange(_block_length(flat.size))
    # All weights differ, so that the order counts, and their signs let round-off cancel.
    weights = (1 + k * GOLDEN % 1) * np.where(k * k * GOLDEN % 1 < 0.5, 1, -1)
    sums = []
    for block in _blocks(flat.size, len(k)):
        values, size = _finite(flat[block]), _finite(sizes.flat[block])
        size = np.maximum(np.abs(size), np.finfo(float).tiny)
        with np.errstate(over="ignore"):
            levels = np.clip(values / size, -1, 1) + np.log(size)
        sums.append(float((levels * weights[: len(levels)]).sum()))
    return found | {"sums": sums}


def agrees(saved: dict[str, Any], numbers: Numbers) -> bool:
    if tuple(saved["shape"]) != numbers.array.shape:
        return False
    flat, sizes, share = _flat(numbers)
    share = max(share, saved["share"])
    slack: Any
    if "sums" in saved:
        there, here = saved["sums"], summary(numbers)["sums"]
        slack = 2 * math.sqrt(_block_length(flat.size)) * max(share, ROUND_OFF[8])
    else:
        there, here, slack = saved["values"], flat, share * _finite(sizes.ravel())
    return len(there) == len(here) and np.allclose(there, here, 0, slack, equal_nan=True)


def _flat(numbers: Numbers) -> tuple[np.ndarray, np.ndarray, float]:
    """The entries, the size of the quantity that each belongs to, and the share that may differ."""
    array, axes, tolerance = numbers
    share = max(tolerance, ROUND_OFF.get(array.real.itemsize, 0.0)) * (array.dtype.kind in "fc")
    if array.dtype.kind == "c":
        array = np.stack([array.real, array.imag])
    array = array if array.dtype.kind == "f" else array.astype(float)
    last = tuple(range(array.ndim - axes, array.ndim))
    is_finite = np.isfinite(array)
    sizes = np.maximum(
        *(
            abs(extreme(array, last, keepdims=True, initial=0, where=is_finite))
            for extreme in (np.max, np.min)
        )
    )
    return array.reshape(-1), np.broadcast_to(sizes, array.shape), share


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values.astype(float), nan=1, posinf=2, neginf=3)


def _block_length(size: int) -> int:
    return min(-(-size // MOST_VALUES), LONGEST_BLOCK)


def _blocks(size: int, length: int) -> list[slice]:
    return [slice(start, start + length) for start in range(0, size, length)]
