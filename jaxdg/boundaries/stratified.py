"""What lies beyond the faces of a gas under gravity."""

from typing import Any

import jax.numpy as jnp

from .._internal.xla.kernels import stored
from ..equations.admissible import drawn_in
from ..equations.atmosphere import at_rest
from ..equations.states import Parts, State, each, join, parts, with_added
from ..equations.varying import varying_fields
from ..meshes.geometry import plain_means
from ..meshes.lines import Ends, traces
from ..meshes.mortars import interpolated
from .sides import Sides


class Stratified(Sides):
    @property
    def _index(self) -> int:
        return list(varying_fields(self.medium.equation)).index("potential")

    @property
    def potential(self) -> State:
        return self.medium.fields[self._index]

    def totals(self, u: Parts, fields: Parts, sign: int = 1) -> Parts:
        return with_added(u, sum(map(len, u)) - 1, sign * fields[self._index] * u[0][:1])

    def halved(self, fields: Parts, states: Ends | None) -> Parts:
        halves = super().halved(fields, states)
        halves[self._index] = self._across_jumps()[1]
        return halves

    def _across_jumps(self) -> tuple[State, State]:
        """The potential on the large faces, and on the patches as those would count it."""
        (large,), (patch,) = self.mesh.on_mortars(traces([self.potential]))
        # It may rise from one periodic side to the other.
        corner = (slice(None), *(slice(1),) * (large.ndim - 2))
        return large, patch + (large[corner] - patch[corner])

    def _on_small_faces(self, large: Parts, patch: Parts) -> tuple[None, Parts]:
        """An atmosphere is no polynomial, so only what departs from it is interpolated."""
        phi, places = self._across_jumps()
        gas: Any = self._law_on_large_faces()

        @stored
        def rest(places: State) -> Parts:
            return parts(at_rest(gas, join(large), phi[0], plain_means, places[0]))

        departure = interpolated(each(jnp.subtract, large, rest(phi)))
        values = each(jnp.add, rest(places), departure)
        return None, drawn_in(gas, stored(plain_means)(large), values, large)
