"""Problems and schemes as JSON.

jaxdg's own classes are stored by name and fields, so those are part of the file format. A user's
code is never stored: a stand-in takes its place, keeps its numbers, and explains itself if run.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NoReturn

import equinox as eqx
import jax
import numpy as np

from .._internal.trees import Settings, describe
from .._internal.user_code import as_numpy
from ..boundaries.base import Boundary
from ..capturing.base import Capturing
from ..equations.base import Equation
from ..meshes.basis import MOST_DEGREE
from ..meshes.unstructured import Mesh
from .older import upgrade_class


class Absent(Settings):
    """Stands for a user's code in a loaded file, with the `numbers` that it held."""

    description: str = eqx.field(static=True)
    numbers: dict[str, Any]

    def __repr__(self) -> str:
        return self.description

    def _refuse(self, *arguments: object) -> NoReturn:
        raise ValueError(
            f"{self.description} is your own code, which a file does not hold. Pass it again: "
            "dg.solve(problem, scheme, resume=loaded), or dg.load(path, problem, scheme)."
        )


class AbsentFunction(Absent):
    __call__ = Absent._refuse


class AbsentBoundary(Absent, Boundary):
    outer_state = Absent._refuse  # type: ignore[assignment]


class AbsentCapturing(Absent, Capturing):
    after_step = blending = Absent._refuse  # type: ignore[assignment]


class AbsentEquation(Absent, Equation):
    names: tuple[str, ...] = eqx.field(static=True, default=())

    is_absent: ClassVar[bool] = True  # a surface then comes without its stress

    flux = max_speed = entropy = Absent._refuse  # type: ignore[assignment]

    def has_viscous_flux(self) -> bool:
        return True  # it may have had one, and so a `NoSlip` wall

    def variable_names(self, dimensions: int) -> tuple[str, ...]:
        return self.names


_STAND_INS = {"equation": AbsentEquation, "capturing": AbsentCapturing, "boundary": AbsentBoundary}
_KINDS = {"equation": Equation, "capturing": Capturing, "boundary": Boundary, "function": object}
_LATER = {"refine", "symmetry", "potential"}  # earlier releases would refuse even a None


def own_classes(base: type[Settings] = Settings) -> Iterator[type]:
    for subclass in base.__subclasses__():
        if subclass.__module__.startswith("jaxdg.") and not issubclass(subclass, Absent):
            yield subclass
            yield from own_classes(subclass)


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """`value` in types that JSON has. Its arrays are added to `arrays`, and named by position."""
    if value is None or isinstance(value, str | bool | int):
        return value
    if isinstance(value, tuple):
        return [encode(entry, arrays) for entry in value]
    if isinstance(value, dict):
        return {"dict": [[key, encode(entry, arrays)] for key, entry in value.items()]}
    if isinstance(value, Mesh):
        return {"cells": {key: encode(entry, arrays) for key, entry in value.to_arrays().items()}}
    if isinstance(value, float) or eqx.is_array(value):
        array = as_numpy(value)
        if array.ndim == 0 and array.dtype.kind != "c":
            return array.item()
        arrays.append(array)
        return {"array": len(arrays) - 1, "shape": array.shape, "complex": array.dtype.kind == "c"}
    if type(value) in own_classes():
        names = (field.name for field in dataclasses.fields(value))
        fields = {name: encode(getattr(value, name), arrays) for name in names}
        fields = {name: v for name, v in fields.items() if v is not None or name not in _LATER}
        return {"class": type(value).__name__, **fields}
    kind = next(kind for kind, base in _KINDS.items() if isinstance(value, base))
    text = value.description if isinstance(value, Absent) else describe(value)
    numbers = {name: encode(leaf, arrays) for name, leaf in _numbers(value).items()}
    return {"absent": kind, "description": text} | ({"numbers": numbers} if numbers else {})


def _numbers(value: Any) -> dict[str, Any]:
    if isinstance(value, Absent):
        return value.numbers
    return {
        jax.tree_util.keystr(keys, simple=True, separator="."): leaf
        for keys, leaf in jax.tree.leaves_with_path(value)
        if isinstance(leaf, int | float) or eqx.is_array(leaf)
    }


def decode(value: Any, names: tuple[str, ...], array: Callable[[dict], np.ndarray] | None) -> Any:
    """The inverse of `encode`, given the variables' names and what fetches an array."""
    if isinstance(value, list):
        return tuple(decode(entry, names, array) for entry in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return array and array(value)
    if value.keys() == {"dict"}:
        return {key: decode(entry, names, array) for key, entry in value["dict"]}
    if value.keys() == {"cells"}:
        return Mesh.from_arrays({k: decode(v, names, array) for k, v in value["cells"].items()})
    if "absent" in value:
        numbers = {key: decode(n, names, array) for key, n in value.get("numbers", {}).items()}
        if value["absent"] == "equation":
            return AbsentEquation(value["description"], numbers, names)
        return _STAND_INS.get(value["absent"], AbsentFunction)(value["description"], numbers)
    fields = {key: decode(entry, names, array) for key, entry in value.items() if key != "class"}
    if isinstance(fields.get("exact"), AbsentFunction):
        fields["exact"] = None
    name, fields = upgrade_class(value["class"], fields)
    kind = {cls.__name__: cls for cls in own_classes()}[name]
    if name == "Scheme" and fields["degree"] > MOST_DEGREE:  # version 1 had no limit
        scheme = kind(**fields | {"degree": MOST_DEGREE})
        object.__setattr__(scheme, "degree", fields["degree"])
        return scheme
    return kind(**fields)
