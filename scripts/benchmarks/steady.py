"""What `steady` and its derivative take on large and on stretched meshes, compiling included."""

import json
import resource
import subprocess
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdg as dg

from .processes import ROOT, command
from .timing import Row, ratio, seconds

GAS = dg.Euler()
Case = tuple[dg.Problem, dg.Scheme]


def _stream(mach: Any, dimensions: int) -> Callable:
    """Density and speed 1, along x."""
    across = [0.0] * (dimensions - 1)
    return lambda x, *_: GAS.from_primitive(1 + 0 * x, 1.0, *across, 1 / (1.4 * mach**2))


def plate(reynolds: Any = 1e4) -> Case:
    """On 0 < x < 1 at Mach 0.2, with 11 x 8 cells from 0.01 to 0.26 high."""
    x = [-0.4, -0.15, -0.04, 0, 0.02, 0.06, 0.14, 0.26, 0.42, 0.6, 0.8, 1]
    y = np.cumsum([0, *np.geomspace(0.01, 0.26, 8)])
    points = np.stack(np.meshgrid(x, y, indexing="ij"), -1).reshape(-1, 2)
    n, nose = np.arange(len(points)).reshape(len(x), -1), x.index(0)
    cells = np.stack([n[:-1, :-1], n[1:, :-1], n[1:, 1:], n[:-1, 1:]], -1).reshape(-1, 4)
    lines = {
        "far": n[0],
        "out": [*n[-1], *n[-2::-1, -1]],
        "ahead": n[: nose + 1, 0],
        "wall": n[nose:, 0],
    }
    mesh = dg.Mesh(points, cells, {k: np.stack([a[:-1], a[1:]], 1) for k, a in lines.items()})
    stream, out = _stream(0.2, 2), dg.BackPressure(1 / (1.4 * 0.2**2))
    sides = {"far": dg.Dirichlet(stream), "out": out, "ahead": dg.Wall(), "wall": dg.NoSlip()}
    return dg.Problem(dg.NavierStokes(1.4, 1 / reynolds), mesh, stream, 1.0, sides), dg.Scheme(3)


def _over_hump(*x: Any) -> tuple:
    distance = sum((a - centre) ** 2 for a, centre in zip(x[:-1], (1.2, 0.4), strict=False))
    return *x[:-1], x[-1] + (1 - x[-1]) * 0.1 * jnp.exp(-8 * distance)


def hump(reynolds: Any = 500.0) -> Case:
    stream, gas = _stream(0.3, 2), dg.NavierStokes(1.4, 1 / reynolds)
    far = dg.Dirichlet(stream)
    sides = (far, dg.BackPressure(1 / (1.4 * 0.3**2))), (dg.NoSlip(), far)
    problem = dg.Problem(gas, ((0, 3), (0, 1)), stream, 1.0, sides, mapping=_over_hump)
    return problem, dg.Scheme(3, (125, 64))


def duct(mach: Any = 0.5) -> Case:
    stream, box = _stream(mach, 3), ((0, 2.4), (0, 1), (0, 1))
    sides = [(side, side) for side in (dg.Dirichlet(stream), dg.Wall(), dg.Wall())]
    return dg.Problem(GAS, box, stream, 1.0, sides, mapping=_over_hump), dg.Scheme(3, 10)


def aerofoil(angle: Any = 1.25) -> Case:
    return dg.problems.aerofoil(0.8, angle), dg.Scheme(3)


CASES = {
    "plate": "a flat plate, 88 stretched elements",
    "aerofoil": "the transonic aerofoil, 440 elements",
    "duct": "3D Euler, 1,000 elements",
    "hump": "2D Navier-Stokes, 8,000 elements",
}


def timed(case: Callable[..., Case]) -> dict[str, float]:
    """The mean square of the momentum along x, and its derivative in the case's first argument."""

    def loss(parameter: Any) -> tuple[Any, Any]:
        run = dg.steady(*case(parameter))
        return (run.u[1] ** 2).mean(), run.steps

    started, slopes = time.perf_counter(), []
    _, slope, iterations = jax.linearize(loss, case.__defaults__[0], has_aux=True)
    found = {"flow": time.perf_counter() - started, "iterations": int(iterations)}
    found["reverse"] = seconds(lambda: slopes.append(*jax.linear_transpose(slope, 1.0)(1.0)))
    found["reverse peak"] = _peak()
    found["forward"] = seconds(lambda: slopes.append(slope(1.0)))
    return found | {"peak": _peak(), "gap": abs(float(slopes[0] / slopes[1]) - 1)}


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def flows() -> Iterator[Row]:
    for name, label in CASES.items():
        code = f"import json; from benchmarks.steady import *; print(json.dumps(timed({name})))"
        start = f"sys.path.insert(0, {str(ROOT / 'scripts')!r})\n"
        found = json.loads(subprocess.check_output(**command(start + code)))
        yield f"{label}: seconds for the flow", found["flow"], f"{found['iterations']} iterations"
        for mode in "reverse", "forward":
            yield ratio(f"{mode} mode over the flow", found[mode], found["flow"])
        both = f"{found['peak']:.2g} after forward mode too"
        yield "peak memory in GB, flow and reverse mode", found["reverse peak"], both
        yield "relative difference of the modes", found["gap"], ""
