"""From a function of position to a state: projection, and what sampling at the nodes loses."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from ..capturing.limiters.positivity import limit
from ..compiling.host import at_points, has_values
from ..compiling.steering import steered
from ..equations.states import AXES, State, join, parts
from ..equations.varying import Medium
from ..meshes.basis import composite_gauss, interpolation_matrix, lobatto
from ..meshes.box import Mesh
from ..meshes.flat import FlatMesh
from ..meshes.lines import along_last_axes
from ..meshes.shapes import coordinates
from ..support.arrays import MissingValuesError, plain_leaves, plain_state
from ..support.checks import as_state, is_traced, warn
from ..support.origin import in_full, is_beyond_precision, with_all_digits
from ..support.user_code import fresh_jit, holds_users_code

# Quadrature points along one axis of the whole domain, by dimension, and their limits per element.
PROJECTION_POINTS, CHECK_POINTS = {1: 2**16, 2: 2**12, 3: 2**8}, {1: 2**13, 2: 2**9, 3: 2**6}
FEWEST, MOST = 8, {1: 1024, 2: 128, 3: 32}
POINTS_AT_ONCE = 2**18

# Sampling may lose this share of the integral of |u| before it warns. A jump costs up to half an
# element's worth, so a feature that fills several elements gets the wider margin.
NARROW_LOSS, WIDE_LOSS = 0.03, 1 / 3


class _Volume(NamedTuple):
    """The Jacobian in a block of a mapped mesh's elements."""

    at_nodes: Float[Array, "1 ..."]
    at_points: Float[Array, "1 ..."]


def node_points(mesh: Mesh, inward: bool) -> list[Array]:
    """Far from the origin they are in float64, also where that is off."""
    near = mesh.near_origin()
    if near.origin is None:
        return mesh.points(inward=inward)
    with jax.ensure_compile_time_eval():
        return in_full(near.replace(origin=None).points(inward=inward), near.origin)


def format_place(coordinates: Sequence[Any]) -> str:
    return ", ".join(f"{axis} = {float(x):.6g}" for axis, x in zip(AXES, coordinates, strict=False))


def first_place(mesh: Mesh, wrong: np.ndarray) -> str:
    """Where the first of the nodes that are `wrong` lies, in words."""
    return format_place([np.asarray(x)[wrong][0] for x in node_points(mesh, False)])


def call_at(
    name: str, function: Callable, points: Sequence[Any], *arguments: Any, rounded: bool = True
) -> Any:
    """Call `initial` or `exact`. Modules are compiled; a plain function is free to use NumPy.

    Far from the origin it is called in float64, and its result is then `rounded` to float32.
    """
    if is_beyond_precision(points[0]):
        return with_all_digits(lambda *x: call_at(name, function, x, *arguments), points, rounded)
    if isinstance(function, eqx.Module):

        def call(*x: Any) -> Any:
            return _compiled_call(plain_leaves(function), *x, *arguments)

        is_ours = not holds_users_code(function) and has_values((function, arguments))
        return at_points(call, points) if is_ours else call(*points)
    try:
        return plain_state(name, function(*points, *arguments))
    except MissingValuesError as error:
        shape = points[0].shape
        if is_traced(points) or error.missing.shape[-len(shape) :] != shape:
            raise
        first = error.missing.argmax() % math.prod(shape)
        place = format_place([np.ravel(x)[first] for x in points])
        raise MissingValuesError(error.name, error.missing, place) from None


@fresh_jit
def _compiled_call(function: Callable, *arguments: Any) -> Any:
    return function(*arguments)


def project(function: Callable, medium: Medium | None, mesh: Mesh, sampled: State) -> State:
    """Each element's L2 projection, scaled towards its mean until it is within the data's bounds.

    `sampled` holds the function's values at the nodes. With a `medium`, its limiter acts last.
    """
    rule = (mesh.degree, _pieces(mesh, PROJECTION_POINTS, mesh.degree + 1))

    def moments(values: State, volume: _Volume | None) -> tuple[Array, Array, Array]:
        return _moments(values.astype(sampled.dtype), volume, mesh.dimensions, *rule)

    pieces = _over_elements(function, mesh, _projector(*rule)[0], len(sampled), moments, jnp)
    layout = mesh.layout(padded=False)
    inner = jax.tree.map(layout.inner, (sampled, *pieces))
    medium = medium and medium.map(layout.inner)
    return layout.public(_bounded(medium, mesh.near_origin().flat(layout), *inner))


