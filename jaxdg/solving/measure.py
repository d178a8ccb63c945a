"""Point values and error norms of a piecewise polynomial."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..autodiff.extrema import largest
from ..equations.base import State
from ..space.basis import composite_gauss, interpolation_matrix, lagrange_values, lobatto
from ..space.matrices import along_last_axes
from ..space.mesh import Mesh
from ..support.checks import as_state, whole
from ..support.memory import require
from .limits import default_devices
from .sampling import call_at

NORMS = ("l1", "l2", "linf")


@eqx.filter_jit
def evaluate(mesh: Mesh, u: State, points: Sequence[Array]) -> Float[Array, "variables *points"]:
    """The polynomial at `points`; on a face that of the upper element, and NaN outside."""
    points = jnp.broadcast_arrays(*points)
    indices, bases = [], []
    for axis, x in enumerate(points):
        position = (x.ravel() - mesh.domain[axis][0]) / mesh.width(axis)
        index = jnp.clip(jnp.floor(position), 0, mesh.elements[axis] - 1)
        local = jnp.where(outside(mesh, axis, x.ravel()), jnp.nan, 2 * (position - index) - 1)
        indices.append(index.astype(jnp.int32))
        bases.append(jnp.stack(lagrange_values(mesh.degree, local.astype(u.dtype)), axis=1))
    values = u[(slice(None), *indices)]
    for basis in reversed(bases):
        values = jnp.einsum("vp...n,pn->vp...", values, basis, precision="highest")
    return values.reshape(len(u), *points[0].shape)


def outside(mesh: Mesh, axis: int, x: Array) -> Array:
    """Whether `x` lies beyond the domain by more than round-off."""
    low, high = mesh.domain[axis]
    slack = 8 * jnp.finfo(x.dtype).eps * jnp.maximum(abs(low), abs(high))
    return ~((x >= low - slack) & (x <= high + slack))


def resample(mesh: Mesh, u: State, reference: np.ndarray) -> State:
    """The polynomial at other `reference` points in every element."""
    return along_last_axes(interpolation_matrix(mesh.degree, reference), u, mesh.dimensions)


def cell_counts(cells: Any, dimensions: int) -> tuple[int, ...]:
    counts = tuple(cells) if isinstance(cells, tuple | list) else (cells,) * dimensions
    if len(counts) != dimensions:
        raise ValueError(
            f"cells is {cells}, but the domain is {dimensions}D. Give one number, or one per axis."
        )
    return tuple(whole("cells", count) for count in counts)


def require_averages(mesh: Mesh, states: Array, cells: tuple[int, ...]) -> None:
    each = (
        2 * states.size * states.dtype.itemsize / math.prod(mesh.elements)
        + 8 * (mesh.degree + 1) ** 2
    )
    require(
        each * math.prod(cells), f"Averaging over {cells} cells", "Use fewer.", default_devices()
    )


@eqx.filter_jit
def averages(u: Float[Array, "..."], cells: tuple[int, ...]) -> Float[Array, "..."]:
    """The exact means over equal cells, of values whose last axes are elements and nodes."""
    d = len(cells)
    for axis, count in enumerate(cells):
        # Each pass trades one axis's elements and nodes for cells at the end.
        u = jnp.moveaxis(u, (axis - 2 * d, -d), (-2, -1))
        elements, weights = _overlaps(u.shape[-2], u.shape[-1] - 1, count)
        u = jnp.einsum(
            "...ckn,ckn->...c", u[..., elements, :], weights.astype(u.dtype), precision="highest"
        )
    return u


def _overlaps(elements: int, degree: int, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """The elements that each cell meets, and the weights of their nodes in its mean."""
    # In units of 1 / (elements cells) of the domain, all edges are whole numbers.
    edges = np.arange(cells + 1)[:, None] * elements
    first, last = edges[:-1] // cells, (edges[1:] - 1) // cells
    met = first + np.arange((last - first).max() + 1)
    low, high = (np.clip(edge - met * cells, 0, cells) for edge in (edges[:-1], edges[1:]))
    points, weights = composite_gauss(1, degree // 2 + 1)
    places = (low[..., None] + (high - low)[..., None] * (points + 1) / 2) * (2 / cells) - 1
    basis = interpolation_matrix(degree, places.ravel()).reshape(*places.shape, -1)
    return np.minimum(met, last), (weights / 2) @ basis * ((high - low) / elements)[..., None]


@functools.cache
def _quadrature(degree: int, dimensions: int, nodal: bool) -> tuple[np.ndarray, np.ndarray]:
    if nodal:
        return lobatto(degree)[:2]
    # Many short pieces resolve the jumps of the exact solution, and the kinks of |error|.
    pieces = max(32, 2 * degree) if dimensions == 1 else max(4, degree)
    points, weights = composite_gauss(pieces, 4)
    # The ends carry no weight, but the largest error is often there.
    return np.pad(points, 1, constant_values=(-1, 1)), np.pad(weights, 1)


@eqx.filter_jit
def error_points(mesh: Mesh, nodal: bool) -> list[Array]:
    return mesh.points(_quadrature(mesh.degree, mesh.dimensions, nodal)[0], inward=True)


def require_error(mesh: Mesh, variables: int, dtype: Any, nodal: bool = False) -> None:
    """Refuse an error norm whose quadrature cannot fit: coordinates, truth and difference."""
    d = mesh.dimensions
    points = math.prod(mesh.elements) * len(_quadrature(mesh.degree, d, nodal)[0]) ** d
    needed = points * (d + 2 * variables) * np.dtype(dtype).itemsize
    remedy = "Use fewer elements, or nodal=True."
    require(needed, "The error against the exact solution", remedy, default_devices())


def error(
    mesh: Mesh, u: State, t: Any, exact: Callable, norm: str, nodal: bool
) -> Float[Array, " variables"]:
    require_error(mesh, len(u), u.dtype, nodal)
    points = error_points(mesh, nodal)
    truth = as_state("exact", call_at(exact, points, t), points[0].shape, len(u))
    return _distance(mesh, u, truth, norm, nodal)


@eqx.filter_jit
def _distance(mesh: Mesh, u: State, truth: State, norm: str, nodal: bool) -> Array:
    reference, weights = _quadrature(mesh.degree, mesh.dimensions, nodal)
    difference = (u if nodal else resample(mesh, u, reference)) - truth.astype(u.dtype)
    if norm == "linf":
        return largest(jnp.abs(difference).reshape(len(u), -1), 1)
    if norm == "l1":
        return mesh.integrate(jnp.abs(difference), weights)
    square = mesh.integrate(difference**2, weights)
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
