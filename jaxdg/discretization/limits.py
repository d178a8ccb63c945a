"""The least memory that a run needs, known from its shapes before anything is made or compiled.

The figures are floors, from XLA's reports on the leanest programs. Work that comes near its limit
is judged again by its own compiled program. docs/performance.md has the measurements.
"""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._internal.memory import SMALL, available, require
from .._internal.xla.loop import checkpoint_count
from ..meshes.grid import Grid
from ..problem import Problem

RUN_STATES, STATES_PER_FRAME = 7, 2
NEAR = 50  # no program that was measured needs this many times its floor
MOST_SAVE_TIMES, MOST_MEMBERS = 10**7, 10**8
SMALLER_RUN = "Use fewer elements, a lower degree, fewer saved times, or float32."


def state_bytes(problem: Problem, grid: Grid) -> int:
    names = problem.equation.variable_names(problem.dimensions)
    is_single = eqx.is_array(problem.initial) and problem.initial.dtype == np.float32
    size = 4 if is_single else jnp.result_type(float).itemsize
    return math.prod(grid.shape) * len(names or "u") * size


def run_bytes(problem: Problem, grid: Grid, frames: int = 0, gradients: bool = False) -> int:
    state = state_bytes(problem, grid)
    stack = checkpoint_count(state) if gradients else 0
    return state * (RUN_STATES + STATES_PER_FRAME * frames + stack)


def default_devices() -> list[jax.Device]:
    chosen = jax.config.values["jax_default_device"]
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[:1]


def require_run(
    problem: Problem,
    grid: Grid,
    frames: int = 0,
    gradients: bool = False,
    devices: Sequence[jax.Device] | None = None,
) -> None:
    """Refuse a run that cannot fit; with `devices`, when it is split over them."""
    if frames > MOST_SAVE_TIMES:
        raise ValueError(
            f"save_at asks for {frames:,} times, and the limit is {MOST_SAVE_TIMES:,}. Save fewer."
        )
    devices = devices or default_devices()
    needed = run_bytes(problem, grid, frames, gradients) / len(devices)
    require(needed, "A gradient of this run" if gradients else "This run", SMALLER_RUN, devices)


def require_state(problem: Problem, grid: Grid) -> None:
    needed = 2 * state_bytes(problem, grid)  # with the nodes' coordinates
    require(needed, "This mesh", "Use fewer elements, or a lower degree.", default_devices())


def is_near_limit(needed: float, devices: Sequence[jax.Device]) -> bool:
    return NEAR * needed > SMALL and NEAR * needed > available(devices)[0]
