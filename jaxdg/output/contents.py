"""Every number and name that an object holds, however deep, and also in a user's code."""

import argparse
import contextlib
import dataclasses
import dis
import enum
import functools
import hashlib
import inspect
import numbers
import os
import sys
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .settings import Absent, as_numpy

# Their code changes from release to release, and is no part of a problem. The same goes for
# whatever else is installed, but what its objects and closures hold still counts.
_LIBRARIES = {"jaxdg", "jax", "jaxlib", "equinox", "optax", "numpy", *sys.stdlib_module_names}
_INSTALLED = {"site-packages", "dist-packages"}
DEEPEST = 40
_NAME_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_ATTR", "LOAD_METHOD")
_STORES = ("STORE_DEREF", "STORE_GLOBAL", "STORE_ATTR")


class Entry(NamedTuple):
    path: str
    value: str | np.ndarray
    tolerance: float = 0.0  # of the largest entry, where more than round-off may differ


def contents(value: Any, path: str, seen: dict[int, Any], depth: int = 0) -> Iterator[Entry]:
    """What `value` holds. `None` gives nothing, so a new optional field changes no identity."""
    if value is None or id(value) in seen or depth > DEEPEST or isinstance(value, jax.core.Tracer):
        return
    if isinstance(value, list | tuple) and len(value) > 8 and set(map(type, value)) <= {int, float}:
        value = np.array(value)
    if isinstance(value, str | bytes | bool | int | enum.Enum | os.PathLike):
        yield Entry(path, str(value))
    elif isinstance(value, float | complex) or eqx.is_array(value):
        array = as_numpy(value)
        yield Entry(path, array if array.dtype.kind in "biufc" else _digest(array.tolist()))
    elif isinstance(value, numbers.Number):
        yield Entry(path, str(value))
    else:
        # Whether two equal modules are one object is chance, so those are walked again.
        if not isinstance(value, eqx.Module | tuple | functools.partial):
            seen[id(value)] = value
        try:
            name, parts = _parts(value)
        except Exception:  # whatever resists inspection, the result must still be saved
            name, parts = type(value).__name__, {}
        if name:
            yield Entry(path, name)
        tolerances = {f.name: f.metadata.get("tolerance", 0.0) for f in _fields(value)}
        for key, part in parts.items():
            for entry in contents(part, f"{path}.{key}" if key != "" else path, seen, depth + 1):
                yield entry._replace(tolerance=tolerances.get(key) or entry.tolerance)


def _parts(value: Any) -> tuple[str, Mapping[Any, Any]]:
    """What kind of thing `value` is, and what it is made of."""
    kind = type(value)
    if isinstance(value, Absent):
        return f"{value.description} (from a file, without its code)", value.numbers
    if isinstance(value, Mapping):
        return "", {} if value is os.environ else value
    if isinstance(value, tuple | list):
        return "", dict(zip(getattr(value, "_fields", range(len(value))), value, strict=True))
    if isinstance(value, set | frozenset):
        return "", dict(enumerate(sorted(value, key=repr)))
    if isinstance(value, functools.partial):
        return "", {"": value.func, "args": value.args, "keywords": value.keywords}
    if inspect.ismethod(value):
        return "", {"": value.__func__, "self": value.__self__}
    if inspect.isclass(value):
        return value.__name__, _members(value)
    if inspect.ismodule(value):
        return "", {}
    if inspect.isfunction(value) and _is_users(value.__globals__.get("__name__")):
        return value.__name__, _code(value)
    if callable(value) and not _is_users(kind.__module__):
        for wrapped in ("__wrapped__", "fun"):  # by jit, vmap, Partial or the like
            if (inner := getattr(value, wrapped, None)) is not None:
                return "", {"": inner}
        if inspect.isfunction(value) and not _is_library(value.__module__):
            return value.__name__, _closure(value)
        if hasattr(value, "__name__"):
            return value.__name__, {}
    return kind.__name__, _members(kind) | _state(value)


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _is_users(module: str | None) -> bool:
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    return module == "__main__" or not (_is_library(module) or _INSTALLED & {*Path(file).parts})


