"""Measures the table of docs/fields.md: `walls.py couette` and `walls.py plate`."""

import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdg as dg

INNER, OUTER, PRANDTL = 1.0, 2.0, 0.72
WARM, COLD = 1.02, 1.0


def couette(numbers: Any) -> Any:
    """The torques and the heat fluxes of both cylinders, for the inner's speed and a viscosity."""
    speed, viscosity = numbers
    gas = dg.NavierStokes(1.4, viscosity, PRANDTL)
    walls = dg.NoSlip(speed, WARM), dg.NoSlip(temperature=COLD)
    problem = dg.Problem(
        gas,
        ((INNER, OUTER), (0, 2 * np.pi)),
        dg.Euler().from_primitive(1.0, 0.0, 0.0, 1.0),
        10.0,
        (walls, (dg.Periodic(), dg.Periodic())),
        mapping=lambda r, angle: (r * jnp.cos(angle), r * jnp.sin(angle)),
    )
    run, sides = dg.solve(problem, dg.Scheme(3, (3, 12), None)), ("x.low", "x.high")
    heat = [wall.heat_flux @ wall.weights / wall.weights.sum() for wall in map(run.surface, sides)]
    return jnp.stack([*(run.moment(side, (0, 0)) for side in sides), *heat])


def exact_couette(numbers: Any) -> Any:
    """The speed is A r + B / r, and the temperature C ln r + D - mu B^2 / (k r^2), at any Mach."""
    speed, mu = numbers
    k, B = mu * 3.5 / PRANDTL, speed * INNER * OUTER**2 / (OUTER**2 - INNER**2)
    C = (k * (COLD - WARM) + mu * B**2 * (OUTER**-2 - INNER**-2)) / np.log(OUTER / INNER)
    outwards = [-(C / r + 2 * mu * B**2 / r**3) for r in (INNER, OUTER)]
    torque = 4 * np.pi * mu * B
    return jnp.stack([-torque, torque, -outwards[0], outwards[1]])


def couette_errors() -> np.ndarray:
    """Relative: of the values, and of their derivatives in the speed and in the viscosity."""
    numbers = jnp.array([0.2, 0.2])

    def with_slopes(function: Any) -> np.ndarray:
        slopes, values = jax.jacfwd(lambda n: (function(n),) * 2, has_aux=True)(numbers)
        return np.vstack([values, slopes.T])

    return with_slopes(couette) / with_slopes(exact_couette) - 1


def over_blasius(run: dg.Solution) -> tuple[np.ndarray, float]:
    """The friction at the nodes of 0.2 < x < 0.9 over Blasius's, and the same of its integral."""
    wall = run.surface("wall")
    x, weights, friction = map(np.asarray, (wall.positions[0], wall.weights, 2 * wall.stress[0]))
    inside = (x > 0.2) & (x < 0.9)
    blasius, weights, friction = 0.664 / np.sqrt(1e4 * x[inside]), weights[inside], friction[inside]
    return friction / blasius, (friction @ weights) / (blasius @ weights)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if "couette" in sys.argv:
        print("columns: the two torques, the two heat fluxes", couette_errors(), sep="\n")
    if "plate" in sys.argv:
        sys.path.append(str(Path(__file__).parents[1]))
        from benchmarks.steady import plate

        print(*over_blasius(dg.steady(*plate())), sep="\n")
