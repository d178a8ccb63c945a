"""`save_at` and `cells` came after the first release, and give way to a user's fields so named."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..._internal.parameters import parameters
from ...problem import Problem

Function = TypeVar("Function", bound=Callable)

LATER_OPTIONS = ("save_at", "cells")
SWEPT = "swept "  # before a parameter's name, this keeps it apart from the option


def giving_way(sweep: Function) -> Function:
    """Only here is the order of all keywords known, which is that of the grid's axes."""
    options = set(sweep.__kwdefaults__ or ())

    @functools.wraps(sweep)
    def call(problem: Any, scheme: Any, **keywords: Any) -> Any:
        fields = {parameter.path[-1] for parameter in parameters((problem, scheme))}
        has_others = bool(keywords.keys() - options)

        def is_swept(name: str, value: Any) -> bool:
            if name not in LATER_OPTIONS or name not in fields or value is None:
                return False
            return not (has_others and _is_count(name, value, problem))

        renamed = {SWEPT * is_swept(*entry) + entry[0]: entry[1] for entry in keywords.items()}
        return sweep(problem, scheme, **renamed)

    return call  # type: ignore[return-value]


def _is_count(name: str, value: Any, problem: Problem) -> bool:
    is_per_axis = name == "cells" and np.shape(value) == (problem.dimensions,)
    return all(isinstance(n, numbers.Integral) for n in (value if is_per_axis else [value]))
