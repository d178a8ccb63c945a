"""What capturing, gradients, compiling, large meshes and batches cost.

Each function yields rows of (measure, figure, target, detail).
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxdg as dg

from .race import final_state
from .timing import best_times, compiled

SOD, TUBE = dg.problems.sod(), dg.Scheme(3, 200)
BURGERS, SMALL = dg.problems.burgers(offset=0.3), dg.Scheme(4, 31)
START = """
import time, jax, numpy as np, jaxdg as dg
jax.config.update("jax_enable_x64", True)
jax.numpy.zeros(1).block_until_ready()
started = time.perf_counter()
"""


def _ratio(label: str, top: Any, bottom: Any, target: float) -> tuple:
    times = best_times({"top": top, "bottom": bottom})
    detail = f"{times['top']:.3g} s / {times['bottom']:.3g} s"
    return label, times["top"] / times["bottom"], target, detail


def _in_new_process(code: str) -> float:
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return float(subprocess.check_output([sys.executable, "-c", START + code], env=environment))


def capturing() -> Iterator[tuple]:
    gas = dg.Euler()
    wave = dg.Problem(
        gas, (0, 1), lambda x: gas.from_primitive(2 + jax.numpy.sin(2 * np.pi * x), 1, 1), 0.2
    )
    for label, problem, target in [("Sod", SOD, 1.5), ("a smooth density wave", wave, 1.15)]:
        calls = [compiled(final_state, problem, TUBE.replace(capturing=c)) for c in (dg.L1(), None)]
        yield _ratio(f"L1 over no capturing, {label}, 800 nodes", *calls, target)


def gradients() -> Iterator[tuple]:
    for label, problem, scheme in [("Sod, 800 nodes", SOD, TUBE), ("Burgers, 155", BURGERS, SMALL)]:

        def loss(method: dg.L1, problem: dg.Problem = problem, scheme: dg.Scheme = scheme) -> Any:
            return (dg.solve(problem, scheme.replace(capturing=method)).u[0] ** 2).mean()

        calls = [compiled(function, dg.L1()) for function in (jax.grad(loss), loss)]
        yield _ratio(f"gradient over run, {label}", *calls, 5)


def compiling() -> Iterator[tuple]:
    run = "dg.solve(dg.problems.sod(t_final={}), dg.Scheme(3, {}, dg.L1(lam))).u[0].std()"
    for label, function, target in [
        ("100 elements", "lambda lam: " + run.format(0.2, 100), 3),
        ("10,000 elements", "lambda lam: " + run.format(1e-5, 10_000), 3),
        ("gradient", f"jax.grad(lambda lam: {run.format(0.2, 100)})", 10),
    ]:
        code = f"float(({function})(0.1)); print(time.perf_counter() - started)"
        best = min(_in_new_process(code) for _ in range(2))
        yield f"first call in seconds, 1D Euler, {label}", best, target, ""


def scaling() -> Iterator[tuple]:
    cases = [(dg.problems.shu_osher(t_final=20 / n), dg.Scheme(3, n)) for n in (1000, 10_000)]
    calls = {k: compiled(dg.solve, *case) for k, case in enumerate(cases)}
    times = best_times(calls)
    small, large = (times[k] / int(call().steps) for k, call in calls.items())
    label = "10,000 over 1,000 elements"
    yield f"{label}, time per step", large / small, 12, f"{large:.3g} s / {small:.3g} s"
    small, large = (
        jax.jit(final_state).lower(*case).compile().memory_analysis().temp_size_in_bytes / 1e6
        for case in cases
    )
    yield f"{label}, memory", large / small, 12, f"{large:.3g} MB / {small:.3g} MB"


def batches() -> Iterator[tuple]:
    grid = {"lambda_max": np.geomspace(0.01, 0.3, 32), "kappa": np.linspace(0.3, 0.9, 32)}

    # No errors: a sweep would share the exact solution, and the loop compute it 1,024 times.
    problem = BURGERS.replace(exact=None)

    @jax.jit
    def run(lambda_max: float, kappa: float) -> Any:
        return final_state(problem, SMALL.replace(capturing=dg.L1(lambda_max, kappa)))

    def loop() -> Any:
        return [[run(a, b) for b in grid["kappa"]] for a in grid["lambda_max"]]

    def sweep() -> Any:
        return dg.sweep(problem, SMALL, states=True, progress=False, **grid).u.values

    np.testing.assert_allclose(sweep(), loop(), atol=1e-6)
    yield _ratio("sweep of 1,024 Burgers runs over a Python loop", sweep, loop, 0.5)
    peak = _in_new_process(
        "values = np.linspace(0.01, 0.9, 100)\n"
        "dg.sweep(dg.problems.burgers(0.3), dg.Scheme(4, 31), lambda_max=values, kappa=values)\n"
        "print(next(l for l in open('/proc/self/status') if 'VmHWM' in l).split()[1])"
    )
    yield "peak memory in GB, sweep of 10,000 runs", peak * 1024 / 1e9, 2, ""
