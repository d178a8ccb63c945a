"""Tables as text, as JSON records and as CSV."""

import math
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from .._internal.paths import atomic


def to_table(dataset: xr.Dataset) -> pd.DataFrame:
    """One row per point of a study; each variable of the equation gets columns of its own."""
    columns = {}
    for name, values in dataset.data_vars.items():
        if "variable" not in values.dims:
            columns[name] = values
            continue
        for variable in dataset["variable"].values:
            label = name if dataset.sizes["variable"] == 1 else f"{name}_{variable}"
            columns[label] = values.sel(variable=variable, drop=True)
    return xr.Dataset(columns).to_dataframe().reset_index()


def as_text(table: pd.DataFrame) -> str:
    return table.to_string(index=False, float_format="{:.4g}".format, na_rep="-")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    with atomic(path) as scratch:
        table.to_csv(scratch, index=False)


def plain(value: Any) -> Any:
    """`value` in the types of strict JSON, which has null for NaN."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value
