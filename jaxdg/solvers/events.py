"""What sources and boundary data will do during a step. States are in the flat layout.

The data are sampled over the step with the state held fixed. A step resolves them if they follow
the parabola through its two ends and its middle, which is what a third-order method assumes.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._internal.magnitudes import power_of_two_below
from .._internal.origin import called_at
from .._internal.tracing import degree_in
from .._internal.xla.schedule import uses_masks
from ..boundaries.open_sides import OpenSide
from ..discretization.operator import Operator
from ..equations.states import Scalar, State
from ..meshes.flat import FlatMesh
from ..meshes.partition import Side

# The two ends, the middle, and two irrational shares, with which no period is in step.
SHARES = (0.0, 1.0, 0.5, 1 - np.pi / 4, 0.6**0.5)
TOLERANCE = 0.003  # of the data's change over the step
NEGLIGIBLE = 1e-9  # of a variable's size, or else its round-off
# Up to this share of that size, a miss is held to the laxer tolerance, as on a bell's far tail.
SLIGHT = 1e-7
# Further samples, so many over the whole run, look for pulses that fall between those five. Their
# test is laxer, so that they decide nothing else, and the steps do not depend on t_final.
LOOKOUTS, LAXER = 10_240, 4
# Up to this degree in time, a sum of powers and sines cannot hide a pulse, and needs no lookouts.
TAME = 12
ROUND = 64  # an accelerator takes so many of them before its host looks at the result
# A jump in time is never resolved. It is located to this share of the time since the start.
SHARPEST = 2.0**-23


class Signal(NamedTuple):
    at: Callable[[Scalar], State]
    is_rate: bool  # a source, whose effect grows with the step
    degree: float = 0  # in time


def longest_resolving_step(
    operator: Operator,
    u: State,
    t: Scalar,
    sizes: Float[Array, " variables"],
    run: tuple[Scalar, Scalar],
    first: Scalar,
) -> Scalar:
    """`first` if it resolves the data from `t` on, else a step to a multiple of a power of two."""
    if not (signals := changing_data(operator, u, t)):
        return first
    begin, end = run
    round_off = 4 * jnp.finfo(t.dtype).eps * jnp.abs(t)
    shortest = jnp.maximum(round_off, 2.0**-40 * (end - begin))

    def shorten(state: tuple[Scalar, Scalar, Array]) -> tuple[Scalar, Scalar, Array]:
        dt, grid, _ = state
        done = _resolves(operator.mesh, signals, t, dt, sizes, run) | ~(2 * grid > shortest)
        to_grid = (jnp.floor((t + round_off) / grid) + 1) * grid - t
        return jnp.where(done, dt, to_grid), grid / 2, done

    start = (first, power_of_two_below(first), jnp.bool_(False))
    return lax.while_loop(lambda state: ~state[2], shorten, start)[0]


def changing_data(operator: Operator, u: State, t: Scalar) -> list[Signal]:
    """The gains and boundary data that read the time."""
    mesh, sides = operator.mesh, operator.sides

    def gain(rate: Callable[[Scalar], State], t: Scalar) -> State:
        return lax.stop_gradient(mesh.real(rate(t)))

    def outer(side: Side, t: Scalar) -> State:
        boundary: Any = sides.boundaries[side.name]
        if type(boundary).outer_state is OpenSide.outer_state:
            # Its ghost state has a kink at critical flow, and the state may stay just there.
            place = sides.place(t, side)
            state = called_at(boundary.given, place.x, t, place.origin).astype(u.dtype)
        else:
            state = sides.ghost(mesh.on_side(u, side), t, side)
        return jnp.where(jnp.broadcast_to(side.is_real, state.shape), lax.stop_gradient(state), 0)

    data = [Signal(functools.partial(outer, side), False) for side in sides.with_data()]
    gains = [Signal(functools.partial(gain, rate), True) for rate in operator.gains(u)]
    signals = [signal._replace(degree=degree_in(signal.at, t)) for signal in gains + data]
    return [signal for signal in signals if signal.degree]


def _sizes(mesh: FlatMesh, signal: State) -> Float[Array, " variables"]:
    """Each variable's largest size. A signal may lie on a side, and is 0 in all padding."""
    return mesh.per_device(jnp.abs(signal).max((*mesh.node_axes, -1))).max(0)


class _Fit(NamedTuple):
    """A parabola through a signal's values in one step."""

    follows: Callable[[Any, State, float], Bool[Array, ""]]  # of a share, values and a slack
    is_smooth: Bool[Array, ""]
    is_jump: Bool[Array, ""]


