"""Flow past a cylinder and over a step, on meshes that are made here."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._internal.checks import POSITIVE, Range, real, real_field
from .._internal.trees import Settings
from ..boundaries.base import Dirichlet, NoSlip, Outflow, Wall
from ..equations.euler import Euler
from ..equations.navier_stokes import NavierStokes
from ..equations.states import Field, State
from ..meshes.building.cells import lattice
from ..meshes.unstructured import Mesh
from ..problem import Problem

# Radii, in diameters. Rings stay thin through the shear layers.
# Then they grow fast, since the drag feels even a distant far field.
NEAR = (0.5, 0.62, 0.74, 0.86, 0.99, 1.14, 1.32, 1.53, 1.8, 2.15, 2.65, 3.35, 4.3, 5.7, 7.7, 11)
RINGS = (*NEAR, 16, 26, 48, 100)
SECTORS, ORDER = 26, 4
CELLS_IN_HEIGHT = 20  # of the step's channel; a multiple of 5 puts the step on their faces


def faces_along(points: np.ndarray) -> np.ndarray:
    """The faces between consecutive points."""
    return np.stack([points[:-1], points[1:]], 1)


@functools.cache
def _round_cylinder() -> Mesh:
    """Rings of cells, which crowd into the wake as they get further out."""
    rings = len(RINGS) - 1
    ring, sector = np.indices((rings * ORDER + 1, SECTORS * ORDER)) / ORDER
    radius = np.interp(ring, range(rings + 1), RINGS)
    crowding = np.interp(ring, range(rings + 1), 0.7 * (1 - RINGS[0] / np.array(RINGS)))
    angle = 2 * np.pi * sector / SECTORS
    angle -= crowding * np.sin(angle)
    points = np.stack([radius * np.cos(angle), radius * np.sin(angle)], -1).reshape(-1, 2)
    numbers = np.pad(np.arange(len(points)).reshape(ring.shape), ((0, 0), (0, 1)), "wrap")
    firsts = ORDER * np.indices((rings, SECTORS)).reshape(2, -1, 1)
    cells = numbers[*(firsts + lattice("quadrilateral", ORDER).T[:, None])]
    sides = {"wall": faces_along(numbers[0, ::ORDER]), "far": faces_along(numbers[-1, ::ORDER])}
    return Mesh(points, cells, sides)


@functools.cache
def _over_step() -> Mesh:
    n = CELLS_IN_HEIGHT
    front, top = 3 * n // 5, n // 5
    points = np.indices((3 * n + 1, n + 1)).reshape(2, -1).T / n
    numbers = np.arange(len(points)).reshape(3 * n + 1, n + 1)
    i, j = np.indices((3 * n, n))
    firsts = np.stack([i, j])[:, (i < front) | (j >= top), None]
    cells = numbers[*(firsts + lattice("quadrilateral", 1).T[:, None])]
    sides = {
        "inlet": faces_along(numbers[0]),
        "outlet": faces_along(numbers[-1, top:]),
        "wall": [faces_along(numbers[front, : top + 1]), faces_along(numbers[front:, top])],
        "channel": [faces_along(numbers[: front + 1, 0]), faces_along(numbers[:, -1])],
    }
    return Mesh(points, cells, sides)


class SlowStream(Settings):
    """Density and speed 1, along x."""

    gas: Euler
    mach: Any = real_field("mach", Range(0, 1, open_low=True))

    def with_velocity(self, u: Field, v: Field) -> State:
        """At the stream's entropy and total enthalpy."""
        gamma, square = self.gas.gamma, self.mach**2
        heating = 1 + (gamma - 1) / 2 * square * (1 - u * u - v * v)
        density = heating ** (1 / (gamma - 1))
        return self.gas.from_primitive(density, u, v, density * heating / (gamma * square))

    def __call__(self, x: Field, y: Field, t: Any = 0.0) -> State:
        return self.with_velocity(jnp.ones_like(x), jnp.zeros_like(x))


class StirredWake(Settings):
    """Potential flow, which starts with little noise, and an eddy that sets off the shedding."""

    stream: SlowStream

    def __call__(self, x: Field, y: Field) -> State:
        doublet = 0.25 / (x * x + y * y) ** 2
        eddy = 3 * jnp.exp(-3 * ((x - 1.5) ** 2 + y * y))
        u = 1 - doublet * (x * x - y * y) - eddy * y
        return self.stream.with_velocity(u, eddy * (x - 1.5) - 2 * doublet * x * y)


class FastStream(Settings):
    """Pressure and speed of sound 1, along x."""

    gas: Euler
    mach: Any = real_field("mach", Range(1, open_low=True))

    def __call__(self, x: Field, y: Field, t: Any = 0.0) -> State:
        return self.gas.from_primitive(self.gas.gamma * jnp.ones_like(x), self.mach, 0.0, 1.0)


def cylinder(
    reynolds: Any = 100.0, mach: Any = 0.1, gamma: Any = 1.4, t_final: Any = 50.0
) -> Problem:
    """Viscous flow past a cylinder; its diameter, and the stream's density and speed, are 1."""
    stream = SlowStream(Euler(gamma), mach)
    gas = NavierStokes(gamma, 1 / real("reynolds", reynolds, POSITIVE))
    sides = {"wall": NoSlip(), "far": Dirichlet(stream)}
    return Problem(gas, _round_cylinder(), StirredWake(stream), t_final, sides)


def forward_step(mach: Any = 3.0, gamma: Any = 1.4, t_final: Any = 4.0) -> Problem:
    """Woodward and Colella's wind tunnel: Mach 3 against a step, a fifth as high as the channel."""
    stream = FastStream(Euler(gamma), mach)
    sides = {"inlet": Dirichlet(stream), "outlet": Outflow(), "wall": Wall(), "channel": Wall()}
    return Problem(stream.gas, _over_step(), stream, t_final, sides)
