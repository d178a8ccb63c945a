"""The figures in docs/mixtures.md. Name some parts to run only those."""

import sys

import derivatives
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import random_flows
import smooth_flows
import yardstick
from smooth_flows import LINE, UNIT, Case, Rng, between, flow

import jaxdg as dg
from jaxdg.problems import helium_cylinder, material_tube

SEED = 2718
TUBE, FINE = dg.Scheme(3, 100), dg.Scheme(3, 200)
WATER = 4.4, 6e8  # gamma and p_inf


def three_tubes() -> dict[str, dg.Problem]:
    """Those of gases have a stiffness of 0, so that all share one program."""
    ideal = {"gamma": (1.4, 1.6), "stiffness": (0, 0)}
    water = {"gamma": (WATER[0], 1.4), "stiffness": (WATER[1], 0), "position": 0.7}
    return {
        "two gases": material_tube((1, 0, 1), (0.125, 0, 0.1), 0.2, **ideal),
        "strong": material_tube((1, 0, 500), (1, 0, 0.2), 0.015, **ideal),
        "water and air": material_tube((1000, 0, 1e9), (50, 0, 1e5), 2.4e-4, **water),
    }


def with_gamma(problem: dg.Problem, log: jax.Array) -> dg.Problem:
    """The tube with the right material's gamma times e^log."""
    old = problem.exact
    new = eqx.tree_at(lambda f: f.equation.gamma[1], old, old.equation.gamma[1] * jnp.exp(log))
    return problem.replace(equation=new.equation, initial=new, exact=new)


def plateaus(problem: dg.Problem) -> np.ndarray:
    """Points in the middle of the star region, and in the middle thirds of its two parts."""
    x = np.linspace(*problem.domain, 4001)
    u, (p, v) = problem.exact(x, problem.t_final), problem.exact.star()
    is_star = np.isclose(problem.equation.pressure(u), p, 1e-9, 0)
    contact = problem.exact.position + float(v) * problem.t_final
    first, last = x[is_star].min(), x[is_star].max()
    spans = (first, last, 0.05), (first, contact, 1 / 3), (contact, last, 1 / 3)
    return np.stack([a + (b - a) * np.linspace(edge, 1 - edge, 400) for a, b, edge in spans])


def star_means(primitive: jax.Array) -> np.ndarray:
    """Of p, v and both densities on the `plateaus`, under Hann's window."""
    rho, v, p = np.average(primitive, -1, np.hanning(primitive.shape[-1]))
    return np.array([p[0], v[0], *rho[1:]])


@eqx.filter_jit
def with_slopes(problem: dg.Problem, x: jax.Array, scheme: dg.Scheme | None) -> tuple:
    """(rho, v, p) at `x`, and their derivatives in log gamma; without a scheme, the exact ones."""

    def primitive(log: jax.Array) -> jax.Array:
        tube = with_gamma(problem, log)
        u = tube.exact(x, tube.t_final) if scheme is None else dg.solve(tube, scheme).evaluate(x)
        return tube.equation.to_primitive(u)

    return jax.jvp(primitive, (0.0,), (1.0,))


def tubes() -> None:
    for name, problem in three_tubes().items():
        x = plateaus(problem)
        found, truth = (with_slopes(problem, x, scheme) for scheme in (FINE, None))
        for elements in (100, 200, 400):
            u = dg.solve(problem, dg.Scheme(3, elements)).evaluate(x)
            off = star_means(problem.equation.to_primitive(u)) / star_means(truth[0]) - 1
            print(f"{name}, {4 * elements} nodes: p, v, rho, rho off by {(100 * off).round(2)} %")
        slope = star_means(found[1])[0] / star_means(truth[1])[0] - 1
        middle = np.asarray(found[1] / truth[1] - 1)[2, 0, 100:300]
        print(f"  dp/dgamma by {slope:.1%}; in the middle half by {middle.mean():.1%}", end="")
        print(f" in the plain mean, and by {abs(middle).max():.0%} at one point", flush=True)


