"""From the public layout of arrays to the one inside the time loop, and back.

A state is (variables, elements..., nodes...) in public, and (variables, nodes..., elements) inside.
There the elements lie on one flat axis, which comes last so that it vectorizes, and may be padded.
"""

import dataclasses
import math
from typing import Any

from jaxtyping import Array

from .._internal.xla.host import rearranged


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

        def move(xp: Any, u: Any) -> Any:
            flat = xp.moveaxis(u.reshape(*u.shape[:lead], count, *u.shape[lead + d :]), lead, -1)
            if spare := self.capacity * self.devices - count:
                flat = xp.concatenate([flat, xp.repeat(flat[..., :1], spare, -1)], -1)
            return flat

        return rearranged(move, u)

    def public(self, u: Any, nodal: bool = True) -> Array:
        lead = u.ndim - 1 - self.dimensions * nodal

        def move(xp: Any, u: Any) -> Any:
            real = xp.moveaxis(u[..., : math.prod(self.elements)], -1, lead)
            return real.reshape(*u.shape[:lead], *self.elements, *u.shape[lead:-1])

        return rearranged(move, u)
