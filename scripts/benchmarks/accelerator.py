"""Checks JAX's default device against the CPU, and times it. Without one, the CPU stands in."""

import contextlib
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdg as dg
from jaxdg.solvers.steady import derivative

from .timing import Row, compiled, seconds

GAS, TUBE = dg.Euler(), dg.Scheme(3, 40)
LIMIT = 1800  # seconds for all of it
# The largest differences from the CPU, as shares of the largest value: of states, and derivatives.
# Shocks amplify round-off, and those of float32 most of all.
ALLOWED = {"float64": (1e-9, 1e-6), "float32": (2e-3, 2e-2)}


def _tube_loss(numbers: Any) -> Any:
    pressure, lambda_max = numbers
    problem = dg.problems.shock_tube((1, 0, pressure), (0.125, 0, 0.1), 0.1)
    return dg.solve(problem, TUBE.replace(capturing=dg.L1(lambda_max))).u[0].std()


def _tube() -> Any:
    return dg.solve(dg.problems.sod(t_final=0.1), TUBE, save_at=3).us


def _plane() -> Any:
    return dg.solve(dg.problems.quadrants(t_final=0.05), dg.Scheme(3, 10)).u


def _gradient() -> Any:
    return jax.grad(_tube_loss)(jnp.array([1.0, 0.3]))


def _tangent() -> Any:
    return jax.jacfwd(_tube_loss)(jnp.array([1.0, 0.3]))


def _space() -> Any:
    return dg.solve(dg.problems.sedov_3d(t_final=0.002, radius=0.5), dg.Scheme(3, 4)).u


def _body() -> Any:
    return dg.solve(dg.problems.cylinder(t_final=0.02), dg.Scheme(3)).u


def _shore() -> Any:
    return dg.solve(dg.problems.thacker(t_final=0.1), TUBE).u


def _plasma() -> Any:
    return dg.solve(dg.problems.brio_wu(), TUBE).u


def _round_mixture() -> Any:
    def loss(g: Any) -> Any:
        problem = dg.problems.material_tube()
        law = problem.equation.replace(potential=lambda x: g * x)
        ball = problem.replace(equation=law, boundary=dg.Wall(), symmetry="spherical")
        return dg.solve(ball, TUBE).u[0].std()

    return jnp.stack(jax.value_and_grad(loss)(1.0))


def _refined_gradient() -> Any:
    def loss(pressure: Any) -> Any:
        problem = dg.problems.shock_tube((1, 0, pressure), (0.125, 0, 0.1), 0.1)
        return dg.solve(problem, dg.Scheme(3, 10, refine=2)).averages(40)[0, 0].std()

    return jnp.stack(jax.value_and_grad(loss)(1.0))


def _refined_plane() -> Any:
    return dg.solve(dg.problems.double_mach(0.02), dg.Scheme(3, (16, 4), refine=2)).averages(16)


def _sweep() -> Any:
    problem, device = dg.problems.burgers(0.3).replace(exact=None), jnp.zeros(()).device
    options: dict = {"states": True, "progress": False, "devices": [device]}
    return dg.sweep(problem, dg.Scheme(3, 20), kappa=[0.2, 0.4, 0.6], **options).u.values


def _steady() -> Any:
    def mass(inflow: Any) -> Any:
        sides = dg.Dirichlet(lambda x, t: inflow + 0 * x), dg.Outflow()
        problem = dg.Problem(dg.Burgers(), (0, 1), lambda x: 1 + 0 * x, 1.0, sides, _decay)
        return dg.steady(problem, dg.Scheme(3, 8)).mass[0, 0]

    return jnp.stack(jax.value_and_grad(mass)(2.0))


def _decay(u: Any, x: Any, t: Any) -> Any:
    return -u


CHECKS = {
    "a run in 1D, with saved times": (_tube, False),
    "a gradient": (_gradient, True),
    "a sweep": (_sweep, False),
    "steady, and its derivative": (_steady, True),
    "a run in 2D": (_plane, False),
    "a forward derivative": (_tangent, True),
    "a run in 3D": (_space, False),
    "viscous flow on a curved mesh": (_body, False),
    "water with a shore": (_shore, False),
    "a plasma": (_plasma, False),
    "a gradient of a mixture, in a sphere under gravity": (_round_mixture, True),
    "a gradient through a mesh that adapts": (_refined_gradient, True),
    "a mesh that adapts in 2D": (_refined_plane, False),
}


