"""Keeps `Outflow` stable where waves enter through it.

With f(inner) as the boundary flux, an entering wave is the last element's polynomial carried in
from outside, so any disturbance grows like t^degree. After each step, the part of that element
which belongs to entering waves therefore relaxes towards the element's mean.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..equations.base import Equation, State, pointwise_speed, signed_speeds
from ..equations.fluxes import resolve
from ..support.extrema import maximum
from .basis import lobatto
from .matrices import along, apply_matrix
from .mesh import SLABS, Mesh


def calm_entering_waves(
    equation: Equation, mesh: Mesh, u: State, dt: Float[Array, ""], axis: int, sides: list[int]
) -> State:
    """The change to `u`, in the inner layout, at these `sides` (0 low, 1 high). It has no mass."""
    elements = 1 + mesh.dimensions + axis
    ends = [side * (u.shape[elements] - 1) for side in sides]
    layers = jnp.concatenate([lax.index_in_dim(u, k, elements) for k in ends], elements)
    inward = along(1 - 2 * np.array(sides), layers, elements)

    average = lobatto(mesh.degree).weights[None] / 2
    mean = apply_matrix(average, layers, 1 + axis)
    # An upwind flux against the mean picks out the entering waves, each times its speed.
    upwind = resolve(equation, equation.default_fluxes(len(u))[0], "surface_flux")
    left, right = jnp.where(inward > 0, mean, layers), jnp.where(inward > 0, layers, mean)
    pull = inward * (equation.flux(layers, axis) - upwind(left, right, axis))

    # This rate outruns the growth, and is cut where it would overshoot the mean.
    rate = 2 * (mesh.degree + 1) * dt / mesh.width(axis)
    rate /= maximum(1, 2 * rate * pointwise_speed(equation, mean, axis))[None]
    slow, fast = signed_speeds(equation, mean, axis)
    acts = jnp.maximum(inward * slow[None], inward * fast[None]) > 0
    if axis == 0 and mesh.slabs > 1:
        acts &= lax.axis_index(SLABS) == along(np.array(sides) * (mesh.slabs - 1), u, elements)
    change = jnp.where(acts, rate * (apply_matrix(average, pull, 1 + axis) - pull), 0)
    index = along(np.arange(u.shape[elements]), u, elements)
    parts = zip(ends, jnp.split(change, len(ends), elements), strict=True)
    return functools.reduce(jnp.add, [jnp.where(index == k, part, 0) for k, part in parts])
