"""Fits five numbers of L1 to shock tubes and waves, with one call of `dg.tune`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import random_flows
import tubes
from tubes import variation

import jaxdg as dg

START = {
    "lambda_max": 0.1,
    "kappa": 0.5,
    "local": 1.0,
    "by_speed": 0.3,
    "by_contrast": 10.0,
}
CELLS = 3200
POINTS = (np.arange(CELLS) + 0.5) / CELLS
# The error alone would buy sharpness with ringing, and with densities that dip below all data.
RINGING_PRICE, DIP_PRICE, HARMLESS_DIP = 6.0, 5.0, 0.15
# A lower kappa flags the flows of smooth_flows.py, which this loss hardly sees.
LEAST_KAPPA, FLAG_PRICE = 0.25, 5.0
TIMES = (np.arange(1, 17) / 16) ** 2  # densities dip most in the first steps


class Table(eqx.Module):
    """A state in equal cells of [0, 1]. In this form all problems share one program."""

    u: jax.Array
    rise: jax.Array  # across each cell

    def __call__(self, x: jax.Array, t: jax.Array | None = None) -> jax.Array:
        cell = jnp.clip(x * CELLS, 0, CELLS - 1).astype(int)
        u, rise = (jnp.asarray(table)[:, cell] for table in (self.u, self.rise))
        return u + rise * (x * CELLS - cell - 0.5)[None]


@jax.jit
def _tables(problem: dg.Problem) -> list[Table]:
    (low, high), end = problem.domain, problem.t_final
    x, quarter = low + (high - low) * POINTS, (high - low) / CELLS / 4
    units = ((high - low) / end) ** -jnp.arange(3.0)[:, None]
    states = problem.initial, lambda x: problem.exact(x, end)
    return [Table(units * u(x), 2 * units * (u(x + quarter) - u(x - quarter))) for u in states]


def tabulated(problem: dg.Problem) -> dg.Problem:
    """The gas problem in units in which its domain and its duration are 1."""
    start, end = jax.device_get(_tables(problem))
    return dg.Problem(dg.Euler(), (0, 1), start, 1.0, dg.Outflow(), exact=end)


def problems(count: int, seed: int) -> list[dg.Problem]:
    """Random tubes, and for every seven of them a smooth wave, and Shu and Osher's problem."""
    found = random_flows.tubes(count, seed, (*random_flows.GAS_KINDS, "slow shock", "weak"))
    found += random_flows.packets(count // 7, seed)
    waves = tabulated(tubes.with_truth("shu_osher"))
    return [*map(tabulated, found), *[waves] * (count // 7)]


def loss(solution: dg.Solution) -> jax.Array:
    """In logarithms, so that the mean over runs is a geometric one."""
    truth = solution.problem.exact.u[0]
    error = jnp.log(abs(solution.evaluate(POINTS)[0] - truth).mean())
    ringing = jax.nn.relu(jnp.log(variation(solution.u[0]) / variation(truth)))
    dips = jax.nn.relu(jnp.log(truth.min() / solution.us[:, 0].min((1, 2))) - HARMLESS_DIP)
    flags = jax.nn.relu(LEAST_KAPPA - solution.scheme.capturing.kappa)
    return error + RINGING_PRICE * ringing + DIP_PRICE * dips.mean() + FLAG_PRICE * flags


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    start = dg.L1(**START)
    schemes = [tubes.scheme(degree, start) for degree in tubes.DEGREES]
    options = {"params": list(START), "loss": loss, "save_at": TIMES}
    print(dg.tune(problems(200, seed=0), schemes, batch=8, steps=160, **options))
