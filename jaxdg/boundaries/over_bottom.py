"""The boundaries of water over a bottom: above all, what lies beyond an `Outflow` side."""

from collections.abc import Callable
from typing import Any, Self, cast

import equinox as eqx
import jax.numpy as jnp

from ..equations.shallow_water import ShallowWater, per_depth
from ..equations.states import Parts, Scalar, State, fields, join, quotient, smoothstep, with_added
from ..equations.varying import Medium, varying_fields
from ..equations.vectors import Vector, dot, pointwise
from ..meshes.lines import Ends
from ..meshes.mortars import interpolated
from ..meshes.partition import Side
from .base import Outflow
from .sides import Driven, Flags, Gather, Outside, Sides

FLAT = 1e-6  # ground counts as flat if it falls across an element by this share of the depth
CALM = 0.02  # a lake's surface is level to this share of its depth
BRAKED = 0.3  # water is a river once friction takes this share of the work that gravity does
CRITICAL = 0.2  # below this |1 - Fr^2|, Bernoulli's slope of the depth is cut


def level_surface(depth: State, bottom: State) -> State:
    """Dry ground counts as no higher than the water beside it; without any, as its lowest node."""
    surface, nodes = depth + bottom, tuple(range(1, depth.ndim - 1))
    low, high = surface.min(nodes, keepdims=True), surface.max(nodes, keepdims=True)
    is_wet = depth > jnp.finfo(depth.dtype).eps ** 0.5 * (high - low)  # not by round-off alone
    level = jnp.where(is_wet, surface, low).max(nodes, keepdims=True)
    return jnp.where(is_wet, surface, jnp.minimum(surface, level))


