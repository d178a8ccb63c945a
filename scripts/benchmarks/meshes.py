"""What a step costs on a `Mesh`, beside a mapped box of the same elements, in processor time."""

import functools
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdg as dg
from jaxdg.meshes.building.cells import Kind
from jaxdg.meshes.connectivity import symmetries

from .timing import Row, Timed, ratio, seconds

GAS = dg.Euler()


def wave(*x_and_t: Any) -> Any:
    *x, t = x_and_t
    density = 2 + jnp.sin(np.pi * sum(a - t for a in x)) / 4
    return GAS.from_primitive(density, *(1.0 for _ in x), 1.0)


def bent(*x: Any) -> Any:
    return [a + 0.05 * jnp.sin(np.pi * x[k - 1]) for k, a in enumerate(x)]


def shuffled_cube(d: int, count: int) -> dg.Mesh:
    """The worst case: the cells come in random order, and each is turned at random."""
    rng, numbers = np.random.default_rng(0), np.arange((count + 1) ** d).reshape((count + 1,) * d)
    points = np.indices(numbers.shape).reshape(d, -1).T * (2 / count) - 1
    cells = np.lib.stride_tricks.sliding_window_view(numbers, (2,) * d).reshape(-1, 2**d)
    corners = Kind("quadrilateral" if d == 2 else "hexahedron").corners
    turns = np.stack([view[*corners.T] for view in symmetries(np.arange(2**d).reshape((2,) * d))])
    turned = np.take_along_axis(cells, rng.choice(turns, len(cells)), 1)
    return dg.Mesh(points, rng.permutation(turned))


def _time_per_node_and_step(program: Any, *case: Any) -> Timed:
    started = time.process_time()
    run = jax.block_until_ready(program(*case))
    return Timed(run, (time.process_time() - started) * 1e9 / (int(run.steps) * run.u[0].size))


def steps() -> Iterator[Row]:
    """A density wave on about 110,000 nodes, for 50 steps, so that the set-up counts little."""
    for d, count in ((2, 83), (3, 12)):
        calls = []
        for domain, elements in ((shuffled_cube(d, count), None), (((-1, 1),) * d, count)):
            problem = dg.Problem(
                GAS, domain, lambda *x: wave(*x, 0.0), 5e-3, dg.Dirichlet(wave), mapping=bent
            )
            case = problem, dg.Scheme(3, elements, dt=1e-4)
            program = jax.jit(dg.solve).lower(*case).compile()
            calls.append(functools.partial(_time_per_node_and_step, program, *case))
        label = f"a shuffled Mesh over a mapped box in {d}D, processor time per node and step"
        # One lucky run would decide between best times, so the median pair counts.
        pairs = sorted((list(map(seconds, calls)) for _ in range(15)), key=lambda t: t[0] / t[1])
        yield ratio(label, *pairs[len(pairs) // 2], "ns")
