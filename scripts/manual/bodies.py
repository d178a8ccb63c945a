"""The figures of docs/steady.md: `bodies.py [PART ...] [--mesh philip_naca0012.msh]`."""

import argparse
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

import jaxdg as dg

ANGLE, STEP = 1.25, 0.25  # in degrees; the trend is the slope over one step to either side


def aerofoil(mach: float, angle: Any, mesh: dg.Mesh | None) -> dg.Problem:
    problem = dg.problems.aerofoil(mach, angle)
    if mesh is None:
        return problem
    return problem.replace(domain=mesh, boundary={1001: dg.Wall(), 1004: problem.boundary["far"]})


def lift_and_drag(run: dg.Solution, angle: Any) -> tuple[Any, Any]:
    x, y = 2 * run.force("wall" if "wall" in run.problem.boundary else 1001)
    cos, sin = jnp.cos(jnp.radians(angle)), jnp.sin(jnp.radians(angle))
    return y * cos - x * sin, x * cos + y * sin


def slope_and_trend(
    mach: float, mesh: dg.Mesh | None, start: Any, scheme: dg.Scheme
) -> tuple[Any, Any]:
    def lift(angle: Any) -> Any:
        problem = aerofoil(mach, angle, mesh).replace(initial=start)
        return lift_and_drag(dg.steady(problem, scheme), angle)[0]

    return jax.grad(lift)(ANGLE), (lift(ANGLE + STEP) - lift(ANGLE - STEP)) / (2 * STEP)


def _reported(mach: float, mesh: dg.Mesh | None, scheme: dg.Scheme) -> dg.Solution:
    started, run = time.time(), dg.steady(aerofoil(mach, ANGLE, mesh), scheme)
    lift, drag = lift_and_drag(run, ANGLE)
    print(
        f"Mach {mach}, degree {scheme.degree}: lift {lift:.4f}, drag {drag:.6f}; {run.steps} "
        f"iterations to {run.residuals[-1]:.0e} in {time.time() - started:.0f} s"
    )
    return run


def transonic(mesh: dg.Mesh | None, mach: float = 0.8) -> None:
    run = _reported(mach, mesh, dg.Scheme(3))
    slope, trend = slope_and_trend(mach, mesh, run.u, run.scheme)
    print(f"  the lift's derivative is {slope:.5f} a degree, and its trend {trend:.5f}")


def refined(mesh: dg.Mesh | None) -> None:
    """The derivative and the trend are both taken on the mesh that the flow has chosen."""
    run = _reported(0.8, mesh, dg.Scheme(3, refine=2))
    print(f"  elements of each level: {np.bincount(run.levels)}", flush=True)
    centres = KDTree(np.mean(run.x, (-2, -1)).T)

    def at_least(x: Any, y: Any) -> Any:
        """Split every element that the run does not have."""
        own = np.stack([np.mean(a, (-2, -1)) for a in (x, y)], -1)
        return 2 * (centres.query(own)[0] > 1e-9)[:, None, None] + 0 * x

    fixed = dg.Scheme(3, refine=dg.Refinement(2, at_least=at_least, adapt=False))
    slope, trend = slope_and_trend(0.8, mesh, run.u, fixed)
    print(f"  the lift's derivative is {slope:.5f} a degree, and its trend {trend:.5f}")


def subsonic(mesh: dg.Mesh | None) -> None:
    transonic(mesh, 0.5)


def marching(mesh: dg.Mesh | None) -> None:
    """Without capturing, `solve` tends to the same state."""
    problem, scheme = aerofoil(0.5, ANGLE, mesh), dg.Scheme(3, capturing=None)
    dg.steady(problem, scheme, max_iterations=2, throw=False)  # these two compile
    dg.solve(problem.replace(t_final=1e-3), scheme)
    final, run, started = lift_and_drag(_reported(0.5, mesh, scheme), ANGLE)[0], None, time.time()
    for t in np.arange(10.0, 41, 10):
        run = dg.solve(problem.replace(t_final=t), scheme, resume=run)
        error = lift_and_drag(run, ANGLE)[0] / final - 1
        print(f"  solve to t = {t:g}, {time.time() - started:.0f} s: the lift is {error:.2%} off")


def shedding() -> tuple[Any, float]:
    """The cylinder's Strouhal number in each period, and its mean drag in the last."""
    times = np.linspace(30, 50, 401)
    run = dg.solve(
        dg.problems.cylinder(), dg.Scheme(3), save_at=times, observe=lambda now: now.force("wall")
    )
    drag, lift = 2 * np.asarray(run.observed).T
    rising = np.flatnonzero((lift[:-1] < 0) & (lift[1:] >= 0))
    zeros = [np.interp(0, lift[k : k + 2], times[k : k + 2]) for k in rising]
    return 1 / np.diff(zeros), drag[rising[-2] : rising[-1]].mean()


def cylinder(_: dg.Mesh | None) -> None:
    drag = 2 * dg.steady(dg.problems.cylinder(40), dg.Scheme(3)).force("wall")[0]
    print(f"Re 40: drag {drag:.4f}")
    print("Re 100: Strouhal numbers {}, drag {:.4f}".format(*shedding()))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (transonic, refined, subsonic, marching, cylinder)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--mesh", type=dg.read_mesh, help="with the tags 1001 and 1004")
    args = parser.parse_args()
    for name in args.parts or parts:
        parts[name](args.mesh)
