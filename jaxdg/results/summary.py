"""A solution in words."""

from typing import TYPE_CHECKING

import numpy as np

from .._internal.checks import is_traced

if TYPE_CHECKING:
    from .solution import Solution


def summary(run: "Solution") -> str:
    if is_traced(run):
        return "Solution(<traced>)"
    if np.ndim(run.ok):
        return f"Solution(batch of shape {run.ok.shape}, {int(run.ok.sum())} ok)"
    head = f"Solution of {run.problem.equation!r} with {run.scheme!r}"
    if not run.ok:
        return f"{head}\n  {run.failure!r}"
    facts = (
        f"{_progress(run)}, {float(run.flagged):.1%} of elements flagged; "
        f"{', '.join(run.names)} as {run.u.dtype}{list(run.u.shape)}"
    )
    if run._levels is not None:
        count, top = int((run.levels >= 0).sum()), int(run.levels.max())
        facts += f"; {count} elements in {len(run.levels)} slots, down to level {top}"
    if run.starved:
        facts += f"; the slots ran out {int(run.starved)} times: raise max_elements"
    kept = "saved" if run.observed is None else "observed"
    facts += f"; {len(run.ts)} {kept} times" if len(run.ts) > 1 else ""
    facts += f"; ADMM reached its cap {int(run.capped)} times" if run.capped else ""
    facts += "" if run.stable else "; the step was past the stable limit"
    return f"{head}\n  {facts}"


def _progress(run: "Solution") -> str:
    if run.residuals is None:
        return f"t = {float(run.t):g} in {int(run.steps)} steps"
    known = np.asarray(run.residuals)[~np.isnan(run.residuals)]
    last = f", residual {known[-1]:.2g}" if known.size else ""
    return f"steady after {int(run.steps)} iterations{last}"
