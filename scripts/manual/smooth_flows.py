"""Random flows without jumps, from barely resolved to fine, with `L1` and without capturing.

They give the table in docs/accuracy.md. Name some families to run only those.
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.tree_util import Partial
from random_flows import GAS, WATER, UsersGas, UsersWater

import jaxdg as dg

SEED = 3141  # its narrowest 2D pulses and bumps also served to design the ripple term
DEGREES = (3, 4, 5, 7)
LINE, SQUARE = 240, 48  # nodes along an axis of the unit interval, and of the unit square
WAVELENGTHS, HALF_WIDTHS = (8, 32), (2.5, 10)  # in nodes
UNIT = (0.0, 1.0)
Rng = np.random.Generator


class Case(NamedTuple):
    problem: dg.Problem
    nodes: tuple[int, ...]
    harm: Callable  # of a run: its error, or the energy that it has lost
    sampling: str = "nodes"

    def run(self, degree: int, capturing: dg.Capturing) -> dg.Solution:
        elements = tuple(round(count / (degree + 1)) for count in self.nodes)
        scheme = dg.Scheme(degree, elements, capturing, sampling=self.sampling)
        return dg.solve(self.problem, scheme, save_at=2)


def between(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def flow(function: Callable, *numbers: float) -> Partial:
    """In this form all flows of a family share one program."""
    return Partial(function, *map(np.asarray, numbers))


def gas(entropy: jax.Array, velocity: list, rise: jax.Array) -> jax.Array:
    """The speed of sound is 1 + `rise`, and the density is 1 + `entropy` times the isentrope's."""
    return GAS.from_primitive((1 + entropy) * (1 + rise) ** 5, *velocity, (1 + rise) ** 7 / 1.4)


def gaussian(width: float, *coordinates: jax.Array) -> jax.Array:
    return jnp.exp(-sum((x % 1 - 0.5) ** 2 for x in coordinates) / width**2)


def centres(problem: dg.Problem) -> list[np.ndarray]:
    count = 2000 if problem.dimensions == 1 else 128
    lines = [a + (b - a) * (np.arange(count) + 0.5) / count for a, b in problem.intervals]
    return list(np.meshgrid(*lines))


def against_exact(problem: dg.Problem, *nodes: int) -> Case:
    x = centres(problem)
    truth = problem.initial(*x, problem.t_final)
    return Case(problem, nodes, lambda run: np.linalg.norm(run.evaluate(*x) - truth))


def against_finer(problem: dg.Problem, *nodes: int) -> Case:
    """The truth is plain DG of degree 7, with twice the nodes."""
    x = centres(problem)
    truth = Case(problem, tuple(2 * n for n in nodes), id).run(7, dg.L1(0.0)).evaluate(*x)
    return Case(problem, nodes, lambda run: np.linalg.norm(run.evaluate(*x) - truth))


def by_energy(problem: dg.Problem, *nodes: int) -> Case:
    """The mathematical entropy measures the energy that a scheme turns into heat, or loses."""
    return Case(problem, nodes, lambda run: abs(run.entropy[-1] - run.entropy[0]))


# Waves and bumps on a line


def _wave(rng: Rng) -> tuple[int, float, float, float]:
    """Its periods in the domain, its amplitude and drift; and a time well before it breaks."""
    k, time = round(LINE / between(rng, *WAVELENGTHS)), between(rng, 2, 20)
    return k, between(rng, 1e-4, 0.02 / time), rng.uniform(-0.5, 0.5), time / k


def _sound(k, amplitude, drift, x):
    v = amplitude * jnp.sin(2 * np.pi * k * x)
    return gas(0, [drift + v], v / 5)


def sound(rng: Rng) -> Case:
    *wave, time = _wave(rng)
    return against_finer(dg.Problem(GAS, UNIT, flow(_sound, *wave), time), LINE)


def _swell(k, amplitude, drift, x):
    v = amplitude * jnp.sin(2 * np.pi * k * x)
    return WATER.from_primitive((1 + v / 2) ** 2, drift + v)


def water_waves(rng: Rng, law: dg.Equation = WATER) -> Case:
    *wave, time = _wave(rng)
    return against_finer(dg.Problem(law, UNIT, flow(_swell, *wave), time), LINE)


def waves_of_a_users_law(rng: Rng) -> Case:
    return water_waves(rng, UsersWater())


def _layers(k, amplitude, drift, x, t=0.0):
    return gas(amplitude * jnp.sin(2 * np.pi * k * (x - drift * t)), [drift], 0)


