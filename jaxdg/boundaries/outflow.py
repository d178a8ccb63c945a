"""Keeps `Outflow` stable where waves enter through it.

With f(inner) as the boundary flux, an entering wave is the last element's polynomial carried in
from outside, so any disturbance grows like t^degree. After each step, the part of that element
which belongs to entering waves therefore relaxes towards the element's mean. Where the
initial state stays `Outside`, nothing is extrapolated, and nothing relaxes.

A smeared shock that crept through the boundary would leave those waves at a wrong level, which
nothing outside ever corrects. So the last element takes on the state behind such a shock at once.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._internal.trees import Tree
from .._internal.xla.kernels import kernel, stored
from .._internal.xla.matrices import along
from ..equations.base import Equation, pointwise_speed, signed_speeds
from ..equations.fluxes import product_shares, resolve, upwind_name
from ..equations.oblique import facing
from ..equations.states import Field, Parts, State, clipped, each, fields, join, parts
from ..meshes.basis import lobatto
from ..meshes.geometry import on_lines
from ..meshes.lines import low_and_high, product
from ..meshes.partition import Side
from .base import Outflow
from .sides import Sides

# Smooth flow is left alone: a shock changes both the flow's speed and that of sound by this share
# of the latter. What a weaker one reflects falls with the square of its strength.
WEAKEST_SHOCK = 0.01
# The shock has passed the element behind once that varies by less than this share of its jump.
SETTLED = 0.15
EXIT_SPEED = 40  # how many times faster than by its own speed it then leaves


def relax_entering_waves(sides: Sides, u: Parts, dt: Float[Array, "..."]) -> Parts:
    """`u`, treated in the elements on all `Outflow` sides."""
    treated, changes = [], []
    for axis in range(sides.mesh.dimensions):
        if alike := [side for side in sides.of_kind(Outflow) if side.axis == axis]:
            ends = np.cumsum([len(side.is_real) for side in alike])[:-1]
            pieces = (jnp.split(part, ends, -1) for part in _change(sides, u, dt, alike))
            changes += [list(change) for change in zip(*pieces, strict=True)]
            treated += alike
    return sides.mesh.with_changes(u, treated, changes)


@stored
def _change(sides: Sides, u: Parts, dt: Float[Array, "..."], alike: list[Side]) -> Parts:
    """The change to the outermost elements on the sides of one axis, one side after the other."""
    medium, mesh, outside, axis = sides.medium, sides.mesh, sides.outside, alike[0].axis

    @stored
    def on_sides(of: Callable[[Side], Tree]) -> Tree:
        return jax.tree.map(lambda *a: jnp.concatenate(a, -1), *map(of, alike))

    def outermost(values: Tree) -> Tree:
        return on_sides(functools.partial(mesh.outermost, values))

    layers, second = on_sides(lambda side: (mesh.outermost(u, side), sides.behind(u, side)))
    signs = np.concatenate([np.full(len(side.is_real), -side.outward) for side in alike])
    inward = along(signs, u[0], u[0].ndim - 1)
    # The face's own normal tells what enters. A distorted element heads another way.
    at = mesh.metrics.sides
    normal, per_width = on_sides(
        lambda side: (at[side.name].normal, at[side.name].direction.per_width)
    )
    dt = outermost(dt) if jnp.ndim(dt) else dt  # each element may take its own step
    law, pace = medium.at(outermost(medium.fields)), dt * per_width
    layer = _Layer(facing(law, normal), axis, inward[0])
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
            jnp.add(*layer.flow_and_sound(join(second)))[None],
        )

    mean, behind, edge, outgoing = measures()
    spread = outgoing.max(1 + axis, keepdims=True) - outgoing.min(1 + axis, keepdims=True)

    @kernel
    def relaxation(
        mean: Parts, even: Parts, pace: State, behind: Parts, edge: Parts, spread: State
    ) -> tuple:
        # A scalar has no second wave to reflect into.
        exit_share = layer.exit_share(behind, edge, spread, pace) if sum(map(len, u)) > 1 else None
        return layer.pull(mean, even), layer.rate(mean, 2 * (mesh.degree + 1) * pace), exit_share

    even = sides.evened(layers, law, normal, average, on_sides)
    there = on_sides(lambda side: outside[side.name]) if outside else None
    if there is not None:
        pace = jnp.where(there.is_fixed, 0, pace)
    if mesh.symmetry is not None:
        pace = jnp.where(on_sides(mesh.on_axis), 0, pace)
    pull, rate, exit_share = relaxation(mean, even, pace, behind, edge, spread)
    if there is not None and there.is_capped is not None:  # a quick exit would add mass
        exit_share = jnp.where(there.is_capped, 0, exit_share)

    def change(pull: State, mean_pull: State, behind: State, own: State) -> State:
        relaxed = rate * (mean_pull - pull)
        return relaxed if exit_share is None else relaxed + exit_share * (behind - own - relaxed)

    return each(change, pull, average(pull), behind, layers)


class _Layer(NamedTuple):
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
        name = upwind_name(self.equation, len(inner))
        upwinded = resolve(self.equation, name, "surface_flux")(left, right, self.axis)
        if self.equation.has_product():
            between = upwinded, left, right, self.axis
            for_left, for_right = product_shares(self.equation, name, *between)
            upwinded += jnp.where(self.inward[None] > 0, for_right, for_left)
        return parts(jnp.stack(each(lambda a, b: self.inward * (a - b), own, fields(upwinded))))

    def rate(self, mean: Parts, outrunning: Array) -> Float[Array, "1 ..."]:
        """A rate that outruns the growth, cut where it would overshoot the mean."""
        speed, rate = pointwise_speed(self.equation, join(mean), self.axis), outrunning[0]
        slow, fast = signed_speeds(self.equation, join(mean), self.axis)
        acts = jnp.maximum(self.inward * slow, self.inward * fast) > 0
        return jnp.where(acts, rate / jnp.maximum(1, 2 * rate * speed), 0)[None]

    def exit_share(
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
        return jnp.minimum(EXIT_SPEED * jnp.where(is_shock, speed, 0) * pace[0], 1)[None]
