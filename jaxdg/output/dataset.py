"""A solution as an xarray Dataset, and back. docs/files.md describes the format."""

import json
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from ..failure import Failure
from ..solution import Solution
from ..stepping.march import Point
from .settings import decode, encode

FORMAT, VERSION = "jaxdg solution", 1
_COUNTS = ("t", "steps", "ok", "flagged", "capped")


def state_dimensions(dimensions: int) -> tuple[str, ...]:
    """The names of the axes of one variable."""
    return (
        ("element", "node") if dimensions == 1 else ("element_x", "element_y", "node_x", "node_y")
    )


def to_dataset(solution: Solution) -> xr.Dataset:
    problem, failure, d = solution.problem, solution._failure, solution.problem.dimensions
    space = state_dimensions(d)
    state = ("variable", *space)
    data: dict[str, Any] = {
        "strength": (("time", *space[:d]), solution.strength),
        "total_mass": (("time", "variable"), solution.mass),
        "total_entropy": ("time", solution.entropy),
        "initial_mass": ("variable", solution.initial_mass),
        "failure_code": ((), failure.code),
        "failure_place": ("axis", failure.x),
        **{name: ((), getattr(solution, name)) for name in _COUNTS},
    }
    for name, value in solution._restart._asdict().items():
        data[f"restart_{name}"] = (state if name == "u" else (), value)
    if not solution.ok:
        data["last_good_state"] = (state, failure.u)
    if not callable(problem.initial):
        data["initial_state"] = (state, np.reshape(problem.initial, solution.u.shape))

    fields = {}
    for k, name in enumerate(solution.names):
        label = _label(name)
        fields[label] = (space, np.asarray(solution.u)[k])
        fields[f"{label}_saved"] = (("time", *space), np.asarray(solution.us)[:, k])
    if d == 1:
        places = {"x": (space, np.asarray(solution.x))}
    else:
        x, y = map(np.asarray, solution.x)
        places = {"x": (space[::2], x[:, 0, :, 0]), "y": (space[1::2], y[0, :, 0, :])}
    return xr.Dataset(
        fields | {name: (axes, np.asarray(values)) for name, (axes, values) in data.items()},
        coords={"time": np.asarray(solution.ts), "variable": list(solution.names), **places},
        attrs={
            "format": FORMAT,
            "format_version": VERSION,
            "equation": repr(problem.equation),
            "capturing": repr(solution.scheme.capturing),
            "degree": solution.scheme.degree,
            "elements": list(solution._mesh.elements),
            "problem": json.dumps(encode(problem)),
            "scheme": json.dumps(encode(solution.scheme)),
        },
    )


def _label(name: str) -> str:
    """A variable's name in the file, out of the way of the names that the format uses."""
    taken = (*_COUNTS, "strength", "time", "variable", "x", "y", "element", "node", "axis")
    return f"{name}_" if name in taken else name.replace("/", "_")


def from_dataset(dataset: xr.Dataset) -> Solution:
    def array(name: str) -> Any:
        return _as_saved(dataset[name].values)

    names = tuple(map(str, dataset["variable"].values))
    initial = dataset["initial_state"].values if "initial_state" in dataset else None
    problem, scheme = (
        decode(json.loads(dataset.attrs[key]), names, initial) for key in ("problem", "scheme")
    )
    u = _as_saved(np.stack([dataset[_label(name)].values for name in names]))
    us = _as_saved(np.stack([dataset[f"{_label(name)}_saved"].values for name in names], axis=1))
    last_good = array("last_good_state") if "last_good_state" in dataset else u
    return Solution(
        problem=problem,
        scheme=scheme,
        u=u,
        us=us,
        ts=array("time"),
        **{name: array(name) for name in (*_COUNTS, "strength", "initial_mass")},
        _failure=Failure(
            array("failure_code"), array("t"), array("failure_place"), array("steps"), last_good
        ),
        _restart=Point(*(array(f"restart_{name}") for name in Point._fields)),
        _entropy=array("total_entropy"),
    )


def _as_saved(values: np.ndarray) -> Any:
    """A JAX array, unless that would drop digits because x64 is off."""
    converted = jnp.asarray(values)
    return converted if converted.dtype == values.dtype else values
