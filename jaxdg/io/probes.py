"""What a user's functions return at fixed places, times and states, which a file can hold."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._internal.checks import as_state
from .._internal.tracing import depends_on
from .._internal.user_code import as_numpy, holds_users_code
from ..discretization.initial.functions import call_at
from ..discretization.meshing import make_mesh
from ..discretization.scheme import Scheme
from ..equations.states import State
from ..equations.varying import varying_fields
from ..meshes.box import Mesh
from ..problem import Problem
from ..results.reference import REPRODUCIBLE, Reference
from ..solvers.assembly import make_setup
from ..solvers.hooks import Hook, hooks
from .summaries import GOLDEN, ROUND_OFF, Numbers

# A function of time is called at as many times as make so many values, within these limits.
VALUES, FEWEST_TIMES, MOST_TIMES = 2**18, 4, 1024
STATES = 61  # so few that none lies within round-off of a pole or a branch
AMPLIFIED = 30  # a function's result may have so many times the round-off of its arguments
SCANNED_TIMES = 10_007  # a run takes in a pulse of 1/10,000 of its length
UNKNOWN = "unknown"  # stands for what a function that raised would have returned


def responses(
    problem: Problem, scheme: Scheme, u: State, until: float, more: Mapping[str, Callable]
) -> dict[str, list[Numbers | str]]:
    """By each function's name, and for `more` calls. `u` gives the sizes of the variables."""
    mesh, span = make_mesh(problem, scheme), (float(problem.t_initial), until)
    setup = make_setup(problem, scheme, mesh, len(u), u.dtype)
    calls: dict[str, Callable] = {
        hook.name: functools.partial(_probe, hook, u, span) for hook in hooks(setup)
    }
    functions = {"exact": (problem.exact, jnp.asarray(until, u.dtype))}
    if scheme.sampling == "projection":
        fields = varying_fields(problem.equation).items()
        functions |= {"initial": (problem.initial,)} | {f"equation.{k}": (v.f,) for k, v in fields}  # type: ignore[arg-type]
    for name, call in functions.items():
        if holds_users_code(call):
            calls[f"problem.{name}"] = functools.partial(_between_nodes, mesh, *call)
    calls |= more

    def numbers(name: str, result: Any) -> Numbers | str:
        if isinstance(result, str):
            return result
        array = as_numpy(result)
        tolerance = _tolerance(array)
        if name == "loss" and isinstance(problem.exact, Reference):
            tolerance = REPRODUCIBLE
        # An axis before those of space and of the probes has the variables.
        return Numbers(array, min(array.ndim, len(mesh.shape) + 1), tolerance)

    results = {name: jax.tree.leaves(if_possible(call)) for name, call in calls.items()}
    return {name: [numbers(name, leaf) for leaf in leaves] for name, leaves in results.items()}


def scans(problem: Problem, scheme: Scheme, u: State, until: float) -> dict[str, list[Numbers]]:
    """Of each function of time, a weighted sum over its points at many times."""
    setup = make_setup(problem, scheme, make_mesh(problem, scheme), len(u), u.dtype)
    times = _times((float(problem.t_initial), until), SCANNED_TIMES).astype(u.dtype)
    return {
        hook.name: [
            Numbers(as_numpy(sums).T, 1, _tolerance(sums))
            for sums in if_possible(functools.partial(_scan, hook, u, times), [])
        ]
        for hook in hooks(setup)
        if hook.is_timed
    }


def if_possible(call: Callable[[], Any], otherwise: Any = UNKNOWN) -> Any:
    try:
        return call()
    except Exception:  # it may read a file that is gone, and a result must still be saved
        return otherwise


def _probe(hook: Hook, u: State, span: tuple[float, float]) -> Any:
    nodes = np.arange(math.prod(hook.shape)).reshape(hook.shape)
    count = np.clip(VALUES // nodes.size, FEWEST_TIMES, MOST_TIMES if hook.is_timed else 8)
    times, table = _times(span, count), _states(u)
    first, second = (
        table[:, np.add.outer(nodes * stride, 7 * np.arange(count)) % STATES] for stride in (1, 5)
    )
    found = jax.vmap(hook.call, -1)(*map(jnp.asarray, (first, second, times.astype(u.dtype))))
    return [np.moveaxis(np.asarray(leaf), 0, -1) for leaf in jax.tree.leaves(found)]


def _scan(hook: Hook, u: State, times: np.ndarray) -> list[jax.Array]:
    nodes = np.arange(math.prod(hook.shape))
    state = jnp.abs(_states(u)[:, nodes.reshape(hook.shape) % STATES])
    weights = (nodes * GOLDEN % 1 - GOLDEN / 2).astype(u.dtype)[None]

    def sums(t: jax.Array) -> list[jax.Array]:
        leaves = map(jnp.asarray, jax.tree.leaves(hook.call(state, state, t)))
        rows = (a.reshape(-1, 1 if a.size % nodes.size else nodes.size) for a in leaves)
        return [jnp.where(jnp.isfinite(a), a * weights, 0).sum(1) for a in rows]

    return lax.map(sums, times) if depends_on(sums, times[0]) else []


def _times(span: tuple[float, float], count: Any) -> np.ndarray:
    return span[0] + (span[1] - span[0]) * (np.arange(count) + GOLDEN) / count


def _tolerance(array: Any) -> float:
    return AMPLIFIED * ROUND_OFF.get(array.dtype.itemsize, 0.0)


def _between_nodes(mesh: Mesh, function: Any, *time: Any) -> State:
    points = mesh.points(2 * (np.arange(1, mesh.degree + 3) * GOLDEN % 1) - 1)
    return as_state("", call_at("", function, points, *time), points[0].shape, None)[..., None]


def _states(u: State) -> np.ndarray:
    """From an eighth to four times the size of `u`. A third of their entries are negative."""
    sizes = np.abs(np.asarray(u, float)).reshape(len(u), -1).max(1)
    is_known = np.isfinite(sizes) & (sizes > 0)
    # As powers of two, the states are the same to the last bit on every machine.
    powers = np.floor(np.log2(np.where(is_known, sizes, 1)) + GOLDEN)
    powers = np.where(is_known, powers, powers.sum() // max(1, is_known.sum()))
    k = np.arange(1.0, 1 + len(u) * STATES).reshape(len(u), STATES)
    factors = (0.35 + 1.65 * (k * k * GOLDEN % 1)) ** 2 * np.where(k * GOLDEN % 1 < 1 / 3, -1, 1)
    return np.ldexp(factors, powers.astype(int)[:, None]).astype(u.dtype)
