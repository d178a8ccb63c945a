"""What capturing, gradients, large meshes, further physics, geometry and batches cost."""

import functools
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdg as dg

from .processes import in_new_process
from .race import final_state
from .timing import Row, best_times, compiled, ratio, time_ratio

SOD, TUBE = dg.problems.sod(), dg.Scheme(3, 200)
BURGERS, SMALL = dg.problems.burgers(offset=0.3), dg.Scheme(4, 31)


def _density_wave(dimensions: int, t_final: float, mapping: Any = None) -> dg.Problem:
    gas = dg.Euler()

    def wave(*x: Any) -> Any:
        return gas.from_primitive(2 + jnp.sin(np.pi * sum(x)) / 4, *(1.0 for _ in x), 1.0)

    return dg.Problem(gas, ((-1, 1),) * dimensions, wave, t_final, mapping=mapping)


def capturing() -> Iterator[Row]:
    gas = dg.Euler()
    wave = dg.Problem(
        gas, (0, 1), lambda x: gas.from_primitive(2 + jnp.sin(2 * np.pi * x), 1, 1), 0.2
    )
    for label, problem in [("Sod", SOD), ("a smooth density wave", wave)]:
        calls = [compiled(final_state, problem, TUBE.replace(capturing=c)) for c in (dg.L1(), None)]
        yield time_ratio(f"L1 over no capturing, {label}, 800 nodes", *calls)
    for d, elements in (2, 50), (3, 10):
        problem, methods = _density_wave(d, 1 / elements), (dg.L1(), None)
        calls = [compiled(final_state, problem, dg.Scheme(3, elements, c)) for c in methods]
        yield time_ratio(f"L1 over no capturing, a smooth density wave in {d}D", *calls)
    with dg.schedule("accelerator"):
        masked = compiled(final_state, SOD, TUBE)
    label = "the accelerator's schedule over the CPU's, on a CPU, Sod"
    yield time_ratio(label, masked, compiled(final_state, SOD, TUBE))


def gradients() -> Iterator[Row]:
    plane = "quadrants, 14,400", dg.problems.quadrants(t_final=0.1), dg.Scheme(3, 30)
    for label, problem, scheme in [
        ("Sod, 800", SOD, TUBE),
        ("Burgers, 155", BURGERS, SMALL),
        plane,
    ]:

        def loss(method: dg.L1, problem: dg.Problem = problem, scheme: dg.Scheme = scheme) -> Any:
            return (dg.solve(problem, scheme.replace(capturing=method)).u[0] ** 2).mean()

        calls = [compiled(function, dg.L1()) for function in (jax.grad(loss), loss)]
        yield time_ratio(f"gradient over run, {label} nodes", *calls)


def scaling() -> Iterator[Row]:
    lines = [(dg.problems.shu_osher(t_final=20 / n), dg.Scheme(3, n)) for n in (1000, 10_000)]
    planes = [
        (dg.problems.quadrants(t_final=1.5 / n[0]), dg.Scheme(3, n)) for n in ((40, 25), (125, 80))
    ]
    cubes = [(_density_wave(3, 0.2 / n[0]), dg.Scheme(3, n)) for n in ((10, 10, 10), (25, 20, 20))]
    for name, cases in [("1D", lines), ("2D", planes), ("3D", cubes)]:
        programs = [jax.jit(dg.solve).lower(*case).compile() for case in cases]
        calls = {k: lambda k=k, p=programs, c=cases: p[k](*c[k]) for k in range(2)}
        times = best_times(calls)
        runs = [call() for call in calls.values()]
        small, large = (1e9 * times[k] / (int(a.steps) * a.u[0].size) for k, a in enumerate(runs))
        label = f"10,000 over 1,000 elements in {name}"
        yield ratio(f"{label}, time per node and step", large, small, "ns")
        small, large = (p.memory_analysis().temp_size_in_bytes / 1e6 for p in programs)
        yield ratio(f"{label}, memory", large, small, "MB")


