"""Where a run stands."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ..discretization.adapting.adaptor import Adapted
from ..equations.states import Scalar, State


class Point(NamedTuple):
    """A point of the run, with all that is needed to go on from it. `u` is in the flat layout."""

    u: State
    t: Scalar
    t_error: Scalar  # what rounding has added to t, for Kahan's summation
    flagged: Scalar  # the share of flagged elements, summed over the steps
    steps: Int[Array, ""]
    capped: Int[Array, ""]
    overstep: Scalar  # a user's step over the stable one: the largest so far, or the first above 1
    peak: Float[Array, " variables"]  # the largest sizes so far, where the controller needs them
    u_error: State | None = None  # what rounding has taken from u, where the stepper keeps that
    mesh: Adapted | None = None  # if that adapts

    def with_states(self, convert: Callable) -> "Point":
        def converted(u: State | None) -> Any:
            return None if u is None else convert(u)

        mesh = self.mesh and self.mesh._replace(initial=converted(self.mesh.initial))
        return self._replace(u=convert(self.u), u_error=converted(self.u_error), mesh=mesh)


def first_point(u: State, t: Scalar) -> Point:
    zero: Any = np.zeros((), u.dtype)
    none: Any = np.zeros((), np.int32)
    peak: Any = np.zeros(len(u), u.dtype)
    return Point(u, t, zero, zero, none, none, zero, peak)
