"""Shocks that stand for a long time, where any growth of a perturbation would show."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import jaxdg as dg

GAS = dg.Euler()


def drags(numbers: jax.Array, flow_times: np.ndarray, scheme: dg.Scheme) -> jax.Array:
    """Of a cylinder's front half at these times. `numbers` are the Mach number and the radius."""
    mach, radius = numbers

    def mapping(s: jax.Array, a: jax.Array) -> tuple:
        return -radius * (1 + s) * jnp.cos(a), radius * (1 + 2.6 * s) * jnp.sin(a)

    def stream(x: jax.Array, *_: jax.Array) -> jax.Array:
        return GAS.from_primitive(1.4 + 0 * x, mach, 0.0, 1.0)

    sides = (dg.Wall(), dg.Dirichlet(stream)), dg.Outflow()
    box, times = ((0, 1), (-np.pi / 2, np.pi / 2)), flow_times / mach
    problem = dg.Problem(GAS, box, stream, times[-1], sides, mapping=mapping)
    run = dg.solve(problem, scheme, save_at=times)
    wall = jax.vmap(GAS.pressure)(run.us)[:, 0, :, 0].reshape(len(times), -1)
    return jnp.trapezoid(wall, run.x[1][0, :, 0].reshape(1, -1))


def area(x: jax.Array) -> jax.Array:
    return 1 + 4 * (x - 0.5) ** 2


class Reservoir(dg.Boundary):
    """Gas that has expanded from p = T = 1 to the velocity inside."""

    def outer_state(self, gas: dg.Euler, inner: jax.Array, *_: object) -> jax.Array:
        v = inner[1] / inner[0]
        temperature = 1 - v**2 / 7
        return gas.from_primitive(temperature**2.5, v, temperature**3.5)


class BackPressure(dg.Boundary):
    pressure: float

    def outer_state(self, gas: dg.Euler, inner: jax.Array, *_: object) -> jax.Array:
        return gas.from_primitive(inner[0], inner[1] / inner[0], self.pressure)


def _widening(u: jax.Array, x: jax.Array, t: jax.Array) -> jax.Array:
    carried = jnp.stack([u[0], u[1], u[2] + GAS.pressure(u)])
    return -carried * (u[1] / u[0] * 8 * (x - 0.5) / area(x))[None]


def _at_rest(x: jax.Array) -> jax.Array:
    return GAS.from_primitive(1 + 0 * x, 0.0, 1.0)


def nozzle_mass(back_pressure: jax.Array, scheme: dg.Scheme) -> jax.Array:
    """The mass that a quasi-1D Laval nozzle holds, once its flow has settled."""
    sides = Reservoir(), BackPressure(back_pressure)
    run = dg.solve(dg.Problem(GAS, (0, 1), _at_rest, 40.0, sides, _widening), scheme)
    x = (np.arange(4000) + 0.5) / 4000
    return (run.evaluate(x)[0] * area(x)).mean()


def true_nozzle_mass(back_pressure: float) -> float:
    """From the isentropic and the normal-shock relations."""

    def mach(ratio: float, *bracket: float) -> float:
        return brentq(lambda m: ((5 + m * m) / 6) ** 3 / m - ratio, *bracket)

    def loss(shock: float) -> float:
        """The share of the total pressure that is left behind the shock."""
        m = mach(area(shock), 1, 10)
        return (6 * m * m / (5 + m * m)) ** 3.5 * (6 / (7 * m * m - 1)) ** 2.5

    def density(x: float, total: float, *bracket: float) -> float:
        return total * (1 + mach(area(x) * total, *bracket) ** 2 / 5) ** -2.5

    def outlet(shock: float) -> float:
        return density(1, loss(shock), 1e-3, 1) ** 1.4 * loss(shock) ** -0.4

    shock = brentq(lambda x: outlet(x) - back_pressure, 0.51, 1)
    points, weights = np.polynomial.legendre.leggauss(20)
    pieces = (0, 0.5, 1, 1e-3, 1), (0.5, shock, 1, 1, 10), (shock, 1, loss(shock), 1e-3, 1)
    return sum(
        w * (high - low) / 2 * area(x) * density(x, *branch)
        for low, high, *branch in pieces
        for x, w in zip(low + (high - low) * (points + 1) / 2, weights, strict=True)
    )


RIVER = (np.arange(100_000) + 0.5) / 4000


def stored_water(depth: jax.Array, scheme: dg.Scheme) -> jax.Array:
    """The mean depth of a river with a hydraulic jump behind a bump, for this outlet's depth."""
    return dg.solve(dg.problems.bump(0.18, depth, 600.0), scheme).evaluate(RIVER)[0].mean()


def true_stored_water(depth: float) -> float:
    return float(dg.problems.bump(0.18, depth).exact(RIVER, 0.0)[0].mean())
