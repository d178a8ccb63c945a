"""What the files of earlier releases need in order to open. Entries are only ever added."""

import json
from typing import Any

import xarray as xr

# All three tables go by the class's name in the file.
RENAMED_CLASSES = {"Mesh": "Grid"}
RETIRED_FIELDS = {"Mesh": {"slabs"}}
# What a missing field stood for. Today's defaults would change under an old file. A field that is
# not listed here has never had another default.
MISSING_FIELDS: dict[str, dict[str, Any]] = {
    "Mesh": {"joined": ()},
    "Scheme": {"sampling": "nodes"},
    "L1": {
        "by_speed": 0.264,
        "by_contrast": 38.0,
        "slow_shock": 2.0,
        "by_ringing": 0.4,
        "ripple": 0.02,
        "face_jumps": 1.2,
        "contrast_weight": 1.0,
        "trend": 0.4,
        "contact_weight": 5.0,
        "damping": 6.0,
    },
}

# The names that format version 1 kept for itself.
_TAKEN = {"t", "steps", "ok", "flagged", "capped", "strength", "time", "variable", "x", "y"}
_TAKEN |= {"element", "node", "axis"}


def upgrade_class(name: str, fields: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Today's name and fields of a stored object."""
    kept = {key: value for key, value in fields.items() if key not in RETIRED_FIELDS.get(name, ())}
    missing = {
        key: old for key, old in MISSING_FIELDS.get(name, {}).items() if kept.get(key) is None
    }
    return RENAMED_CLASSES.get(name, name), kept | missing


def upgrade_version_1(dataset: xr.Dataset) -> xr.Dataset:
    """A solution in format version 1, which has no identity and no checksum."""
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
    return dataset.assign(added).assign_attrs(labels=moved, identity="{}")
