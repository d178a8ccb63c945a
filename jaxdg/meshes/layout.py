"""From the public layout of arrays to the one inside the time loop, and back.

A state is (variables, elements..., nodes...) in public, and (variables, nodes..., elements) inside.
There the elements lie on one flat axis, which comes last so that it vectorizes, and may be padded.
"""

import contextlib
import contextvars
import dataclasses
import math
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

from jaxtyping import Array

from .._internal.xla.host import rearranged

if TYPE_CHECKING:
    from .grid import Grid


@dataclasses.dataclass(frozen=True)
class Layout:
    elements: tuple[int, ...]  # along each axis of a box; else their number alone
    dimensions: int
    capacity: int  # the elements that a device has room for
    devices: int = 1
    faces: int | None = None  # the room on each boundary, if other meshes are to fit too

    @classmethod
    def exact(cls, elements: tuple[int, ...], dimensions: int, devices: int = 1) -> "Layout":
        return cls(elements, dimensions, math.ceil(math.prod(elements) / devices), devices)

    def flatten(self, u: Any, nodal: bool = True) -> Array:
        """Padded with the first element. An array that is not `nodal` has no node axes."""
        d, count = len(self.elements), math.prod(self.elements)
        lead = u.ndim - d - self.dimensions * nodal

        def move(xp: ModuleType, u: Any) -> Any:
            flat = xp.moveaxis(u.reshape(*u.shape[:lead], count, *u.shape[lead + d :]), lead, -1)
            if spare := self.capacity * self.devices - count:
                flat = xp.concatenate([flat, xp.repeat(flat[..., :1], spare, -1)], -1)
            return flat

        return rearranged(move, u)

    def public(self, u: Any, nodal: bool = True) -> Array:
        lead = u.ndim - 1 - self.dimensions * nodal

        def move(xp: ModuleType, u: Any) -> Any:
            real = xp.moveaxis(u[..., : math.prod(self.elements)], -1, lead)
            return real.reshape(*u.shape[:lead], *self.elements, *u.shape[lead:-1])

        return rearranged(move, u)


SMALL = 2080  # all meshes of up to so many nodes share a program
GROWTH = 9 / 8  # from one capacity to the next
ASPECT = 1.25  # a boundary has room for so many times the faces of a cube's side

_shared: contextvars.ContextVar[dict] = contextvars.ContextVar("shared")


@contextlib.contextmanager
def sharing_a_program(meshes: Sequence["Grid"]) -> Iterator[None]:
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
