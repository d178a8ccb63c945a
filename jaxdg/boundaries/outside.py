"""What lies beyond an `Outflow` side under a source or over a bottom, as the initial state tells.

The state inside cannot tell that later on: a rule that reads it feeds on its own errors.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..discretization.bottom import downhill
from ..equations.shallow_water import per_depth
from ..equations.states import Parts, State, fields, join, quotient, smoothstep
from ..equations.varying import Medium
from ..equations.vectors import Vector, inner, pointwise
from ..meshes.flat import FlatMesh
from ..meshes.lines import jumps_along
from ..meshes.partition import Side

Flags = Bool[Array, "1 ... faces"]  # one for each element on a side

# A force holds the state if less than this share of it is left over to change that.
BALANCED = 0.5
FAINT = 0.01  # what is left of two forces counts from this share of one
FLAT = 1e-6  # ground counts as flat if it falls across an element by this share of the depth
CALM = 0.02  # a lake's surface is level to this share of its depth
BRAKED = 0.3  # water is a river once friction takes this share of the work that gravity does


class Outside(NamedTuple):
    is_held: Flags  # the initial state stays there
    is_capped: Flags | None  # water enters no faster than at first
    drains: Flags | None  # the ground falls outwards


def look_outside(
    medium: Medium,
    mesh: FlatMesh,
    side: Side,
    u: State,
    thin: Any,
    driven: tuple[State, State] | None,
) -> Outside:
    """From the initial state `u`, whose elements have a share `thin` of shore or sheet.

    `driven` holds the force of sources and friction, and du/dt with all terms.
    """

    def mean(values: State) -> State:
        return mesh.outermost(mesh.element_means(values), side)

    is_held, is_capped, drains = jnp.zeros(mean(u[:1]).shape, bool), None, None
    if (bottom := medium.bottom) is not None:
        there, depth = mesh.metrics.sides[side.name], mean(u[:1])
        fall = side.outward * inner(list(map(mean, downhill(mesh, bottom))), there.normal)
        fall = fall.mean(mesh.node_axes, keepdims=True) / there.heading.per_width
        flat = FLAT * depth + 16 * jnp.finfo(u.dtype).eps * mean(jnp.abs(bottom))
        is_dry = (mesh.on_side(u[:1], side) <= 0).any(mesh.node_axes, keepdims=True)
        is_capped, drains = is_dry | (fall < -flat), fall > flat
        # Nothing relaxes on a shore, and a lake there would run out or in from round-off.
        is_held = mesh.outermost((thin > 0) & _is_lake(medium, mesh, u), side)
    if driven is None:
        return Outside(is_held, is_capped, drains)
    force, rate = driven
    size = held = mean(jnp.abs(force))
    if drains is not None:
        # A river that leaves at its normal depth needs no holding, and must let floods pass.
        share, weight = river_share(medium, mesh, u, force), join(_weight(medium, mesh, u))
        rest = force.at[1 : 1 + mesh.dimensions].add(share * weight)
        held = jnp.where(drains, mean(jnp.abs(rest)), size)
    balances = (mean(jnp.abs(rate)) + FAINT * size < BALANCED * held).any(0, keepdims=True)
    # Nor does a state that is even towards the side.
    level = mesh.outermost(u if bottom is None else u.at[:1].add(bottom), side)
    round_off = 64 * jnp.finfo(u.dtype).eps * jnp.abs(level).max(mesh.node_axes, keepdims=True)
    varies = jnp.abs(jumps_along([level], side.axis)[0]) > round_off
    is_held |= balances & varies.any((0, *mesh.node_axes), keepdims=True)
    return Outside(is_held, is_capped, drains)


def _is_lake(medium: Medium, mesh: FlatMesh, u: State) -> Flags:
    """Whether each element's water has one energy head, which lies at its surface."""
    water: Any = medium.local
    depth, surface = u[:1], u[:1] + medium.bottom  # type: ignore[operator]
    speeds = [per_depth(q, u[0])[None] for q in u[1 : 1 + mesh.dimensions]]
    head = surface + inner(speeds, speeds) / (2 * water.gravity)
    deepest = depth.max(mesh.node_axes, keepdims=True)
    highest = jnp.where(depth > CALM * deepest, head, -jnp.inf).max(mesh.node_axes, keepdims=True)
    excess = highest - surface.min(mesh.node_axes, keepdims=True)
    return (deepest > 0) & (excess < CALM * deepest)


def river_share(medium: Medium, mesh: FlatMesh, u: State, force: State) -> State:
    """From 0 in a lake, whose surface is level, to 1 in a river, whose depth is even."""
    flow, push = ([a[None] for a in fields(b)[1 : 1 + mesh.dimensions]] for b in (u, force))
    weight = _weight(medium, mesh, u)
    lost, gained = mesh.element_means([-inner(push, flow), inner(weight, flow)])
    return smoothstep(quotient(lost, BRAKED * gained))


def _weight(medium: Medium, mesh: FlatMesh, u: State) -> Parts:
    """The force -g h grad b."""
    water: Any = medium.local
    return [water.gravity * u[:1] * slope for slope in downhill(mesh, medium.bottom)]  # type: ignore[arg-type]


def beyond(
    outside: Outside, start: State, own: State, thin: Any, side: Side, normal: Vector
) -> State:
    """The ghost state, where the faces have their `own` state, and had the state `start`.

    `thin` is an element's share of shore or sheet. Nothing relaxes there, so that it needs the cap:
    the deeper it grew, the more would enter.
    """
    outer = jnp.where(outside.is_held, start, own)
    if outside.is_capped is None:
        return outer
    d, normal = len(normal), pointwise(normal)
    cap = jnp.where(outside.is_capped, 1, jnp.where(outside.is_held, 0, thin))[0]
    first, now = (-side.outward * inner(fields(u)[1 : 1 + d], normal) for u in (start, own))
    # The mean of both sides' discharges passes, so the ghost mirrors what is too much.
    excess = cap * jnp.maximum(now - jnp.maximum(first, 0), 0)
    cut = -side.outward * jnp.where(outside.is_held[0], excess, 2 * excess)
    depth, *others = fields(outer)
    depth -= cap * jnp.maximum(depth - own[0], 0)
    return jnp.stack([depth, *(a - cut * normal[k] if k < d else a for k, a in enumerate(others))])