def warn_of_loss(function: Callable, mesh: Mesh, u: State, names: Sequence[str]) -> None:
    """Warn if `u`, the function's values at the nodes, has a much different integral."""
    d = mesh.dimensions
    reference, weights = composite_gauss(_pieces(mesh, CHECK_POINTS, 2), 2)
    nodes = tuple(range(-d, 0))

    def means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return functools.reduce(lambda a, _: a @ (weights / 2), nodes, values)

    def summary(values: Any, volume: _Volume | None) -> tuple[np.ndarray, ...]:
        values = np.asarray(values, float)
        amounts = values if volume is None else values * np.asarray(volume.at_points)
        sums = means(amounts, weights), means(np.abs(amounts), weights)
        return *sums, values.min(nodes), values.max(nodes)

    at_nodes = 1.0 if mesh.positions is None else np.asarray(mesh.jacobian(), float)
    with np.errstate(all="ignore"):
        try:
            pieces = _over_elements(function, mesh, reference, len(u), summary, np)
        except Exception:  # it may hold arrays that fit the nodes alone, and then loses nothing
            return
        true, size, low, high = (part.reshape(len(u), -1) for part in pieces)
        kept, volumes = (
            means(values * at_nodes, lobatto(mesh.degree).weights).reshape(len(u), -1)
            for values in (np.asarray(u, float), np.ones(u.shape))
        )
        loss = np.abs((kept - true).sum(1)) / size.sum(1)
        # How many elements the data would fill, at their full height over the background.
        background = np.median(true / volumes, 1, keepdims=True)
        height = np.maximum(high - background, background - low).max(1)
        is_wide = np.abs(true / volumes - background).sum(1) > (d + 0.5) ** d * height
        if d == 1:  # one whole element at that height leaves an ordinary jump on either side
            is_wide |= np.maximum(low - background, background - high).max(1) > 0.9 * height
    is_noise = size.sum(1) < 16 * np.finfo(u.dtype).eps * size.sum(1).max()
    for k in np.flatnonzero((loss > np.where(is_wide, WIDE_LOSS, NARROW_LOSS)) & ~is_noise)[:1]:
        volume = math.prod(float(mesh.width(a)) if mesh.positions is None else 2 for a in range(d))
        warn(
            f"Sampling initial at the nodes gives {names[k]} the integral "
            f"{volume * kept[k].sum():.3g}, but the data's is about {volume * true[k].sum():.3g}: "
            'the mesh misses a narrow feature. Set the sampling to "projection", or use more '
            "elements."
        )


def _pieces(mesh: Mesh, budget: dict[int, int], order: int) -> int:
    d = mesh.dimensions
    points = np.clip(budget[d] / math.prod(mesh.elements) ** (1 / d), FEWEST, MOST[d])
    return max(math.ceil(points / order), math.ceil((mesh.degree + 1) / order))


