"""A checkpoint holds the defaults of the release that began it, though no one typed them."""

import copy
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..capturing.l1.method import L1
from ..scheme import Scheme
from ..support.additions import added_defaults, added_value

_NAMES = "lambda_max", "kappa", "weights", "local", "compression", "floor", *added_defaults(L1)
_ADDED_AT_810BB70 = 0.264, 38.0, 2.0, 0.4, 0.02, 1.2, 1.0, 0.4, 5.0, 6.0
_RELEASES = {
    "810bb70": (0.31, 0.237, (1.0, 0.25), 0.994, 3.6, 1e-4, *_ADDED_AT_810BB70),
    "d3009d0": (0.098, 0.435, (1.0, 0.235), 3.04, 2.25, 1e-4),
    "7aef839": (0.116, 0.39, (1.0, 0.178), 1.16, 3.15, 1e-4),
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
    added, today = added_defaults(L1), L1()
    given = {name: (added_value if name in added else getattr)(method, name) for name in _NAMES}
    left_out = [name for name in _NAMES if np.array_equal(given[name], getattr(today, name))]
    for values in _RELEASES.values():
        reading = copy.copy(method)  # a subclass's constructor may not take these
        # What came later is `None`, which stands for today's value and is no part of an identity.
        for name, value in itertools.zip_longest(_NAMES, values):
            if name in left_out:
                object.__setattr__(reading, name, value)
        yield scheme.replace(capturing=reading)


def note_on_defaults(path: Any, scheme: Scheme) -> str:
    return (
        f"{path} was begun under earlier defaults, and goes on with {scheme.capturing!r} in "
        "today's method. Remove it to compute everything anew."
    )
