"""Why a run may end early, what to do about it, and its report."""

import enum

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .._internal.checks import is_traced
from ..discretization.initial.functions import format_place
from ..discretization.meshing import FOLDED_MESH, UNLIKE_ENDS
from ..equations.states import State


class Cause(enum.IntEnum):
    """Why a run ended early."""

    NONE = 0
    BREAKDOWN = 1
    MAX_STEPS = 2
    STALLED = 3
    BAD_INITIAL = 4
    BAD_PARAMETER = 5
    BAD_UNITS = 6
    STIFF = 7
    ROUGH_DATA = 8
    ANTI_DIFFUSION = 9
    FOLDED_MESH = 10
    UNLIKE_ENDS = 11
    TOO_FAR = 12
    BAD_DATA = 13
    UNSETTLED = 14
    UNSTEADY_DATA = 15
    TREMBLING = 16
    UNSOLVED = 17


EXPLANATIONS = {
    Cause.NONE: ("none", ""),
    Cause.BREAKDOWN: (
        "the state became non-finite, or lost its positive density, pressure or depth",
        "Lower cfl or dt (or leave both out), or use shock capturing with a larger lambda_max "
        "and the default fluxes.",
    ),
    Cause.MAX_STEPS: (
        "it ran out of steps (max_steps)",
        "Raise max_steps, or take larger steps. With viscosity, they grow with the square of the "
        "elements' width.",
    ),
    Cause.STALLED: (
        "the time step collapsed, and t_final is out of reach",
        "Check dt, t_final and the equation's max_speed. If the solution blew up, lower cfl "
        "or use shock capturing.",
    ),
    Cause.BAD_INITIAL: (
        "the initial state is not finite, its density or pressure is not positive, or its depth "
        "is negative",
        "Correct the initial data.",
    ),
    Cause.BAD_PARAMETER: (
        "a traced parameter is outside its range",
        "Check kappa, lambda_max, dt, cfl, t_final, save_at, the domain, and the constants of the "
        "equation and the boundaries.",
    ),
    Cause.BAD_UNITS: (
        "the state or its flux is too small or too large for float32",
        "Rescale the problem to units in which its numbers are nearer to 1, or use float64.",
    ),
    Cause.STIFF: (
        "the source is too stiff for an explicit method: it needs more than max_steps steps",
        "Slow the source down, shorten the run or raise max_steps; or check whether the source "
        "makes the solution blow up.",
    ),
    Cause.ROUGH_DATA: (
        "the source or the boundary data change too fast in time to follow within max_steps steps",
        "Smooth them, raise max_steps, or give a fixed dt, which samples them unchecked.",
    ),
    Cause.ANTI_DIFFUSION: (
        "the viscosity is negative",
        "Check its sign, and that of viscous_flux: in u_t + div f = div F, F is nu * gradient.",
    ),
    Cause.FOLDED_MESH: FOLDED_MESH,
    Cause.UNLIKE_ENDS: UNLIKE_ENDS,
    Cause.TOO_FAR: (
        "float32 cannot tell the nodes apart well, so far from the origin",
        "Subtract the site's coordinates from the domain or the mapping, or use float64.",
    ),
    Cause.BAD_DATA: (
        "the rain or the function of an open side is NaN or infinite, or gives a pressure or "
        "temperature that is not positive",
        "Correct it, or fill the gap in its data, just after that time.",
    ),
    Cause.UNSETTLED: (
        "the flow did not settle within max_iterations",
        "If the residuals still fall, raise max_iterations. If they level off, the flow may have "
        "no steady state: follow it with solve.",
    ),
    Cause.UNSTEADY_DATA: (
        "the source, the rain or the boundary data change in time, so the flow cannot settle",
        "Give steady their final values, or follow the flow with solve.",
    ),
    Cause.TREMBLING: (
        "the state keeps trembling slightly, with a residual above the tolerance",
        "Leave tolerance out to accept that, or raise it to the level of the last residuals.",
    ),
    Cause.UNSOLVED: (
        "the linear equations of its derivative did not converge",
        "The steady state may be one of many, or a source may couple distant elements. "
        "Differentiate solve instead, or use a coarser mesh.",
    ),
}


class Failure(eqx.Module):
    """Why, when and where a run ended early. In a batch, each field has the batch's axes first.

    Attributes:
        code: 0 no failure, 1 breakdown, 2 out of steps, 3 stalled, 4 bad initial state,
            5 parameter out of range, 6 units beyond float32, 7 stiff source,
            8 data too rough in time, 9 negative viscosity, 10 folded mesh,
            11 periodic sides of different shapes, 12 too far from the origin for float32,
            13 rain or boundary data out of range; from `steady`, 14 not settled,
            15 data that change in time, 16 trembling above the tolerance,
            17 a derivative that did not converge.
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
        if self.code == Cause.UNSOLVED:
            return f"The flow is steady, but {self.cause}. {self.remedy}"
        return (
            f"The run failed at t = {float(self.t):.6g}, after {int(self.steps)} steps, near "
            f"{format_place(list(self.x))}: {self.cause}. {self.remedy}"
        )


class SolverError(RuntimeError):
    """A run broke down or ran out of steps. `failure` holds the facts and the last good state."""

    def __init__(self, failure: Failure) -> None:
        super().__init__(failure)
        self.failure = failure