def entropy_waves(rng: Rng) -> Case:
    k, _, _, time = _wave(rng)
    layers = flow(_layers, k, between(rng, 1e-3, 0.4), rng.uniform(0.3, 1.5))
    return against_exact(dg.Problem(GAS, UNIT, layers, time), LINE)


def _signal(k, width, x, t=0.0):
    return (gaussian(width, x - t) * jnp.cos(2 * np.pi * k * ((x - t) % 1 - 0.5)))[None]


def scalar_waves_and_bumps(rng: Rng) -> Case:
    k, _, _, time = _wave(rng)
    shape = (k, np.inf) if rng.random() < 0.5 else (0, between(rng, *HALF_WIDTHS) / LINE)
    return against_exact(dg.Problem(dg.Advection(), UNIT, flow(_signal, *shape), time), LINE)


def _bump(width, entropy, rise, drift, *x):
    bell = gaussian(width, *x)
    return gas(entropy * bell, list(drift), rise * bell)


def _bumps(rng: Rng, is_sound: bool, *nodes: int) -> Case:
    width, d = between(rng, *HALF_WIDTHS) / nodes[0], len(nodes)
    width = min(width, 0.13)  # or its periodic copies would meet in a kink
    heights = (0, between(rng, 1e-4, 2e-3)) if is_sound else (between(rng, 0.01, 1), 0)
    bump = flow(_bump, width, *heights, rng.uniform(0.2, 0.8, d))
    return against_finer(dg.Problem(GAS, (UNIT,) * d, bump, rng.uniform(0.15, 0.45)), *nodes)


def bumps(rng: Rng) -> Case:
    return _bumps(rng, False, LINE)


def pulses(rng: Rng) -> Case:
    return _bumps(rng, True, LINE)


def _air(height, x, t=0.0):
    """Isothermal, in units of its scale height."""
    density = jnp.exp(-height * x)
    return GAS.from_primitive(density, 0, density)


def _gravity(height, u, x, t):
    return -height * jnp.stack([0 * u[0], u[0], u[1]])


def stratified_gas(rng: Rng) -> Case:
    height = between(rng, 1, 12)
    air, gravity = flow(_air, height), flow(_gravity, height)
    problem = dg.Problem(GAS, UNIT, air, between(rng, 5, 100), dg.Wall(), gravity)
    return against_exact(problem, SQUARE)


# Flows in a plane, and in space


def bumps_in_2d(rng: Rng) -> Case:
    return _bumps(rng, False, SQUARE, SQUARE)


def pulses_in_2d(rng: Rng) -> Case:
    return _bumps(rng, True, SQUARE, SQUARE)


def _vortex(radius, swirl, drift, x, y, t=0.0):
    x, y = (((z - v * t) % 1 - 0.5) / radius for z, v in zip((x, y), drift, strict=True))
    spin = swirl * jnp.exp((1 - x * x - y * y) / 2)
    return gas(0, [drift[0] - spin * y, drift[1] + spin * x], jnp.sqrt(1 - spin**2 / 5) - 1)


def vortices(rng: Rng) -> Case:
    radius = between(rng, HALF_WIDTHS[0] / SQUARE, 0.1)
    vortex = flow(_vortex, radius, rng.uniform(0.05, 0.6), rng.uniform(-0.6, 0.6, 2))
    problem = dg.Problem(GAS, (UNIT, UNIT), vortex, rng.uniform(0.5, 2))
    return against_exact(problem, SQUARE, SQUARE)


