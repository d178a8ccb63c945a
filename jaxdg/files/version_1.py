"""Files of format version 1, which have no identity and no checksum."""

import hashlib
import json
from typing import Any

import numpy as np
import xarray as xr

from ..capturing.l1.method import L1
from ..problem import Problem
from ..scheme import Scheme
from ..support.additions import added_defaults
from .identity import Identity, identity_of
from .settings import encode

_LATER_FIELDS = {"t_initial": 0.0, "sampling": "nodes"} | added_defaults(L1)
_TAKEN = {"t", "steps", "ok", "flagged", "capped", "strength", "time", "variable", "x", "y"}
_TAKEN |= {"element", "node", "axis"}


def upgrade_solution(dataset: xr.Dataset) -> xr.Dataset:
    names = [str(name) for name in dataset["variable"].values]
    labels = [f"{name}_" if name in _TAKEN else name.replace("/", "_") for name in names]
    zero = xr.zeros_like(dataset["t"])
    added = {"overstep": zero, "restart_overstep": zero}
    added["restart_peak"] = xr.zeros_like(dataset["initial_mass"])
    # Variables move out of the way of the new names.
    for k, label in enumerate(labels):
        final, saved = dataset[label], dataset[f"{label}_saved"]
        if final.dims != saved.dims[1:] and dataset["time"][-1] == dataset["t"]:
            final = saved.isel(time=-1, drop=True)  # one of the format's own had overwritten it
        elif final.dims != saved.dims[1:]:
            raise ValueError(f"The final state of {label} is lost.")
        added |= {f"variable_{k}": final, f"variable_{k}_saved": saved}
    moved = json.dumps([f"variable_{k}" for k in range(len(labels))])
    return dataset.assign(added).assign_attrs(labels=moved)


def settings(value: Any) -> Any:
    """`value` as version 1 encoded it: no arrays, and of a user's code the name alone."""

    def strip(entry: Any) -> Any:
        if isinstance(entry, list):
            return [strip(part) for part in entry]
        if not isinstance(entry, dict):
            return entry
        if "array" in entry:
            return {"array": True}
        if entry.get("class") == "Reference":
            return {"absent": "function", "description": "Reference"}
        kept = {k: v for k, v in entry.items() if k not in _LATER_FIELDS or v != _LATER_FIELDS[k]}
        return {key: strip(part) for key, part in kept.items() if key != "numbers"}

    return strip(encode(value, []))


def identity(problem: Problem, scheme: Scheme) -> Identity:
    """An identity of no more than a solution file of version 1 holds."""
    initial = None if callable(problem.initial) else np.ravel(problem.initial)
    return identity_of((), problem=settings(problem), scheme=settings(scheme), initial=initial)


def note_on_trust(path: Any) -> str:
    return (
        f"{path} is from an earlier release, and does not show what your own functions and "
        "classes computed. It is resumed on trust that they are unchanged."
    )


def sweep_fingerprint(case: tuple, loss: Any, options: tuple, grid: dict, u: Any) -> str:
    summary = (settings(case), settings(loss), *options, list(grid), str(u.dtype))
    digest = hashlib.sha256(repr(summary).encode())
    for array in (*grid.values(), np.asarray(u, np.float32)):
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()[:16]
