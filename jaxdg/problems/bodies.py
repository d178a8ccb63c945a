"""Flow past a cylinder, a step, a wedge and the NACA 0012, on meshes that are made here."""

import functools

import jax.numpy as jnp
import numpy as np

from .._internal.checks import POSITIVE, Range, is_traced, real, real_field
from .._internal.parameters import Real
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
ANGLES = Range(0, 45, open_high=True)  # at 45 degrees the wedge would meet the top
# The aerofoil's grid lines, in the plane of sqrt(z - FOCUS), where the section is almost flat.
FOCUS = 0.008  # half the nose's radius
ALONG_NOSE = (0, 0.045, 0.1, 0.17, 0.26, 0.36)
ALONG_CHORD = (*ALONG_NOSE, 0.46, 0.55, 0.63, 0.7, 0.76, 0.82, 0.88, 0.94, 0.98, 1)
ALONG_WAKE = (0, 0.02, 0.08, 0.25, 0.7, 1.8, 4.5, 11)
OUTWARDS = (0, 0.035, 0.09, 0.17, 0.29, 0.48, 0.8, 1.4, 2.7, 5.6, 12)


def _faces_along(points: np.ndarray) -> np.ndarray:
    """The faces between consecutive points."""
    return np.stack([points[:-1], points[1:]], 1)


