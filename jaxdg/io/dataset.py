"""A solution as an xarray Dataset, and back. docs/files.md describes the format."""

import functools
import json
import math
import re
import typing
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, PyTree

from ..discretization.adapting.adaptor import Adapted
from ..discretization.initial.functions import node_points
from ..discretization.meshing import NodalMapping, bare_grid
from ..discretization.scheme import Scheme
from ..equations.states import AXES
from ..equations.varying import Varying, varying_fields, with_named_fields
from ..meshes.grid import Grid
from ..meshes.refined.grid import Refined
from ..problem import Problem, cells_of, is_curved
from ..results.failure import Failure
from ..results.fields import Names, Variable, values_of
from ..results.frames import Frame, still
from ..results.point import Point
from ..results.solution import Solution
from .identity import as_json, identify
from .names import labels
from .older import upgrade_version_1
from .settings import Absent, decode, encode

TIME = "observed_time"


def with_observed(dataset: xr.Dataset, observed: PyTree, ts: Float[Array, " times"]) -> xr.Dataset:
    data: dict[str, tuple] = {}

    def is_free(name: str) -> bool:
        return name != TIME and not any(
            name in names for names in (data, dataset.variables, dataset.dims)
        )

    def described(node: Any, name: str) -> Any:
        if hasattr(node, "_asdict"):
            node = node._asdict()
        if isinstance(node, dict):
            return {"dict": [[key, described(v, f"{name}_{key}")] for key, v in node.items()]}
        if isinstance(node, tuple | list):
            return {type(node).__name__: [described(v, f"{name}_{k}") for k, v in enumerate(node)]}
        if node is None:
            return None
        values = np.asarray(node)
        if values.dtype.kind == "c":
            parts = {"real": values.real, "imag": values.imag}
            return {"complex": [described(v, f"{name}_{key}") for key, v in parts.items()]}
        if values.dtype.kind not in "biuf":
            raise TypeError(
                f"A file cannot hold the {type(node).__name__} that observe returned. Replace it: "
                "dataclasses.replace(solution, observed=arrays), with a dict of arrays."
            )
        (label,) = labels([name], is_free)
        data[label] = ((TIME, *(f"{label}_axis_{k}" for k in range(1, values.ndim))), values)
        return label

    layout = json.dumps(described(observed, "observed"))
    return dataset.assign_coords({TIME: np.asarray(ts)}).assign(data).assign_attrs(observed=layout)


def read_observed(dataset: xr.Dataset, array: Callable[[str], Array]) -> dict[str, Any]:
    """The fields of a solution that `observe` sets."""

    def built(node: Any) -> Any:
        if not isinstance(node, dict):
            return node and array(node)
        ((kind, entries),) = node.items()
        if kind == "dict":
            return {key: built(entry) for key, entry in entries}
        values = list(map(built, entries))
        if kind == "complex":
            return values[0] + 1j * values[1]
        return values if kind == "list" else tuple(values)

    if "observed" not in dataset.attrs:
        return {}
    return {"observed": built(json.loads(dataset.attrs["observed"])), "ts": array(TIME)}


FORMAT, VERSION = "jaxdg solution", 4
UNREFINED_VERSION = 3  # version 4 only adds refined meshes, so that earlier releases read the rest
_COUNTS = ("t", "steps", "ok", "flagged", "capped")
ITERATION = "iteration"
_RESTART = tuple(name for name in Point._fields if name != "mesh")


def state_dimensions(dimensions: int, is_box: bool = True) -> tuple[str, ...]:
    """The names of the axes of one variable."""
    if dimensions == 1:
        return "element", "node"
    if not is_box:
        return "element", *(f"node_{axis}" for axis in "ijk"[:dimensions])
    return tuple(f"{kind}_{axis}" for kind in ("element", "node") for axis in AXES[:dimensions])


def nodal_axes(problem: Problem, is_refined: bool = False) -> tuple[str, ...]:
    return state_dimensions(problem.dimensions, cells_of(problem) is None and not is_refined)