def _fields(value: Any) -> tuple[dataclasses.Field, ...]:
    return dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()


def _state(value: Any) -> dict[str, Any]:
    kind = type(value)
    if fields := _fields(value):
        return {field.name: getattr(value, field.name, None) for field in fields}
    if hasattr(kind, "__array__"):  # a table or a labelled array
        return {"values": np.asarray(value)}
    if not jax.tree_util.all_leaves([value]):
        return dict(enumerate(jax.tree.leaves(value)))  # type: ignore[arg-type]
    # An interpolant is data. A library's loggers, figures and generators change by themselves.
    is_namespace = isinstance(value, types.SimpleNamespace | argparse.Namespace)
    if not (callable(value) or is_namespace or _is_users(kind.__module__)):
        return {}
    slots = (name for base in kind.__mro__ for name in getattr(base, "__slots__", ()))
    names = [*getattr(value, "__dict__", ()), *slots]
    return {name: getattr(value, name, None) for name in names if not name.startswith("__")}


def _closure(function: Any) -> dict[str, Any]:
    held = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # an empty cell
            held[name] = cell.cell_contents
    return held


def _members(kind: type) -> dict[str, Any]:
    """The methods and constants that a user's class defines or inherits from others of theirs."""
    members = {}
    for base in reversed(kind.__mro__):
        for name, member in (vars(base) if _is_users(base.__module__) else {}).items():
            if name == "__call__" or not name.startswith(("__", "_abc")):
                for wrapper in ("__func__", "fget", "method"):
                    member = getattr(member, wrapper, member)
                members[name] = member
    return members


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, types.CodeType):
            yield from _instructions(instruction.argval)
        else:
            yield instruction


def _code(function: Any) -> dict[str, Any]:
    """A function's literals and operations, and the outer variables that it reads.

    Bytecode differs between Pythons, so only what the source spells out counts.
    """
    steps = list(_instructions(function.__code__))
    names = [step.argval for step in steps if step.opname in _NAME_LOADS]
    operators = [s.argrepr for s in steps if s.opname == "BINARY_OP" and s.argrepr != "[]"]
    operators += [step.argval for step in steps if step.opname == "COMPARE_OP"]
    operators += ["neg" for step in steps if step.opname == "UNARY_NEGATIVE"]
    literals = [s.argval for s in steps if s.opname in ("LOAD_CONST", "LOAD_SMALL_INT")]

    read = {s.argval for s in steps if s.opname == "LOAD_GLOBAL"} & function.__globals__.keys()
    outer = {name: function.__globals__[name] for name in sorted(read)}
    outer |= _closure(function)
    for name, module in list(outer.items()):
        if inspect.ismodule(module) and _is_users(module.__name__):
            outer[name] = {key: vars(module)[key] for key in sorted(names) if key in vars(module)}
    # What a function writes to is a counter or a log, and differs from call to call.
    stored = {step.argval for step in steps if step.opname in _STORES}
    logs = "append" in names or any(step.opname == "STORE_SUBSCR" for step in steps)
    outer = {
        name: value
        for name, value in outer.items()
        if name not in stored and not (logs and isinstance(value, list | dict))
    }
    return outer | {
        "<operations>": _digest(sorted(names + operators)),
        "<literals>": ", ".join(map(repr, _numbers_in(tuple(literals)))),
        "<defaults>": (function.__defaults__, function.__kwdefaults__),
    }


def _numbers_in(literal: Any) -> Iterator[Any]:
    if isinstance(literal, tuple):
        for entry in literal:
            yield from _numbers_in(entry)
    elif isinstance(literal, numbers.Number):
        yield literal


def _digest(texts: Any) -> str:
    return hashlib.sha256(repr(texts).encode()).hexdigest()[:8]