def interfaces() -> None:
    """With density ratios up to 3,000, at Mach 0.01 to 5. Every second has a stiffened side."""
    rng, rows = np.random.default_rng(SEED), []
    for is_stiff in (0, 1) * 15:
        ratio, p_inf = between(rng, 1, 3000), is_stiff * between(rng, 10, 1e4)
        gamma, v = rng.uniform(1.1, [7 if is_stiff else 1.8, 1.8]), between(rng, 0.012, 6)
        fastest, sign = v + np.sqrt(gamma * [(1 + p_inf) / ratio, 1]).max(), rng.choice([-1, 1])
        sides = (ratio, sign * v, 1), (1, sign * v, 1)
        options = {"gamma": gamma, "stiffness": (p_inf, 0), "position": 0.503 - 0.15 * sign}
        problem = material_tube(*sides, min(0.3 / v, 2 / fastest), **options)
        u = np.asarray(dg.solve(problem, TUBE).u)
        (rho, found, p), share = problem.equation.to_primitive(u), u[-2]
        overshoot = max(1 - rho.min(), rho.max() / ratio - 1)
        width = (abs(share - 0.5) < 0.45).sum()
        rows.append([np.ptp(p) / (1 + p_inf), np.ptp(found) / fastest, overshoot, width])
    names = "p over p + p_inf", "v over the fastest wave", "density's overshoot", "nodes wide"
    for name, column in zip(names, np.transpose(rows), strict=True):
        print(f"{name}: {np.median(column):.1g} in the median, at most {column.max():.1g}")


# Derivatives on random tubes


def gas_tube(rng: Rng, kind: str) -> dg.Problem:
    """One of a gas's random tubes, with two gammas from 1.1 to 1.8."""
    one = random_flows.tube(rng, kind)
    sides = [(s.density, s.velocity, s.pressure) for s in (one.exact.left, one.exact.right)]
    return material_tube(*sides, one.t_final, gamma=rng.uniform(1.1, 1.8, 2), stiffness=(0, 0))


def liquid_tube(rng: Rng) -> dg.Problem:
    """Water and a gas of 1 to 100 kg/m^3, at 1 to 10,000 bar, which may collide at 200 m/s."""
    pressures, speeds = 10 ** rng.uniform(5, 9, 2), rng.uniform(0, 100, 2)
    density, gamma = 10 ** rng.uniform(0, 2), rng.uniform(1.1, 1.8)
    pressures[1] = min(pressures[1], 3e6 * density)  # the gas is at most 10,000 K hot
    sound = (WATER[0] * (pressures[0] + WATER[1]) / 1000, gamma * pressures[1] / density)
    sides = (1000, speeds[0], pressures[0]), (density, -speeds[1], pressures[1])
    end = 0.3 / (speeds + np.sqrt(sound)).max()
    return material_tube(*sides, end, gamma=(WATER[0], gamma), stiffness=(WATER[1], 0))


def _changed(weights: jax.Array, problem: dg.Problem, log: jax.Array) -> dg.Problem:
    return with_gamma(yardstick.raised(problem, weights[0] * log), weights[1] * log)


def random_tubes() -> None:
    rng, kinds = np.random.default_rng(SEED), ("ordinary",) * 3 + ("strong",)
    families = {
        "of two gases": [gas_tube(rng, kinds[k % 4]) for k in range(50)],
        "of water and gas": [liquid_tube(rng) for _ in range(50)],
    }
    for name, weights in zip(("pressure", "gamma"), np.eye(2), strict=True):
        for title, problems in families.items():
            table = yardstick.measure(problems, TUBE, flow(_changed, weights))
            print(f"tubes {title}, in {name}: {derivatives.summary(table)}", flush=True)
            print(f"  off by {table.off.median():.1%} in the median", flush=True)


# Smooth flows

PAIR = dg.Mixture((1.4, 5 / 3))


def _layers(k, amplitude, ratio, drift, x, t=0.0):
    share = 0.5 + amplitude * jnp.sin(2 * np.pi * k * (x - drift * t))
    return PAIR.from_primitive((1, ratio), drift, 1 / 1.4, fractions=(1 - share, share))


def waves_of_composition(rng: Rng) -> Case:
    k, _, _, time = smooth_flows._wave(rng)
    numbers = between(rng, 1e-3, 0.4), between(rng, 0.14, 5), rng.uniform(0.3, 1.5)
    return smooth_flows.against_exact(
        dg.Problem(PAIR, UNIT, flow(_layers, k, *numbers), time), LINE
    )


def _cloud(width, height, ratio, drift, x, t=0.0):
    share = height * smooth_flows.gaussian(width, x - drift * t)
    return PAIR.from_primitive((1, ratio), drift, 1 / 1.4, fractions=(1 - share, share))