def space_names(problem: Problem) -> set[str]:
    """What a file calls coordinates and axes. In 1D and 2D, z is free for a user's variable."""
    most = max(problem.dimensions, 2)
    return {*AXES[:most], *state_dimensions(most, cells_of(problem) is None)}


def to_dataset(solution: Solution, identity: str | None = None) -> xr.Dataset:
    problem, failure, d = solution.problem, solution._failure, solution.problem.dimensions
    is_refined = solution._levels is not None
    space = nodal_axes(problem, is_refined)
    state = ("variable", *space)
    data: dict[str, tuple] = {
        "strength": (("time", *space[:-d]), solution.strength),
        "total_mass": (("time", "variable"), solution.mass),
        "total_entropy": ("time", solution.entropy),
        "initial_mass": ("variable", solution.initial_mass),
        "failure_code": ((), failure.code),
        "failure_place": ("axis", failure.x),
        "overstep": ((), solution._overstep),
        **{name: ((), getattr(solution, name)) for name in _COUNTS},
    }
    restart = solution._restart._asdict()
    restart |= {} if (mesh := restart.pop("mesh")) is None else mesh._asdict()
    axes: dict[str, Any] = dict.fromkeys(("u", "u_error", "initial"), state)
    axes |= {"peak": "variable", "levels": "element", "scales": "scale"}
    for name, value in restart.items():
        if value is not None:
            data[f"restart_{name}"] = (axes.get(name, ()), value)
    if not solution.ok:
        data["last_good_state"] = (state, failure.u)
    if solution.residuals is not None:
        data["residuals"] = (ITERATION, solution.residuals)
    settings, arrays = encoded_settings(problem, solution.scheme, solution.u.shape)
    data |= arrays

    fields = {}
    names = labels([*solution.names, *solution.fields], functools.partial(_is_free, solution))
    stored, varying = names[: len(solution.names)], names[len(solution.names) :]
    for k, label in enumerate(stored):
        fields[label] = (space, np.asarray(solution.u)[k])
        fields[f"{label}_saved"] = (("time", *space), np.asarray(solution.us)[:, k])
    for label, values in zip(varying, solution.fields.values(), strict=True):
        fields[label] = (space, np.asarray(values))
    data |= _refined_mesh(solution, varying) if is_refined else {}
    dataset = xr.Dataset(
        fields | {name: (axes, np.asarray(values)) for name, (axes, values) in data.items()},
        coords={
            "time": np.asarray(solution._times),
            "variable": list(solution.names),
            **node_coordinates(solution._grid),
        },
        attrs={
            "format": FORMAT,
            "format_version": VERSION if is_refined else UNREFINED_VERSION,
            "equation": repr(problem.equation),
            "capturing": repr(solution.scheme.capturing),
            "degree": solution.scheme.degree,
            "elements": list(solution._roots.elements),
            **({} if problem.symmetry is None else {"symmetry": problem.symmetry}),
            **settings,
            "x64": int(jnp.result_type(float) == np.float64),
            "labels": json.dumps(stored),
            "fields": json.dumps(dict(zip(solution.fields, varying, strict=True))),
            "identity": identity
            or solution._identity
            or as_json(identify(problem, solution.scheme, scan=False)),
        },
    )
    if solution.observed is None:
        return dataset
    return with_observed(dataset, solution.observed, solution.ts)


def with_fields(
    dataset: xr.Dataset, solution: Solution, variable: Variable | Sequence[Variable]
) -> xr.Dataset:
    """With these final fields too. They are for other programs: loading passes them by."""
    asked = dict.fromkeys(Names.of(solution).checked(variable))
    if not (names := [name for name in asked if name not in (*solution.names, *solution.fields)]):
        return dataset

    def is_free(name: str) -> bool:
        return _is_free(solution, name) and name not in {*dataset.variables, *dataset.dims}

    space = nodal_axes(solution.problem, solution._levels is not None)
    pairs = zip(labels(names, is_free), values_of(solution, names), strict=True)
    return dataset.assign({label: (space, np.asarray(values)) for label, values in pairs})


