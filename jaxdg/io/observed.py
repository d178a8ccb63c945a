"""What `observe` recorded, as the variables of a Dataset, and back."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Array, Float, PyTree

from .names import labels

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
