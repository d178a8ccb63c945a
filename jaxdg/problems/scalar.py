"""Advection, Burgers' equation and the paper's system, with their exact solutions.

Each flow is a module that serves as both `initial(x)` and `exact(x, t)`.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._internal.checks import real_field
from .._internal.parameters import Real
from .._internal.trees import Settings
from ..equations.advection import Advection
from ..equations.burgers import Burgers
from ..equations.chaos_burgers import ChaosBurgers
from ..equations.states import Field, State
from ..problem import Problem
from .roots import bisect


class TravellingSine(Settings):
    velocity: Real = real_field("velocity")

    def __call__(self, x: Field, t: Real = 0.0) -> Field:
        return jnp.sin(2 * jnp.pi * (x - self.velocity * t))


class TravellingSquare(Settings):
    velocity: Real = real_field("velocity")

    def __call__(self, x: Field, t: Real = 0.0) -> Field:
        origin = jnp.mod(x - self.velocity * t, 2)
        return (jnp.abs(origin - 1) < 0.5).astype(origin.dtype)


class BreakingSine(Settings):
    """Burgers' equation from offset + amplitude sin(pi x)."""

    offset: Real = real_field("offset")
    amplitude: Real = real_field("amplitude")

    def __call__(self, x: Field, t: Real | None = None) -> Field:
        if t is None:
            return self.offset + self.amplitude * jnp.sin(jnp.pi * x)
        # In the frame that moves with the offset the wave is odd, and its shock stands at +-1.
        size = jnp.abs(self.amplitude)
        place = jnp.mod(x - self.offset * t + jnp.where(self.amplitude < 0, 0.0, 1.0), 2) - 1
        side = jnp.where(place < 0, -1.0, 1.0)
        foot = bisect(
            lambda foot: foot + t * size * jnp.sin(jnp.pi * foot) - side * place,
            jnp.zeros_like(place),
            jnp.ones_like(place),
        )
        return self.offset + side * size * jnp.sin(jnp.pi * foot)


def _bump(x: Field) -> Field:
    """The paper's bump: height 1, on (0, 1), with period 2."""
    room = 1 - (2 * jnp.mod(x, 2) - 1) ** 2
    return jnp.where(room > 0, jnp.exp(1 - 1 / jnp.where(room > 0, room, 1)), 0)


@functools.cache
def _bump_integral() -> tuple[np.ndarray, np.ndarray]:
    edges = np.linspace(0, 1, 2**14 + 1)
    room = 1 - (edges[1:] + edges[:-1] - 1) ** 2
    return edges, np.concatenate([[0], np.cumsum(np.exp(1 - 1 / room)) / 2**14])


class ChaosBump(Settings):
    """u0 - u1 stays 1, and u0 + u1 = 1 + 2 bump obeys Burgers' equation."""

    def __call__(self, x: Field, t: Real | None = None) -> State:
        bump = _bump(x if t is None else self._foot(jnp.asarray(x - t), t))
        return jnp.stack([1 + bump, bump])

    def _foot(self, place: Field, t: Real) -> Field:
        """Of the characteristics that reach `place`, the one of least action (Lax and Oleinik)."""
        edges, integral = _bump_integral()
        samples = 512
        spacing = lax.stop_gradient(jnp.asarray(2 * t / samples))

        def action(foot: Field) -> Array:
            area = jnp.floor(foot / 2) * integral[-1] + jnp.interp(foot % 2, edges, integral)
            return 4 * t * area + (place - foot) ** 2

        def keep_better(k: Array, best: tuple[Field, Array]) -> tuple[Field, Array]:
            foot = lax.stop_gradient(place) - k * spacing
            value = lax.stop_gradient(action(foot))
            return jnp.where(value < best[1], foot, best[0]), jnp.minimum(value, best[1])

        start = (lax.stop_gradient(place), jnp.full_like(place, jnp.inf))
        near = lax.fori_loop(0, samples + 1, keep_better, start)[0]
        return bisect(lambda y: y + 2 * t * _bump(y) - place, near - spacing, near + spacing)


def advection(velocity: Real = 1.0, t_final: Real = 2.0) -> Problem:
    """The paper's smooth test: sin(2 pi x) carried round [0, 2]."""
    flow = TravellingSine(velocity)
    return Problem(Advection(velocity), (0, 2), flow, t_final, exact=flow)


def square_wave(velocity: Real = 1.0, t_final: Real = 2.0) -> Problem:
    """A square pulse on (0.5, 1.5), carried round [0, 2]."""
    flow = TravellingSquare(velocity)
    return Problem(Advection(velocity), (0, 2), flow, t_final, exact=flow)


def burgers(offset: Real = 0.0, amplitude: Real = 1.0, t_final: Real = 0.345) -> Problem:
    """The paper's shock: offset + amplitude sin(pi x) on [0, 2] breaks at t = 1 / pi."""
    flow = BreakingSine(offset, amplitude)
    return Problem(Burgers(), (0, 2), flow, t_final, exact=flow)


def chaos_burgers(t_final: Real = 0.25) -> Problem:
    """The paper's two-equation system: a smooth bump steepens into a shock."""
    return Problem(ChaosBurgers(), (0, 2), ChaosBump(), t_final, exact=ChaosBump())
