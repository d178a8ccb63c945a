"""Keeps `Outflow` stable where waves enter through it.

With f(inner) as the boundary flux, an entering wave is the last element's polynomial carried in
from outside, so any disturbance grows like t^degree. After each step, the part of that element
which belongs to entering waves therefore relaxes towards the element's mean, or towards the
gradient that a source or a bottom holds.

A smeared shock that crept through the boundary would leave those waves at a wrong level, which
nothing outside ever corrects. So the last element takes on the state behind such a shock at once.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..compiling.kernels import kernel, stored
from ..compiling.matrices import along
from ..compiling.steering import steered
from ..equations.base import Equation, pointwise_speed, signed_speeds
from ..equations.fluxes import upwind
from ..equations.oblique import facing
from ..equations.states import (
    Field,
    Parts,
    State,
    clipped,
    each,
    fields,
    join,
    parts,
    quotient,
    with_added,
)
from ..equations.varying import Medium
from ..equations.vectors import inner, pointwise
from ..meshes.basis import lobatto
from ..meshes.flat import Beyond, FlatMesh
from ..meshes.geometry import on_lines
from ..meshes.lines import low_and_high, product
from ..meshes.partition import Side
from ..support.trees import Tree
from .boundaries import Outflow
from .ground import Ground
from .held import Forcing, Lines
from .sides import Sides, Time

# Smooth flow is left alone: a shock changes both the flow's speed and that of sound by this share
# of the latter. What a weaker one reflects falls with the square of its strength.
WEAKEST_SHOCK = 0.01
# The shock has passed the element behind once that varies by less than this share of its jump.
SETTLED = 0.15
HASTE = 40  # how many times faster than by its own speed it then leaves
SLOWEST = 0.1  # an entering wave counts as at least this share of the fastest


def relax_entering_waves(sides: Sides, u: Parts, dt: Time, forcing: Forcing | None) -> Parts:
    """`u`, treated in the elements on all `Outflow` sides."""
    mesh, treated = sides.mesh, []
    changes: list[Any] = []
    for axis in range(mesh.dimensions):
        if alike := [side for side in sides.of_kind(Outflow) if side.axis == axis]:
            change = _change(sides.medium, mesh, u, dt, alike, forcing)
            ends = np.cumsum([len(side.is_real) for side in alike])[:-1]
            changes += zip(*(jnp.split(part, ends, -1) for part in change), strict=True)
            treated += alike
    return mesh.with_changes(u, treated, changes)  # type: ignore[arg-type]


def throttle(sides: Sides, u: Parts, thin: Float[Array, " elements"], t: Time) -> Beyond:
    """Thin water enters through `Outflow` no faster than it leaves the element at its far end.

    What the element gains by rain counts as having entered. Nothing else holds such water, and the
    deeper it grew, the more would enter. `thin` is how far an element counts as shore or sheet.
    """
    mesh, ground, d = sides.mesh, Ground.of(sides.medium, sides.mesh), sides.mesh.dimensions
    thin = jnp.expand_dims(thin, range(1 + d))
    rain = ground.rain(t) if ground and sides.of_kind(Outflow) else None
    if rain is not None:
        rain = mesh.element_means(jnp.broadcast_to(jnp.maximum(rain, 0), u[0][:1].shape))

    def throttled(outer: State, side: Side) -> State:
        if not isinstance(sides.boundaries[side.name], Outflow):
            return outer
        there, sign = mesh.metrics.sides[side.name], -side.outward
        far = low_and_high(join(mesh.outermost(u, side)), side.axis)[1 - side.side]
        gain = 0 if rain is None else (mesh.outermost(rain, side) / there.heading.per_width)[0]
        normal, w = pointwise(there.normal), fields(outer)
        enters, leaves = (
            jnp.maximum(sign * inner(a[1 : 1 + d], normal), 0) for a in (w, fields(far))
        )
        excess = jnp.maximum(enters - jnp.maximum(leaves - gain, 0), 0)
        cut = sign * mesh.outermost(thin, side)[0] * excess
        return jnp.stack([a - cut * normal[k - 1] if 1 <= k <= d else a for k, a in enumerate(w)])

    return throttled


@stored
def _change(
    medium: Medium, mesh: FlatMesh, u: Parts, dt: Time, alike: list[Side], forcing: Forcing | None
) -> Parts:
    """The change to the outermost elements on the sides of one axis, one side after the other."""
    axis = alike[0].axis

    @stored
    def on_sides(of: Callable[[Side], Tree]) -> Tree:
        return jax.tree.map(lambda *a: jnp.concatenate(a, -1), *map(of, alike))

    def outermost(values: Tree) -> Tree:
        return on_sides(functools.partial(mesh.outermost, values))

    layers, second = on_sides(lambda side: (mesh.outermost(u, side), mesh.second(u, side)))
    if medium.bottom is not None:  # a lake that deepens inwards is no shock
        floor = mesh.element_means(medium.bottom)
        rise = on_sides(lambda side: mesh.second([floor], side)[0] - mesh.outermost(floor, side))
        second = with_added(second, 0, rise)
    signs = np.concatenate([np.full(len(side.is_real), -side.outward) for side in alike])
    inward = along(signs, u[0], u[0].ndim - 1)
    # The face's own normal tells what enters. A distorted element heads another way.
    at = mesh.metrics.sides
    normal, per_width = on_sides(
        lambda side: (at[side.name].normal, at[side.name].heading.per_width)
    )
    dt = outermost(dt) if jnp.ndim(dt) else dt  # each element may take its own step
    law, pace = medium.at(outermost(medium.fields)), dt * per_width
    side = _Side(facing(law, normal), axis, inward[0])
    # Every node repeats what holds for its whole line, so that one kernel serves both.
    weights = np.tile(lobatto(mesh.degree).weights / 2, (mesh.degree + 1, 1))
    weight = on_lines(outermost(mesh.metrics.weight), axis)

    def average(values: Parts) -> Parts:
        return product(weights, [weight * a for a in values], axis)

    @stored
    def measures() -> tuple[Parts, Parts, Parts, State]:
        edge = each(functools.partial(jnp.where, inward > 0), *low_and_high(layers, axis))
        edge = [jnp.broadcast_to(a, b.shape) for a, b in zip(edge, layers, strict=True)]
        return (
            average(layers),
            average(second),
            edge,
            jnp.add(*side.flow_and_sound(join(second)))[None],
        )

    mean, behind, edge, outgoing = measures()
    spread = outgoing.max(1 + axis, keepdims=True) - outgoing.min(1 + axis, keepdims=True)

    @kernel
    def relaxation(
        mean: Parts, layers: Parts, pace: State, behind: Parts, edge: Parts, spread: State
    ) -> tuple:
        # A scalar has no second wave to reflect into.
        haste = side.haste(behind, edge, spread, pace) if sum(map(len, u)) > 1 else None
        pull = side.pull(mean, layers) if forcing is None else None
        return pull, side.rate(mean, 2 * (mesh.degree + 1) * pace), haste

    pull, rate, haste = relaxation(mean, layers, pace, behind, edge, spread)
    if forcing is not None:
        lines = Lines(side.equation, axis, inward, normal, 1 / per_width, average)
        pull = _held_pull(side, lines, law, outermost(forcing), mean, layers, quotient(dt, rate))

    def change(pull: State, mean_pull: State, behind: State, layer: State) -> State:
        relaxed = rate * (mean_pull - pull)
        return relaxed if haste is None else relaxed + haste * (behind - layer - relaxed)

    return each(change, pull, average(pull), behind, layers)


@stored
def _held_pull(
    side: "_Side",
    lines: Lines,
    law: Any,
    forcing: Forcing,
    mean: Parts,
    layers: Parts,
    reach: State,
) -> Parts:
    """The pull towards the even state or the steady one, whichever goes on outside.

    `reach` is the step over the rate of relaxation.
    """
    balance = lines.balance(forcing, law)
    if balance.relief is not None:
        layers = with_added(layers, 0, -balance.relief)
    speed = pointwise_speed(side.equation, join(mean), side.axis)[None]
    slow, fast = signed_speeds(side.equation, join(mean), side.axis)
    inflow = jnp.maximum(jnp.maximum(side.inward * slow, side.inward * fast)[None], SLOWEST * speed)

    @stored
    def entering(flux: Parts) -> Parts:
        # In the linear form, which no shock can drive to a negative pressure.
        change = parts(join([quotient(side.inward[None] * entry, inflow) for entry in flux]))
        pull = jax.jvp(steered(functools.partial(side.pull, mean)), (mean,), (change,))[1]
        return [entry[None] for entry in fields(join(pull))]

    # The ripple is undone at once. It would else drive the mean away, slowly and for ever.
    residual = each(
        lambda f, a: f + side.inward[None] * reach * a, balance.residual, balance.ripple
    )
    steady, held = entering(residual), entering(balance.held)
    share = lines.steadiness(balance, (steady, held), speed)
    even = kernel(side.pull)(mean, layers)
    return each(lambda a, b: a + share * (b - a), even, parts(join(steady)))


class _Side(NamedTuple):
    """Pointwise formulas for the layers at the ends of `axis`. `inward` is 1 or -1."""

    equation: Equation
    axis: int
    inward: np.ndarray

    def flow_and_sound(self, u: State) -> tuple[Field, Field]:
        slow, fast = self.equation.speed_range(u, self.axis)
        return -0.5 * self.inward * (slow + fast), 0.5 * (fast - slow)

    def pull(self, mean: Parts, layers: Parts) -> Parts:
        """An upwind flux against the mean picks out the entering waves, each times its speed."""
        outer, inner = fields(join(mean)), fields(join(layers))
        left, right = (
            jnp.stack(each(functools.partial(jnp.where, sign * self.inward > 0), outer, inner))
            for sign in (1, -1)
        )
        own = fields(self.equation.flux(jnp.stack(inner), self.axis))
        upwinded = fields(upwind(self.equation, len(inner))(left, right, self.axis))
        return parts(jnp.stack(each(lambda a, b: self.inward * (a - b), own, upwinded)))

    def rate(self, mean: Parts, outrunning: Array) -> Float[Array, "1 ..."]:
        """A rate that outruns the growth, cut where it would overshoot the mean."""
        speed, rate = pointwise_speed(self.equation, join(mean), self.axis), outrunning[0]
        slow, fast = signed_speeds(self.equation, join(mean), self.axis)
        acts = jnp.maximum(self.inward * slow, self.inward * fast) > 0
        return jnp.where(acts, rate / jnp.maximum(1, 2 * rate * speed), 0)[None]

    def haste(
        self, behind: Parts, edge: Parts, spread: Array, pace: Array
    ) -> Float[Array, "1 ..."]:
        """How much of the way to `behind` the layer goes, if a shock parts that from its `edge`.

        `spread` is how much the speed of outgoing sound varies in the element behind.
        """

        def rising(value: Field, start: Field) -> Field:
            """0 up to `start`, and 1 from twice that."""
            return clipped((value - start) / jnp.where(start > 0, start, 1))

        states = fields(join(behind)), fields(join(edge))
        (flow, sound), (flow_ahead, sound_ahead) = (
            self.flow_and_sound(jnp.stack(u)) for u in states
        )
        # Behind a shock, supersonic outflow lets no wave in.
        evidence = jnp.minimum(jnp.minimum(flow - flow_ahead, sound - sound_ahead), sound - flow)
        jump = (flow + sound) - (flow_ahead + sound_ahead)
        share = rising(evidence, WEAKEST_SHOCK * sound) * (1 - rising(spread[0], SETTLED * jump))
        # Rankine and Hugoniot, for the first variable.
        fluxes = (fields(self.equation.flux(jnp.stack(u), self.axis))[0] for u in states)
        moved, step = -self.inward * jnp.subtract(*fluxes), states[0][0] - states[1][0]
        is_shock = (share > 0) & (step != 0)
        speed = share * jnp.maximum(moved / jnp.where(is_shock, step, 1), 0)
        return jnp.minimum(HASTE * jnp.where(is_shock, speed, 0) * pace[0], 1)[None]