def clouds_in_a_pure_gas(rng: Rng) -> Case:
    width = between(rng, *smooth_flows.HALF_WIDTHS) / LINE
    cloud = flow(_cloud, width, between(rng, 0.01, 1), between(rng, 0.14, 5), rng.uniform(0.2, 0.8))
    return smooth_flows.against_exact(dg.Problem(PAIR, UNIT, cloud, rng.uniform(0.15, 0.45)), LINE)


def _sound(k, amplitude, drift, share, x):
    v, gamma = amplitude * jnp.sin(2 * np.pi * k * x), 1 + 1 / (2.5 - share)
    rho = (1 + (gamma - 1) / 2 * v) ** (2 / (gamma - 1))
    shares = 1 - share, share
    return PAIR.from_primitive((rho, rho), drift + v, rho**gamma / gamma, fractions=shares)


def sound(rng: Rng) -> Case:
    *wave, time = smooth_flows._wave(rng)
    share = rng.choice([0, rng.random()])
    return smooth_flows.against_finer(
        dg.Problem(PAIR, UNIT, flow(_sound, *wave, share), time), LINE
    )


def smooth(degrees: tuple[int, ...] = (3, 7)) -> None:
    """The error with the defaults, over that with neither `L1` nor the limiter."""
    for family in (waves_of_composition, clouds_in_a_pure_gas, sound):
        rng = np.random.default_rng(SEED)
        cases = [family(rng) for _ in range(20)]
        for degree in degrees:
            default = dg.Scheme(degree, LINE // (degree + 1), sampling="nodes")
            plain = default.replace(capturing=None, positivity=False)
            errors = [[c.harm(dg.solve(c.problem, s)) for s in (default, plain)] for c in cases]
            ratios = np.divide(*np.transpose(errors))
            print(
                f"{family.__name__}, degree {degree}: {np.median(ratios):.2f} in the median, "
                f"{ratios.mean():.2f} in the mean, at most {ratios.max():.2f}",
                flush=True,
            )


# Haas and Sturtevant's cylinder

MEASURED = {
    "incident shock": 410,
    "refracted shock": 900,
    "transmitted shock": 393,
    "upstream edge": 170,
    "jet": 230,
    "downstream edge": 145,
}


def helium_speeds(scheme: dg.Scheme) -> dict[str, float]:
    """Each is a straight line's slope, fitted over the microseconds after the shock's arrival."""
    problem, x = helium_cylinder(t_final=2.6e-4), np.linspace(-0.06, 0.118, 3561)
    law, lines = problem.equation, np.meshgrid(x, [0, problem.domain[1][1]])

    def on_axis_and_wall(now: dg.Solution) -> tuple:
        u = now.evaluate(*lines)
        return law.pressure(u) / problem.initial.pressure - 1, law.fractions(u)[1, 0]

    run = dg.solve(problem, scheme, save_at=131, observe=on_axis_and_wall)
    (rises, helium), times = map(np.asarray, run.observed), 1e6 * (np.asarray(run.ts) - 0.005 / 420)

    def last(flags: np.ndarray) -> np.ndarray:
        return x[-1 - flags[:, ::-1].argmax(1)]

    on_axis, upstream = last(rises[:, 0] > 0.15), x[(helium > 0.5).argmax(1)]
    tracks = {
        "incident shock": (last(rises[:, 1] > 0.28), 0, 60),
        "refracted shock": (on_axis, 5, 50),
        "transmitted shock": (on_axis, 60, 240),
        "upstream edge": (upstream, 10, 52),
        "jet": (upstream, 140, 240),
        "downstream edge": (last(helium > 0.5), 140, 240),
    }
    speeds = {}
    for name, (places, begin, end) in tracks.items():
        during = (times >= begin) & (times <= end)
        speeds[name] = 1e6 * np.polyfit(times[during], places[during], 1)[0]
    return speeds


def helium() -> None:
    for elements in (40, 10), (80, 20):
        speeds = helium_speeds(dg.Scheme(3, elements))
        found = (f"{name} {v:.0f} ({v / MEASURED[name] - 1:+.1%})" for name, v in speeds.items())
        print(f"{elements}: {', '.join(found)}", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (tubes, interfaces, random_tubes, smooth, helium)}
    for name in sys.argv[1:] or parts:
        parts[name]()
