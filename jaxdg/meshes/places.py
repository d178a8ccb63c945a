"""A piecewise polynomial at any points in space.

A point's *place* counts elements along each axis of the box: 2.5 is the middle of the third. On a
`dg.Mesh` it has one more entry: it is the element's number, and then the reference coordinates.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..equations.states import State
from .box import Mesh
from .search import Points, Tree, found_in, interpolated

# A curved side is a polynomial, which a point on the true curve misses. A point that is outside by
# less than this share of an element counts as on the side.
ON_SIDE = 0.02
GUESSES = {1: 256, 2: 16, 3: 6}  # by dimension, along each half of an axis
MOST_ITERATIONS = 40
POINTS_AT_ONCE = 2**12


@eqx.filter_jit
def evaluate(
    mesh: Mesh, u: State, points: Sequence[Array], slack: float = ON_SIDE
) -> Float[Array, "variables *points"]:
    """The polynomial at `points`; on a box's face that of the upper element, and NaN outside."""
    return at_places(mesh, u, locate(mesh, points, slack))


@eqx.filter_jit
def at_places(mesh: Mesh, u: State, places: Float[Array, "axes *points"]) -> Array:
    values = _in_batches(functools.partial(_polynomials, mesh, u), places.reshape(len(places), -1))
    return values.reshape(len(u), *places.shape[1:])


@eqx.filter_jit
def locate(
    mesh: Mesh, points: Sequence[Array], slack: float = ON_SIDE
) -> Float[Array, "axes *points"]:
    """The places of `points`, and NaN for those outside."""
    x = jnp.stack(jnp.broadcast_arrays(*points))
    if mesh.positions is None:
        return jnp.stack([_in_box(mesh, axis, entry) for axis, entry in enumerate(x)])
    flat = x.reshape(len(x), -1).astype(mesh.positions.dtype)
    if mesh.cells is None:
        return _in_batches(functools.partial(_inverted, mesh, slack), flat).reshape(x.shape)
    trees = [Tree.of(mesh.cells, mesh.positions, reach) for reach in sorted({ON_SIDE, slack})]
    search = functools.partial(found_in, trees, mesh.positions, slack)
    return _in_batches(search, flat).reshape(1 + len(x), *x.shape[1:])


def _in_box(mesh: Mesh, axis: int, x: Array) -> Array:
    low, high = mesh.domain[axis]
    slack = 8 * jnp.finfo(x.dtype).eps * jnp.maximum(abs(low), abs(high))
    is_inside = (x >= low - slack) & (x <= high + slack)
    return jnp.where(is_inside, (x - low) / mesh.width(axis), jnp.nan)


def _in_batches(function: Callable[[Points], Array], points: Points) -> Array:
    """Each point gathers a whole element, which is too much for all at once."""
    count = points.shape[1]
    if count <= POINTS_AT_ONCE:
        return function(points)
    filled = jnp.pad(points, ((0, 0), (0, -count % POINTS_AT_ONCE)), mode="edge")
    results = lax.map(function, filled.reshape(len(points), -1, POINTS_AT_ONCE).swapaxes(0, 1))
    return results.swapaxes(0, 1).reshape(results.shape[1], -1)[:, :count]


def _polynomials(mesh: Mesh, u: State, places: Points) -> Float[Array, "variables points"]:
    indices = [
        jnp.clip(jnp.floor(jnp.nan_to_num(place)), 0, count - 1)
        for place, count in zip(places, mesh.elements, strict=False)
    ]
    reference = places[1:] if mesh.coarse is not None else 2 * (places - jnp.stack(indices)) - 1
    values = jnp.asarray(u)[(slice(None), *(index.astype(jnp.int32) for index in indices))]
    return interpolated(values, reference)


def _newton_step(mesh: Mesh, x: Points, places: Points) -> Points:
    """Its derivative at the root is the root's own."""
    value, linear = jax.linearize(functools.partial(_polynomials, mesh, mesh.positions), places)
    directions = np.eye(len(x), dtype=x.dtype)[..., None]
    slopes = jax.vmap(linear)(jnp.broadcast_to(directions, (len(x), *x.shape)))
    return jnp.linalg.solve(slopes.T, (x - value).T[..., None])[..., 0].T


def _inverted(mesh: Mesh, slack: float, x: Points) -> Points:
    """Newton's method starts in each half of every axis: sides may meet, as a ring's do."""
    fixed, target = lax.stop_gradient((mesh, x))
    starts, round_off = _guesses(fixed, target), jnp.finfo(x.dtype).eps ** 0.5

    def attempt(state: Any) -> Any:
        k, best, least = state
        places = _search(fixed, target, starts[k], least > round_off)
        miss = jnp.abs(_newton_step(fixed, target, places)).max(0)
        return k + 1, jnp.where((miss < least)[None], places, best), jnp.fmin(miss, least)

    _, places, miss = lax.while_loop(
        lambda state: (state[0] < len(starts)) & (state[2] > round_off).any(),
        attempt,
        (0, starts[0], jnp.full_like(target[0], jnp.inf)),
    )
    step = _newton_step(mesh, x, places)
    places += step - lax.stop_gradient(step)
    return jnp.where(miss[None] <= (slack if len(x) > 1 else 8 * round_off), places, jnp.nan)


def _guesses(mesh: Mesh, x: Points) -> Float[Array, "starts axes points"]:
    """The nearest point of a coarse grid in each corner of the box, the nearest corner first."""
    d, count = mesh.dimensions, GUESSES[mesh.dimensions]
    cells = (np.indices((count,) * d).reshape(d, -1) + 0.5) / count
    corners = np.array(list(itertools.product(range(2), repeat=d)))[..., None]
    grids = jnp.asarray((corners + cells) * np.array(mesh.elements)[:, None] / 2, x.dtype)

    def nearest(grid: Points) -> tuple[Points, Array]:
        images = _polynomials(mesh, mesh.positions, grid)
        distances = sum(jnp.abs(a[:, None] - b[None]) for a, b in zip(x, images, strict=True))
        return grid[:, jnp.argmin(distances, 1)], jnp.min(distances, 1)

    places, distances = lax.map(nearest, grids)
    return jnp.take_along_axis(places, jnp.argsort(distances, 0)[:, None], 0)


def _search(mesh: Mesh, x: Points, start: Points, wanted: Array) -> Points:
    """Newton's method inside the box. Its longest step halves whenever it turns back."""
    top = np.array(mesh.elements, x.dtype)[:, None]
    settled = 4 * jnp.finfo(x.dtype).eps ** 0.75

    def iterate(state: Any) -> Any:
        k, places, last, reach = state
        move = jnp.nan_to_num(jnp.clip(places + _newton_step(mesh, x, places), 0, top) - places)
        reach = jnp.where((move * last).sum(0, keepdims=True) < 0, reach / 2, reach)
        move *= reach / jnp.maximum(jnp.abs(move / top).max(0, keepdims=True), reach)
        return k + 1, places + move, move, reach

    def goes_on(state: Any) -> Array:
        moving = jnp.abs(state[2] / top).max(0) > settled
        return (state[0] < MOST_ITERATIONS) & (wanted & moving).any()

    first = 0, start, jnp.ones_like(start), jnp.full_like(start[:1], 0.25)
    return lax.while_loop(goes_on, iterate, first)[1]
