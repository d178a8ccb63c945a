"""The sizes to which a plain `solve` pads its mesh, so that similar meshes share a program."""

import contextlib
import contextvars
import math
from collections.abc import Iterator, Sequence
from typing import Any

SMALL = 2080  # all meshes of up to so many nodes share a program
GROWTH = 9 / 8  # from one capacity to the next
ASPECT = 1.25  # a boundary has room for so many times the faces of a cube's side

_shared: contextvars.ContextVar[dict] = contextvars.ContextVar("shared")


@contextlib.contextmanager
def sharing_a_program(meshes: Sequence[Any]) -> Iterator[None]:
    """Within the block, and in this thread, these meshes are all padded as the largest is."""
    groups: dict[tuple, list] = {}
    for mesh in meshes:
        groups.setdefault((mesh.degree, mesh.dimensions), []).append(mesh.elements)
    token = _shared.set(
        {(*kind, counts): group for kind, group in groups.items() for counts in group}
    )
    try:
        yield
    finally:
        _shared.reset(token)


def capacities(counts: tuple[int, ...], degree: int, d: int, devices: int) -> tuple[int, int]:
    """How many elements a device has room for, and how many faces on each boundary, in `d`D."""
    group = _shared.get({}).get((degree, d, counts), [counts])
    small = elements = SMALL // (degree + 1) ** d // devices
    while elements * devices < max(map(math.prod, group)):
        elements = int(GROWTH * (elements + 1))
        if elements > 2**8:
            # An odd multiple of 8: rows of a rounder length would evict each other from the cache.
            elements -= (elements - 8) % 16
    faces = (
        elements if elements == small else math.ceil(ASPECT * (elements * devices) ** (1 - 1 / d))
    )
    while faces < max(math.prod(counts) // min(counts) for counts in group):
        faces *= 2
    return elements, 1 if d == 1 else min(faces, elements)
