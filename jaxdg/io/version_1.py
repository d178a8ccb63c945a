"""Files of format version 1, which have no identity and no checksum."""

import json

import xarray as xr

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
    return dataset.assign(added).assign_attrs(labels=moved, identity="{}")