def _resolves(
    mesh: FlatMesh,
    signals: list[Signal],
    t: Scalar,
    dt: Scalar,
    sizes: Array,
    run: tuple[Scalar, Scalar],
) -> Bool[Array, ""]:
    begin, end = run
    spacing = (end - begin) / LOOKOUTS
    reach = jnp.minimum(dt, jnp.minimum(end - t, LOOKOUTS * spacing))
    fits = [_fit(mesh, signal, t, dt, sizes) for signal in signals]

    def look(_: object, state: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
        ahead, smooth = state
        follow = [
            s.degree <= TAME or fit.follows(ahead / dt, s.at(t + ahead), LAXER)
            for fit, s in zip(fits, signals, strict=True)
        ]
        return ahead + spacing, smooth & (jnp.array(follow) | ~(ahead < reach))

    smooth = jnp.stack([fit.is_smooth for fit in fits])
    if any(signal.degree > TAME for signal in signals):
        one_round = functools.partial(lax.fori_loop, 0, ROUND, look)
        _, smooth = lax.while_loop(
            lambda state: state[1].any() & (state[0] < reach),
            one_round if uses_masks() else functools.partial(look, None),
            (spacing, smooth),
        )
    is_jump = jnp.stack([fit.is_jump for fit in fits])
    return (smooth | (is_jump & (dt <= SHARPEST * (t - begin)))).all()


def _fit(mesh: FlatMesh, signal: Signal, t: Scalar, dt: Scalar, sizes: Array) -> _Fit:
    samples = lax.map(signal.at, t + dt * np.array(SHARES, t.dtype))
    first, last, middle = samples[:3]
    change, eps = _sizes(mesh, samples.max(0) - samples.min(0)), float(jnp.finfo(t.dtype).eps)
    sizes = sizes if len(first) == len(sizes) else sizes.max()  # for an open side's numbers
    sizes = sizes / (dt if signal.is_rate else 1)
    allowed: Any = TOLERANCE * change + jnp.minimum(LAXER * TOLERANCE * change, SLIGHT * sizes)
    allowed += max(NEGLIGIBLE, eps) * sizes + 16 * eps * _sizes(mesh, first)
    allowed = jnp.expand_dims(allowed, range(1, first.ndim)) + _moving_jumps(mesh, first, last)

    def follows(share: Any, values: State, slack: float) -> Bool[Array, ""]:
        bulge = 4 * share * (1 - share) * (middle - (first + last) / 2)
        miss = jnp.abs(values - first - share * (last - first) - bulge)
        return mesh.per_device((miss <= slack * allowed).all()).all()

    smooth = follows(SHARES[3], samples[3], 1) & follows(SHARES[4], samples[4], 1)
    off_both_levels = jnp.minimum(jnp.abs(samples - first[None]), jnp.abs(samples - last[None]))
    is_jump = mesh.per_device((off_both_levels <= allowed[None]).all()).all()
    return _Fit(follows, smooth, is_jump)


def _moving_jumps(mesh: FlatMesh, first: State, last: State) -> Any:
    """An allowance for each element in which a jump in space travels, as a shock along a side.

    That switches one node after another, but a shorter step would not place it any better. A jump
    that only grows or only shrinks during the step is an event, and gets no allowance.
    """
    nodes = tuple(range(1, 1 + mesh.dimensions))
    axes = [axis for axis in nodes if first.shape[axis] > 2]
    if not axes:
        return 0

    def gaps(values: State) -> list[Array]:
        return [jnp.abs(jnp.diff(values, axis=axis)) for axis in axes]

    def largest(arrays: Iterable[Array]) -> Array:
        return functools.reduce(
            jnp.maximum, [a.max(nodes, keepdims=True, initial=0) for a in arrays]
        )

    def jumps(gaps: list[Array]) -> Array:
        # What the largest difference has over all others in its line: 0 for smooth data.
        pairs = zip(axes, gaps, strict=True)
        return largest(2 * g.max(a, keepdims=True) - g.sum(a, keepdims=True) for a, g in pairs)

    old, new = gaps(first), gaps(last)
    before, after = jumps(old), jumps(new)
    left, reached = (largest(map(jnp.subtract, *pair)) for pair in ((old, new), (new, old)))
    lasting = jnp.stack([_sizes(mesh, a) for a in (before, after, left, reached)]).min(0)
    lasting = jnp.expand_dims(lasting, range(1, first.ndim))
    return 1.5 * jnp.minimum(jnp.maximum(before, after), lasting)
