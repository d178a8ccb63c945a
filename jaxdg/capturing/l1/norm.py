"""The norm over the variables in which `L1` measures an element's jumps."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...autodiff.extrema import largest
from ...compiling.kernels import divide, pointwise, quotient, reciprocal, sqrt, stored
from ...equations.base import Equation, Frame
from ...equations.oblique import facing
from ...equations.states import Parts, State, each, inner, join, parts
from ...meshes.box import Mesh
from ...meshes.geometry import Heading
from ...meshes.matrices import total
from ..base import StepInfo
from .contrast import density

PerLine = Float[Array, "1 ..."]

# A variable's size is at least this share of its largest in the domain. Otherwise the round-off
# around a tracer's zero would look like a jump.
LEAST_SIZE = 1e-3


class Elements(NamedTuple):
    """A state in the inner layout, and each element's deviation `y` from its mean in `frame`."""

    u: Parts
    y: Parts
    frame: Frame
    fields: Parts  # the means of the medium's
    mapped: Heading | None = None  # that of the axis in hand, on a mapped mesh

    def along(self, mesh: Mesh, axis: int) -> "Elements":
        return self._replace(
            mapped=None if mesh.metrics is None else mesh.metrics.in_elements[axis]
        )

    @property
    def normal(self) -> Parts | None:
        return None if self.mapped is None else self.mapped.normal

    def per_width(self, mesh: Mesh, axis: int) -> Array:
        return self.mapped.per_width if self.mapped else mesh.per_width(axis, self.u[0].dtype)

    @property
    def is_convex(self) -> bool:
        """Whether the flux is known to be; any other may bend both ways."""
        return not isinstance(self.frame, _Sizes)

    def square(self, y: Parts, axis: int, contact_weight: Any) -> Float[Array, "1 ..."]:
        """|y|^2, with a weight on the waves that the flow along `axis` just carries."""
        contacts = self.frame.contacts(axis)
        normal = self.normal if self.is_convex else None
        if normal is not None:  # all velocities count as shear, until that along the normal is back
            contacts += (1 + axis,)
        weighted = [contact_weight * part if k in contacts else part for k, part in enumerate(y)]
        if normal is None:
            return dot(weighted, weighted)
        kick = inner(normal, y[1 : 1 + len(normal)])
        return dot(weighted, weighted) + (1 - contact_weight**2) * (kick * kick)


class _Sizes(Frame):
    """Each variable over its size in the element."""

    per_size: Parts

    def into(self, change: Parts) -> Parts:
        return each(jnp.multiply, change, self.per_size)

    def back(self, coordinates: Parts) -> Parts:
        return each(divide, coordinates, self.per_size)

    def contacts(self, axis: int) -> tuple[int, ...]:
        return (0,) if sum(map(len, self.per_size)) == 1 else ()


def in_own_norm(u: Parts, step: StepInfo) -> tuple[Elements, Parts, State | None]:
    """The elements, their means, and what counts as their density."""
    mean = step.mesh.means_of_parts(u)
    medium = step.medium.map(step.mesh.element_means)
    equation = medium.local
    frame = pointwise(lambda mean: equation.wave_frame(mean, step.mesh.dimensions), mean)
    frame, mean = stored((frame or _frame_of_sizes(equation, join(u), join(mean), step), mean))
    y = pointwise(lambda frame, *pair: frame.into(each(jnp.subtract, *pair)), frame, u, mean)
    return Elements(u, stored(y), frame, medium.fields), mean, density(equation, u, mean, step.mesh)


def _frame_of_sizes(equation: Equation, u: State, mean: State, step: StepInfo) -> Frame:
    mesh = step.mesh
    size = largest(jnp.abs(u), tuple(range(1, 1 + mesh.dimensions)), keepdims=True)
    if len(u) > 1:
        # A momentum at rest has no size of its own; its flux over the wave speed gives it one.
        for axis, courant in enumerate(step.courant):
            normal, per_width = mesh.heading(axis, u.dtype)
            slowness = quotient(
                step.dt * per_width, jnp.broadcast_to(courant, (1, *size.shape[1:]))
            )
            size += jnp.abs(facing(equation, normal).flux(mean, axis)) * slowness
    overall = largest(mesh.per_slab(largest(size.reshape(len(u), -1), 1)), 0)
    size += LEAST_SIZE * jnp.expand_dims(overall, range(1, u.ndim))
    return _Sizes(parts(reciprocal(jnp.where(size > jnp.finfo(u.dtype).tiny ** 0.75, size, 1))))


def dot(a: Parts, b: Parts) -> Float[Array, "1 ..."]:
    """The scalar product over the variables, whose axis stays."""
    return functools.reduce(jnp.add, each(lambda p, q: total(p * q, 0), a, b))


def root(square: Float[Array, "..."]) -> Float[Array, "..."]:
    """The root of a square without units, with a finite derivative at 0."""
    return sqrt(square + jnp.finfo(square.dtype).eps ** 2)


def length(y: Parts) -> Float[Array, "1 ..."]:
    return root(dot(y, y))
