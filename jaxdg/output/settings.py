"""Problems and schemes as JSON.

jaxdg's own classes are stored by name and fields, so those are part of the file format. A user's
code is never stored: a stand-in takes its place, and explains itself if it is run.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NoReturn

import equinox as eqx
import jax
import numpy as np

from ..capturing.base import Capturing
from ..equations.base import Equation
from ..space.boundaries import Boundary
from ..support.trees import Settings, describe


class _Absent(Settings):
    """Stands for a user's code in a loaded file."""

    description: str = eqx.field(static=True)

    def _refuse(self, *arguments: Any) -> NoReturn:
        raise ValueError(
            f"{self.description} is your own code, which a file does not hold. Pass it again: "
            "dg.solve(problem, scheme, resume=loaded), or dg.load(path, problem, scheme)."
        )


class AbsentFunction(_Absent):
    __call__ = _Absent._refuse


class AbsentBoundary(_Absent, Boundary):
    outer_state = _Absent._refuse  # type: ignore[assignment]


class AbsentCapturing(_Absent, Capturing):
    after_step = blending = _Absent._refuse  # type: ignore[assignment]


class AbsentEquation(_Absent, Equation):
    names: tuple[str, ...] = eqx.field(static=True, default=())

    flux = max_speed = entropy = _Absent._refuse  # type: ignore[assignment]

    def variable_names(self, dimensions: int) -> tuple[str, ...]:
        return self.names


_STAND_INS = {"equation": AbsentEquation, "capturing": AbsentCapturing, "boundary": AbsentBoundary}
_KINDS = {"equation": Equation, "capturing": Capturing, "boundary": Boundary, "function": object}


def _own_classes(base: type[Settings] = Settings) -> Iterator[type]:
    for subclass in base.__subclasses__():
        if subclass.__module__.startswith("jaxdg.") and not issubclass(subclass, _Absent):
            yield subclass
            yield from _own_classes(subclass)


def encode(value: Any) -> Any:
    """`value` in types that JSON has. An array is left out, and only marked."""
    if value is None or isinstance(value, str | bool | int):
        return value
    if isinstance(value, tuple):
        return [encode(entry) for entry in value]
    if isinstance(value, float | np.ndarray | np.generic | jax.Array):
        return {"array": True} if np.ndim(value) else float(value)
    if type(value) in _own_classes():
        fields = {f.name: encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"class": type(value).__name__, **fields}
    kind = next(kind for kind, base in _KINDS.items() if isinstance(value, base))
    text = value.description if isinstance(value, _Absent) else describe(value)
    return {"absent": kind, "description": text}


def decode(value: Any, names: tuple[str, ...], array: Any) -> Any:
    """The inverse of `encode`, given the variables' names and the array that was left out."""
    if isinstance(value, list):
        return tuple(decode(entry, names, array) for entry in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return array
    if value.get("absent") == "equation":
        return AbsentEquation(value["description"], names)
    if "absent" in value:
        return _STAND_INS.get(value["absent"], AbsentFunction)(value["description"])
    fields = {key: decode(entry, names, array) for key, entry in value.items() if key != "class"}
    if isinstance(fields.get("exact"), AbsentFunction):
        fields["exact"] = None
    return {cls.__name__: cls for cls in _own_classes()}[value["class"]](**fields)
