"""Gradients of nodal values that do not show the elements.

A polynomial's own gradient misses the jumps on its faces, and is at its worst beside them.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._internal.trees import cast
from .._internal.xla.host import has_values
from ..discretization.stepper import compiled
from ..equations.states import State, each
from ..equations.vectors import dot
from ..meshes.flat import FlatMesh
from ..meshes.grid import Grid
from ..meshes.lines import ends_along, face_means, product, traces
from ..meshes.mortars import nearest, polynomials
from ..meshes.stencils import stencils, with_faces

ROUNDS = 20  # of means across faces; where four elements meet, each halves what they differ by
BLUR = 0.8  # in mean distances between nodes. With less, a shock's ringing outlines its elements


def gradient(grid: Grid, values: State, blurred: bool = False) -> Float[Array, "axes *state"]:
    """It is continuous, and counts the jumps on the faces. The arrays are in the public layout."""
    near = cast(grid.near_origin(), values.dtype)
    layout = near.layout(has_values((near, values)))
    slopes = _continuous_gradient(near.flat(layout), layout.flatten(values), blurred)
    return layout.public(slopes).reshape(grid.dimensions, *values.shape)


@compiled
def _continuous_gradient(mesh: FlatMesh, values: State, blurred: bool) -> State:
    slopes = jnp.concatenate(_derivatives(mesh, values))
    slopes = _blurred(mesh, slopes) if blurred else slopes
    return lax.fori_loop(0, ROUNDS, lambda _, q: _joined(mesh, q), slopes)


def _derivatives(mesh: FlatMesh, q: State) -> list[State]:
    """Along each axis of space. Each side of a face takes half of its jump, as in `Viscous`."""
    own, weak = traces([q]), stencils(mesh.degree).weak
    faces = map(face_means, own, mesh.across(own, rule=polynomials))
    along = [with_faces(mesh, product(weak, [q], k), on, k)[0] for k, on in enumerate(faces)]
    return [dot(column, along) for column in zip(*mesh.metrics.vectors, strict=True)]


def _on_nodes(mesh: FlatMesh, faces: list[State]) -> State:
    """At each node, the sum over the faces that it lies on."""
    ends = np.eye(mesh.degree + 1)[:, [0, -1]]
    return functools.reduce(jnp.add, [product(ends, face, k) for k, face in enumerate(faces)])


def _joined(mesh: FlatMesh, q: State) -> State:
    """Each node on a face goes halfway to its partner; on several faces, to their mean."""
    own = traces([q])
    jumps = [b - a for (a,), (b,) in zip(own, mesh.across(own, rule=polynomials), strict=True)]
    is_end = np.isin(np.indices(q.shape[1:-1]), (0, mesh.degree))
    shares = 0.5 / np.maximum(is_end.sum(0), 1)
    return q + shares[None, ..., None].astype(q.dtype) * _on_nodes(mesh, jumps)


def _blurred(mesh: FlatMesh, q: State) -> State:
    """2 G q - G G q, where G diffuses by `BLUR`. What is smooth changes at fourth order only."""
    d, count = mesh.dimensions, mesh.degree + 1
    # On the reference element, G lasts so long, and no derivative's square exceeds count^4 / 4.
    duration = (2 * BLUR / count) ** 2 / 2
    steps = math.ceil(d * duration * count**4 / 4)
    step = (duration / steps) * _diffusivity(mesh, q[:1])

    def diffuse(_: int, q: State) -> State:
        terms = [_derivatives(mesh, slope)[k] for k, slope in enumerate(_derivatives(mesh, q))]
        return _joined(mesh, q + step * functools.reduce(jnp.add, terms))

    def blur(q: State, _: None) -> tuple[State, State]:
        return (lax.fori_loop(0, steps, diffuse, q),) * 2

    once, twice = lax.scan(blur, q, length=2)[1]
    return 2 * once - twice


def _diffusivity(mesh: FlatMesh, like: State) -> State:
    """The square of half the least width nearby; 0 on a boundary, which keeps its values."""
    metrics, d = mesh.metrics, mesh.dimensions
    rates = each(lambda scale, a: scale * dot(a, a) * scale, metrics.scales, metrics.vectors)
    rate = jnp.broadcast_to(functools.reduce(jnp.add, rates) / d, like.shape)
    own = [[ends_along(jnp.concatenate([rate, jnp.zeros_like(like)]), k)] for k in range(d)]
    outer = [both for (both,) in mesh.across(own, lambda both, _: both.at[1].set(1), nearest)]
    largest = mesh.element_maximum([rate, *(both[:1] for both in outer)])
    is_inside = _on_nodes(mesh, [both[1:] for both in outer]) == 0
    return jnp.where(is_inside, jnp.broadcast_to(1 / largest, like.shape), 0)
