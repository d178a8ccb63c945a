"""Keeps `Outflow` stable where waves enter through it.

With f(inner) as the boundary flux, an entering wave is the last element's polynomial carried in
from outside, so any disturbance grows like t^degree. After each step, the part of that element
which belongs to entering waves therefore relaxes towards the element's mean, or towards the
gradient that a source or a bottom holds.

A smeared shock that crept through the boundary would leave those waves at a wrong level, which
nothing outside ever corrects. So the last element takes on the state behind such a shock at once.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..autodiff.extrema import largest, maximum, minimum
from ..compiling.kernels import divide, pointwise, quotient, reciprocal, stored
from ..equations.base import Equation, pointwise_speed, signed_speeds
from ..equations.fluxes import upwind
from ..equations.oblique import facing
from ..equations.states import Field, Parts, State, each, fields, join, parts
from ..equations.varying import Medium
from ..meshes.basis import lobatto
from ..meshes.box import SLABS, Mesh
from ..meshes.geometry import on_lines
from ..meshes.matrices import along, end_values, placed, product
from .bottom import added_to
from .held import Forcing, Lines

# Smooth flow is left alone: a shock changes both the flow's speed and that of sound by this share
# of the latter. What a weaker one reflects falls with the square of its strength.
WEAKEST_SHOCK = 0.01
# The shock has passed the element behind once that varies by less than this share of its jump.
SETTLED = 0.15
HASTE = 40  # how many times faster than by its own speed it then leaves
SLOWEST = 0.1  # an entering wave counts as at least this share of the fastest


def calmed(
    medium: Medium,
    mesh: Mesh,
    u: Parts,
    dt: Float[Array, ""],
    open_sides: dict[int, list[int]],
    forcing: Forcing | None,
) -> Parts:
    """`u`, in the inner layout, treated at these sides (0 low, 1 high) of each axis."""
    result = list(u)
    for axis, sides in open_sides.items():
        elements = 1 + mesh.dimensions + axis
        count = u[0].shape[elements]
        for k, change in enumerate(_change(medium, mesh, u, dt, axis, sides, forcing)):
            for side, layer in zip(sides, jnp.split(change, len(sides), elements), strict=True):
                result[k] += placed(layer, elements, count, side * (count - 1))
    return stored(result)


def _change(
    medium: Medium,
    mesh: Mesh,
    u: Parts,
    dt: Float[Array, ""],
    axis: int,
    sides: list[int],
    forcing: Forcing | None,
) -> Parts:
    """The change to the outermost layers of elements on these `sides`."""
    elements, (normal, per_width) = 1 + mesh.dimensions + axis, mesh.heading(axis, u[0].dtype)

    def on_sides(ends: tuple[State, State]) -> State:
        return jnp.concatenate([ends[side] for side in sides], elements)

    def outermost(part: State) -> State:
        return on_sides(mesh.outermost(part, part, axis))

    second = [on_sides(_second_layers(mesh, part, axis)) for part in u]
    if medium.bottom is not None:  # a lake that deepens inwards is no shock
        floor = mesh.element_means(medium.bottom)
        second = added_to(second, 0, on_sides(_second_layers(mesh, floor, axis)) - outermost(floor))
    layers, second = stored((list(map(outermost, u)), second))
    inward = along(1 - 2 * np.array(sides), u[0], elements)
    # Every node repeats what holds for its whole line, so that one kernel serves both.
    weights = np.tile(lobatto(mesh.degree).weights / 2, (mesh.degree + 1, 1))
    weight = mesh.weight
    if normal is not None and weight is not None:
        normal, per_width, weight = jax.tree.map(outermost, (normal, per_width, weight))
        weight = stored(on_lines(weight, axis))
    pace = dt * per_width

    def average(values: Parts) -> Parts:
        return product(weights, values if weight is None else [weight * a for a in values], axis)

    edge = each(functools.partial(jnp.where, inward > 0), *end_values(layers, axis))
    edge = [jnp.broadcast_to(a, b.shape) for a, b in zip(edge, layers, strict=True)]
    side = _Side(facing(medium.map(outermost).local, normal), axis, inward[0])
    outgoing = pointwise(lambda u: jnp.add(*side.flow_and_sound(join(u)))[None], second)
    mean, behind, edge, outgoing = stored((average(layers), average(second), edge, outgoing))

    rate = pointwise(side.rate, mean, 2 * (mesh.degree + 1) * pace)
    if forcing is None:
        pull = pointwise(side.pull, mean, layers)
    else:
        lines = Lines(side.equation, axis, inward, normal, reciprocal(per_width), average)
        law = medium.map(outermost).local
        pull = _held_pull(
            side,
            lines,
            law,
            stored(jax.tree.map(outermost, forcing)),
            mean,
            layers,
            quotient(dt, rate),
        )
    haste = None
    if sum(map(len, u)) > 1:  # a scalar has no second wave to reflect into
        spread = sum(largest(sign * outgoing, 1 + axis, keepdims=True) for sign in (1, -1))
        haste = pointwise(side.haste, behind, edge, spread, pace)
    pull, rate, haste = stored((pull, rate, haste))

    def change(pull: State, mean_pull: State, behind: State, layer: State) -> State:
        relaxed = rate * (mean_pull - pull)
        return relaxed if haste is None else relaxed + haste * (behind - layer - relaxed)

    changes = each(change, pull, average(pull), behind, layers)
    if axis == 0 and mesh.slabs > 1:
        slabs = along(np.array(sides) * (mesh.slabs - 1), u[0], elements)
        changes = [jnp.where(lax.axis_index(SLABS) == slabs, part, 0) for part in changes]
    return stored(changes)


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
    balance = stored(lines.balance(forcing, law))
    if balance.relief is not None:
        layers = added_to(layers, 0, -balance.relief)
    speed = pointwise_speed(side.equation, join(mean), side.axis)[None]
    slow, fast = signed_speeds(side.equation, join(mean), side.axis)
    inflow = maximum(maximum(side.inward * slow, side.inward * fast)[None], SLOWEST * speed)

    def entering(flux: Parts) -> Parts:
        # In the linear form, which no shock can drive to a negative pressure.
        change = parts(join([quotient(side.inward[None] * entry, inflow) for entry in flux]))
        pull = jax.jvp(functools.partial(side.pull, mean), (mean,), (change,))[1]
        return [entry[None] for entry in fields(join(pull))]

    # The ripple is undone at once. It would else drive the mean away, slowly and for ever.
    residual = each(
        lambda f, a: f + side.inward[None] * reach * a, balance.residual, balance.ripple
    )
    steady, held = stored((entering(residual), entering(balance.held)))
    share = stored(lines.steadiness(balance, (steady, held), speed))
    even = pointwise(side.pull, mean, layers)
    return each(lambda a, b: a + share * (b - a), even, parts(join(steady)))


def _second_layers(mesh: Mesh, u: State, axis: int) -> tuple[State, State]:
    """The elements next to the outermost ones."""
    elements = 1 + mesh.dimensions + axis
    if u.shape[elements] == 1:
        return mesh.beyond_ends(u, u, axis, None)[::-1]
    return lax.index_in_dim(u, 1, elements), lax.index_in_dim(u, -2, elements)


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
        return jnp.where(acts, divide(rate, maximum(1, 2 * rate * speed)), 0)[None]

    def haste(
        self, behind: Parts, edge: Parts, spread: Array, pace: Array
    ) -> Float[Array, "1 ..."]:
        """How much of the way to `behind` the layer goes, if a shock parts that from its `edge`.

        `spread` is how much the speed of outgoing sound varies in the element behind.
        """

        def rising(value: Field, start: Field) -> Field:
            """0 up to `start`, and 1 from twice that."""
            return minimum(maximum(divide(value - start, jnp.where(start > 0, start, 1)), 0), 1)

        states = fields(join(behind)), fields(join(edge))
        (flow, sound), (flow_ahead, sound_ahead) = (
            self.flow_and_sound(jnp.stack(u)) for u in states
        )
        # Behind a shock, supersonic outflow lets no wave in.
        evidence = minimum(minimum(flow - flow_ahead, sound - sound_ahead), sound - flow)
        jump = (flow + sound) - (flow_ahead + sound_ahead)
        share = rising(evidence, WEAKEST_SHOCK * sound) * (1 - rising(spread[0], SETTLED * jump))
        # Rankine and Hugoniot, for the first variable.
        fluxes = (fields(self.equation.flux(jnp.stack(u), self.axis))[0] for u in states)
        moved, step = -self.inward * jnp.subtract(*fluxes), states[0][0] - states[1][0]
        is_shock = (share > 0) & (step != 0)
        speed = share * maximum(divide(moved, jnp.where(is_shock, step, 1)), 0)
        return minimum(HASTE * jnp.where(is_shock, speed, 0) * pace[0], 1)[None]