class OverBottom(Sides):
    by_surface: bool = eqx.field(static=True, default=False)  # states hold that, not the depth
    river: State | None = None  # the `_river_share`

    @property
    def water(self) -> ShallowWater:
        return cast(ShallowWater, self.medium.local)

    @property
    def bottom(self) -> State:
        return self.water.bottom[None]

    @staticmethod
    def floor_of(medium: Medium) -> int:
        return list(varying_fields(medium.equation)).index("bottom")

    def halved(self, fields: Parts, states: Ends | None) -> Parts:
        """The bottom is what lies between the surface and the depth, so that a lake stays level."""
        halves, floor = super().halved(fields, states), self.floor_of(self.medium)
        if states is not None:
            large, _ = self.mesh.on_mortars(states)
            (surface,) = interpolated([level_surface(large[0][:1], fields[floor])])
            halves[floor] = surface - self._on_small_faces(large, large)[1][0][:1]
        return halves

    def comparable(self, u: Parts, means: Parts) -> tuple[Self, Parts, Parts]:
        floor = self.mesh.element_means(self.bottom)
        return self.replace(by_surface=True), with_added(u, 0, floor), with_added(means, 0, floor)

    def ghost(self, inner: State, t: Scalar, side: Side) -> State:
        if not self.by_surface:
            return super().ghost(inner, t, side)
        bottom = self.mesh.on_side(self.bottom, side)
        outer = super().ghost(join([jnp.maximum(inner[:1] - bottom, 0), inner[1:]]), t, side)
        return join([outer[:1] + bottom, outer[1:]])

    def look_outside(self, side: Side, u: State, thin: Any, driven: Driven) -> Outside:
        mesh, there = self.mesh, self.mesh.metrics.sides[side.name]
        fall = side.outward * dot(
            [self.mean_at(side, a) for a in self.mesh.gradient(-self.bottom)], there.normal
        )
        fall = fall.mean(mesh.node_axes, keepdims=True) / there.direction.per_width
        round_off = 16 * jnp.finfo(u.dtype).eps * self.mean_at(side, jnp.abs(self.bottom))
        flat = FLAT * self.mean_at(side, u[:1]) + round_off
        is_dry = (mesh.on_side(u[:1], side) <= 0).any(mesh.node_axes, keepdims=True)
        is_capped, drains = is_dry | (fall < -flat), fall > flat
        # Nothing relaxes on a shore, and a lake there would run out or in from round-off.
        is_fixed = mesh.outermost((thin > 0) & self._is_lake(u), side)
        if driven is not None:
            # A river that leaves at its normal depth needs no holding, and must let floods pass.
            force, weight = driven[0], self._river_share(u, driven[0]) * join(self._weight(u))
            rest = force.at[1 : 1 + mesh.dimensions].add(weight)
            holding = jnp.where(
                drains, self.mean_at(side, abs(rest)), self.mean_at(side, abs(force))
            )
            is_fixed |= self._is_fixed(side, u.at[:1].add(self.bottom), force, driven[1], holding)
        return Outside(is_fixed, is_capped, drains)

    def beyond(
        self, side: Side, outside: Outside, start: State, own: State, thin: State | None
    ) -> State:
        """Nothing relaxes in a `thin` element, so that it needs the cap: the deeper it grew, the
        more would enter.
        """
        assert outside.is_capped is not None
        d, normal = self.mesh.dimensions, pointwise(self.mesh.metrics.sides[side.name].normal)
        share = 0 if thin is None else self.mesh.outermost(thin, side)
        cap = jnp.where(outside.is_capped, 1, jnp.where(outside.is_fixed, 0, share))[0]
        first, now = (-side.outward * dot(fields(u)[1 : 1 + d], normal) for u in (start, own))
        # The mean of both sides' discharges passes, so the ghost mirrors what is too much.
        excess = cap * jnp.maximum(now - jnp.maximum(first, 0), 0)
        cut = -side.outward * jnp.where(outside.is_fixed[0], excess, 2 * excess)
        depth, *others = fields(super().beyond(side, outside, start, own, thin))
        depth -= cap * jnp.maximum(depth - own[0], 0)
        others = [a - cut * normal[k] if k < d else a for k, a in enumerate(others)]
        return jnp.stack([depth, *others])

    def behind(self, u: Parts, side: Side) -> Parts:
        """A lake that deepens inwards is no shock."""
        mesh, floor = self.mesh, self.mesh.element_means(self.bottom)
        rise = mesh.second([floor], side)[0] - mesh.outermost(floor, side)
        return with_added(super().behind(u, side), 0, rise)

    def under(self, force: Callable[[State], State] | None, u: Parts) -> Self:
        if force is None or not self.of_kind(Outflow):
            return self
        return self.replace(river=self._river_share(join(u), force(join(u))))

    def evened(
        self, u: Parts, law: Any, normal: Vector, average: Callable, gather: Gather
    ) -> Parts:
        """An even flow's surface follows the ground's fall: a lake's not at all, a river's wholly.

        Without friction it follows Bernoulli.
        """
        if (outside := self.outside) is None:
            return u

        def river(side: Side) -> State:
            drains = cast(Flags, outside[side.name].drains)
            return jnp.where(drains, self.mesh.outermost(cast(State, self.river), side), 0)

        floor = gather(lambda side: self.mesh.outermost(self.bottom, side))
        depth, *flow = (entry[None] for entry in fields(join(average(u))))
        speed = per_depth(dot(flow[: len(normal)], normal), depth)
        margin = 1 - quotient(speed * speed, law.gravity * depth)
        lake = 1 if self.river is None else 1 - gather(river)
        sinking = 1 - lake * margin / jnp.maximum(margin * margin, CRITICAL**2)
        return with_added(u, 0, -sinking * (floor - average([floor])[0]))

    def _is_lake(self, u: State) -> Flags:
        """Whether each element's water has one energy head, which lies at its surface."""
        nodes, depth, surface = self.mesh.node_axes, u[:1], u[:1] + self.bottom
        speeds = [per_depth(q, u[0])[None] for q in u[1 : 1 + self.mesh.dimensions]]
        head = surface + dot(speeds, speeds) / (2 * self.water.gravity)
        deepest = depth.max(nodes, keepdims=True)
        highest = jnp.where(depth > CALM * deepest, head, -jnp.inf).max(nodes, keepdims=True)
        return (deepest > 0) & (highest - surface.min(nodes, keepdims=True) < CALM * deepest)

    def _river_share(self, u: State, force: State) -> State:
        """From 0 in a lake, whose surface is level, to 1 in a river, whose depth is even."""
        d = self.mesh.dimensions
        flow, push = ([a[None] for a in fields(b)[1 : 1 + d]] for b in (u, force))
        lost, gained = self.mesh.element_means([-dot(push, flow), dot(self._weight(u), flow)])
        return smoothstep(quotient(lost, BRAKED * gained))

    def _weight(self, u: State) -> Parts:
        """The force -g h grad b."""
        return [self.water.gravity * u[:1] * fall for fall in self.mesh.gradient(-self.bottom)]
