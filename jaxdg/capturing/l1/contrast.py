"""Where a node is about to run empty, which a norm at the element's mean does not show.

Such a node takes its velocity from very little mass, and perturbations grow there without bound.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._internal.xla.kernels import kernel
from ...equations.base import Equation
from ...equations.states import Parts, State, join
from ...meshes.flat import FlatMesh
from ...meshes.lines import jumps_along, product

# A first variable is a density in full if all its means exceed this share of the largest.
THINNEST = 1e-3


def density(equation: Equation, u: Parts, mean: Parts, mesh: FlatMesh) -> State | None:
    """The law's first positive quantity, or else a system's first variable.

    That may as well be a signed one, such as the pressure of sound. So it is raised by its own
    size, or by far more, as its least mean falls to 0: its contrasts then vanish like h.
    """
    if quantities := list(equation.positive_quantities().values()):
        return quantities[0](join(u))[None]
    if len(join(mean)) == 1:  # a scalar has its bounds
        return None
    high, minus_low = (mesh.maximum(sign * mean[0][:1]) for sign in (1, -1))
    return u[0][:1] + jnp.maximum(high + minus_low / THINNEST, 0)


def contrasts(density: State, axis: int) -> Float[Array, "1 ..."]:
    """((a - b) / (a + b))^2 for the densities of neighbouring nodes."""

    @kernel
    def contrast(jump: Array, both: Array) -> Array:
        return jnp.square(jump / (both + jnp.finfo(both.dtype).tiny ** 0.75))

    pairs = np.abs(np.diff(np.eye(density.shape[1 + axis]), axis=0))
    sums = product(pairs, [jnp.abs(density)], axis)  # a levelled depth can be negative
    return contrast(*jumps_along([density], axis), *sums)
