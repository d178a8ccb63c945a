"""What cannot fit is refused, and what is said to fit does."""

import sys

import jax
import numpy as np
import pytest
from helpers import SCALAR, SMOOTH, compilations, finish, python, slow, time_loops

import jaxdg as dg
from jaxdg._internal import memory
from jaxdg.discretization import limits
from jaxdg.discretization.meshing import make_grid
from jaxdg.studies.sweeps.members import Members

WAVE = dg.problems.advection(t_final=1e-9)
ABSURD = {
    "mesh": lambda: dg.solve(dg.problems.quadrants(), dg.Scheme(3, 10**6)),
    "nodes": lambda: dg.nodes(WAVE, dg.Scheme(3, 10**12)),
    "times": lambda: dg.solve(WAVE, SMOOTH, save_at=10**9),
    "range of times": lambda: dg.solve(WAVE, SMOOTH, save_at=range(10**9)),
    "frames": lambda: dg.solve(WAVE, dg.Scheme(3, 10**6), save_at=10**6),
    "members": lambda: dg.sweep(WAVE, SCALAR, velocity=range(10**9)),
    "grid": lambda: dg.sweep(WAVE, SCALAR, velocity=np.ones(10**5), kappa=np.zeros(10**4)),
    "chunk": lambda: dg.sweep(
        WAVE, dg.Scheme(3, 2000), velocity=np.ones(10**6), gradients=True, chunk_size=10**6
    ),
    "tuning": lambda: dg.tune(WAVE, dg.Scheme(3, 10**10)),
    "convergence": lambda: dg.convergence(WAVE, SMOOTH, [10, 10**12]),
}


@pytest.mark.parametrize("name", ABSURD)
def test_absurd_sizes_are_refused_before_the_solver_compiles(name):
    with compilations() as names, pytest.raises(ValueError, match=r"GB of memory|the limit is"):
        ABSURD[name]()
    assert not time_loops(names)


@slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_ulimit_is_seen():
    code = """
import resource, jax, psutil, jaxdg as dg
jax.numpy.ones(1).block_until_ready()
limit = psutil.Process().memory_info().vms + 10**9
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
try:
    dg.solve(dg.problems.sod(), dg.Scheme(3, 10**7))
except MemoryError as error:
    print(error)
"""
    assert "under ulimit -v" in finish(python(code))


@slow
def test_the_floor_is_below_the_compiled_figure_and_the_latter_decides(monkeypatch):
    problem, scheme = (
        dg.problems.burgers(t_final=1e-9),
        dg.Scheme(3, 200_000, dg.HennemannGassner()),
    )
    floor = limits.run_bytes(problem, make_grid(problem, scheme))
    monkeypatch.setattr(memory, "_host_limits", lambda _: [(1.01 * floor, "here")])
    with pytest.raises(MemoryError, match="This run needs") as caught:
        dg.solve(problem, scheme)
    assert 1 / limits.NEAR < caught.value.share < 1
    monkeypatch.setattr(
        memory, "_host_limits", lambda _: [(1.02 * floor / caught.value.share, "here")]
    )
    with compilations() as names:
        assert dg.solve(problem, scheme).ok
    assert not time_loops(names)


@slow
def test_a_default_chunk_shrinks_to_what_fits(monkeypatch):
    def greedy(solution):
        return jax.numpy.sort(jax.numpy.sin(np.arange(2**17) * solution.u[0, 0, 0]))[5]

    run, sizes = Members.run, []

    def counting(self, *arguments, **options):
        sizes.append(self.chunk)
        return run(self, *arguments, **options)

    monkeypatch.setattr(Members, "run", counting)
    monkeypatch.setattr(memory, "_host_limits", lambda _: [(2.5e7, "here")])
    options = {"velocity": np.ones(40), "loss": greedy}
    assert dg.sweep(WAVE, dg.Scheme(1, 8, None), **options).ok.all()
    assert sizes[0] == 40 and sizes[-1] * 2**20 < 2.5e7
    with pytest.raises(MemoryError, match="smaller chunk_size"):
        dg.sweep(WAVE, dg.Scheme(1, 8, None), chunk_size=40, **options)
