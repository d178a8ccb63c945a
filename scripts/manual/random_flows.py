"""Random problems with exact solutions: of gas, water, scalar laws and a user's systems."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from tubes import lone_shock

import jaxdg as dg
from jaxdg.problems import shock_tube
from jaxdg.problems.nonconvex import OilRiemann
from jaxdg.problems.riemann import Water, WaterRiemann, similarity

GAS, WATER = dg.Euler(), dg.ShallowWater(1.0)
GAS_KINDS = ("ordinary",) * 3 + ("strong", "creeping contact", "slow shock")


@jax.jit
def _star(flow: dg.Problem) -> tuple:
    return flow.star()


def tube(rng: np.random.Generator, kind: str) -> dg.Problem:
    """It runs until a wave could be near an end."""
    if kind == "slow shock":
        mach, share = rng.uniform([1.5, -0.2], [10, 0.2]).tolist()
        return lone_shock(mach, mach * share, 1.5 / (mach + 1))
    ranges = np.array([1, 1.5, 3 if kind == "strong" else 1.5])
    sides = rng.uniform(-ranges, ranges, (2, 3))
    if kind == "weak":
        sides[1] = sides[0] + (sides[1] - sides[0]) * 10 ** rng.uniform(-2.5, -1)
    if kind == "creeping contact":  # of a density ratio from 10 to 100
        sides[:, 0] = rng.permutation([1, -1]) * rng.uniform(0.5, 1, 2)
    sides[:, ::2] = 10 ** sides[:, ::2]
    sound = np.sqrt(1.4 * sides[:, 2] / sides[:, 0])
    if kind == "creeping contact":  # a third of them stand
        creep = rng.uniform(-0.1, 0.1) * sound.min() * (rng.random() < 2 / 3)
        sides[:, 1] += creep - float(_star(shock_tube(*sides.tolist(), 1.0).exact)[1])
    return shock_tube(*sides.tolist(), 0.3 / float((abs(sides[:, 1]) + sound).max()))


def tubes(count: int, seed: int, kinds: tuple[str, ...] = GAS_KINDS) -> list[dg.Problem]:
    rng = np.random.default_rng(seed)
    return [tube(rng, kind) for kind in itertools.islice(itertools.cycle(kinds), count)]


def opens_a_vacuum(problem: dg.Problem) -> bool:
    """Or nearly so: the pressure falls below a thousandth of the lower initial one."""
    flow = problem.exact
    return _star(flow)[0] < 1e-3 * min(flow.left.pressure, flow.right.pressure)


class Packet(eqx.Module):
    """A smooth wave of density, which the gas carries along."""

    amplitude: jax.Array
    wavelength: jax.Array

    def __call__(self, x: jax.Array, t: float = 0.0) -> jax.Array:
        y = x - 0.4 - 0.5 * t
        wave = jnp.sin(2 * np.pi * y / self.wavelength) * jnp.exp(-((y / 0.12) ** 2))
        return GAS.from_primitive(1 + self.amplitude * wave, 0.5, 1.0)


def packets(count: int, seed: int) -> list[dg.Problem]:
    """With 10 to 30 of 400 nodes to a wavelength."""
    draws = np.random.default_rng(seed).uniform([0.05, 0.025], [0.5, 0.075], (count, 2))
    flows = (Packet(*np.asarray(draw)) for draw in draws)
    return [dg.Problem(GAS, (0, 1), flow, 0.2, dg.Outflow(), exact=flow) for flow in flows]


def dam_breaks(count: int, seed: int) -> list[dg.Problem]:
    """With depth ratios up to 100. Every third is a hydraulic jump that stands or creeps."""
    rng, problems = np.random.default_rng(seed), []
    for k in range(count):
        depths = 10 ** rng.uniform(-1, 1, 2)
        speeds = rng.uniform(-0.8, 0.8, 2) * np.sqrt(depths)
        if k % 3 == 2:
            froude, creep = rng.uniform([1.3, -0.1], [6, 0.1])
            depths = np.array([1, (np.sqrt(1 + 8 * froude**2) - 1) / 2])
            speeds = froude / depths + froude * creep * (k % 2)
        sides = (Water(*side) for side in zip(depths.tolist(), speeds.tolist(), strict=True))
        flow = WaterRiemann(*sides, 0.5, WATER)
        end = 0.3 / float((abs(speeds) + np.sqrt(depths)).max())
        problems.append(dg.Problem(WATER, (0, 1), flow, end, dg.Outflow(), exact=flow))
    return problems


class BurgersRiemann(OilRiemann):
    def __call__(self, x: jax.Array, t: float | None = None) -> jax.Array:
        speed = similarity(x, 0.0, 0.0 if t is None else t)
        shock = jnp.where(2 * speed < self.left + self.right, self.left, self.right)
        return jnp.where(self.left > self.right, shock, jnp.clip(speed, self.left, self.right))


def burgers_jumps(count: int, seed: int) -> list[dg.Problem]:
    """Shocks and fans. Every third is a shock that creeps."""
    rng, problems = np.random.default_rng(seed), []
    for k in range(count):
        left, right = rng.uniform(-1, 1, 2).tolist()
        if k % 3 == 2:
            left, right = abs(left), -abs(left) * (1 + right / 10)
        flow, end = BurgersRiemann(left, right), 0.3 / max(abs(left), abs(right))
        problems.append(dg.Problem(dg.Burgers(), (-0.5, 0.5), flow, end, dg.Outflow(), exact=flow))
    return problems


def oil_fronts(count: int, seed: int) -> list[dg.Problem]:
    """Of Buckley and Leverett's flux, which is not convex."""
    pairs = np.random.default_rng(seed).uniform(0, 1, (count, 2)).tolist()
    problems = (dg.problems.buckley_leverett(*pair) for pair in pairs)
    return [problem.replace(domain=(-0.5, 0.5), t_final=0.15) for problem in problems]


class UsersWater(dg.Equation):
    """No more than a user must write."""

    def flux(self, u: jax.Array, axis: int) -> jax.Array:
        return jnp.stack([u[1], u[1] ** 2 / u[0] + u[0] ** 2 / 2])

    def max_speed(self, u: jax.Array, axis: int) -> jax.Array:
        return abs(u[1] / u[0]) + jnp.sqrt(u[0])


class UsersGas(dg.Equation):
    def flux(self, u: jax.Array, axis: int) -> jax.Array:
        return GAS.flux(u, axis)

    def max_speed(self, u: jax.Array, axis: int) -> jax.Array:
        return GAS.max_speed(u, axis)

    def positive_quantities(self) -> dict:
        return GAS.positive_quantities()


def as_users(problems: list[dg.Problem]) -> list[dg.Problem]:
    """The same flows, of which jaxdg does not know the waves."""
    law = UsersGas() if isinstance(problems[0].equation, dg.Euler) else UsersWater()
    return [problem.replace(equation=law) for problem in problems]
