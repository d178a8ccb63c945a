"""What a user's functions return at fixed places, times and states, which a file can hold."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._internal.checks import as_state
from .._internal.tracing import depends_on
from .._internal.trees import cast
from .._internal.user_code import as_numpy, holds_users_code
from ..discretization.assembly import make_stepper
from ..discretization.hooks import Hook, hooks
from ..discretization.initial.functions import call_at
from ..discretization.meshing import coarsest_grid
from ..discretization.scheme import Scheme
from ..equations.states import State
from ..equations.varying import varying_fields
from ..problem import Problem
from .summaries import GOLDEN, ROUND_OFF, Numbers

# A function of time is called at as many times as make so many values, within these limits.
VALUES, FEWEST_TIMES, MOST_TIMES = 2**18, 4, 1024
STATES = 61  # so few that none lies within round-off of a pole or a branch
AMPLIFIED = 30  # a function's result may have so many times the round-off of its arguments
SCANNED_TIMES = 10_007  # a run takes in a pulse of 1/10,000 of its length
UNKNOWN = "unknown"  # stands for what a function that raised would have returned
RETURNS = ".()"  # in a path, between a function and its results
SCANNED = f"{RETURNS}.in time"


def responses(problem: Problem, scheme: Scheme, u: State, scan: bool) -> dict[str, Numbers | str]:
    """By the path of each result. `u` gives the sizes of the variables."""
    mesh, states = coarsest_grid(problem, scheme), _states(u)
    start, end = float(problem.t_initial), float(problem.t_final)

    def times(count: int) -> np.ndarray:
        return (start + (end - start) * (np.arange(count) + GOLDEN) / count).astype(u.dtype)

    def between_nodes(function: Callable, *time: Array) -> State:
        points = mesh.points(2 * (np.arange(1, mesh.degree + 3) * GOLDEN % 1) - 1)
        return as_state("", call_at("", function, points, *time), points[0].shape, None)[..., None]

    calls: dict[str, Callable] = {}
    stepper, layout = make_stepper(problem, scheme, mesh, u)
    nodal = stepper.operator.medium.map(layout.public).fields
    for hook in hooks(stepper.operator, cast(mesh.near_origin(), u.dtype), nodal):
        calls[hook.name + RETURNS] = functools.partial(_probe, hook, states, times)
        if scan and hook.is_timed:
            scanning = functools.partial(_scan, hook, states, times(SCANNED_TIMES))
            calls[hook.name + SCANNED] = functools.partial(if_possible, scanning, [])
    functions: dict[str, tuple] = {"exact": (problem.exact, jnp.asarray(end, u.dtype))}
    if scheme.sampling == "projection":
        fields = varying_fields(problem.equation).items()
        functions |= {"initial": (problem.initial,)} | {f"equation.{k}": (v.f,) for k, v in fields}
    for name, arguments in functions.items():
        if holds_users_code(arguments):
            calls[f"problem.{name}{RETURNS}"] = functools.partial(between_nodes, *arguments)
    if (refine := scheme.refine) and refine.at_least:
        calls[f"scheme.refine.at_least{RETURNS}"] = functools.partial(
            between_nodes, refine.at_least
        )
    if refine and refine.indicator:
        watched = jax.vmap(refine.indicator, 1, -1)
        calls[f"scheme.refine.indicator{RETURNS}"] = functools.partial(watched, jnp.asarray(states))

    def numbers(path: str, result: Array) -> Numbers:
        array = as_numpy(result)
        # An axis before those of space and of the times has the variables.
        axes = 1 if path.endswith(SCANNED) else min(array.ndim, len(mesh.shape) + 1)
        return Numbers(array, axes, AMPLIFIED * ROUND_OFF.get(array.itemsize, 0.0))

    return {
        f"{path}.{k}": leaf if isinstance(leaf, str) else numbers(path, leaf)
        for path, call in calls.items()
        for k, leaf in enumerate(jax.tree.leaves(if_possible(call)))
    }


def if_possible(call: Callable[[], Any], otherwise: object = UNKNOWN) -> Any:
    try:
        return call()
    except Exception:  # it may read a file that is gone, and a result must still be saved
        return otherwise


def _probe(hook: Hook, states: np.ndarray, times: Callable[[int], np.ndarray]) -> PyTree:
    """The results at every point, with the times on a last axis."""
    nodes = np.arange(math.prod(hook.shape)).reshape(hook.shape)
    count = np.clip(VALUES // nodes.size, FEWEST_TIMES, MOST_TIMES if hook.is_timed else 8)
    first, second = (
        states[:, np.add.outer(nodes * stride, 7 * np.arange(count)) % STATES] for stride in (1, 5)
    )
    found = jax.vmap(hook.call, -1)(*map(jnp.asarray, (first, second, times(count))))
    return jax.tree.map(lambda leaf: np.moveaxis(np.asarray(leaf), 0, -1), found)


def _scan(hook: Hook, states: np.ndarray, times: np.ndarray) -> list[np.ndarray]:
    """Weighted sums over the points, at many times."""
    nodes = np.arange(math.prod(hook.shape))
    state = jnp.abs(states[:, nodes.reshape(hook.shape) % STATES])
    weights = (nodes * GOLDEN % 1 - GOLDEN / 2).astype(states.dtype)[None]

    def sums(t: Array) -> list[Array]:
        leaves = map(jnp.asarray, jax.tree.leaves(hook.call(state, state, t)))
        rows = (a.reshape(-1, 1 if a.size % nodes.size else nodes.size) for a in leaves)
        return [jnp.where(jnp.isfinite(a), a * weights, 0).sum(1) for a in rows]

    return [np.asarray(a).T for a in lax.map(sums, times)] if depends_on(sums, times[0]) else []


def _states(u: State) -> Float[np.ndarray, "variables states"]:
    """From an eighth to four times the size of `u`. A third of their entries are negative."""
    sizes = np.abs(np.asarray(u, float)).reshape(len(u), -1).max(1)
    is_known = np.isfinite(sizes) & (sizes > 0)
    # As powers of two, the states are the same to the last bit on every machine.
    powers = np.floor(np.log2(np.where(is_known, sizes, 1)) + GOLDEN)
    powers = np.where(is_known, powers, powers.sum() // max(1, is_known.sum()))
    k = np.arange(1.0, 1 + len(u) * STATES).reshape(len(u), STATES)
    factors = (0.35 + 1.65 * (k * k * GOLDEN % 1)) ** 2 * np.where(k * GOLDEN % 1 < 1 / 3, -1, 1)
    return np.ldexp(factors, powers.astype(int)[:, None]).astype(u.dtype)
