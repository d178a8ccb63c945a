"""Measures the figures of docs/gravity.md: a rising bubble, and Rayleigh-Taylor's growth rate."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxdg as dg

G, R, SURFACE, THETA = 9.81, 287.0, 1e5, 300.0
AIR = dg.Euler(potential=lambda x, y: G * y)
WAVENUMBER, WIDTH = 2 * np.pi, 0.05  # of the interface


def warm_bubble(x, y):
    """Giraldo and Restelli's (2008), of 0.5 K. The domain is its right half."""
    distance = jnp.minimum(jnp.hypot(x, y - 350) / 250, 1)
    theta, exner = THETA + 0.25 * (1 + jnp.cos(np.pi * distance)), 1 - G * y / (3.5 * R * THETA)
    return AIR.from_primitive(SURFACE * exner**2.5 / (R * theta), 0, 0, SURFACE * exner**3.5)


def rising_bubble(rows: int) -> dict:
    problem = dg.Problem(AIR, ((0, 500), (0, 1000)), warm_bubble, 700.0, dg.Wall())
    run = dg.solve(problem, dg.Scheme(3, (rows // 2, rows)), save_at=2)
    (rho, _, upwards, p), (x, y) = AIR.to_primitive(run.u), run.x
    warmth = p / (rho * R) * (SURFACE / p) ** (1 / 3.5) - THETA
    weights = np.outer(*[[1, 5, 5, 1]] * 2)[None, None]
    first, last = (((u[-1] + G * y * u[0]) * weights).sum() for u in run.us)
    return {
        "upwards": float(upwards.max()),
        "downwards": float(upwards.min()),
        "warmest": float(warmth.max()),
        "coldest": float(warmth.min()),
        "energy": float(abs(last / first - 1)),
        "picture": (x, y, warmth),
    }


def layers(y):
    """Density and pressure under a unit gravity, with twice the density on top."""
    weight = 1.5 * y + 0.5 * WIDTH * jnp.log(jnp.cosh(y / WIDTH))
    return 1.5 + 0.5 * jnp.tanh(y / WIDTH), 50 - weight


def growth_rates() -> tuple[float, float]:
    """That of a run, and that of Rayleigh's equation for an incompressible fluid."""
    gas = dg.Euler(potential=lambda x, y: y)
    y, h = np.linspace(-0.5, 0.5, 601, retstep=True)
    rho, difference = np.asarray(layers((y[1:] + y[:-1]) / 2)[0]), np.diff(np.eye(601), axis=0) / h
    stiffness = (difference.T * rho @ difference)[1:-1, 1:-1] / WAVENUMBER**2
    mass = np.diag(rho[1:] + rho[:-1]) / 2
    expected = np.sqrt(scipy.linalg.eigvalsh(np.diag(np.diff(rho)) / h, stiffness + mass)[-1])

    def initial(x, y):
        rho, p = layers(y)
        bump, k = 1e-6 * jnp.exp(-30 * y * y), WAVENUMBER
        return gas.from_primitive(rho, 60 * y * bump * jnp.sin(k * x) / k, bump * jnp.cos(k * x), p)

    problem = dg.Problem(gas, ((0, 0.5), (-0.5, 0.5)), initial, 4.0, dg.Wall())
    run = dg.solve(problem, dg.Scheme(3, (4, 24)), save_at=[3.0, 4.0])
    sizes = [(u[2] * jnp.cos(WAVENUMBER * run.x[0])).mean() for u in run.us]
    return float(np.log(sizes[1] / sizes[0])), float(expected)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("growth rate, found and expected:", *growth_rates(), flush=True)
    for rows in map(int, sys.argv[1:] or [10]):
        found = rising_bubble(rows)
        print(rows, "rows:", {name: value for name, value in found.items() if name != "picture"})
