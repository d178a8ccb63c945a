"""Compile time, time per step and memory, perhaps side by side with another commit."""

import json
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from .processes import checked_out, command, in_new_process
from .timing import Row, ratio

CASES = """
import jax.numpy as jnp
sod, quadrants, gas = dg.problems.sod, dg.problems.quadrants, dg.Euler()

def bent(*x):
    return [a + 0.03 * jnp.sin(np.pi * x[k - 1]) for k, a in enumerate(x)]

def ball(*x):
    inside = sum((a - 0.4) ** 2 for a in x) < 0.09
    return gas.from_primitive(0.125 + 0.875 * inside, *(0 * a for a in x), 0.1 + 0.9 * inside)

def blast(t_final):
    return dg.Problem(gas, ((0, 1),) * 3, ball, t_final, dg.Wall())

def slope(problem, elements):
    def loss(kappa):
        return (dg.solve(problem, dg.Scheme(3, elements, dg.L1(kappa=kappa))).u ** 2).mean()

    return jax.grad(loss)(0.25)
"""
SESSION = """
results = [dg.solve(sod(), dg.Scheme(3, n)).u for n in (60, 150, 310)]
results += [dg.solve(sod(), dg.Scheme(3, 150), save_at=n).us for n in (12, 40)]
jax.block_until_ready(results + [slope(sod(), n) for n in (60, 150)])
print(time.process_time())
"""
FIRST_CALLS = {
    "2D run": "dg.solve(quadrants(t_final=1e-3), dg.Scheme(3, 50)).u",
    "1D gradient": "slope(sod(), 200)",
    "3D gradient": "slope(blast(0.01), 4)",
}
STEPS = {
    "3,000 elements in 1D": "sod(t_final=0.01), dg.Scheme(3, 3000)",
    "50 x 50 elements": "quadrants(t_final=0.03), dg.Scheme(3, 50)",
    "the same, mapped": "quadrants(t_final=0.03).replace(mapping=bent), dg.Scheme(3, 50)",
    "64 x 64 elements": "quadrants(t_final=0.03), dg.Scheme(3, 64)",
    "12 x 12 x 12 elements": "blast(0.04), dg.Scheme(3, 12)",
}
# Answers each line with the seconds of a plain `solve`, and of its set-up: a run of one step.
TIMER = """
problem, scheme = {}
problems = problem, problem.replace(t_final=1e-9)
run, start = (dg.solve(p, scheme) for p in problems)
nodes, program = run.u[0].size, jax.jit(dg.solve).lower(problem, scheme).compile()
work, memory = nodes * int(run.steps - start.steps), program.memory_analysis().temp_size_in_bytes
for _ in sys.stdin:
    times = [seconds(lambda: dg.solve(p, scheme).u) for p in problems]
    print([*times, work, memory / nodes], flush=True)
"""
ROUNDS = 7


def reuse(against: str | None) -> Iterator[Row]:
    with checked_out(against) as sources, tempfile.TemporaryDirectory() as folder:
        for label in "processor time of the Sod session", "the same in a second process":
            caches = ({"XDG_CACHE_HOME": f"{folder}/{k}", "JAXDG_CACHE_MB": "1000"} for k in (0, 1))
            pairs = zip(sources, caches, strict=False)
            yield _row(label, [in_new_process(CASES + SESSION, source=s, **c) for s, c in pairs])
        for name, call in FIRST_CALLS.items():
            code = f"{CASES}print(seconds(lambda: {call}))"
            yield _row(f"first call, {name}", [in_new_process(code, source=s) for s in sources])


def steps(against: str | None) -> Iterator[Row]:
    with checked_out(against) as sources:
        for name, case in STEPS.items():
            whole, set_up, work, sizes = _in_turns(CASES + TIMER.format(case), sources).T
            yield _row(f"time per node and step, {name}", 1e9 * (whole - set_up) / work, "ns")
            yield _row(f"memory per node, {name}", sizes, "bytes")
            yield _row(f"set-up of a plain call, {name}", set_up)


def _row(label: str, figures: Sequence[float], unit: str = "s") -> Row:
    """Today's figure, or its ratio to the other commit's."""
    return (label, figures[0], unit) if len(figures) == 1 else ratio(label, *figures, unit)


def _in_turns(code: str, sources: list[Path]) -> np.ndarray:
    """Each source's best answers. They take turns, so that a slow spell hits all alike."""
    pipes: dict = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    timers = [subprocess.Popen(**command(code, source=source), **pipes) for source in sources]

    def ask(timer: subprocess.Popen) -> list[float]:
        print(file=timer.stdin, flush=True)
        return json.loads(timer.stdout.readline())

    rounds = [list(map(ask, timers)) for _ in range(ROUNDS)]
    for timer in timers:
        timer.communicate()
    return np.min(rounds, 0)
