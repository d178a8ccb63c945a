"""Inviscid flow round the NACA 0012, on a C-grid that is made here."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._internal.checks import POSITIVE, real_field
from .._internal.trees import Settings
from ..boundaries.base import Dirichlet, Wall
from ..equations.euler import Euler
from ..equations.states import Field, State
from ..meshes.building.cells import lattice
from ..meshes.unstructured import Mesh
from ..problem import Problem
from .bodies import faces_along

# The grid lines, in the plane of sqrt(z - FOCUS), where the section is almost flat.
FOCUS = 0.008  # half the nose's radius
ALONG_NOSE = (0, 0.045, 0.1, 0.17, 0.26, 0.36)
ALONG_CHORD = (*ALONG_NOSE, 0.46, 0.55, 0.63, 0.7, 0.76, 0.82, 0.88, 0.94, 0.98, 1)
ALONG_WAKE = (0, 0.02, 0.08, 0.25, 0.7, 1.8, 4.5, 11)
OUTWARDS = (0, 0.035, 0.09, 0.17, 0.29, 0.48, 0.8, 1.4, 2.7, 5.6, 12)
ORDER = 4


def _half_thickness(x: np.ndarray) -> np.ndarray:
    """With the last coefficient that closes the trailing edge."""
    return 0.6 * (0.2969 * np.sqrt(x) + np.polyval([-0.1036, 0.2843, -0.3516, -0.126, 0], x))


def _with_nodes(edges: tuple) -> np.ndarray:
    return np.interp(np.arange((len(edges) - 1) * ORDER + 1) / ORDER, range(len(edges)), edges)


@functools.cache
def _c_grid() -> Mesh:
    """Sheared parabolic coordinates (Jameson 1974), out to 140 chords."""
    x = _with_nodes(ALONG_CHORD) ** 2
    surface = np.sqrt(x - FOCUS + 1j * _half_thickness(x))
    upper = np.concatenate([surface, surface[-1] + _with_nodes(ALONG_WAKE)[1:]])
    cut = np.concatenate([-upper[:0:-1].conj(), upper])
    z = FOCUS + (cut[:, None] + 1j * _with_nodes(OUTWARDS)) ** 2
    numbers, wake = np.arange(z.size).reshape(z.shape), ORDER * (len(ALONG_WAKE) - 1)
    numbers[: wake + 1, 0] = numbers[::-1, 0][: wake + 1]  # both sides of the wake share points
    firsts = ORDER * np.indices(np.array(z.shape) // ORDER).reshape(2, -1, 1)
    cells = numbers[*(firsts + lattice("quadrilateral", ORDER).T[:, None])]

    far = [faces_along(line[::ORDER]) for line in (numbers[0], numbers[-1], numbers[:, -1])]
    sides = {"wall": faces_along(numbers[wake:-wake:ORDER, 0]), "far": far}
    return Mesh(np.stack([z.real.ravel(), z.imag.ravel()], 1), cells, sides)


class InclinedStream(Settings):
    """Density and speed 1, at `angle` degrees to x."""

    gas: Euler
    mach: Any = real_field("mach", POSITIVE)
    angle: Any = real_field("angle")

    def __call__(self, x: Field, y: Field, t: Any = 0.0) -> State:
        turn, pressure = jnp.radians(self.angle), 1 / (self.gas.gamma * self.mach**2)
        return self.gas.from_primitive(jnp.ones_like(x), jnp.cos(turn), jnp.sin(turn), pressure)


def aerofoil(mach: Any = 0.8, angle: Any = 1.25, gamma: Any = 1.4, t_final: Any = 1.0) -> Problem:
    """A NACA 0012 at `angle` degrees, for `steady`; its chord, density and speed are 1."""
    stream = InclinedStream(Euler(gamma), mach, angle)
    sides = {"wall": Wall(), "far": Dirichlet(stream)}
    return Problem(stream.gas, _c_grid(), stream, t_final, sides)