def _refined_mesh(solution: Solution, varying: list[str]) -> dict[str, tuple]:
    """`varying` has the labels of the fields."""
    space = nodal_axes(solution.problem, True)
    data: dict[str, tuple] = {"level": ("element", solution._levels)}
    if solution._positions is not None:
        roots = (f"root_{axis}" for axis in nodal_axes(solution.problem))
        data["root_positions"] = (("axis", *roots), solution._positions)
    if (frames := solution._frames) is None:
        return data
    data["level_saved"] = (("time", "element"), frames.levels)
    for label, name in zip(varying, solution.fields, strict=True):
        data[f"{label}_saved"] = (("time", *space), frames.fields[name])
    # For other programs, which cannot find the nodes from the levels.
    final = np.asarray(node_points(solution._grid, False))
    x = np.full((len(frames.levels), *final.shape), np.nan, final.dtype)
    for k, u in enumerate(np.asarray(solution.us)):
        if np.isfinite(u).all():
            x[k] = node_points(still(solution, k)._grid, False)
    for name, values in zip(AXES, x.swapaxes(0, 1), strict=False):
        data[f"{name}_saved"] = (("time", *space), values)
    return data


def _read_refined_mesh(
    dataset: xr.Dataset, array: Callable[[str], Array], varying: dict[str, str]
) -> dict[str, Any]:
    """The fields of a solution that `refine` sets. `varying` has the fields' labels by name."""
    fields: dict[str, Any] = {"_levels": array("level")}
    if "level_saved" in dataset:
        saved = {name: array(f"{label}_saved") for name, label in varying.items()}
        fields["_frames"] = Frame(array("level_saved"), saved)
    return fields


def encoded_settings(
    problem: Problem, scheme: Scheme, shape: tuple[int, ...]
) -> tuple[dict[str, str], dict[str, tuple]]:
    """Both as JSON, and the variables that hold their arrays. A state has this `shape`."""
    arrays: list[np.ndarray] = []
    settings = {"problem": encode(problem, arrays), "scheme": encode(scheme, arrays)}
    data: dict[str, tuple] = {}
    for k, array in enumerate(arrays):
        if array.dtype.kind == "c":
            array = np.stack([array.real, array.imag], -1)
        if settings["problem"]["initial"].get("array") == k and array.size == math.prod(shape):
            is_refined = len(shape) == 2 + problem.dimensions  # or on a `Mesh`, which is alike
            state = ("variable", *nodal_axes(problem, is_refined))
            data["initial_state"] = (state, array.reshape(shape))
        else:
            data[f"array_{k}"] = ([f"array_{k}_{axis}" for axis in range(array.ndim)], array)
    return {name: json.dumps(entry) for name, entry in settings.items()}, data


def node_coordinates(grid: Grid) -> dict[str, tuple]:
    d, space = grid.dimensions, state_dimensions(grid.dimensions, len(grid.elements) > 1)
    if isinstance(grid, Refined):  # whose `positions` may count from an origin
        nodes = zip(AXES, node_points(grid, False), strict=False)
        return {name: (space, np.asarray(x)) for name, x in nodes}
    if grid.positions is not None:
        return {name: (space, np.asarray(x)) for name, x in zip(AXES, grid.positions, strict=False)}
    points = zip(AXES, map(np.asarray, node_points(grid, False)), strict=False)
    return {
        name: (space[k::d], x[tuple(slice(None) if axis == k else 0 for axis in range(d)) * 2])
        for k, (name, x) in enumerate(points)
    }


