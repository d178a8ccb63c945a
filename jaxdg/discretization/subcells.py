"""The elements that a medium makes unfit for polynomials, whatever the capturing method.

Finite volumes between their nodes treat a jump of the medium as the faces do.
"""

import dataclasses
import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._internal.xla.kernels import kernel, stored
from ..capturing.annihilation import SENSOR_ORDER, largest_jumps
from ..equations.states import Parts, State, clipped, each, join, quotient
from ..equations.varying import Medium
from ..equations.vectors import spanned
from ..meshes.flat import FlatMesh

Share = Float[Array, " elements"]  # from 0 to 1

# A field jumps where its S_3 is twice the sum of these shares of its S_1 and of its size.
ROUGH, SMALLEST_JUMP = 0.3, 0.002


@dataclasses.dataclass
class Subcells:
    """Those of a state `u`."""

    mesh: FlatMesh
    u: Parts
    share: Share  # how far each element is one of finite volumes
    hidden: Share  # how far it is spared shock capturing and the treatment of `Outflow`

    @property
    def thin(self) -> State:
        return jnp.expand_dims(self.hidden, range(1 + self.mesh.dimensions))

    @property
    def shown(self) -> Parts:
        """The state for those two, which know nothing of media. A hidden element shows its mean."""
        return self.hiding(self.u, self.mesh.element_means(self.u))

    def hiding(self, u: Parts, means: Parts) -> Parts:
        shows = jnp.broadcast_to(self.hidden < 1, u[0].shape)
        return stored(each)(functools.partial(jnp.where, shows), u, means)

    def restored(self, shown: Parts, treated: Parts) -> Parts:
        """`u`, with the change from `shown` to `treated`."""
        weight = jnp.broadcast_to(1 - self.hidden, treated[0].shape)
        return each(lambda own, a, b: own + weight * (b - a), self.u, shown, treated)


def subcells_at_jumps(medium: Medium, mesh: FlatMesh, u: Parts) -> Share | None:
    """Where the flux jumps with a `Varying` field; `None` if it reads none."""
    found = [
        jumping(mesh, field, axis)
        for axis in range(mesh.dimensions if mesh.degree >= SENSOR_ORDER else 0)
        for field in medium.fields_in_flux(join(u), spanned(mesh.metrics.vectors[axis]))
    ]
    return largest_share(*found) if found else None


@kernel
def largest_share(*shares: Share) -> Share:
    return functools.reduce(jnp.maximum, shares)


def jumping(mesh: FlatMesh, field: State, axis: int, smallest: float = SMALLEST_JUMP) -> Share:
    measures = *largest_jumps(field, 1 + axis), jnp.abs(field)
    first, third, size = (mesh.element_maximum([measure]) for measure in measures)
    limit = ROUGH * first + smallest * size
    return clipped(quotient(third - limit, limit))
