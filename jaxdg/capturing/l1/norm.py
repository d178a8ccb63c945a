"""The norm over the variables in which `L1` measures an element's jumps."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._internal.xla.kernels import kernel, stored
from ...equations.base import Equation, Frame, checked_product
from ...equations.oblique import facing
from ...equations.states import Parts, Real, State, each, join, parts, quotient
from ...equations.varying import Medium
from ...meshes.lines import line_means, total
from ..base import Step
from .contrast import density

Numbers = dict[str, Any]  # `L1`'s, by name
PerLine = Float[Array, "1 ..."]
PerElement = Float[Array, "1 ..."]  # the node axes have length one

# A variable's size is at least this share of its largest in the domain. Otherwise the round-off
# around a tracer's zero would look like a jump.
LEAST_SIZE = 1e-3


class Elements(NamedTuple):
    """A state in the flat layout, and each element's deviation `y` from its mean in `frame`."""

    u: Parts
    y: Parts
    frame: Frame
    fields: Parts  # the means of the medium's
    local_dt: PerLine | None  # as in `Step`
    direction: Any = None  # that of the axis in hand

    def pace(self, step: Step) -> PerLine:
        """The Courant number of a unit speed."""
        return (step.dt if self.local_dt is None else self.local_dt) * self.direction.per_width

    def origin(self, medium: Medium, axis: int) -> Parts | None:
        """The state from which a non-conservative product counts as a flux: each line's mean."""
        return line_means(self.u, axis) if medium.equation.has_product() else None

    def fluxes(self, medium: Medium, axis: int, u: Parts | None = None) -> Parts:
        """Along the `direction`: at the nodes, or of other states `u` on the same lines."""
        return medium.fluxes(
            u or self.u, self.fields, self.direction.normal, self.origin(medium, axis)
        )

    @property
    def is_convex(self) -> bool:
        """Whether the flux is known to be; any other may bend both ways."""
        return not isinstance(self.frame, _Sizes)


class _Sizes(Frame):
    """Each variable over its size in the element."""

    per_size: Parts

    def into(self, change: Parts) -> Parts:
        return each(jnp.multiply, change, self.per_size)

    def back(self, coordinates: Parts) -> Parts:
        return each(jnp.divide, coordinates, self.per_size)

    def by_kind(self, contact: Real, velocity: Real, pressure: Real) -> list[Real]:
        """A scalar is carried along, as a contact is. A system's kinds are unknown."""
        return [contact] if sum(map(len, self.per_size)) == 1 else [1] * len(self.per_size)


def in_own_norm(u: Parts, step: Step) -> tuple[Elements, Parts, State | None]:
    """The elements, their means, and what counts as their density."""
    mesh, medium = step.mesh, step.medium.map(step.mesh.element_means)

    @kernel
    def with_frame(mean: Parts) -> tuple[Parts, Frame | None]:
        return mean, medium.local.wave_frame(mean, mesh.dimensions)

    @kernel
    def deviation(frame: Frame, u: Parts, mean: Parts) -> Parts:
        return frame.into(each(jnp.subtract, u, mean))

    mean, frame = with_frame(mesh.element_means(u))
    frame = frame or _frame_of_sizes(medium.local, join(u), join(mean), step)
    elements = Elements(u, deviation(frame, u, mean), frame, medium.fields, step.local_dt)
    return elements, mean, density(medium.local, u, mean, mesh)


@stored
def _frame_of_sizes(equation: Equation, u: State, mean: State, step: Step) -> Frame:
    mesh = step.mesh
    size = jnp.abs(u).max(mesh.node_axes, keepdims=True)
    if len(u) > 1:
        # A momentum at rest has no size of its own; its flux over the wave speed gives it one.
        for axis, (normal, per_width) in enumerate(mesh.metrics.in_elements):
            courant = jnp.broadcast_to(step.courant[axis], per_width.shape)
            flux = (law := facing(equation, normal)).flux(mean, axis)
            if law.has_product():
                flux += checked_product(law, mean, mean, axis)
            size += jnp.abs(flux) * quotient(step.lengths * per_width, courant)
    size += LEAST_SIZE * jnp.expand_dims(mesh.maxima(size), range(1, u.ndim))
    return _Sizes(parts(1 / jnp.where(size > jnp.finfo(u.dtype).tiny ** 0.75, size, 1)))


def largest(values: Array, axis: int) -> PerLine:
    """On each grid line along `axis`."""
    return values.max(1 + axis, keepdims=True)


def scalar_product(a: Parts, b: Parts) -> Float[Array, "1 ..."]:
    """The scalar product over the variables, whose axis stays."""
    return functools.reduce(jnp.add, each(lambda p, q: total(p * q, 0), a, b))


def root(square: Float[Array, "..."]) -> Float[Array, "..."]:
    """The root of a square without units, with a finite derivative at 0."""
    return jnp.sqrt(square + jnp.finfo(square.dtype).eps ** 2)


def length(y: Parts) -> Float[Array, "1 ..."]:
    return root(scalar_product(y, y))