def _is_free(solution: Solution, name: str) -> bool:
    """Whether the format has no use for `name`."""
    taken = {*_COUNTS, "strength", "overstep", "time", "variable", "axis", "planned"}
    taken |= {"total_mass", "total_entropy", "initial_mass", "initial_state", "last_good_state"}
    taken |= {"failure_code", "failure_place", *state_dimensions(1), *space_names(solution.problem)}
    taken |= set() if solution.residuals is None else {"residuals", ITERATION}
    taken |= {f"restart_{field}" for field in _RESTART}
    if solution._levels is not None:
        taken |= {"level", "scale", "root_positions", *nodal_axes(solution.problem, True)}
        taken |= {f"root_{axis}" for axis in nodal_axes(solution.problem)}
        taken |= {f"restart_{field}" for field in Adapted._fields}
    return name not in taken and not re.fullmatch(r".*_saved|array(_\d+)+", name)


def solution_fields(dataset: xr.Dataset) -> dict[str, Any]:
    if dataset.attrs["format_version"] == 1:
        dataset = upgrade_version_1(dataset)

    def array(name: str) -> Array:
        return _as_saved(dataset[name].values)

    def setting(mark: dict) -> np.ndarray:
        name = f"array_{mark['array']}"
        values = dataset[name if name in dataset else "initial_state"].values
        values = values[..., 0] + 1j * values[..., 1] if mark.get("complex") else values
        return values.reshape(mark.get("shape", values.shape))

    names, stored = tuple(map(str, dataset["variable"].values)), json.loads(dataset.attrs["labels"])
    problem, scheme = (
        decode(json.loads(dataset.attrs[key]), names, setting) for key in ("problem", "scheme")
    )
    u = _as_saved(np.stack([dataset[label].values for label in stored]))
    us = _as_saved(np.stack([dataset[f"{label}_saved"].values for label in stored], axis=1))
    last_good = array("last_good_state") if "last_good_state" in dataset else u
    place = array("failure_place")
    positions, is_refined = None, scheme.refine is not None
    if is_curved(problem) and is_refined:
        positions = array("root_positions")
    elif is_curved(problem):
        positions = _as_saved(np.stack([dataset[x].values for x in AXES[: problem.dimensions]]))
    if isinstance(problem.mapping, Absent):
        grid = bare_grid(problem, scheme).replace(positions=positions)
        problem = problem.replace(mapping=NodalMapping(grid))
    fields: dict[str, Any] = {k: array(k) for k in (*_COUNTS, "strength", "initial_mass")}

    def restart(names: tuple[str, ...]) -> list[Any]:
        return [array(f"restart_{k}") if f"restart_{k}" in dataset else None for k in names]

    point = Point(*restart(_RESTART))
    if is_refined and "restart_levels" in dataset:
        point = point._replace(mesh=Adapted(*restart(Adapted._fields)))
    fields |= {
        "_failure": Failure(array("failure_code"), array("t"), place, array("steps"), last_good),
        "_restart": point,
        "_overstep": array("overstep"),
        "_entropy": array("total_entropy"),
        "_identity": dataset.attrs["identity"],
        "_positions": positions,
    }
    named = json.loads(dataset.attrs.get("fields", "{}"))
    varying = {name: array(label) for name, label in named.items()}
    fields |= _read_refined_mesh(dataset, array, named) if is_refined else {}
    if not scheme._adapts:  # the values on one mesh would not do for the next
        problem = _with_saved_fields(problem, varying)
    fields |= {"problem": problem, "scheme": scheme}
    fields |= {"ts": array("time")} | read_observed(dataset, array)
    if "residuals" in dataset and dataset["residuals"].dims == (ITERATION,):
        fields["residuals"] = array("residuals")
    return fields | {"u": u, "us": us, "fields": varying}


def _with_saved_fields(problem: Problem, saved: dict[str, Array]) -> Problem:
    """Nodal values stand in for the user's functions, which the file lacks."""
    fields = {
        name: Varying(saved[name]) if isinstance(field.f, Absent) else field
        for name, field in varying_fields(problem.equation).items()
    }
    return problem.replace(equation=with_named_fields(problem.equation, fields))


def _as_saved(values: np.ndarray) -> Array:
    """A JAX array, unless that would drop digits because x64 is off."""
    converted = jnp.asarray(values)
    return converted if converted.dtype == values.dtype else typing.cast(Array, values)
