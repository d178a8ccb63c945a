"""Tells one loss from another by its value for a made-up solution."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._internal.user_code import holds_users_code
from ...discretization.fields import nodal_fields
from ...discretization.meshing import make_mesh
from ...discretization.scheme import Scheme
from ...equations.states import State
from ...io.summaries import GOLDEN
from ...problem import Problem
from ...results.solution import Solution


def loss_probe(
    loss: Any, problem: Problem, scheme: Scheme, u: State, save_at: Any
) -> dict[str, Callable[[], Any]]:
    """The `calls` for `identify`."""
    if not holds_users_code(loss):
        return {}
    return {"loss": lambda: jnp.asarray(loss(_made_up(problem, scheme, u, save_at)))}


def _made_up(problem: Problem, scheme: Scheme, u: State, save_at: Any) -> Solution:
    """A solution that no run gave: `u` with other ripples at each time."""
    mesh = make_mesh(problem, scheme)

    def ripples(*shape: int) -> jax.Array:
        k = np.arange(1.0, 1 + math.prod(shape)).reshape(shape) % 1021
        return jnp.asarray(k * k * GOLDEN % 1, u.dtype)

    ts = np.linspace(problem.t_initial, problem.t_final, save_at if isinstance(save_at, int) else 2)
    ts = jnp.asarray(ts[-1:] if save_at is None else save_at if np.ndim(save_at) else ts, u.dtype)  # type: ignore[assignment]
    # All variables of a node change alike, which keeps a pressure positive.
    us = jnp.asarray(u)[None] * (0.75 + ripples(len(ts), 1, *mesh.shape))
    counts = {"steps": jnp.int32(7), "capped": jnp.int32(3), "ok": jnp.bool_(True)}
    private = {"_failure": None, "_restart": None, "_overstep": 0.0, "_positions": mesh.positions}
    return Solution(
        problem,
        scheme,
        us[-1],
        jnp.asarray(problem.t_final, u.dtype),
        ts=jnp.asarray(ts),
        us=us,
        strength=ripples(len(ts), *mesh.elements),
        flagged=ripples(),
        initial_mass=mesh.integrate(jnp.asarray(u)),
        fields=nodal_fields(problem.equation, mesh, scheme.sampling),
        **counts | private,  # type: ignore[arg-type]
    )
