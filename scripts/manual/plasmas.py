"""The figures in docs/plasmas.md. Name some parts to run only those."""

import functools
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from jax.tree_util import Partial
from scipy.optimize import fsolve

import jaxdg as dg
from jaxdg.problems.plasma import TwoPlasmas

SEED = 2718
PLASMA = dg.MHD(5 / 3)
TUBE = dg.Scheme(3, 128)
POINTS = (np.arange(4096) + 0.5) / 4096 - 0.5
NAMES = ("rho", "vx", "vy", "vz", "p", "Bx", "By", "Bz")


def tube(left: np.ndarray, right: np.ndarray, t_final: float) -> dg.Problem:
    sides = TwoPlasmas(PLASMA, tuple(left), tuple(right))
    return dg.Problem(PLASMA, (-0.5, 0.5), sides, t_final, dg.Outflow())


# Ryu and Jones's tube 2a

K = (4 * np.pi) ** -0.5
RYU_JONES = np.array(
    [[1.08, 1.2, 0.01, 0.5, 0.95, 2 * K, 3.6 * K, 2 * K], [1, 0, 0, 0, 1, 2 * K, 4 * K, 2 * K]]
)


def _behind(ahead: np.ndarray, ratio: float, sign: int, is_fast: bool) -> tuple[np.ndarray, float]:
    """The state behind a shock that compresses by `ratio` and runs towards `sign`; its speed."""
    rho, vx, vy, vz, p, bx, by, bz = ahead
    volume, across, gamma = 1 / (rho * ratio), by**2 + bz**2, 5 / 3
    square = np.polynomial.Polynomial([0, 1])  # of the mass flux
    top, bottom, loss = square / rho - bx**2, square * volume - bx**2, 1 / rho - volume
    # Hugoniot's relation, times bottom^2. The field along the front grows by top / bottom.
    pressure = (p + square * loss + across / 2) * bottom**2 - across / 2 * top**2
    heat = (pressure * volume - p / rho * bottom**2) / (gamma - 1)
    work = loss * ((pressure + p * bottom**2) / 2 + across / 4 * (top - bottom) ** 2)
    root = np.sort((heat - work).roots().real)[-1 if is_fast else 0]
    mass, growth = sign * np.sqrt(root), top(root) / bottom(root)
    kick = -bx * (growth - 1) / mass
    velocity = vx + mass * loss, vy + kick * by, vz + kick * bz
    state = 1 / volume, *velocity, pressure(root) / bottom(root) ** 2, bx, growth * by, growth * bz
    return np.array(state), vx + mass / rho


