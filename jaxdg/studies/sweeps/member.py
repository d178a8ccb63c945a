"""One member of a sweep: its run, and what is kept of it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._internal.parameters import Path, assign
from ...discretization.initial.state import initial_state
from ...discretization.scheme import Scheme
from ...problem import Problem
from ...results.measure import NORMS
from ...results.record import internals_of
from ...solvers.solve import solve
from ..losses import checked_loss
from .trajectories import Trajectories


class Job(NamedTuple):
    """What all members share."""

    case: tuple[Problem, Scheme]
    paths: dict[str, frozenset[Path]]  # of each parameter's copies in `case`
    loss: Callable | None
    gradients: bool
    states: bool
    max_steps: int | None
    trajectories: Trajectories | None
    nudge: Any = None  # a share of each entry, to add to the initial state
    revision: str = ""  # of a user's code in it


def record_of(job: Job, member: dict[str, Array]) -> dict[str, Array]:
    def run(numbers: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
        changes = {k: numbers[name] for name in numbers for k in job.paths[name]}
        problem, scheme = assign(job.case, changes)
        if "initial" in member:
            problem = problem.replace(initial=member["initial"])
        save_at = job.trajectories and job.trajectories.save_at
        begun = problem
        if job.nudge is not None:
            begun = problem.replace(initial=initial_state(problem, scheme) * (1 + job.nudge))
        solution = solve(begun, scheme, save_at=save_at, max_steps=job.max_steps, throw=False)
        solution = dataclasses.replace(solution, problem=problem)
        counts = ("ok", "stable", "steps", "flagged", "capped")
        record = {name: getattr(solution, name) for name in counts}
        record |= {
            "failure_code": internals_of(solution).failure.code,
            "mass_drift": solution.mass_drift,
        }
        if problem.exact is not None:
            record |= {f"{norm}_error": solution.error(norm) for norm in NORMS}
        if job.states:
            record["u"] = solution.u
        if job.trajectories:
            record |= job.trajectories.of(solution)
        if job.loss is not None:
            record["loss"] = checked_loss(job.loss, solution)
        return record.get("loss", jnp.zeros(())), record

    numbers = {name: member[name] for name in job.paths}
    if not job.gradients:
        return run(numbers)[1]
    slopes, record = jax.grad(run, has_aux=True)(numbers)
    return record | {
        f"dloss_d{name}": jnp.where(record["ok"], slope, jnp.nan) for name, slope in slopes.items()
    }
