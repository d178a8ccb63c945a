"""Where a mesh may be finer, and how many elements it then has."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx

from .._internal.checks import POSITIVE, real_field, whole
from .._internal.trees import Settings, as_pytree
from ..equations.states import Real
from ..meshes.refined.forest import MOST_KEYS

# By dimension: the default room at each level, in layers of elements across the whole domain.
LAYERS = {1: 32, 2: 16, 3: 10}


def _function_field(name: str, example: str) -> Any:
    def convert(function: Any) -> Any:
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function such as {example}, not {function!r}.")
        return None if function is None else as_pytree(function)

    return eqx.field(default=None, converter=convert, repr=False)


def _most(count: object) -> int | None:
    return None if count is None else whole("max_elements", count)


def _switch(adapt: object) -> bool:
    if adapt not in (True, False):
        raise TypeError(f"adapt must be True or False, not {adapt!r}.")
    return bool(adapt)


class Refinement(Settings):
    """Halves elements along every axis where the flow needs it, and merges them again.

    Attributes:
        levels: How many times an element may be halved. Neighbours differ by at most one level.
        tolerance: An element is split once its highest modes, or the jumps across its faces, pass
            this share of the flow's variation. By default 0.01, halved for each level beyond four.
        max_elements: The number of slots. Time and memory follow it, however many are in use. By
            default there is room for a few fronts across the domain.
        indicator: A function of the state at a point, such as `lambda u: u[0]`, that gives the
            field to watch. By default that is every variable, and every positive quantity.
        at_least: A function of position that gives a least level. An element takes the largest
            at its nodes.
        adapt: If false, the mesh is that of `at_least`, and stays so.
    """

    levels: int = eqx.field(static=True, converter=functools.partial(whole, "levels", least=0))
    tolerance: Real | None = real_field("tolerance", POSITIVE, default=None, repr=False)
    max_elements: int | None = eqx.field(static=True, default=None, converter=_most, repr=False)
    indicator: Callable | None = _function_field("indicator", "lambda u: u[0]")
    at_least: Callable | None = _function_field("at_least", "lambda x, y: 2 * (x > 0)")
    adapt: bool = eqx.field(static=True, default=True, converter=_switch, repr=False)

    def __check_init__(self) -> None:
        if not self.adapt and self.at_least is None:
            raise ValueError("With adapt=False nothing would be refined. Give at_least too.")

    @property
    def _threshold(self) -> Real:
        """Each level halves the error at a front, and what stays coarse must keep up with that."""
        return 0.01 / 2 ** max(self.levels - 4, 0) if self.tolerance is None else self.tolerance

    def check(self, roots: int, dimensions: int) -> None:
        deepest = (MOST_KEYS // roots).bit_length() - 1
        if self.levels > (deepest := deepest // dimensions):
            raise ValueError(
                f"levels is {self.levels}, but {roots:,} coarse elements in {dimensions}D allow at "
                f"most {deepest}. Use fewer levels."
            )
        if self.max_elements is not None and self.max_elements < roots:
            raise ValueError(
                f"max_elements is {self.max_elements}, but the coarsest mesh alone has {roots:,} "
                "elements. Raise it, or leave it out."
            )

    def slots(self, roots: int, dimensions: int, least: int = 0) -> int:
        """For so many coarse elements, of which `at_least` has made `least`."""
        finest = roots << dimensions * self.levels
        if self.max_elements is not None:
            return min(self.max_elements, finest)
        layers = (roots << dimensions * level for level in range(1, self.levels + 1))
        fronts = LAYERS[dimensions] * sum(count ** (1 - 1 / dimensions) for count in layers)
        # An odd multiple of 8: rows of a rounder length would evict each other from the cache.
        slots = math.ceil((max(roots, least) + fronts - 8) / 16) * 16 + 8
        return slots if 2 * slots < finest else finest  # else it would save too little for the risk


def as_refinement(refine: object) -> Refinement | None:
    if refine is None or isinstance(refine, Refinement):
        return refine if refine and refine.levels else None
    try:
        return as_refinement(Refinement(whole("refine", refine, least=0)))
    except TypeError:
        raise TypeError(
            f"refine must be a number of levels, a dg.Refinement, or None, not {refine!r}."
        ) from None
