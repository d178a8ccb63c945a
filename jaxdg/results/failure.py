"""The report of a run that ended early."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .._internal.checks import is_traced
from ..discretization.initial.functions import format_place
from ..equations.states import State
from .causes import EXPLANATIONS, Cause


class Failure(eqx.Module):
    """Why, when and where a run ended early. In a batch, each field has the batch's axes first.

    Attributes:
        code: 0 no failure, 1 breakdown, 2 out of steps, 3 stalled, 4 bad initial state,
            5 parameter out of range, 6 units beyond float32, 7 stiff source,
            8 data too rough in time, 9 negative viscosity, 10 folded mesh,
            11 periodic sides of different shapes, 12 too far from the origin for float32,
            13 rain or boundary data out of range; from `steady`, 14 not settled,
            15 data that change in time, 16 trembling above the tolerance.
        t: The time of the last good state.
        x: The centre of the first element that broke down, else of that with the fastest waves.
        steps: The number of good steps.
        u: The last good state.
    """

    code: Int[Array, ""]
    t: Float[Array, ""]
    x: Float[Array, " axes"]
    steps: Int[Array, ""]
    u: State

    def _texts(self, column: int) -> str | np.ndarray:
        texts = np.array([EXPLANATIONS[cause][column] for cause in Cause])[np.asarray(self.code)]
        return texts if texts.ndim else str(texts)

    @property
    def cause(self) -> str | np.ndarray:
        """What went wrong, in words."""
        return self._texts(0)

    @property
    def remedy(self) -> str | np.ndarray:
        """What to try."""
        return self._texts(1)

    def __repr__(self) -> str:
        if is_traced(self):
            return "Failure(<traced>)"
        if np.ndim(self.code):
            return f"{np.count_nonzero(self.code)} of {np.size(self.code)} runs failed."
        return (
            f"The run failed at t = {float(self.t):.6g}, after {int(self.steps)} steps, near "
            f"{format_place(list(self.x))}: {self.cause}. {self.remedy}"
        )


class SolverError(RuntimeError):
    """A run broke down or ran out of steps. `failure` holds the facts and the last good state."""

    def __init__(self, failure: Failure) -> None:
        super().__init__(failure)
        self.failure = failure
