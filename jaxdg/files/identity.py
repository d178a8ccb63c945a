"""What tells one run from another: its settings and arrays, and what a user's functions return."""

import dataclasses
import functools
import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from ..equations.states import State
from ..equations.varying import varying_fields
from ..meshes.unstructured import Mesh
from ..problem import Problem
from ..results.reference import REPRODUCIBLE, Reference
from ..sampling.fields import nodal_fields
from ..sampling.initial import initial_state
from ..sampling.meshing import make_box, make_mesh
from ..scheme import Scheme
from ..support.arrays import plain_leaves
from ..support.user_code import as_numpy, holds_users_code, is_users
from .probes import if_possible, responses
from .settings import Absent
from .summaries import Numbers, agrees, summary

Identity = dict[str, str | Numbers]  # by dotted path

FUNCTION = "a function"
# An identity without this entry was made by reading bytecode, and has no responses to probes.
PROBED = "probed until"
RETURNS = ".()"
MOST_NAMED = 5


class _UsersName(str):
    """Marks an entry that stands for a user's function or class."""


def identify(
    problem: Problem,
    scheme: Scheme,
    more: Mapping[str, Any] | None = None,
    u: State | None = None,
    until: float | None = None,
    calls: Mapping[str, Callable[[], Any]] | None = None,
) -> Identity:
    """The identity of a run, and of whatever `more` belongs to it, such as a `loss`.

    `u` is the initial state, if known. Functions of time are probed `until` then, or `t_final`.
    `calls` probe the functions in `more`, by name.
    """
    until = float(problem.t_final) if until is None else until
    parts = {"problem": problem, "scheme": scheme, **(more or {})}
    results = {}
    if holds_users_code(parts):
        state = u
        if u is None or scheme.sampling != "nodes":
            state = if_possible(lambda: initial_state(problem, scheme.replace(sampling="nodes")))
        if is_users(problem.initial) and not isinstance(problem.initial, Absent):
            parts["initial values"] = state
        like: Any = state if u is None else u
        results = if_possible(lambda: responses(problem, scheme, like, until, calls or {}), {})
    if varying_fields(problem.equation):
        parts["field values"] = if_possible(
            lambda: nodal_fields(problem.equation, make_mesh(problem, scheme), "nodes")
        )
    if problem.mapping is not None:
        parts["mapped nodes"] = if_possible(lambda: make_mesh(problem, scheme).positions)
    probed = {
        f"{name}{RETURNS}.{k}": leaf
        for name, leaves in results.items()
        for k, leaf in enumerate(leaves)
    }
    return identity_of(make_box(problem, scheme).shape, **parts) | probed | {PROBED: repr(until)}


def identity_of(shape: tuple[int, ...], **parts: Any) -> Identity:
    """Of the `parts` alone, in which an array that ends in this `shape` holds nodal values."""
    return dict(entry for name, part in parts.items() for entry in _entries(part, name, shape))


def as_json(identity: Identity) -> str:
    return json.dumps({k: v if isinstance(v, str) else summary(v) for k, v in identity.items()})


def probed_until(saved: str) -> float | None:
    """The end of the times at which a file's functions were probed, if they were."""
    text = json.loads(saved).get(PROBED)
    return text and float(text)


def differences(saved: str, here: Identity, apart: tuple[str, ...] = ()) -> list[str]:
    """In words, where an identity from a file differs, outside the paths that are set `apart`."""
    there = json.loads(saved)
    paths = [path for path in {**there, **here} if path != PROBED]
    if PROBED not in there:
        paths = [path for path in paths if _is_in_both_kinds(path, there, here)]
    differing: dict[str, str] = {}
    for path in paths:
        # Of an object that is of another kind, the parts need no mention.
        is_inside = any(f"{path}.".startswith(f"{outer}.") for outer in (*apart, *differing))
        if not is_inside and not _agree(there.get(path), here.get(path)):
            name, is_result, _ = path.partition(RETURNS)
            differing[name + is_result] = _sentence(path, there.get(path), here.get(path))
    return list(differing.values())


def listed(found: list[str]) -> str:
    more = f"; and {len(found) - MOST_NAMED} more" if len(found) > MOST_NAMED else ""
    return "; ".join(found[:MOST_NAMED]) + more


def _entries(value: Any, path: str, shape: tuple[int, ...]) -> Iterator[tuple[str, Any]]:
    """`None` gives nothing, so that a new optional field changes no identity."""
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
        yield path, (_UsersName if is_users(value) else str)(type(value).__name__)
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
        yield path, _UsersName(FUNCTION) if is_users(value) else function.__name__
    for key, part in parts.items():
        yield from _entries(part, f"{path}.{key}", shape)


def _is_in_both_kinds(path: str, there: dict[str, Any], here: Identity) -> bool:
    """Whether an identity from bytecode can be compared at `path` with one from probes."""
    if _agree(FUNCTION, here.get(path)):  # that kind named it, unless another function called it
        return path == "problem.source" and path not in there
    # It also had entries for a class's methods, and for all that a function read.
    owners = (name for name, entry in here.items() if isinstance(entry, _UsersName))
    is_in_code = any(path.startswith(f"{name}.") for name in owners)
    return RETURNS not in path and (not is_in_code or (path in there and path in here))


def _agree(there: Any, here: Any) -> bool:
    if isinstance(there, dict) and isinstance(here, Numbers):
        return agrees(there, here)
    return not isinstance(here, Numbers) and there == here


def _sentence(path: str, there: Any, here: Any) -> str:
    def text(value: Any) -> str | None:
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