def _stirring(rng: Rng) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The wave vectors, velocities and phases of a field without divergence."""
    highest = SQUARE / between(rng, WAVELENGTHS[0], WAVELENGTHS[1] / 2)
    k = np.indices((13, 7)).reshape(2, -1).T - [6, 0]
    size = np.linalg.norm(k, axis=1)
    amplitudes = rng.normal(size=len(k)) * (size > highest / 2.2) * (size <= highest)
    amplitudes *= rng.uniform(0.05, 0.25) / np.linalg.norm(amplitudes) * 2**0.5
    across = k[:, ::-1] * [1, -1] * (amplitudes / np.maximum(size, 1))[:, None]
    return 2 * np.pi * k, across, rng.uniform(0, 2 * np.pi, len(k))


def _eddies(k, across, phases, x, y):
    """Their velocity, and the pressure that incompressible flow would have."""
    angles = jnp.stack([x, y], -1) @ k.T + phases[(None,) * x.ndim]
    velocity = jnp.moveaxis(jnp.cos(angles) @ across, -1, 0)
    pressure, waves = 0, (jnp.cos(angles), jnp.sin(angles))
    for sign in (1, -1):  # each two waves beat at the sum and the difference of their vectors
        square = ((k[:, None] + sign * k[None]) ** 2).sum(-1)
        pairs = (across @ k.T) * (k @ across.T) / (2 * jnp.where(square > 0, square, np.inf))
        even, odd = (((wave @ pairs) * wave).sum(-1) for wave in waves)
        pressure += odd - sign * even
    return list(velocity), pressure


def _gas_eddies(*arguments):
    velocity, pressure = _eddies(*arguments)
    return gas(0, velocity, pressure / 5)


def eddies_in_gas(rng: Rng) -> Case:
    problem = dg.Problem(GAS, (UNIT, UNIT), flow(_gas_eddies, *_stirring(rng)), rng.uniform(0.5, 2))
    return by_energy(problem, SQUARE, SQUARE)


def eddies_of_a_users_law(rng: Rng) -> Case:
    """By their error, since plain DG can gain energy with its central flux."""
    return against_finer(eddies_in_gas(rng).problem.replace(equation=UsersGas()), SQUARE, SQUARE)


def _water_eddies(*arguments):
    velocity, pressure = _eddies(*arguments)
    return WATER.from_primitive(1 + pressure, *velocity)


def eddies_in_water(rng: Rng) -> Case:
    eddies = flow(_water_eddies, *_stirring(rng))
    return by_energy(dg.Problem(WATER, (UNIT, UNIT), eddies, rng.uniform(0.5, 2)), SQUARE, SQUARE)


def _shear(width, speed, entropy, x, y):
    profile = jnp.tanh(jnp.sin(2 * np.pi * y) / (2 * np.pi * width))
    return gas(entropy * profile, [speed * profile, 0.05 * speed * jnp.sin(2 * np.pi * x)], 0)


def shear_layers(rng: Rng) -> Case:
    width, speed = between(rng, *HALF_WIDTHS) / SQUARE / 1.5, rng.uniform(0.1, 0.5)
    shear = flow(_shear, width, speed, rng.choice([0, rng.uniform(0, 0.3)]))
    problem = dg.Problem(GAS, (UNIT, UNIT), shear, rng.uniform(0.2, 0.5) / speed)
    return against_finer(problem, SQUARE, SQUARE)


def _wall_layer(width, speed, x, y):
    """Stokes's layers on both walls, with a wave on them."""
    profile = jax.scipy.special.erf(y / width) * jax.scipy.special.erf((1 - y) / width)
    wave = 0.05 * jnp.sin(2 * np.pi * x) * jnp.sin(np.pi * y) ** 2
    return gas(0, [speed * profile, speed * wave], 0)


