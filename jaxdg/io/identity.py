"""What tells one run from another: its settings and arrays, and what a user's functions return."""

import dataclasses
import functools
import json
from collections.abc import Iterator, Mapping
from typing import Any, cast

import equinox as eqx
import numpy as np

from .._internal.arrays import plain_leaves
from .._internal.user_code import as_numpy, holds_users_code, is_users
from .._internal.version import METHOD
from ..discretization.fields import nodal_fields
from ..discretization.initial.state import initial_state
from ..discretization.meshing import bare_grid, coarsest_grid, make_grid
from ..discretization.scheme import Scheme
from ..equations.states import State
from ..equations.varying import varying_fields
from ..meshes.unstructured import Mesh
from ..problem import Problem
from ..results.reference import REPRODUCIBLE, Reference
from .probes import RETURNS, SCANNED, UNKNOWN, if_possible, responses
from .settings import Absent
from .summaries import Numbers, agrees, summary

Identity = dict[str, str | Numbers]  # by dotted path
Saved = str | dict[str, Any] | None  # such an entry in a file, with a `summary` for its numbers

FUNCTION = "a function"
MOST_NAMED = 5


def identify(
    problem: Problem,
    scheme: Scheme,
    more: Mapping[str, object] | None = None,
    u: State | None = None,
    scan: bool = True,
) -> Identity:
    """The identity of a run, and of whatever `more` belongs to it, such as a sweep's values.

    `u` is the initial state, if known. The `scan` for short pulses is too slow for each save.
    """
    parts = {"problem": problem, "scheme": scheme, **(more or {})}
    probed: Identity = {}
    if holds_users_code(parts):
        state = u
        if scheme.sampling == "projection":
            state = if_possible(lambda: initial_state(problem, scheme.replace(sampling="nodes")))
        elif u is None:
            state = if_possible(lambda: initial_state(problem, scheme))
        if is_users(problem.initial) and not isinstance(problem.initial, Absent):
            parts["initial values"] = state
        like = cast(State, state if u is None else u)
        probed = if_possible(
            lambda: responses(problem, scheme, like, scan),
            {f"problem{RETURNS}.0": UNKNOWN},
        )
    if varying_fields(problem.equation):
        parts["field values"] = if_possible(
            lambda: nodal_fields(problem.equation, make_grid(problem, scheme), "nodes")
        )
    if problem.mapping is not None:
        parts["mapped nodes"] = if_possible(lambda: coarsest_grid(problem, scheme).positions)
    shape = bare_grid(problem, scheme).shape
    given = dict(entry for name, part in parts.items() for entry in _entries(part, name, shape))
    return given | probed | {"method": METHOD}


def as_json(identity: Identity) -> str:
    return json.dumps({k: v if isinstance(v, str) else summary(v) for k, v in identity.items()})


def probed_until(saved: str) -> float:
    """The end of the times at which a file's functions were probed."""
    return json.loads(saved)["problem.t_final"]["values"][0]


def unprobed(identity: Identity, apart: tuple[str, ...] = ()) -> list[str]:
    """The functions that raised on the probes, so that an edit to them would go unseen."""
    failed = (path for path, entry in identity.items() if RETURNS in path and entry is UNKNOWN)
    return sorted({path.partition(RETURNS)[0] for path in failed} - set(apart))


def differences(saved: str, here: Identity, apart: tuple[str, ...] = ()) -> list[str]:
    """In words, where an identity from a file differs, outside the paths that are set `apart`."""
    there = json.loads(saved)
    # What `Solution.save` wrote has no scans.
    paths = [*there, *(path for path in here if SCANNED not in path)]
    differing: dict[str, str] = {}
    for path in dict.fromkeys(paths):
        # Of an object that is of another kind, the parts need no mention.
        is_inside = any(f"{path}.".startswith(f"{outer}.") for outer in (*apart, *differing))
        if not is_inside and not _agree(there.get(path), here.get(path)):
            name, is_result, _ = path.partition(RETURNS)
            differing[name + is_result] = _sentence(path, there.get(path), here.get(path))
    return list(differing.values())


def listed(found: list[str]) -> str:
    more = f"; and {len(found) - MOST_NAMED} more" if len(found) > MOST_NAMED else ""
    return "; ".join(found[:MOST_NAMED]) + more


def _entries(value: Any, path: str, shape: tuple[int, ...]) -> Iterator[tuple[str, str | Numbers]]:
    """An array that ends in this `shape` holds nodal values. `None` gives nothing."""
    parts: dict[Any, Any] = {}
    if isinstance(value, list | tuple) and len(value) > 8 and set(map(type, value)) <= {int, float}:
        value = np.array(value)
    if isinstance(value, str | int):
        yield path, str(value)
    elif isinstance(value, float | complex) or eqx.is_array(value):
        array = as_numpy(value)
        if array.dtype.kind in "biufc":
            is_nodal = shape and array.shape[-len(shape) :] == shape
            yield path, Numbers(array, len(shape) if is_nodal else 0)
    elif isinstance(value, Mesh):
        # Not by its digest: the points of a generated mesh differ by round-off between machines.
        parts = value.to_arrays()
        x = parts.pop("x")
        yield path, f"a mesh of {value.elements} elements"
        yield f"{path}.points", Numbers(x, x.ndim)
    elif isinstance(value, Absent):
        yield path, f"{value.description} (from a file, without its code)"
        parts = value.numbers
    elif isinstance(value, eqx.Module):
        yield path, type(value).__name__
        parts = {f.name: plain_leaves(getattr(value, f.name)) for f in dataclasses.fields(value)}
        if isinstance(value, Reference):
            u = as_numpy(parts.pop("u"))
            yield f"{path}.u", Numbers(u, u.ndim - 1, REPRODUCIBLE)
    elif isinstance(value, dict):
        parts = value
    elif isinstance(value, tuple | list):
        parts = dict(zip(getattr(value, "_fields", range(len(value))), value, strict=True))
    elif callable(value):
        function = value.func if isinstance(value, functools.partial) else value
        yield path, FUNCTION if is_users(value) else function.__name__
    for key, part in parts.items():
        yield from _entries(part, f"{path}.{key}", shape)


def _agree(there: Saved, here: str | Numbers | None) -> bool:
    if isinstance(there, dict) and isinstance(here, Numbers):
        return agrees(there, here)
    return not isinstance(here, Numbers) and there == here


def _sentence(path: str, there: Saved, here: str | Numbers | None) -> str:
    def text(value: Saved | Numbers) -> str | None:
        value = summary(value) if isinstance(value, Numbers) else value
        if not isinstance(value, dict):
            return "absent" if value is None else value
        numbers = value.get("values", ())
        return ", ".join(f"{number:.12g}" for number in numbers) if 0 < len(numbers) <= 6 else None

    if RETURNS in path:
        return f"{path.partition(RETURNS)[0]} returns other values"
    if text(there) is None or text(here) is None:
        return f"{path} differs"
    return f"{path} is {text(there)} there and {text(here)} here"
