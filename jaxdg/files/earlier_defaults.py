"""A checkpoint holds the defaults of the release that began it, though no one typed them."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..capturing.l1.method import L1
from ..scheme import Scheme
from ..support.additions import added_defaults, added_value

_NAMES = "lambda_max", "kappa", "weights", "local", "compression"
_RELEASES = {
    "d3009d0": (0.098, 0.435, (1.0, 0.235), 3.04, 2.25),
    "7aef839": (0.116, 0.39, (1.0, 0.178), 1.16, 3.15),
}


def closest_reading(
    scheme: Scheme, differences: Callable[[Scheme], list[str]]
) -> tuple[Scheme, list[str]]:
    """The reading of `scheme` that differs least from a file, and how it still differs."""
    found = []
    for reading in _readings(scheme):
        found.append((reading, differences(reading)))
        if not found[-1][1]:
            break
    return min(found, key=lambda pair: len(pair[1]))


def _readings(scheme: Scheme) -> Iterator[Scheme]:
    """`scheme`, and what the same words meant in each earlier release."""
    yield scheme
    method = scheme.capturing
    if not isinstance(method, L1):
        return
    # `None` stands for today's default, and is no part of an identity.
    unknown = {
        name: None
        for name, default in added_defaults(L1).items()
        if np.array_equal(added_value(method, name), default)
    }
    left_out = [k for k in _NAMES if np.array_equal(getattr(method, k), getattr(L1(), k))]
    for values in _RELEASES.values():
        meant = {k: value for k, value in zip(_NAMES, values, strict=True) if k in left_out}
        reading = copy.copy(method)  # a subclass's constructor may not take these
        for name, value in (meant | unknown).items():
            object.__setattr__(reading, name, value)
        yield scheme.replace(capturing=reading)


def note_on_defaults(path: Any, scheme: Scheme) -> str:
    return (
        f"{path} was begun under earlier defaults, and goes on with {scheme.capturing!r} in "
        "today's method. Remove it to compute everything anew."
    )