def plateaus(sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The exact six states and seven speeds near the data of tube 2a, whose waves are all jumps."""

    def half(ahead: np.ndarray, fast: float, slow: float, angle: float, sign: int) -> tuple:
        first, outer = _behind(ahead, fast, sign, True)
        second = first.copy()
        second[6:] = np.hypot(*first[6:]) * np.array([np.cos(angle), np.sin(angle)])
        second[2:4] -= sign * (second[6:] - first[6:]) / first[0] ** 0.5
        third, inner = _behind(second, slow, sign, False)
        return [first, second, third], [outer, first[1] + sign * first[5] / first[0] ** 0.5, inner]

    def halves(z: np.ndarray) -> tuple:
        return half(sides[0], z[0], z[1], z[4], -1), half(sides[1], z[2], z[3], z[4], 1)

    def mismatch(z: np.ndarray) -> np.ndarray:
        (left, _), (right, _) = halves(z)
        return (left[2] - right[2])[[1, 2, 3, 4, 6]]

    (left, before), (right, after) = halves(
        fsolve(mismatch, [1.38, 1.1, 1.31, 1.13, 0.3], xtol=1e-13)
    )
    return np.array(left + right[::-1]), np.array([*before, left[2][1], *after[::-1]])


def raised(sides: np.ndarray, log: float, side: int = 0) -> jax.Array:
    return jnp.asarray(sides).at[side, 4].mul(jnp.exp(log))


@eqx.filter_jit
def profiles(sides: jax.Array, t_final: jax.Array, scheme: dg.Scheme = TUBE) -> tuple:
    """The primitive variables at `POINTS`, and their derivatives in the left log pressure."""

    def run(log: jax.Array) -> jax.Array:
        solution = dg.solve(tube(*raised(sides, log), t_final), scheme, max_steps=20_000)
        return PLASMA.to_primitive(solution.evaluate(POINTS))

    return jax.jvp(run, (0.0,), (1.0,))


def plateau_errors(scheme: dg.Scheme = TUBE) -> list[np.ndarray]:
    """Of the means over the middle third of each plateau, and of their derivatives.

    Both are shares of the variable's largest true value on any plateau.
    """
    states, speeds = plateaus(RYU_JONES)
    up, down = (plateaus(np.asarray(raised(RYU_JONES, h)))[0] for h in (1e-5, -1e-5))
    middles, widths = 0.1 * (speeds[1:] + speeds[:-1]), 0.2 * np.diff(speeds)
    inside = abs(POINTS[None] - middles[:, None]) < widths[:, None] / 6
    found = profiles(RYU_JONES, np.float64(0.2), scheme)
    errors = []
    for values, truth in zip(found, (states, (up - down) / 2e-5), strict=True):
        gap = inside @ np.asarray(values).T / inside.sum(1, keepdims=True) - truth
        errors.append(np.delete(gap, 5, 1) / abs(np.delete(truth, 5, 1)).max(0))
    return errors


def ryu_jones() -> None:
    np.set_printoptions(suppress=True)
    for title, errors in zip(("plateaus", "derivatives"), plateau_errors(), strict=True):
        print(f"Ryu and Jones's {title}, off in % (rho, vx, vy, vz, p, By, Bz):")
        print((100 * errors).round(2), flush=True)


# Random tubes


def random_tube(rng: np.random.Generator, is_strong: bool) -> tuple[jax.Array, jax.Array]:
    """The plasma beta is about 0.03 to 30, or 0.001 to 1000. No wave reaches an end."""
    rho, p = 10 ** rng.uniform(-1, 1, (2, 2))
    p = p ** (2.5 if is_strong else 1)
    velocity, field = rng.uniform(-1, 1, (3, 2)), rng.normal(size=(3, 2))
    field[0] = field[0, 0]
    sides = np.stack([rho, *velocity, p, *field], 1)
    speed = max(PLASMA.max_speed(PLASMA.from_primitive(*side), 0) for side in sides)
    return jnp.asarray(sides[np.argsort(-p)]), np.float64(0.3 / speed)


def tubes(count: int = 100, step: float = 0.05) -> np.ndarray:
    """The derivative of five weighted masses in the higher pressure, against wide differences."""
    rng, offs = np.random.default_rng(SEED), []
    windows = np.exp(-(((POINTS[None] - np.linspace(-0.3, 0.3, 5)[:, None]) / 0.12) ** 2))
    for k in range(count):
        sides, end = random_tube(rng, k % 4 == 3)
        up, down = (profiles(raised(sides, h), end)[0][0] for h in (step, -step))
        found, wide = windows @ profiles(sides, end)[1][0], windows @ (up - down) / (2 * step)
        offs.append(np.linalg.norm(found - wide) / np.linalg.norm(wide))
    off = np.nan_to_num(offs, nan=np.inf)
    print(
        f"{count} tubes: off by {np.median(off):.1%} in the median, {off.mean():.1%} in the mean, "
        f"at most {off.max():.1%}; {(off <= 0.05).mean():.0%} within 5%; "
        f"beyond 25% in {np.flatnonzero(off > 0.25).tolist()}",
        flush=True,
    )
    return off


# Smooth waves on a line

LINE = 240  # nodes
FINE = np.arange(4 * LINE) / (4 * LINE)
KINDS = {"entropy": 3, "slow": 4, "Alfven": 5, "fast": 6}  # in the order of their speeds


def _wave(base, mode, periods, width, x):
    shape = jnp.cos(2 * np.pi * periods * x) * jnp.exp(-(((x - 0.5) / width) ** 2))
    return jnp.stack([b + m * shape for b, m in zip(base, mode, strict=True)])


@jax.jit
def spectral(u: jax.Array, time: jax.Array, steps: jax.Array) -> jax.Array:
    """Fourier's method with the classical Runge-Kutta one, from values at `FINE`."""
    k, dt = 2j * np.pi * np.arange(len(FINE) // 2 + 1)[None], time / steps

    def step(_: int, u: jax.Array) -> jax.Array:
        stage = u
        for share in (1 / 4, 1 / 3, 1 / 2, 1):  # of fourth order, as far as the wave is linear
            stage = u - share * dt * jnp.fft.irfft(k * jnp.fft.rfft(PLASMA.flux(stage, 0)))
        return stage

    return jax.lax.fori_loop(0, steps, step, u)


def random_wave(rng: np.random.Generator, kind: str) -> tuple[dg.Problem, jax.Array]:
    """A train of 8 to 32 nodes a wavelength, or a pulse, well before it breaks; and its truth."""
    field = rng.normal(size=3) * 10 ** rng.uniform(-0.7, 0.5)
    base = PLASMA.from_primitive(1.0, rng.uniform(-0.5, 0.5), 0, 0, 0.6, *field)
    moving = [0, 1, 2, 3, 5, 6, 8]
    speeds, modes = np.linalg.eig(jax.jacfwd(PLASMA.flux)(base, 0)[np.ix_(moving, moving)])
    mode = np.zeros(9)
    mode[moving] = modes[:, np.argsort(speeds.real)[KINDS[kind]]].real
    scale, passes = 8 * 4 ** rng.random() / LINE, 2 * 10 ** rng.random()
    shape = (round(1 / scale), np.inf) if rng.random() < 0.5 else (0, scale / 3.2)
    amplitude = np.exp(rng.uniform(np.log(1e-4), np.log(0.02 / passes)))
    flow = Partial(_wave, base, amplitude * mode, *np.array(shape, float))
    time = passes * scale / abs(speeds).max()
    truth = spectral(flow(FINE), time, int(2 * passes * scale * len(FINE)))
    return dg.Problem(PLASMA, (0, 1), flow, float(time)), truth


def _helix(periods, amplitude, field, drift, x, t=0.0):
    phase = 2 * np.pi * periods * (x - (drift + field) * t)
    by, bz = amplitude * field * jnp.sin(phase), amplitude * field * jnp.cos(phase)
    return PLASMA.from_primitive(1.0, drift, -by, -bz, 0.6, field, by, bz)


def random_helix(rng: np.random.Generator) -> tuple[dg.Problem, jax.Array]:
    """A circularly polarised Alfven wave, whose field is up to the mean one."""
    periods, field = round(LINE / (8 * 4 ** rng.random())), 10 ** rng.uniform(-0.7, 0.7)
    numbers = periods, 10 ** rng.uniform(-2, 0), field, rng.uniform(-0.5, 0.5)
    flow, time = Partial(_helix, *np.array(numbers)), 2 * 10 ** rng.random() / periods / (1 + field)
    return dg.Problem(PLASMA, (0, 1), flow, time), flow(FINE, time)


def harm(problem: dg.Problem, truth: jax.Array, degree: int = 3) -> float:
    """The error with `L1` over that without. A strength of 0 needs no program of its own."""
    schemes = (
        dg.Scheme(degree, LINE // (degree + 1), dg.L1(top), sampling="nodes")
        for top in (dg.L1().lambda_max, 0.0)
    )
    treated, plain = (np.linalg.norm(dg.solve(problem, s).evaluate(FINE) - truth) for s in schemes)
    return treated / plain


def smooth_waves(count: int = 20, degrees: tuple[int, ...] = (3,)) -> None:
    families = {kind: functools.partial(random_wave, kind=kind) for kind in KINDS}
    families["helical"] = random_helix
    for degree in degrees:
        for kind, family in families.items():
            rng = np.random.default_rng(SEED)
            ratios = np.array([harm(*family(rng), degree) for _ in range(count)])
            print(
                f"{kind} waves, degree {degree}: {ratios.mean():.2f} in the mean, "
                f"at most {ratios.max():.2f}; {(ratios == 1).sum()} of {count} never flagged",
                flush=True,
            )


# Flows in a plane


def alfven_wave(x, y, t=0.0):
    """Toth's, which is exact at any amplitude."""
    c, s = np.array([1, 2]) / 5**0.5
    phase = 2 * np.pi * (c * x + s * y - t)
    bx, by, bz = -0.1 * s * jnp.sin(phase), 0.1 * c * jnp.sin(phase), 0.1 * jnp.cos(phase)
    return PLASMA.from_primitive(1.0, -bx, -by, -bz, 0.1, c + bx, s + by, bz)


def alfven_errors(degree: int, counts: tuple[int, ...], **options: object) -> np.ndarray:
    problem = dg.Problem(
        PLASMA, ((0, 5**0.5), (0, 5**0.5 / 2)), alfven_wave, 1.0, exact=alfven_wave
    )
    runs = (dg.solve(problem, dg.Scheme(degree, (2 * n, n), **options)) for n in counts)
    return np.array([np.linalg.norm(run.error("l2")) for run in runs])


def alfven(degrees: tuple[int, ...] = (3,)) -> None:
    for degree in degrees:
        for options in ({}, {"integrator": "ssprk54"}):
            errors = alfven_errors(degree, (4, 8, 16), **options)
            orders = -np.diff(np.log2(errors)).round(2)
            print(f"Alfven wave, degree {degree} {options}: {errors}, orders {orders}", flush=True)


def divergence(run: dg.Solution, cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """dx div B, |B|, and dx div v over the fast speed, by differences on a periodic square."""
    means = run.averages(cells)[-1]
    _, vx, vy, _, _, bx, by, bz = np.asarray(run.problem.equation.to_primitive(means))

    def div(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (np.roll(a, -1, 0) - np.roll(a, 1, 0) + np.roll(b, -1, 1) - np.roll(b, 1, 1)) / 2

    slow, fast = run.problem.equation.speed_range(means, 0)
    return div(bx, by), np.sqrt(bx**2 + by**2 + bz**2), div(vx, vy) / np.asarray(fast - slow) * 2


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def divergence_errors(run: dg.Solution) -> tuple[float, float]:
    """dx div B over the mean |B|, both in the root mean square: everywhere, and away from shocks.

    A shock compresses by 5% of the fast speed in a cell, and reaches two cells farther.
    """
    div, size, squeeze = divergence(run, run.u.shape[1] * run.u.shape[-1])
    is_clear = scipy.ndimage.minimum_filter(squeeze, 5, mode="wrap") > -0.05
    return rms(div) / rms(size), rms(div[is_clear]) / rms(size)


def orszag_tang(counts: tuple[int, ...] = (32, 64)) -> None:
    for count in counts:
        run = dg.solve(dg.problems.orszag_tang(), dg.Scheme(3, count))
        everywhere, clear = divergence_errors(run)
        print(
            f"Orszag-Tang, {4 * count} nodes a side: dx div B / B is {everywhere:.4f}, and "
            f"{clear:.4f} away from shocks; the energy changes by "
            f"{run.mass[-1, -1] / run.initial_mass[-1] - 1:.1e}",
            flush=True,
        )


def _blast(beta, angle, x, y):
    """After Balsara and Spicer: the pressure in a disc is 10,000 times that around it."""
    field = jnp.sqrt(0.2 / beta)
    p = jnp.where(x * x + y * y < 0.01, 1000, 0.1)
    return PLASMA.from_primitive(1.0, 0, 0, 0, p, field * jnp.cos(angle), field * jnp.sin(angle), 0)


def blast_problem(beta: float, angle: float) -> dg.Problem:
    return dg.Problem(PLASMA, ((-0.5, 0.5),) * 2, Partial(_blast, *np.array([beta, angle])), 0.01)


def blast(count: int = 32) -> None:
    for beta, angle in ((1e-3, 0), (1e-3, np.pi / 4), (2.5e-4, 0.3)):
        run = dg.solve(blast_problem(beta, angle), dg.Scheme(3, count), save_at=6)
        least = min(PLASMA.pressure(u).min() for u in run.us)
        print(
            f"blast at beta {beta}, angle {angle:.2f}: {run.steps} steps, least pressure "
            f"{least:.2g}; the energy changes by {run.mass[-1, -1] / run.initial_mass[-1] - 1:.1e}",
            flush=True,
        )


def _loop(x, y):
    r = jnp.sqrt(x * x + y * y)
    twist = jnp.where((r < 0.3) & (r > 0), 1e-3 / r, 0)
    return PLASMA.from_primitive(1.0, 2, 1, 1, 1, -twist * y, twist * x, 0)


def loop_after_two_passes(count: int) -> tuple[float, float]:
    """Gardiner and Stone's: the share of its energy that is left, and the largest Bz over its B."""
    problem = dg.Problem(PLASMA, ((-1, 1), (-0.5, 0.5)), _loop, 2.0)
    run = dg.solve(problem, dg.Scheme(3, (2 * count, count)), save_at=2)
    start, end = run.averages((8 * count, 4 * count))[:, 4:7]
    return (end**2).sum() / (start**2).sum(), abs(run.u[6]).max() / 1e-3


def field_loop() -> None:
    kept, stray = loop_after_two_passes(16)
    print(f"field loop, 128 x 64 nodes: keeps {kept:.3f} of its energy; Bz is {stray:.1e} of B")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = (ryu_jones, tubes, smooth_waves, alfven, orszag_tang, blast, field_loop)
    by_name = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or by_name:
        by_name[name]()
