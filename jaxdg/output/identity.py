"""What tells one run from another: its numbers by name, compared up to round-off.

A hash would not do. However its input is rounded, some number falls on an edge, and on the other
side of it on another machine.
"""

import contextlib
import json
from typing import Any

import numpy as np

from ..equations.varying import varying_fields
from ..problem import Problem
from ..scheme import Scheme
from ..solving.assembly import make_mesh
from ..solving.fields import nodal_fields
from ..solving.initial import initial_state
from .contents import Entry, contents
from .settings import Absent, own_classes

# A longer array is kept as so many sums of blocks, with weights that make the order count.
MOST_VALUES = 512
# By size in bytes: round-off as a share of each entry, and of the array's largest.
ROUND_OFF = {8: (1e-11, 1e-13), 4: (2e-6, 5e-7)}
MOST_NAMED = 5


def identify(problem: Problem, scheme: Scheme, **more: Any) -> str:
    """The identity of a run, and of whatever `more` belongs to it, as JSON."""
    parts = {"problem": problem, "scheme": scheme, **more}
    initial = problem.initial
    if callable(initial) and not isinstance(initial, Absent) and type(initial) not in own_classes():
        # It may read a file, which its code does not show.
        try:
            parts["initial values"] = initial_state(problem, scheme.replace(sampling="nodes"))
        except Exception:  # that file may be gone by now, and the result must still be saved
            parts["initial values"] = "unknown"
    if varying_fields(problem.equation):
        with contextlib.suppress(Exception):  # likewise
            parts["field values"] = nodal_fields(
                problem.equation, make_mesh(problem, scheme), "nodes"
            )
    if problem.mapping is not None:
        with contextlib.suppress(Exception):  # likewise
            parts["mapped nodes"] = make_mesh(problem, scheme).positions
    return identity_of(**parts)


def identity_of(**parts: Any) -> str:
    entries = (entry for name, part in parts.items() for entry in contents(part, name, {}))
    return json.dumps({entry.path: _summary(entry) for entry in entries})


def differences(saved: str, given: str, apart: tuple[str, ...] = ()) -> list[str]:
    """In words, where two identities differ, outside the paths that are set `apart`."""
    there, here = json.loads(saved), json.loads(given)
    differing: list[str] = []
    for path in {**there, **here}:
        # Of an object that is of another kind, the parts need no mention.
        is_inside = any(f"{path}.".startswith(f"{outer}.") for outer in (*apart, *differing))
        if not is_inside and not _agree(there.get(path), here.get(path)):
            differing.append(path)
    return [_sentence(path, there.get(path), here.get(path)) for path in differing]


def listed(found: list[str]) -> str:
    more = f"; and {len(found) - MOST_NAMED} more" if len(found) > MOST_NAMED else ""
    return "; ".join(found[:MOST_NAMED]) + more


def _summary(entry: Entry) -> Any:
    if isinstance(entry.value, str):
        return entry.value
    array = entry.value
    relative, absolute = ROUND_OFF.get(array.real.itemsize, ROUND_OFF[8])
    if array.dtype.kind in "biu":
        relative = absolute = 0.0
    flat = np.ravel([array.real, array.imag] if array.dtype.kind == "c" else array)
    slack = max(absolute, entry.tolerance) * float(
        np.abs(flat[np.isfinite(flat)] * 1.0).max(initial=0)
    )
    if flat.size > MOST_VALUES:
        length = -(-flat.size // MOST_VALUES)
        # The golden ratio makes all weights differ; alternating signs let round-off cancel.
        weights = (1 + np.arange(length) * 0.6180339887498949 % 1) * (-1) ** np.arange(length)
        blocks = (flat[k : k + length] for k in range(0, flat.size, length))
        flat = np.array(
            [np.nan_to_num(b * 1.0, nan=1, posinf=2, neginf=3) @ weights[: len(b)] for b in blocks]
        )
        slack *= 2 * length**0.5
    return {"shape": array.shape, "values": flat.tolist(), "share": relative, "slack": slack}


def _agree(there: Any, here: Any) -> bool:
    if not (isinstance(there, dict) and isinstance(here, dict)):
        return there == here
    if there["shape"] != here["shape"] or len(there["values"]) != len(here["values"]):
        return False
    share, slack = (max(there[key], here[key]) for key in ("share", "slack"))
    return np.allclose(there["values"], here["values"], share, slack, equal_nan=True)


def _sentence(path: str, there: Any, here: Any) -> str:
    def text(value: Any) -> str | None:
        if not isinstance(value, dict):
            return "absent" if value is None else value
        numbers = ", ".join(f"{number:.12g}" for number in value["values"])
        return numbers if len(value["values"]) <= 6 else None

    if path.endswith(".<operations>"):
        return f"the code of {path.rpartition('.')[0]} differs"
    if text(there) is None or text(here) is None:
        return f"{path} differs"
    return f"{path} is {text(there)} there and {text(here)} here"
