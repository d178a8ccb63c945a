"""How much each element needs to be split: 1 is just enough.

It is the size of the watched fields' highest modes and of their jumps across the faces, as a share
of how much they vary over the whole mesh. So it knows no units, and follows a faint wave too.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._internal.xla.frozen import Frozen
from ..._internal.xla.kernels import kernel, stored
from ...equations.base import checked_product, pointwise_speed
from ...equations.states import Parts, Real, Scalar, State, each, join, parts, quotient, with_added
from ...meshes.basis import lobatto
from ...meshes.lines import product, traces
from ..operator import Operator

# The largest so far: the size of each field that has units, and last the variation. What is left
# once a wave has gone is measured against these, and so does not pass for a wave.
Scales = Float[Array, " scales"]

# By size in bytes: a variation below this share of the state's size may be round-off.
FAINTEST = {8: 1e-6, 4: 1e-2}
SECOND_MODE = 1 / 8  # its weight. A front or a peak in an element's middle may lack the highest.
SUBCELLS = 16.0  # the need of an element that is one of finite volumes, as on a shore


class Indicator(eqx.Module):
    tolerance: Real
    field: Frozen | None  # the user's, at one point

    @classmethod
    def of(cls, tolerance: Real, function: Callable | None, like: State) -> "Indicator":
        """For states `like` this one, in the public layout."""
        if function is None:
            return cls(tolerance, None)

        def at_point(u: State) -> Array:
            points = (1,) * (like.ndim - 1)
            given = function(u.reshape(-1, *points))
            values = None if given is None else jnp.asarray(given)
            if values is None or values.shape[-len(points) :] != points:
                raise ValueError(
                    "indicator must return a field shaped like one variable of the state, or a "
                    f"stack of them, as lambda u: u[0] does. It returned {given!r}."
                )
            return values.ravel().astype(u.dtype)

        return cls(tolerance, Frozen.of(at_point, jax.ShapeDtypeStruct((len(like),), like.dtype)))

    def no_scales(self, like: State) -> Scales:
        count = len(like if self.field is None else self.field.program.call.shapes)
        return np.zeros(count + 1, like.dtype)  # type: ignore[return-value]

    def need(
        self, operator: Operator, u: Parts, t: Scalar, scales: Scales
    ) -> tuple[Float[Array, " elements"], Scales]:
        """And the `scales`, brought up to date."""
        mesh, sides, own = operator.mesh, operator.sides, traces(u)
        outer, (_, beyond) = sides.outer_states(own, t), sides.face_fields(own)
        states, fields = [u, *outer], [operator.medium.fields, *beyond]
        if self.field is not None:
            states = [parts(self._field_of(join(state))) for state in states]
        found = [mesh.largest_sizes(join(state)) for state in states]
        if self.field is None and len(found[0]) > 1:
            found.append(_carried(operator, join(u)))
        sizes = functools.reduce(jnp.fmax, found, scales[:-1])
        units = jnp.expand_dims(sizes, range(1, u[0].ndim))
        nodal, *across = each(functools.partial(self._watched, operator, units), states, fields)

        deepest = jnp.expand_dims(mesh.largest_sizes(join(u)), range(1, u[0].ndim))
        is_filled = operator.is_filled(join(u), deepest)
        tops = (mesh.maxima(jnp.where(is_filled, sign * join(nodal), -np.inf)) for sign in (1, -1))
        variation = jnp.fmax(jnp.add(*tops).max(), scales[-1])
        allowed = self.tolerance * jnp.clip(variation, FAINTEST[u[0].itemsize], 1)
        need = jnp.nan_to_num(_roughness(operator, nodal, across) / allowed, nan=np.inf)
        if subcells := operator.subcells(u):
            need = jnp.where(subcells.share > 0, SUBCELLS, need)
        return jnp.where(_anywhere(is_filled), need, 0), jnp.append(sizes, variation)

    def _field_of(self, u: State) -> State:
        assert self.field is not None
        return jax.vmap(self.field, 1, 1)(u.reshape(len(u), -1)).reshape(-1, *u.shape[1:])

    def _watched(self, operator: Operator, units: Array, u: Parts, fields: Parts) -> Parts:
        """Without units. In a thin gas only a logarithm shows a shock."""

        @kernel
        def watched(u: Parts, fields: Parts, per_unit: Array) -> Parts:
            law, floor, logarithms = operator.medium.at(fields), operator.sides.floor, []
            if self.field is None:
                vanishing, positive = law.vanishing_quantities(), law.positive_quantities().items()
                logarithms = [jnp.log(q(join(u)))[None] for k, q in positive if k not in vanishing]
                u = u if floor is None else with_added(u, 0, fields[floor])
            return [*parts(join(u) * per_unit), *logarithms]

        return watched(u, fields, quotient(1, units))


def _carried(operator: Operator, u: State) -> Float[Array, " variables"]:
    """A momentum at rest has no size of its own; its flux over the wave speed gives it one."""
    mesh, law, sizes, speeds = operator.mesh, operator.medium.local, [], []
    for axis in range(mesh.dimensions):
        flux = law.flux(u, axis) + (checked_product(law, u, u, axis) if law.has_product() else 0)
        sizes.append(jnp.abs(flux))
        speeds.append(pointwise_speed(law, u, axis))
    size, speed = (functools.reduce(jnp.maximum, values) for values in (sizes, speeds))
    return quotient(mesh.maxima(size), mesh.maximum(speed))


def _roughness(operator: Operator, nodal: Parts, across: list[Parts]) -> Float[Array, " elements"]:
    mesh, p = operator.mesh, operator.mesh.degree
    modes = lobatto(p).to_modes * np.sqrt(np.arange(p + 1) + 0.5)[:, None]
    highest = modes[-2:] * [[SECOND_MODE * (p > 1)], [1]]

    @stored
    def along(axis: int, own: Parts, outer: Parts) -> State:
        terms = [*product(highest, nodal, axis), *each(jnp.subtract, own, outer)]
        return functools.reduce(jnp.maximum, [jnp.abs(a).max(0, keepdims=True) for a in terms])

    return mesh.element_maximum(each(along, range(mesh.dimensions), traces(nodal), across))


def _anywhere(flags: Bool[Array, "1 ... elements"]) -> Bool[Array, " elements"]:
    return flags.any(tuple(range(flags.ndim - 1)))
