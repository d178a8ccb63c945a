"""What a tuning has to tell its user."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...capturing.glaubitz_gelb import GlaubitzGelb
from ...discretization.scheme import Scheme
from .descent import Descent, Judgement
from .search import Evaluation

Remark = tuple[Any, str]  # whether it applies, and its text


def is_published(scheme: Scheme) -> bool:
    return isinstance(scheme.capturing, GlaubitzGelb)


def notes(
    history: Sequence[Evaluation], scheme: Scheme, interrupted: bool, own: list[Remark]
) -> tuple[str, ...]:
    slopes = [slope for entry in history for slope in entry.gradient.values()]
    remarks = [
        (
            is_published(scheme),
            "GlaubitzGelb hardly responds to lambda_max, and its derivatives are mostly noise: "
            "expect small gains that do not carry over to other runs. L1 is made for tuning.",
        ),
        *own,
        (
            slopes and not any(map(np.any, slopes)),
            "The loss did not depend on the parameters: perhaps no element was flagged.",
        ),
        (interrupted, "Interrupted: this is the best point so far."),
    ]
    return tuple(text for applies, text in remarks if applies)


def on_search(history: Sequence[Evaluation]) -> list[Remark]:
    broken = sum(np.isnan(entry.loss) for entry in history)
    unreliable = sum(not entry.reliable for entry in history) - broken
    return [
        (broken, f"Runs broke down at {broken} of {len(history)} points; the search backed away."),
        (
            unreliable,
            f"Derivatives were unreliable at {unreliable} of {len(history)} points, as they are "
            "when regularization is too strong or a flow is chaotic; the search did not follow "
            "them.",
        ),
    ]


def on_descent(descent: Descent) -> list[Remark]:
    tally, runs = descent.tally, descent.batch * len(descent.history)
    best, last = descent.best, descent.judged[-1]
    return [
        (tally["broken"], f"{tally['broken']} of {runs} runs broke down, and steered no step."),
        (
            tally["retreats"],
            f"Whole batches broke down; the search backed away {tally['retreats']} times, and "
            "halved its steps each time.",
        ),
        (
            tally["wild"],
            f"Derivatives were unreliable in {tally['wild']} of {runs} runs: not finite, or far "
            "longer than the others. They were cut short or left out.",
        ),
        (
            np.isnan(best.loss),
            f"Runs broke down at every judged point, so loss is NaN; here: {_broken(best)}. The "
            "point was chosen by the other runs. Leave those problems out, or mend the scheme.",
        ),
        (
            last is not best and np.isnan(last.loss),
            f"The last point was not kept, as runs broke down there: {_broken(last)}. "
            "It is judged[-1].",
        ),
        (
            best.step == 0 and np.isfinite(last.loss) and last is not best,
            "No judged point was better than the start. Try a larger batch or a lower rate.",
        ),
    ]


def _broken(point: Judgement) -> str:
    pairs = [f"problem {p} with scheme {s}" for p, s in np.argwhere(np.isnan(point.losses))]
    return ", ".join(pairs[:3]) + (f" and {len(pairs) - 3} more" if len(pairs) > 3 else "")