def physics() -> Iterator[Row]:
    dam, speed = dg.problems.dam_break(), dg.Varying(lambda x: 1 + jnp.sin(np.pi * x) / 2)
    square = dg.problems.square_wave()
    for label, problem, equation in [
        ("Navier-Stokes over Euler", SOD, dg.NavierStokes(1.4, 1e-5)),
        ("viscous over inviscid Burgers", BURGERS, dg.Burgers(1e-4)),
        ("water with a bottom over without", dam, dg.ShallowWater(1.0, lambda x: 0.01 * x * x)),
        ("a varying speed over a constant one", square, dg.Advection(speed)),
    ]:
        cases = {"with": problem.replace(equation=equation), "without": problem}
        calls = {name: compiled(dg.solve, case, TUBE) for name, case in cases.items()}
        times = [best / int(calls[name]().steps) for name, best in best_times(calls).items()]
        yield ratio(f"{label}, time per step, 800 nodes", *times)


def geometry() -> Iterator[Row]:
    """A density wave on about 110,000 nodes."""

    def bent(*x: Any) -> Any:
        return [a + 0.05 * jnp.sin(np.pi * x[k - 1]) for k, a in enumerate(x)]

    meshes = {2: dg.Scheme(3, 83, dt=1e-4), 3: dg.Scheme(3, 12, dt=1e-4)}
    cases = {
        (d, mapping): (_density_wave(d, 4e-3, mapping), scheme)
        for d, scheme in meshes.items()
        for mapping in (None, bent)
    }
    programs = {key: jax.jit(dg.solve).lower(*case).compile() for key, case in cases.items()}
    calls = {key: functools.partial(programs[key], *case) for key, case in cases.items()}
    runs = {key: call() for key, call in calls.items()}
    times, sizes = best_times(calls, 30), {}
    for key, run in runs.items():
        times[key] *= 1e9 / (int(run.steps) * run.u[0].size)
        sizes[key] = programs[key].memory_analysis().temp_size_in_bytes / run.u[0].size
    for label, top, bottom in [
        ("3D over 2D", (3, None), (2, None)),
        ("a mapped mesh over a plain one in 2D", (2, bent), (2, None)),
        ("a mapped mesh over a plain one in 3D", (3, bent), (3, None)),
    ]:
        yield ratio(f"{label}, time per node and step", times[top], times[bottom], "ns")
        yield ratio(f"{label}, memory per node", sizes[top], sizes[bottom], "bytes")


def batches() -> Iterator[Row]:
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
    yield time_ratio("sweep of 1,024 Burgers runs over a Python loop", sweep, loop)
    peak = peak_gigabytes(
        "values = np.linspace(0.01, 0.9, 100)\n"
        "dg.sweep(dg.problems.burgers(0.3), dg.Scheme(4, 31), lambda_max=values, kappa=values)"
    )
    yield "peak memory in GB, sweep of 10,000 runs", peak, ""


def peak_gigabytes(code: str) -> float:
    report = "\nprint(next(l for l in open('/proc/self/status') if 'VmHWM' in l).split()[1])"
    return in_new_process(code + report) * 1024 / 1e9


def data_set() -> Iterator[Row]:
    code = """
problem = dg.Problem(dg.Burgers(0.01), (0, 2), np.sin, 1.0)
scheme, random = dg.Scheme(3, 64), np.random.default_rng(0)
size, shift = random.uniform(0, 1, (2, 10_000, 1, 1))
states = size * np.sin(np.pi * (np.asarray(dg.nodes(problem, scheme)) + shift))
data = dg.sweep(problem, scheme, initial=states, save_at=100, cells=256, checkpoint={!r})
assert data.ok.all() and np.isfinite(data.us[-1]).all()"""
    with tempfile.TemporaryDirectory() as folder:
        path, started = Path(folder) / "data.nc", time.perf_counter()
        peak = peak_gigabytes(code.format(str(path)))
        detail = (
            f"{time.perf_counter() - started:.0f} s; a file of {path.stat().st_size / 1e9:.3g} GB"
        )
    yield "peak memory in GB, 10,000 viscous Burgers trajectories of 100 x 256", peak, detail
