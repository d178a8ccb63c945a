"""The norm over the variables in which `L1` measures an element's jumps."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..autodiff.extrema import largest
from ..autodiff.kernels import divide, pointwise, quotient, reciprocal, sqrt, stored
from ..equations.base import Equation, Frame, Parts, State, each, join, parts
from ..space.matrices import total
from .base import StepInfo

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

    @property
    def is_convex(self) -> bool:
        """Whether the flux is known to be; any other may bend both ways."""
        return not isinstance(self.frame, _Sizes)

    def square(self, y: Parts, axis: int, contact_weight: float) -> Float[Array, "1 ..."]:
        """|y|^2, with a weight on the waves that the flow along `axis` just carries."""
        contacts = self.frame.contacts(axis)
        weighted = [contact_weight * part if k in contacts else part for k, part in enumerate(y)]
        return dot(weighted, weighted)


class _Sizes(Frame):
    """Each variable over its size in the element."""

    per_size: Parts

    def into(self, change: Parts) -> Parts:
        return each(jnp.multiply, change, self.per_size)

    def back(self, coordinates: Parts) -> Parts:
        return each(divide, coordinates, self.per_size)

    def contacts(self, axis: int) -> tuple[int, ...]:
        return (0,) if sum(map(len, self.per_size)) == 1 else ()


def in_own_norm(u: Parts, step: StepInfo) -> tuple[Elements, Parts]:
    """The elements, and their means."""
    mean = step.mesh.means_of_parts(u)
    medium = step.medium.map(step.mesh.element_means)
    equation = medium.local
    frame = pointwise(lambda mean: equation.wave_frame(mean, step.mesh.dimensions), mean)
    frame, mean = stored((frame or _frame_of_sizes(equation, join(u), join(mean), step), mean))
    y = pointwise(lambda frame, *pair: frame.into(each(jnp.subtract, *pair)), frame, u, mean)
    return Elements(u, stored(y), frame, medium.fields), mean


def _frame_of_sizes(equation: Equation, u: State, mean: State, step: StepInfo) -> Frame:
    mesh = step.mesh
    size = largest(jnp.abs(u), tuple(range(1, 1 + mesh.dimensions)), keepdims=True)
    if len(u) > 1:
        # A momentum at rest has no size of its own; its flux over the wave speed gives it one.
        for axis, courant in enumerate(step.courant):
            slowness = quotient(step.dt * mesh.per_width(axis, u.dtype), courant)
            size += jnp.abs(equation.flux(mean, axis)) * jnp.broadcast_to(slowness, size.shape)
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