def _on_device() -> contextlib.AbstractContextManager:
    return dg.schedule("accelerator") if _stands_in() else contextlib.nullcontext()


def _stands_in() -> bool:
    return jax.default_backend() == "cpu"


def _computed(name: str, precision: str, on_cpu: bool) -> np.ndarray:
    place = jax.default_device(jax.devices("cpu")[0]) if on_cpu else _on_device()
    with jax.enable_x64(precision == "float64"), place:
        return np.asarray(CHECKS[name][0]())


def _check(name: str, precision: str, failed: list[str]) -> Row:
    with ThreadPoolExecutor(1) as pool:  # the two compile side by side
        on_cpu = pool.submit(_computed, name, precision, on_cpu=True)
        found, expected = _computed(name, precision, on_cpu=False), on_cpu.result()
    gap, allowed = abs(found - expected).max() / abs(expected).max(), ALLOWED[precision]
    label, allowed = f"{name}, {precision}: difference from the CPU", allowed[CHECKS[name][1]]
    if not (is_right := gap <= allowed and found.dtype == precision):
        failed.append(label)
    return label, float(gap), f"{'passed' if is_right else 'FAILED'}; at most {allowed:g}"


def _bandwidth() -> float:
    """In bytes a second, read and written."""
    x = jnp.ones(2**24 if _stands_in() else 2**28)
    call = compiled(lambda x: jax.lax.fori_loop(0, 20, lambda _, x: 1.0001 * x, x), x)
    return 20 * 2 * x.nbytes / _least(call)


def _batch() -> Row:
    count = 16 if _stands_in() else 4096
    numbers = np.random.default_rng(0).uniform((0.5, 0.1), (2, 0.6), (count, 2))
    call = compiled(jax.vmap(jax.grad(_tube_loss)), numbers)
    return "gradients a second, Sod on 160 nodes", count / _least(call), f"a batch of {count:,}"


def _large(dimensions: int, bandwidth: float) -> Row:
    side = {2: (60, 500), 3: (10, 50)}[dimensions][not _stands_in()]

    def blast(*x: Any) -> Any:
        inside = sum((a - 0.4) ** 2 for a in x) < 0.09
        return GAS.from_primitive(0.125 + 0.875 * inside, *(0 * a for a in x), 0.1 + 0.9 * inside)

    problem, scheme = dg.Problem(GAS, ((0, 1),) * dimensions, blast, 1 / side), dg.Scheme(3, side)
    start = blast(*dg.nodes(problem, scheme))
    call = compiled(dg.solve, problem.replace(initial=start), scheme)
    if not (run := call()).ok:
        raise dg.SolverError(run.failure)
    step = _least(call) / int(run.steps)
    copies = step * bandwidth / (2 * start.nbytes)
    label = f"ns per node and step, a blast in {dimensions}D on {start[0].size:,} nodes"
    return label, 1e9 * step / start[0].size, f"as long as {copies:.0f} copies of the state"


def _least(call: Callable) -> float:
    return min(seconds(call) for _ in range(2))


def measure() -> Iterator[Row]:
    """It leaves out what there is no time for, and then ends with an error, as if a check fails."""
    started, failed, slowest = time.monotonic(), [], 0.0
    derivative.MOST_DIRECT_OPERATIONS = 0  # a small mesh then takes the cycles of a large one
    if _stands_in():
        print("| No accelerator was found: its schedule runs on the CPU, on smaller meshes | | |")

    def timed(function: Callable, *arguments: Any) -> Row:
        with _on_device():
            return function(*arguments)

    bandwidth = _bandwidth()
    yield "memory bandwidth, GB/s", bandwidth / 1e9, "a loop that scales one array"
    tasks: list[tuple] = [(_check, name, kind, failed) for kind in ALLOWED for name in CHECKS]
    tasks += [(timed, _batch), (timed, _large, 2, bandwidth), (timed, _large, 3, bandwidth)]
    for count, (function, *arguments) in enumerate(tasks):
        if (begun := time.monotonic()) - started + slowest > LIMIT:
            failed.append(f"no time was left for the last {len(tasks) - count} parts")
            break
        yield function(*arguments)
        slowest = max(slowest, time.monotonic() - begun)
    yield "seconds for all of this", time.monotonic() - started, f"at most {LIMIT}"
    if failed:
        raise SystemExit("Failed: " + "; ".join(failed))
