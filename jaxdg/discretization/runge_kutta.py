"""Explicit Runge-Kutta methods, in one two-register form, so that a stage is compiled once.

With d = (stage value) - (value at the start of the step), k = dt x slope and a register r:

    r <- keep r + from_stage d + from_slope k
    d <- stage d + slope k + register r

Working with d keeps mass exactly, whatever the rounding of the coefficients.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._internal.xla.kernels import stored
from ..equations.states import Parts, Real, Scalar, State, each


class Stage(NamedTuple):
    stage: Real
    slope: Real
    register: Real = 0.0
    keep: Real = 1.0
    from_stage: Real = 0.0
    from_slope: Real = 0.0

    def apply(self, d: Any, k: Real, r: Any) -> tuple[Any, Any]:
        if r is None:
            return self.stage * d + self.slope * k, None
        r = self.keep * r + self.from_stage * d + self.from_slope * k
        return self.stage * d + self.slope * k + self.register * r, r


METHODS = {
    # Shu and Osher (1988)
    "ssprk33": (Stage(0.0, 1.0), Stage(1 / 4, 1 / 4), Stage(2 / 3, 2 / 3)),
    # Spiteri and Ruuth (2002)
    "ssprk54": (
        Stage(0.0, 0.391752226571890),
        Stage(0.555629506348765, 0.368410593050371),
        Stage(0.379898148511597, 0.251891774271694, from_stage=0.517231671970585),
        Stage(0.821920045606868, 0.544974750228521, 0.0, 1.0, 0.096059710526147, 0.063692468666290),
        Stage(0.386708617503269, 0.226007483236906, 1.0),
    ),
    # Carpenter and Kennedy (1994)
    "lsrk54": tuple(
        Stage(1.0, 0.0, register=b, keep=a, from_slope=1.0)
        for a, b in (
            (0.0, 1432997174477 / 9575080441755),
            (-567301805773 / 1357537059087, 5161836677717 / 13612068292357),
            (-2404267990393 / 2016746695238, 1720146321549 / 2090206949498),
            (-3550918686646 / 2091501179385, 3134564353537 / 4481467310338),
            (-1275806237668 / 842570457699, 2277821191437 / 14882151754819),
        )
    ),
}


def _stage_times(stages: tuple[Stage, ...]) -> list[float]:
    """Where each stage lies in the step: its value for the equation t' = 1."""
    times, register = [0.0], 0.0
    for stage in stages[:-1]:
        time, register = stage.apply(times[-1], 1.0, register)
        times.append(time)
    return times


def runge_kutta_step(
    method: str,
    slope: Callable[[Parts, Scalar], tuple[Parts, Any]],
    after_stage: Callable[[Parts], Parts],
    u: Parts,
    t: Scalar,
    dt: Scalar,
    local: Callable[[Parts, Parts, Scalar, Scalar], Parts] | None = None,
    lost: Parts | None = None,
) -> tuple[Parts, Any, Parts | None]:
    """One step, the second result of `slope` at every stage, and the new `lost`.

    `local(before, trial, t, tau)` is a further term, which may be implicit: what it adds in the
    time `tau` to a stage's `trial` value. `lost` is what rounding has taken from `u`. With it, the
    sums are compensated after Kahan, so that changes below the round-off of `u` add up.
    """
    stages = METHODS[method]
    # Recomputing a slope in reverse mode costs less than storing all its intermediate arrays.
    recomputed = jax.checkpoint(functools.partial(slope), prevent_cse=False)

    def stage(carry: Any, row: Array) -> Any:
        rest: Any
        before, registers, rest = carry
        time, *coefficients = stored(jnp.unstack)(row)
        rule, (rates, extra) = Stage(*coefficients), recomputed(before, t + time * dt)

        # One variable at a time: a kernel that reads all their fluxes outruns the prefetcher.
        @stored
        def update(d: State, rate: State, u: State, r: Any, lost: Any) -> tuple[State, Any, Any]:
            d, r = rule.apply(d, dt * rate, r)
            (value,), rest = _sum([u], [d if lost is None else d + lost], lost)
            return value, r, rest and rest[0]

        changes = each(jnp.subtract, before, u)
        if lost is not None:
            changes = each(lambda d, now, then: d + (now - then), changes, rest, lost)
        news = each(update, changes, rates, u, registers, lost or [None] * len(u))
        values, registers, rest = map(list, zip(*news, strict=True))
        rest = lost and rest
        if local is not None:
            weight = rule.slope + rule.register * rule.from_slope
            added = local(before, values, t + time * dt, weight * dt)
            values, more = _sum(values, added, lost)
            rest = more and each(jnp.add, rest, more)
            if has_register:
                registers = each(lambda r, a: r + rule.from_slope / weight * a, registers, added)
        values = after_stage(values)
        return (values, registers, rest and each(_still_lost, rest, values)), extra

    table = np.column_stack([_stage_times(stages), np.array(stages)]).astype(u[0].dtype)
    has_register = any(entry.register for entry in stages)
    registers = [jnp.zeros_like(part) if has_register else None for part in u]
    (values, _, rest), extras = lax.scan(stage, (u, registers, lost), jnp.asarray(table))
    return values, extras, rest


def _sum(u: Parts, changes: Parts, lost: Any) -> tuple[Parts, Any]:
    """u + changes and, if `lost` is kept at all, what rounding takes from that."""
    values = each(jnp.add, u, changes)
    if lost is None:
        return values, None
    return values, lax.stop_gradient(each(lambda d, a, b: d - (b - a), changes, u, values))


def _still_lost(rest: State, value: State) -> State:
    """Nothing is owed to a value that has been reset, as where the ground fell dry."""
    return jnp.where(jnp.abs(rest) <= 2 * jnp.finfo(rest.dtype).eps * jnp.abs(value), rest, 0)
