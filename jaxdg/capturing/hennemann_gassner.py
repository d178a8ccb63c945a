"""Subcell finite-volume blending: Hennemann, Rueda-Ramirez, Hindenlang and Gassner (2021)."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._internal.checks import FRACTION, POSITIVE, real_field
from .._internal.xla.matrices import apply_matrix
from ..equations.states import Field, Real
from ..meshes.basis import lobatto
from ..meshes.flat import FlatMesh
from ..meshes.lines import traces
from ..meshes.mortars import nearest
from .base import Capturing, PerElement


class HennemannGassner(Capturing):
    """Blends each element with first-order finite volumes on its subcells, at every stage.

    The surface flux acts between the subcells. The indicator is the share of the highest Legendre
    modes in `equation.indicator_variable`: density times pressure for a gas.

    Attributes:
        alpha_max: The largest share of finite volumes.
        alpha_min: A share below this counts as 0, and one this near to 1 counts as 1.
        threshold: The factor a in the indicator's threshold a 10^(-1.8 (degree + 1)^(1/4)).
        smooth: Whether an element takes at least half the share of each face neighbour.
    """

    alpha_max: Real = real_field("alpha_max", FRACTION, default=0.5)
    alpha_min: Real = real_field("alpha_min", FRACTION, default=0.001, repr=False)
    threshold: Real = real_field("threshold", POSITIVE, default=0.5, repr=False)
    smooth: bool = eqx.field(static=True, default=True, converter=bool, repr=False)

    def least_degree(self) -> int:
        return 2

    def _blend(self, indicator: Callable[[], Field], mesh: FlatMesh) -> PerElement:
        energy = _high_mode_share(indicator(), mesh)
        threshold = self.threshold * 10 ** (-1.8 * (mesh.degree + 1) ** 0.25)
        alpha = jax.nn.sigmoid(math.log(9999) / threshold * (energy - threshold))
        alpha = jnp.where(alpha > 1 - self.alpha_min, 1, alpha)
        alpha = jnp.minimum(jnp.where(alpha < self.alpha_min, 0, alpha), self.alpha_max)
        if self.smooth:
            own = traces([jnp.expand_dims(alpha, range(1 + mesh.dimensions))])
            outer = [a for (a,) in mesh.across(own, rule=nearest)]
            alpha = jnp.maximum(alpha, 0.5 * mesh.element_maximum(outer))
        return alpha


def _high_mode_share(values: Array, mesh: FlatMesh) -> PerElement:
    node_axes = tuple(range(mesh.dimensions))
    # The share has no units; scaling first keeps the squares within float32's range.
    size = lax.stop_gradient(jnp.abs(values).max(node_axes, keepdims=True))
    values = values * (1 / jnp.where(size > 0, size, 1))
    for axis in node_axes:
        values = apply_matrix(lobatto(mesh.degree).to_modes, values, axis)
    top, second, third = (
        jnp.sum(values[(slice(mesh.degree + 1 - k),) * mesh.dimensions] ** 2, node_axes)
        for k in range(3)
    )

    def share(whole: Array, lower: Array) -> Array:
        return (whole - lower) / jnp.where(whole > 0, whole, 1)

    return jnp.maximum(share(top, second), share(second, third))