def _cells(numbers: np.ndarray, order: int) -> np.ndarray:
    """The quadrilaterals of this `order` that tile a table of points' `numbers`."""
    firsts = order * np.indices((np.array(numbers.shape) - 1) // order)[..., None]
    return numbers[*(firsts + lattice("quadrilateral", order).T[:, None, None])]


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
    cells = np.concatenate(_cells(numbers, ORDER))
    sides = {"wall": _faces_along(numbers[0, ::ORDER]), "far": _faces_along(numbers[-1, ::ORDER])}
    return Mesh(points, cells, sides)


@functools.cache
def _over_step() -> Mesh:
    n = CELLS_IN_HEIGHT
    front, top = 3 * n // 5, n // 5
    points = np.indices((3 * n + 1, n + 1)).reshape(2, -1).T / n
    numbers = np.arange(len(points)).reshape(3 * n + 1, n + 1)
    i, j = np.indices((3 * n, n))
    cells = _cells(numbers, 1)[(i < front) | (j >= top)]
    sides = {
        "inlet": _faces_along(numbers[0]),
        "outlet": _faces_along(numbers[-1, top:]),
        "wall": [_faces_along(numbers[front, : top + 1]), _faces_along(numbers[front:, top])],
        "channel": [_faces_along(numbers[: front + 1, 0]), _faces_along(numbers[:, -1])],
    }
    return Mesh(points, cells, sides)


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
    cells = np.concatenate(_cells(numbers, ORDER))
    far = [_faces_along(line[::ORDER]) for line in (numbers[0], numbers[-1], numbers[:, -1])]
    sides = {"wall": _faces_along(numbers[wake:-wake:ORDER, 0]), "far": far}
    return Mesh(np.stack([z.real.ravel(), z.imag.ravel()], 1), cells, sides)


class SlowStream(Settings):
    """Density and speed 1, along x."""

    gas: Euler
    mach: Real = real_field("mach", Range(0, 1, open_low=True))

    def with_velocity(self, u: Field, v: Field) -> State:
        """At the stream's entropy and total enthalpy."""
        gamma, square = self.gas.gamma, self.mach**2
        heating = 1 + (gamma - 1) / 2 * square * (1 - u * u - v * v)
        density = heating ** (1 / (gamma - 1))
        return self.gas.from_primitive(density, u, v, density * heating / (gamma * square))

    def __call__(self, x: Field, y: Field, t: Real = 0.0) -> State:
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
    mach: Real = real_field("mach", Range(1, open_low=True))

    def __call__(self, x: Field, y: Field, t: Real = 0.0) -> State:
        return self.gas.from_primitive(self.gas.gamma * jnp.ones_like(x), self.mach, 0.0, 1.0)


class InclinedStream(Settings):
    """Density and speed 1, at `angle` degrees to x."""

    gas: Euler
    mach: Real = real_field("mach", POSITIVE)
    angle: Real = real_field("angle")

    def __call__(self, x: Field, y: Field, t: Real = 0.0) -> State:
        turn, pressure = jnp.radians(self.angle), 1 / (self.gas.gamma * self.mach**2)
        return self.gas.from_primitive(jnp.ones_like(x), jnp.cos(turn), jnp.sin(turn), pressure)


class Ramp(Settings):
    """Lifts the bottom of the unit square by `angle` degrees."""

    angle: Real = real_field("angle", ANGLES)

    def __call__(self, x: Field, y: Field) -> tuple[Field, Field]:
        return x, y + (1 - y) * x * jnp.tan(jnp.radians(self.angle))


class Stream(Settings):
    """Density and pressure 1, along x."""

    equation: Euler
    mach: Real = real_field("mach", Range(1, open_low=True))

    def __call__(self, x: Field, y: Field, t: Real = 0.0) -> State:
        speed = self.mach * jnp.sqrt(self.equation.gamma)
        return self.equation.from_primitive(jnp.ones_like(x), speed, 0.0, 1.0)


class AttachedShock(Settings):
    """The steady flow: `stream`, turned by the weaker of the two oblique shocks."""

    stream: Stream
    angle: Real = real_field("angle", ANGLES)

    def slope(self) -> Real:
        """The shock's, as a root of its cubic (Emanuel 2001); NaN if the shock detaches."""
        gamma, square = self.stream.equation.gamma, self.stream.mach**2
        turn = jnp.tan(jnp.radians(self.angle))
        a, b = 1 + (gamma - 1) / 2 * square, 1 + (gamma + 1) / 2 * square
        # In the cotangent the cubic stays regular as the angle goes to 0.
        shift, linear, constant = b * turn / 3, 1 - square, a * turn
        radius = jnp.sqrt(shift**2 - linear / 3)
        cosine = -(shift**3 - shift * linear / 2 + constant / 2) / radius**3
        return 1 / (2 * radius * jnp.cos(jnp.arccos(cosine) / 3) - shift)

    def __call__(self, x: Field, y: Field, t: Real = 0.0) -> State:
        gas, mach, slope = self.stream.equation, self.stream.mach, self.slope()
        shock, wall, gamma = jnp.arctan(slope), jnp.radians(self.angle), gas.gamma
        square = (mach * jnp.sin(shock)) ** 2
        speed = mach * jnp.sqrt(gamma) * jnp.cos(shock) / jnp.cos(shock - wall)
        behind = gas.from_primitive(
            jnp.ones_like(x) * (gamma + 1) * square / ((gamma - 1) * square + 2),
            speed * jnp.cos(wall),
            speed * jnp.sin(wall),
            1 + 2 * gamma / (gamma + 1) * (square - 1),
        )
        return jnp.where((y >= slope * x)[None], self.stream(x, y), behind)


def cylinder(
    reynolds: Real = 100.0, mach: Real = 0.1, gamma: Real = 1.4, t_final: Real = 50.0
) -> Problem:
    """Viscous flow past a cylinder; its diameter, and the stream's density and speed, are 1."""
    stream = SlowStream(Euler(gamma), mach)
    gas = NavierStokes(gamma, 1 / real("reynolds", reynolds, POSITIVE))
    sides = {"wall": NoSlip(), "far": Dirichlet(stream)}
    return Problem(gas, _round_cylinder(), StirredWake(stream), t_final, sides)


def forward_step(mach: Real = 3.0, gamma: Real = 1.4, t_final: Real = 4.0) -> Problem:
    """Woodward and Colella's wind tunnel: Mach 3 against a step, a fifth as high as the channel."""
    stream = FastStream(Euler(gamma), mach)
    sides = {"inlet": Dirichlet(stream), "outlet": Outflow(), "wall": Wall(), "channel": Wall()}
    return Problem(stream.gas, _over_step(), stream, t_final, sides)


def aerofoil(
    mach: Real = 0.8, angle: Real = 1.25, gamma: Real = 1.4, t_final: Real = 1.0
) -> Problem:
    """A NACA 0012 at `angle` degrees, for `steady`; its chord, density and speed are 1."""
    stream = InclinedStream(Euler(gamma), mach, angle)
    sides = {"wall": Wall(), "far": Dirichlet(stream)}
    return Problem(stream.gas, _c_grid(), stream, t_final, sides)


def wedge(angle: Real = 10.0, mach: Real = 2.0, gamma: Real = 1.4, t_final: Real = 2.0) -> Problem:
    """A supersonic stream meets a wedge of `angle` degrees, and settles to an oblique shock."""
    stream = Stream(Euler(gamma), mach)
    steady = AttachedShock(stream, angle)
    if not is_traced(slope := steady.slope()) and np.isnan(slope):
        raise ValueError(
            f"At Mach {mach:g} the shock detaches from a wedge of {angle:g} degrees. "
            "Lower angle, or raise mach."
        )
    sides = (Dirichlet(stream), Outflow()), (Wall(), Dirichlet(stream))
    square = (0, 1), (0, 1)
    return Problem(
        stream.equation, square, stream, t_final, sides, exact=steady, mapping=Ramp(angle)
    )
