"""Where `L1` may act on the way to a steady state of gas or water.

A shock can stand only where the flow outruns its waves. Elsewhere `L1` would take the nose of a
body for one, and the entropy that it made there would be a drag.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..equations.base import Equation, signed_speeds
from ..equations.states import Parts, clipped, join, quotient
from ..meshes.flat import FlatMesh
from ..meshes.lines import traces

WEAK_SHOCK = 0.1  # `L1` has its full strength at a Mach number this far above 1
# A shock may be passing once an element's mass changes by this share in a step, and is at twice it.
PASSING = 1e-3


def may_hold_shock(
    law: Equation, mesh: FlatMesh, u: Parts, before: Parts | None
) -> Float[Array, "1 ... elements"] | None:
    """From 0 to 1, for each element with its faces. `None` if the law's waves are unknown."""
    if law.wave_frame(u, mesh.dimensions) is None:
        return None
    ranges = [signed_speeds(law, join(u), axis) for axis in range(mesh.dimensions)]
    square = jnp.stack([quotient(high + low, high - low) ** 2 for low, high in ranges])
    square = square.sum(0, keepdims=True)
    beside = [values for (values,) in mesh.across(traces([square]))]
    mach = jnp.sqrt(jnp.maximum(mesh.element_maximum([square, *beside]), 1))
    share = jnp.expand_dims((mach - 1) / WEAK_SHOCK, range(1 + mesh.dimensions))
    if before is not None:
        now, then = mesh.element_means([u[0][:1], before[0][:1]])
        share = jnp.maximum(share, quotient(abs(now - then), now) / PASSING - 1)
    return clipped(share)
