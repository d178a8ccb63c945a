"""Why a run may end early, and what to do about it."""

import enum

from ..discretization.mapping import FOLDED_MESH, UNLIKE_ENDS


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
}
