"""Cell means, the entropy and error norms of a piecewise polynomial."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._internal.checks import as_state, is_traced, warn, whole
from .._internal.memory import require
from .._internal.origin import in_full
from .._internal.trees import cast
from .._internal.xla.rewriting import rewritten
from ..discretization.initial.functions import call_at, format_place
from ..discretization.limits import default_devices
from ..discretization.meshing import bare_grid
from ..equations.states import State
from ..equations.varying import with_named_fields
from ..meshes.basis import composite_gauss, interpolation_matrix, lagrange_values, lobatto
from ..meshes.grid import Grid
from ..meshes.refined.grid import Refined
from ..meshes.refined.shapes import shapes_of
from ..meshes.shapes import Straight
from ..problem import Problem, is_curved
from .frames import over_time

if TYPE_CHECKING:
    from .solution import Solution

NORMS = ("l1", "l2", "linf")


def entropy(solution: "Solution") -> Float[Array, " times"]:
    states = jnp.swapaxes(solution.us, 0, 1)
    fields = {k: jnp.broadcast_to(v, states.shape[1:]) for k, v in solution.fields.items()}
    equation = cast(with_named_fields(solution.problem.equation, fields), solution.u.dtype)
    return solution._grid.integrate(equation.entropy(states))


def cell_means(solution: "Solution", cells: object) -> Float[Array, "times variables *cells"]:
    counts = cell_counts(cells, solution.problem)
    require_averages(bare_grid(solution.problem, solution.scheme), solution.us, counts)
    if solution._levels is None and solution.problem.symmetry is None:
        return averages(solution.us, counts)
    return over_time(solution, lambda part: _by_volume(part._grid, part.us, counts))


def _by_volume(grid: Grid, us: Array, cells: tuple[int, ...]) -> Array:
    def means(values: Array) -> Array:
        is_refined = isinstance(grid, Refined)
        return refined_averages(grid, values, cells) if is_refined else averages(values, cells)  # type: ignore[arg-type]

    if grid.symmetry is None:
        return means(us)
    nodes = lobatto(grid.degree + 2).nodes  # enough for the product with r^2
    around = grid.circumference(grid.points(nodes)).astype(us.dtype)[None, None]
    return means(grid.resample(us, nodes) * around) / means(around)


def cell_counts(cells: object, problem: Problem) -> tuple[int, ...]:
    if is_curved(problem):
        raise ValueError(
            "Means over equal cells (averages, cells) are not offered on a mapped mesh or a Mesh, "
            "which such cells do not fill. Keep the nodal values, or use Solution.evaluate on a "
            "grid."
        )
    dimensions = problem.dimensions
    counts = tuple(cells) if isinstance(cells, tuple | list) else (cells,) * dimensions
    if len(counts) != dimensions:
        raise ValueError(
            f"cells is {cells}, but the domain is {dimensions}D. Give one number, or one per axis."
        )
    return tuple(whole("cells", count) for count in counts)


def require_averages(grid: Grid, states: Array, cells: tuple[int, ...]) -> None:
    each = (
        2 * states.size * states.dtype.itemsize / math.prod(grid.elements)
        + 8 * (grid.degree + 1) ** 2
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


@eqx.filter_jit
def refined_averages(grid: Refined, us: Float[Array, "..."], cells: tuple[int, ...]) -> Array:
    """`averages` on a refined box."""
    shapes = shapes_of(grid.root_shapes, grid.forest.leaves(grid.levels), grid.depth)
    assert isinstance(shapes, Straight) and shapes.levels is not None
    levels, degree = shapes.levels, us.shape[-1] - 1
    points, weights = (a.astype(us.dtype) for a in composite_gauss(1, degree // 2 + 1))

    def shares(axis: int) -> Float[Array, "slots cells nodes"]:
        """The weights of each element's nodes in each cell's mean."""
        counts = (shapes.counts[axis] << levels).astype(us.dtype)[:, None]
        edges = np.arange(cells[axis] + 1, dtype=us.dtype)[None] * counts / cells[axis]
        edges = jnp.clip(edges - shapes.places[axis].astype(us.dtype)[:, None], 0, 1)
        low, length = edges[:, :-1, None], jnp.diff(edges)[..., None]
        basis = lagrange_values(degree, 2 * low + length * (points[None, None] + 1) - 1)
        means = jnp.stack([(entry * weights[None, None] / 2).sum(-1) for entry in basis], -1)
        return (
            means
            * length
            * jnp.where(grid.levels[:, None] >= 0, cells[axis] / counts, 0)[..., None]
        )

    nodes, kept = "ijk"[: len(cells)], "abc"[: len(cells)]
    factors = ",".join(f"s{a}{i}" for a, i in zip(kept, nodes, strict=True))
    operands = us, *map(shares, range(len(cells)))
    return jnp.einsum(f"tvs{nodes},{factors}->tv{kept}", *operands, precision="highest")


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
    pieces = {1: max(32, 2 * degree), 2: max(4, degree), 3: max(2, degree // 2)}[dimensions]
    points, weights = composite_gauss(pieces, 4)
    # The ends carry no weight, but the largest error is often there.
    return np.pad(points, 1, constant_values=(-1, 1)), np.pad(weights, 1)


def error_points(grid: Grid, nodal: bool) -> list[Array]:
    return grid.points(_quadrature(grid.degree, grid.dimensions, nodal)[0], inward=True)


def require_error(grid: Grid, variables: int, dtype: DTypeLike, nodal: bool = False) -> None:
    """Refuse an error norm whose quadrature cannot fit: coordinates, truth and difference."""
    d = grid.dimensions
    points = math.prod(grid.elements) * len(_quadrature(grid.degree, d, nodal)[0]) ** d
    needed = points * (d + 2 * variables) * np.dtype(dtype).itemsize
    remedy = "Use fewer elements, or nodal=True."
    require(needed, "The error against the exact solution", remedy, default_devices())


def final_error(
    solution: "Solution", exact: Callable | None, norm: str, nodal: bool
) -> Float[Array, " variables"]:
    truth = solution.problem.exact if exact is None else exact
    if truth is None:
        raise ValueError(
            "The problem has no exact solution to measure an error against. Give it one, "
            "or compute a fine run: solution.error(exact=dg.reference(problem))."
        )
    # With t_final in place of t, the members of a batch can share one exact solution.
    t = jnp.asarray(cast(solution.problem.t_final, solution.u.dtype))
    only_at = getattr(truth, "only_at", t)
    if not is_traced((only_at, t)) and not np.isclose(only_at, t, rtol=1e-6, atol=0):
        raise ValueError(
            f"The reference is for t = {float(only_at):g}, but the run ends at "
            f"{float(t):g}. Compute dg.reference for the same t_final."
        )
    return error(solution._grid, solution.u, t, truth, norm, nodal)


def error(
    grid: Grid, u: State, t: Any, exact: Callable, norm: str, nodal: bool
) -> Float[Array, " variables"]:
    require_error(grid, len(u), u.dtype, nodal)
    near = grid.near_origin()
    points = error_points(near.replace(origin=None), nodal)
    if near.origin is not None:
        points, t = in_full(points, near.origin), t if is_traced(t) else np.float64(t)
    truth = as_state("exact", call_at("exact", exact, points, t), points[0].shape, len(u))
    distance = _distance(near, u, truth, norm, nodal)
    if not is_traced(distance) and np.isnan(distance).any():
        _warn_if_undefined(truth, points)
    return distance


def _warn_if_undefined(truth: State, points: list[Array]) -> None:
    if (undefined := np.isnan(truth).any(0)).any():
        place = format_place([np.asarray(x)[undefined][0] for x in points])
        warn(
            f"exact is NaN at {place}, and so is the error. If the problem's numbers allow no "
            "exact solution, measure against dg.reference(problem)."
        )


@eqx.filter_jit
@rewritten
def _distance(grid: Grid, u: State, truth: State, norm: str, nodal: bool) -> Array:
    reference, weights = _quadrature(grid.degree, grid.dimensions, nodal)
    others = None if nodal else reference
    difference = grid.resample(u, others) - truth.astype(u.dtype)
    if norm == "linf":
        sizes = jnp.abs(difference).reshape(len(u), -1)
        # XLA's maximum of a large array passes over NaN.
        return jnp.where(jnp.isnan(sizes).any(1), jnp.nan, sizes.max(1))
    if norm == "l1":
        return grid.integrate(jnp.abs(difference), weights, others)
    square = grid.integrate(difference**2, weights, others)
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
