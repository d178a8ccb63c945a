"""Warnings for a user's `dt` or `cfl` that is past the stable limit."""

from .._internal.checks import is_traced, warn
from ..discretization.scheme import Scheme
from ..discretization.stability import largest_stable_cfl
from ..results.solution import Solution

_ADVICE = "The result may be wrong, even if it is finite. Lower it, or leave out dt and cfl."


def warn_of_cfl(scheme: Scheme) -> bool:
    """Warn before the run, if `cfl` is known and too large. True if it is."""
    if scheme.cfl is None or is_traced(scheme.cfl):
        return False
    limit = largest_stable_cfl(scheme.degree, scheme.integrator)
    if scheme.cfl > limit:
        warn(
            f"cfl = {float(scheme.cfl):g} is past the stable limit, {limit:.3g} for degree "
            f"{scheme.degree} and {scheme.integrator}. {_ADVICE}"
        )
    return bool(scheme.cfl > limit)


def warn_of_overstep(solution: Solution, resume: Solution | None) -> None:
    """Warn after the run, since the limit of `dt` depends on the speeds that it met."""
    if is_traced(solution) or solution.stable:
        return
    if resume is not None and not resume.stable:
        warn("This run resumes one whose step was past the stable limit, so it may be wrong.")
    elif solution.scheme.dt is not None:
        dt = float(solution.scheme.dt)
        warn(
            f"dt = {dt:g} is past the stable limit, which was "
            f"{dt / float(solution._overstep):.3g} when it was first passed. {_ADVICE}"
        )
