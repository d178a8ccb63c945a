"""All that the time loop needs of a problem and a scheme: other initial data compile nothing."""

from collections.abc import Callable
from typing import Any

import equinox as eqx

from .._internal.user_code import holds_users_code, is_users
from ..boundaries.base import Across, Boundary, Dirichlet, Outflow, brings_data
from ..boundaries.conditions import facings, periodic_axes
from ..capturing.base import Capturing
from ..equations.varying import Medium


class Setup(eqx.Module):
    """Its `mesh` and the medium's fields have the public layout."""

    medium: Medium
    mesh: Any
    boundaries: dict[str, Boundary]  # by the names of the sides
    source: Callable | None
    surface_flux: Any
    volume_flux: Any
    capturing: Capturing
    integrator: str = eqx.field(static=True)
    positivity: bool = eqx.field(static=True)
    revision: str = eqx.field(static=True, default="")  # of a user's code in it; a key for `jit`
    is_box: bool = eqx.field(static=True, default=True)  # or else the domain is a `dg.Mesh`

    @property
    def periodic(self) -> tuple[bool, ...]:
        return periodic_axes(self.boundaries, self.mesh.dimensions, self.is_box)

    @property
    def facings(self) -> dict[str, Across]:
        return facings(self.boundaries, self.mesh.dimensions, self.is_box)

    @property
    def gains(self) -> bool:
        return self.source is not None or self.medium.equation.rain_on_water() is not None

    @property
    def is_forced(self) -> bool:
        """Whether a source, rain or boundary data can stir a state that is at rest."""
        return self.gains or any(map(brings_data, self.boundaries.values()))

    @property
    def is_driven(self) -> bool:
        """Whether a source or friction acts."""
        return self.source is not None or self.medium.equation.friction_under_water() is not None

    @property
    def looks_outside(self) -> bool:
        """Whether a gradient may go on beyond an `Outflow` side."""
        is_open = any(isinstance(side, Outflow) for side in self.boundaries.values())
        return is_open and (self.is_driven or self.medium.bottom is not None)

    @property
    def remembers_start(self) -> bool:
        """Whether a boundary learns from the initial state what lies beyond it."""
        sides = self.boundaries.values()
        return self.looks_outside or any(brings_data(s) and type(s) is not Dirichlet for s in sides)

    @property
    def captures_by_users_code(self) -> bool:
        kind = type(self.capturing)
        return is_users(kind.after_step) or is_users(kind.blending)

    @property
    def shows_whole_states(self) -> bool:
        """Whether a user's code gets arrays of the whole mesh, which must then have no padding."""
        rain = self.medium.equation.rain_on_water()
        return self.captures_by_users_code or holds_users_code((self.source, rain))
