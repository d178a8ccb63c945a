"""Measures derivatives and smooth waves under gravity and in a sphere, on random problems."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxdg as dg

SETTINGS = {
    "gravity": (dg.Euler(potential=lambda x: 2 * x), None),
    "sphere": (dg.Euler(), "spherical"),
}
POINTS = (np.arange(1000) + 0.5) / 1000
WINDOWS = np.exp(-(((POINTS - np.linspace(0.1, 0.9, 9)[:, None]) / 0.1) ** 2))
WIDE = 0.1  # in the logarithm of the pressure, to either side


def derivatives(gas: dg.Euler, symmetry: str | None, count: int = 100) -> np.ndarray:
    """How far those of the density's windowed means in the left pressure are from differences."""

    @jax.jit
    def means(log: jax.Array, tube: jax.Array) -> tuple:
        def run(log: jax.Array) -> jax.Array:
            (rho, v, p), right = tube

            def initial(x: jax.Array) -> jax.Array:
                pairs = zip((rho, v, p * jnp.exp(log)), right, strict=True)
                rho_x, v_x, p_x = (jnp.where(x < 0.5, a, b) for a, b in pairs)
                return gas.from_primitive(rho_x, v_x * jnp.sin(np.pi * x), p_x)

            t = 0.25 / jnp.sqrt(1.4 * tube[:, 2] / tube[:, 0]).max()
            problem = dg.Problem(gas, (0, 1), initial, t, dg.Wall(), symmetry=symmetry)
            return WINDOWS @ dg.solve(problem, dg.Scheme(3, 100)).evaluate(POINTS)[0]

        return jax.jvp(run, (log,), (jnp.ones_like(log),))

    def off(tube: np.ndarray) -> float:
        (low, _), (_, slope), (high, _) = (means(np.float64(a), tube) for a in (-WIDE, 0, WIDE))
        wide = (high - low) / (2 * WIDE)
        return float(np.linalg.norm(slope - wide) / np.linalg.norm(wide))

    tubes = np.random.default_rng(0).uniform(-1, 1, (count, 2, 3))
    tubes[..., ::2], tubes[..., 1] = 10 ** (tubes[..., ::2] * (0.6, 1)), 0.5 * tubes[..., 1]
    return np.array(list(map(off, tubes)))


def harm(gas: dg.Euler, symmetry: str | None, count: int = 40) -> np.ndarray:
    """The error with `L1` over that without, for sound and entropy waves on 8 to 20 nodes each."""

    def ratio(numbers: np.ndarray) -> float:
        sound, entropy, waves = 10 ** (-4 + 2 * numbers[0]), 0.3 * numbers[1], 3 + 5 * numbers[2]

        def solved(scheme: dg.Scheme) -> jax.Array:
            problem = dg.Problem(gas, (0, 1), lambda x: x, 0.4, dg.Wall(), symmetry=symmetry)
            x = dg.nodes(problem, scheme)
            wave = jnp.cos(np.pi * round(2 * waves) * x)
            p = (1 + sound * wave) * (1 if symmetry else jnp.exp(-gas.potential(x)))
            start = gas.from_primitive(p * (1 + entropy * wave), 0, p)
            return dg.solve(problem.replace(initial=start), scheme).evaluate(POINTS)[0]

        truth = solved(dg.Scheme(3, 128, None))
        errors = [abs(solved(dg.Scheme(3, 16, m)) - truth).mean() for m in (dg.L1(), None)]
        return float(errors[0] / errors[1])

    return np.array(list(map(ratio, np.random.default_rng(0).uniform(size=(count, 3)))))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, setting in SETTINGS.items():
        off, ratios = derivatives(*setting), harm(*setting)
        print(
            f"{name}: derivatives off by {np.median(off):.1%} in the median, {off.max():.1%} at "
            f"worst, and within 5% on {(off < 0.05).sum()}; smooth error times {ratios.mean():.2f} "
            f"in the mean, and {ratios.max():.2f} at worst",
            flush=True,
        )
