"""Derivatives of floods over random hills, against central differences."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxdg as dg

COUNT, WIDTH = 300, 0.01
SEED = 2  # the constants of shores were chosen on 1
SCHEME = dg.Scheme(3, 25)
GAUGES = np.array([21.0, 50.5, 77.0])


def flood(n: jax.Array, q: jax.Array, rain: jax.Array, terrain: jax.Array) -> dg.Problem:
    """A stream and a shower wet dry hills, and then the water soaks away."""

    def bottom(x: jax.Array) -> jax.Array:
        waves = (terrain[k] * jnp.sin((k + 1) * x / 25 + 9 * terrain[4 + k]) for k in range(4))
        return 0.3 * sum(waves) - terrain[8] * x

    water = dg.ShallowWater(9.81, bottom, n, lambda x, t: rain * jnp.cos(t / 60))
    sides = dg.Discharge(lambda x, t: q * jnp.exp(-(((t - 80) / 40) ** 2))), dg.Outflow()
    return dg.Problem(water, (0, 100), lambda x: (0, 0), 300.0, sides)


def misfit(logs: jax.Array, terrain: jax.Array) -> jax.Array:
    hills = flood(*jnp.exp(logs), terrain)
    run = dg.solve(hills, SCHEME, save_at=16, observe=lambda now: now.evaluate(GAUGES)[0])
    return (run.observed**2).sum()


def errors(count: int, seed: int) -> np.ndarray:
    """Each flood's gradient less its trend, over that trend."""
    value, slope = jax.jit(misfit), jax.jit(jax.grad(misfit))
    random, found = np.random.default_rng(seed), []
    for _ in range(count):
        numbers = random.uniform(0.01, 0.1), 10 ** random.uniform(-2, 0), random.uniform(1e-5, 3e-4)
        logs, terrain = (
            np.log(numbers),
            np.r_[random.uniform(-1, 1, 8), 10 ** random.uniform(-3, -1)],
        )
        moves = [value(logs + e, terrain) - value(logs - e, terrain) for e in WIDTH * np.eye(3)]
        trend = np.array(moves) / (2 * WIDTH)
        found.append(np.linalg.norm(slope(logs, terrain) - trend) / np.linalg.norm(trend))
    return np.array(found)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    off = errors(COUNT, SEED)
    print(f"median {np.median(off):.2%}, worst {off.max():.3g}")
    print(f"within 5%: {(off < 0.05).sum()} of {COUNT}; beyond 25%: {(~(off < 0.25)).sum()}")


if __name__ == "__main__":
    main()
