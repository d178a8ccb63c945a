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
from ..meshes.basis import lobatto
from ..meshes.stencils import stencils
from .viscous import jump_penalty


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


# The default step's share of the linear limit; the rest is a margin for shocks.
SAFETY = 0.95


@functools.cache
def largest_stable_cfl(degree: int, integrator: str) -> float:
    """The limit of cfl = dt (degree + 1) speed / h for linear advection, by Fourier analysis.

    It covers upwind and central fluxes, and Lax-Friedrichs damping of a wave that stands still.
    """
    volume = -stencils(degree).weak
    return _largest_cfl(volume, np.zeros_like(volume), integrator)


@functools.cache
def subcells_as_wave(degree: int, integrator: str) -> float:
    """By what share a wave limits the step more, if the element is all finite volumes."""
    pairs = stencils(degree).neighbours
    transport = -pairs.spread @ (pairs.left + pairs.right) / 2
    damping = pairs.spread @ (pairs.right - pairs.left) / 2
    limit = _largest_cfl(transport, damping, integrator)
    return max(largest_stable_cfl(degree, integrator) / limit - 1, 0.0)


def _largest_cfl(inner_transport: np.ndarray, inner_damping: np.ndarray, integrator: str) -> float:
    degree = len(inner_transport) - 1
    weights, ends = lobatto(degree).weights, np.eye(degree + 1)[[0, -1]]
    spectra = []
    for phase in np.exp(1j * np.linspace(0, np.pi, 17)):
        lift = (ends[1] - ends[0] / phase) / weights
        mean, jump = (ends[1] + phase * ends[0]) / 2, phase * ends[0] - ends[1]
        transport = inner_transport - np.outer(lift, mean)
        damping = inner_damping + np.outer(lift, jump / 2)
        spectra += [np.linalg.eigvals(m) for m in (transport, transport + damping, damping)]
    return _stable_up_to(np.concatenate(spectra) * 2 / (degree + 1), integrator, 4)


@functools.cache
def largest_stable_decay(integrator: str) -> float:
    """The limit of dt k for u' = -k u."""
    return _stable_up_to(np.array([-1.0]), integrator, 8)


@functools.cache
def diffusion_as_wave(degree: int, integrator: str) -> float:
    """The speed / h that limits the step as much as a diffusivity / h^2 of 1 does."""
    share = _fastest_diffusion(degree) / largest_stable_decay(integrator)
    return share * largest_stable_cfl(degree, integrator) / (degree + 1)


def _fastest_diffusion(degree: int) -> float:
    """The viscous terms' largest decay rate, for a diffusivity and an h of 1.

    It is that of a single element between two `Dirichlet` sides, with the whole penalty on jumps.
    """
    _, weights, derivative, _ = lobatto(degree)
    low, high = (np.diag(end / weights) for end in np.eye(degree + 1)[[0, -1]])
    gradient = 2 * (derivative + low - high)
    penalty = 4 * jump_penalty(degree) * (low + high)
    return float(np.abs(np.linalg.eigvals(2 * derivative @ gradient - penalty)).max())


def _stable_up_to(rates: np.ndarray, integrator: str, longest: float) -> float:
    candidates = np.geomspace(1e-3, longest, 1000)
    z = candidates[:, None] * rates[None]
    change = register = np.zeros_like(z)
    for stage in METHODS[integrator]:
        change, register = stage.apply(change, z * (1 + change), register)
    unstable = np.abs(1 + change).max(axis=1) > 1 + 1e-9
    return float(candidates[np.argmax(unstable) - 1])


def safe_cfl(degree: int, integrator: str) -> float:
    return SAFETY * largest_stable_cfl(degree, integrator)
