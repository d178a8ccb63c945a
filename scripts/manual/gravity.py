"""Measures the figures of docs/gravity.md: a rising bubble, and Rayleigh-Taylor's growth rate."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxdg as dg

G, R, SURFACE, THETA, DURATION = 9.81, 287.0, 1e5, 300.0, 300.0
AIR = dg.Euler(potential=lambda x, y: G * y)
WAVENUMBER, WIDTH = 2 * np.pi, 0.05  # of the interface


def warmth(x, y):
    """In kelvins. The domain is the right half of the bubble."""
    return 0.25 * (1 + jnp.cos(np.pi * jnp.minimum(jnp.hypot(x, y - 350) / 250, 1)))


def warm_bubble(x, y):
    theta, exner = THETA + warmth(x, y), 1 - G * y / (3.5 * R * THETA)
    return AIR.from_primitive(SURFACE * exner**2.5 / (R * theta), 0, 0, SURFACE * exner**3.5)


def rising_bubble() -> tuple[float, float, float]:
    """How far its centre rises, its largest speed upwards, and the drift of the total energy."""
    problem = dg.Problem(AIR, ((0, 500), (0, 1000)), warm_bubble, DURATION, dg.Wall())
    run = dg.solve(problem, dg.Scheme(3, (5, 10)), save_at=2)
    (rho, _, upwards, p), (_, y) = AIR.to_primitive(run.u), run.x
    weights = np.outer(*[[1, 5, 5, 1]] * 2)[None, None]
    heat = weights * (p / (rho * R) * (SURFACE / p) ** (1 / 3.5) - THETA)
    first, last = (((u[-1] + G * y * u[0]) * weights).sum() for u in run.us)
    rise = (heat * y).sum() / heat.sum() - 350
    return float(rise), float(upwards.max()), float(abs(last / first - 1))


def boussinesq_bubble(count: int = 128, steps: int = 150) -> tuple[float, float]:
    """The first two of those for an incompressible fluid, by Fourier series. Walls are mirrors."""
    x = (np.arange(count)[:, None] + 0.5) * 1000 / count - 500
    y = (np.arange(2 * count)[None] + 0.5) * 1000 / count - 1000
    kx, ky = (2j * np.pi * np.fft.fftfreq(a.size, 1000 / count).reshape(a.shape) for a in (x, y))

    def slope(values: np.ndarray, factor: np.ndarray) -> np.ndarray:
        return np.fft.ifft2(factor * np.fft.fft2(values)).real

    def velocity(vorticity: np.ndarray) -> list[np.ndarray]:
        return [slope(vorticity, k / (kx**2 + ky**2 + 1e-30)) for k in (-ky, kx)]

    def rate(state: np.ndarray) -> np.ndarray:
        u, v = velocity(state[0])
        torque = np.stack([G / THETA * slope(state[1], kx), 0 * u])
        return torque - u * slope(state, kx) - v * slope(state, ky)

    heat = np.sign(y) * np.asarray(warmth(*np.broadcast_arrays(x, abs(y))))
    state, dt = np.stack([0 * heat, heat]), DURATION / steps
    for _ in range(steps):
        state += dt * rate(state + dt / 2 * rate(state + dt / 3 * rate(state)))
    heat = state[1] * (y > 0)
    return float((heat * y).sum() / heat.sum() - 350), float(velocity(state[0])[1][:, count:].max())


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
    print("rise, speed and drift of the energy:", *rising_bubble())
    print("rise and speed by Boussinesq:", *boussinesq_bubble())