def _over_elements(
    function: Callable, mesh: Mesh, reference: np.ndarray, variables: int, reduce: Callable, xp: Any
) -> Any:
    """`reduce` of the function at each element's `reference` points, a block at a time."""
    mesh, d, count = mesh.near_origin(), mesh.dimensions, math.prod(mesh.elements)
    blocks = math.ceil(count / max(1, POINTS_AT_ONCE // len(reference) ** d))
    flat = np.minimum(np.arange(blocks * math.ceil(count / blocks)), count - 1)
    indices = np.stack(np.unravel_index(flat.reshape(blocks, -1), mesh.elements), 1)
    at_nodes = None if mesh.positions is None else mesh.jacobian()

    def block(index: Any) -> Any:
        points, volume = _block_points(mesh, at_nodes, index, reference)
        points = points if mesh.origin is None else in_full(points, mesh.origin)
        values = as_state(
            "initial", call_at("initial", function, points), points[0].shape, variables
        )
        return reduce(values, volume)

    if is_traced((function, mesh, jnp.zeros(()))):
        stacked = lax.map(jax.checkpoint(block), indices)
    else:
        stacked = jax.tree.map(lambda *arrays: xp.stack(arrays), *map(block, indices))

    def assemble(part: Any) -> Any:
        rest = part.shape[2 + len(mesh.elements) :]
        part = xp.moveaxis(part, 0, 1).reshape(variables, -1, *rest)[:, :count]
        return part.reshape(variables, *mesh.elements, *rest)

    return jax.tree.map(assemble, stacked)


def _block_points(
    mesh: Mesh, at_nodes: Array | None, index: Any, reference: Any
) -> tuple[list[Array], _Volume | None]:
    """Coordinates in the listed elements, with as many axes as a whole mesh's have."""
    d, xp = mesh.dimensions, jnp if is_traced((mesh, index)) else np
    if at_nodes is not None:
        nodal = xp.concatenate([mesh.positions, xp.asarray(at_nodes)[None]])[(slice(None), *index)]
        nodal = xp.expand_dims(nodal, tuple(range(2, 1 + len(mesh.elements))))
        fine = along_last_axes(interpolation_matrix(mesh.degree, reference), nodal, d)
        return list(fine[:d]), _Volume(nodal[d:], fine[d:])
    lines = [
        coordinates(xp, *ends, mesh.elements[axis], index[axis], reference, inward=False)
        for axis, ends in enumerate(mesh.domain)
    ]
    others = ([k for k in range(1, 2 * d) if k != d + axis] for axis in range(d))
    points = xp.broadcast_arrays(*map(xp.expand_dims, lines, others))
    return jax.device_put(list(points)) if xp is np else points, None


@functools.cache
def _projector(degree: int, pieces: int) -> tuple[np.ndarray, Float[np.ndarray, "nodes points"]]:
    points, weights = composite_gauss(pieces, degree + 1)
    modes = legendre.legvander(points, degree).T * weights * (np.arange(degree + 1) + 0.5)[:, None]
    return points, legendre.legvander(lobatto(degree).nodes, degree) @ modes


@eqx.filter_jit
@steered
def _moments(
    values: State, volume: _Volume | None, d: int, degree: int, pieces: int
) -> tuple[State, Array, Array]:
    """The projection, and each element's least and largest value."""
    nodes = tuple(range(values.ndim - d, values.ndim))
    # Less one of its values, constant data stay constant to the last bit.
    corner = values[(..., *(slice(1),) * d)]
    amounts = values - corner if volume is None else (values - corner) * volume.at_points
    u = along_last_axes(_projector(degree, pieces)[1], amounts, d)
    u = u if volume is None else u / volume.at_nodes
    return u + corner, values.min(nodes, keepdims=True), values.max(nodes, keepdims=True)


@fresh_jit
@steered
def _bounded(
    medium: Medium | None, mesh: FlatMesh, sampled: State, u: State, low: Array, high: Array
) -> State:
    mesh, nodes = mesh.measured(), mesh.node_axes
    mean = mesh.element_means(u)
    theta: Any = jnp.ones_like(mean)
    bounds = []
    for sign, bound in ((-1, low), (1, high)):
        # The nodes count too: smooth data have their extremes at an element's ends.
        top = jnp.maximum(sign * bound, (sign * sampled).max(nodes, keepdims=True))
        room, reach = top - sign * mean, (sign * (u - mean)).max(nodes, keepdims=True)
        passes = reach > room + 16 * jnp.finfo(u.dtype).eps * jnp.abs(top)
        theta = jnp.where(
            passes & (room < theta * reach), room / jnp.where(passes, reach, 1), theta
        )
        bounds.append(sign * top)
    u = mean + theta * (u - mean)
    # What is still beyond the bounds is round-off, and its removal has no derivative.
    u = lax.stop_gradient(jnp.clip(u, *bounds)) + (u - lax.stop_gradient(u))
    return u if medium is None else join(limit(medium, mesh, parts(u)))