def boundary_layers(rng: Rng) -> Case:
    width, time = between(rng, *HALF_WIDTHS) / SQUARE / 2, rng.uniform(0.5, 2)
    viscous = dg.NavierStokes(viscosity=between(rng, 0.02, 0.5) * width**2 / time)
    sides = (dg.Periodic(),) * 2, (dg.NoSlip(),) * 2
    layer = flow(_wall_layer, width, rng.uniform(0.1, 0.7))
    return against_finer(dg.Problem(viscous, (UNIT, UNIT), layer, time, sides), SQUARE // 2, SQUARE)


def _round_ellipse(focus, log_radius, angle):
    z = jnp.exp(log_radius + 1j * angle)
    z += focus**2 / z
    return z.real, z.imag


def _potential_flow(focus, mach, x, y, t=0.0):
    z = x + 1j * abs(y)
    circle = (z + jnp.sqrt(z - 2 * focus) * jnp.sqrt(z + 2 * focus)) / 2
    w = mach * (circle**2 - 1) / (circle**2 - focus**2)
    return gas(0, [w.real, -w.imag], jnp.sqrt(1 + (mach**2 - abs(w) ** 2) / 5) - 1)


def _entropy_error(run: dg.Solution) -> float:
    return np.linalg.norm(1.4 * GAS.pressure(run.u) / run.u[0] ** 1.4 - 1)


def bodies(rng: Rng) -> Case:
    """Half an ellipse, from a circle to a fifth as thick, in a flow that stays subsonic."""
    focus = rng.uniform(0, 0.8)
    mach = rng.uniform(0.3, 1) * 0.3 * (1 + focus**2)
    stream, sides = flow(_potential_flow, focus, mach), (dg.Wall(), dg.Wall())
    sides = (dg.Wall(), dg.Dirichlet(stream)), sides
    box, mapping = ((0.0, 2.5), (0.0, np.pi)), flow(_round_ellipse, focus)
    problem = dg.Problem(GAS, box, stream, 1.5 / mach, sides, mapping=mapping)
    return Case(problem, (SQUARE, SQUARE), _entropy_error)


def taylor_green(rng: Rng) -> Case:
    problem = dg.problems.taylor_green(between(rng, 1 / 1600, 1 / 200), rng.uniform(0.2, 0.4))
    return by_energy(problem.replace(t_final=rng.uniform(2, 6)), *[SQUARE // 2] * 3)


# Flows that a shock runs into


def _with_shock(mach, smooth, x, *y):
    """The shock starts from x = 0.1, into gas that is at rest but for the `smooth` flow."""
    density, pressure = 6 / (1 + 5 / mach**2), (7 * mach**2 - 1) / 6 / 1.4
    velocity = [mach * (1 - 1 / density) + 0 * x] + [0 * x] * len(y)
    return jnp.where(x[None] < 0.1, GAS.from_primitive(density, *velocity, pressure), smooth(x, *y))


def _shocked(rng: Rng, smooth: Partial, *nodes: int) -> Case:
    """It has an error on each side of the shock, clear of its foot. The truth is a finer run."""
    strongest = 3 if len(nodes) == 1 else 1.7  # plain DG must get through it too
    mach, place = rng.uniform(1.2, strongest), rng.uniform(0.5, 0.7)
    sides = [(dg.Outflow(),) * 2, (dg.Periodic(),) * 2][: len(nodes)]
    start = Partial(_with_shock, np.asarray(mach), smooth)
    boundary = sides[0] if len(nodes) == 1 else tuple(sides)
    problem = dg.Problem(GAS, (UNIT,) * len(nodes), start, (place - 0.1) / mach, boundary)
    x = centres(problem)
    truth = (
        Case(problem, tuple(3 * n for n in nodes), id, "projection").run(3, dg.L1()).evaluate(*x)
    )
    windows = [sign * (x[0] - place) > 0.15 for sign in (1, -1)]

    def errors(run: dg.Solution) -> np.ndarray:
        return np.array([np.linalg.norm((run.evaluate(*x) - truth)[:, w]) for w in windows])

    return Case(problem, nodes, errors, "projection")


def sound_and_a_shock(rng: Rng) -> Case:
    """The shock shortens the waves up to four times."""
    k = round(LINE / between(rng, *WAVELENGTHS) / 2)
    return _shocked(rng, flow(_sound, k, rng.choice([-1, 1]) * between(rng, 2e-3, 0.01), 0), LINE)


def eddies_and_a_shock(rng: Rng) -> Case:
    return _shocked(rng, flow(_gas_eddies, *_stirring(rng)), SQUARE, SQUARE)


ON_A_LINE = (
    *(sound, pulses, entropy_waves, bumps, stratified_gas, water_waves, waves_of_a_users_law),
    *(scalar_waves_and_bumps, sound_and_a_shock),
)
IN_A_PLANE = pulses_in_2d, bumps_in_2d, vortices, eddies_in_gas, eddies_in_water
COSTLY = (
    *(bodies, shear_layers, eddies_and_a_shock, boundary_layers),
    *(taylor_green, eddies_of_a_users_law),
)
FAMILIES = {family.__name__: family for family in ON_A_LINE + IN_A_PLANE + COSTLY}


def measure(name: str, count: int, degrees: tuple[int, ...], seed: int = SEED) -> pd.DataFrame:
    """`count` cases at each degree: their harm over that without capturing; the share flagged."""
    rng, rows = np.random.default_rng(seed), []
    for degree in np.repeat(degrees, count).tolist():
        case = FAMILIES[name](rng)
        # A strength of 0 is plain DG, bit for bit, and needs no program of its own.
        plain, run = (case.run(degree, method) for method in (dg.L1(0.0), dg.L1()))
        rows.append((degree, float(np.max(case.harm(run) / case.harm(plain))), float(run.flagged)))
    return pd.DataFrame(rows, columns=["degree", "ratio", "flagged"])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or FAMILIES:
        family = FAMILIES[name]
        table = measure(
            name, 10 if family in ON_A_LINE else 3, (3,) if family in COSTLY else DEGREES
        )
        worst = table.groupby("degree").ratio.max().round(2).to_dict()
        print(
            f"{name}: {table.ratio.mean():.2f} in the mean, at most {worst}; "
            f"{(table.flagged == 0).sum()} of {len(table)} never flagged",
            flush=True,
        )
