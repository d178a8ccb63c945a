"""`jaxdg run`."""

from argparse import Namespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from .._internal.checks import NON_NEGATIVE, real, whole
from ..discretization.initial.state import initial_state, variable_count
from ..discretization.limits import require_run
from ..discretization.meshing import sized_grid
from ..discretization.scheme import Scheme
from ..equations.base import variable_names
from ..equations.states import AXES
from ..io.settings import encode
from ..io.solutions import solution_path
from ..io.tables import as_text
from ..problem import Problem
from ..results.failure import SolverError
from ..results.fields import Names
from ..results.measure import NORMS, require_error
from ..results.plots.animation import animation_path
from ..results.plots.solutions import write_figure
from ..results.sides import exerts_forces, wall_names
from ..results.solution import Solution
from ..solvers.pausing import Pauses
from ..solvers.solve import solve
from ..solvers.steady.steady import steady
from .checkpoint import Continuation, earlier_runs
from .report import plot_path, report
from .setup import make_case, stem
from .zoom import small_body, zoom_for

ANIMATION_FRAMES = 50
STEADY_FLAGS = "tolerance", "max_iterations"
MARCHING_FLAGS = "save_at", "animate", "max_steps", "checkpoint", "resume", "shard", "distributed"


def command(args: Namespace) -> int:
    _check_flags(args)
    found = earlier_runs(args)  # first, since they settle the precision
    problem, scheme = make_case(args, args.problem, args.elements)
    frames = None if args.save_at is None else whole("--save-at", args.save_at, least=2)
    seconds = real("--checkpoint-seconds", min(args.checkpoint_seconds, 1e30), NON_NEGATIVE)
    mesh = sized_grid(problem, scheme)
    devices = jax.devices() if args.shard or args.distributed else None
    frames = frames or (ANIMATION_FRAMES if args.animate else None)
    require_run(problem, mesh, frames or 0, devices=devices)
    if problem.exact is not None:
        require_error(mesh, variable_count(problem) or 1, jnp.result_type(float))
    plot = plot_path(args, f"{stem(args.problem)}.png")
    output = args.output and solution_path(args.output, problem.dimensions)
    animation = args.animate and animation_path(args.animate)
    zoom = zoom_for(problem, args.zoom)
    names = args.variable and _field_names(problem, scheme, args.variable)
    if args.steady:
        solution = steady(problem, scheme, progress=True, throw=False, **_given(args, STEADY_FLAGS))
    else:
        run = Continuation(args.checkpoint, found, problem, scheme, frames)
        solution = _marched(args, problem, scheme, run, devices, seconds)
    if (failure := solution.failure) is not None:
        if args.json:
            facts = {
                name: getattr(failure, name) for name in ("cause", "remedy", "t", "x", "steps")
            }
            report(args, {"problem": args.problem, "ok": False, "failure": facts})
        raise SolverError(failure)
    if jax.process_index() != 0:
        return 0
    if output:
        solution.save(output)
    if zoom is None and (plot or animation):
        zoom = small_body(solution)
    if plot:
        write_figure(solution.plot(variable=names, zoom=zoom), plot)
    if animation:
        solution.animate(animation, variable=names and names[0], zoom=zoom)
    _print(
        args, solution, [str(path) for path in (plot, output, animation, args.checkpoint) if path]
    )
    return 0


def _field_names(problem: Problem, scheme: Scheme, words: list[str]) -> list[str]:
    """Checked before the run, which may be long."""
    count, d = variable_count(problem) or len(initial_state(problem, scheme)), problem.dimensions
    return Names(problem.equation, variable_names(problem.equation, d, count), d).checked(words)


def _given(args: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    values = {name: getattr(args, name) for name in names}
    return {name: v for name, v in values.items() if v is not None and v is not False}


def _check_flags(args: Namespace) -> None:
    for name in _given(args, MARCHING_FLAGS if args.steady else STEADY_FLAGS):
        flag = "--" + name.replace("_", "-")
        if args.steady:
            raise ValueError(f"{flag} is for a run in time. Leave out either it or --steady.")
        raise ValueError(f"{flag} is for a steady state. Add --steady, or leave it out.")


def _marched(
    args: Namespace,
    problem: Problem,
    scheme: Scheme,
    run: Continuation,
    devices: list[jax.Device] | None,
    seconds: float,
) -> Solution:
    def save(solution: Solution) -> None:
        if jax.process_index() == 0:
            run.save(solution)

    solution = solve(
        problem,
        scheme,
        save_at=run.times_to_come,
        max_steps=args.max_steps,
        progress=True,
        resume=run.earlier,
        devices=devices,
        throw=False,
        on_pause=Pauses(save, spans=1, seconds=seconds) if args.checkpoint else None,
    )
    if args.checkpoint and solution.ok:
        save(solution)
    return run.whole(solution)


def _print(args: Namespace, solution: Solution, files: list[str]) -> None:
    has_exact = solution.problem.exact is not None
    errors = {norm: np.asarray(solution.error(norm)) for norm in NORMS if has_exact}
    drift = np.asarray(solution.mass_drift)
    columns = {f"{norm} error": values for norm, values in errors.items()}
    walls = wall_names(solution.problem) if exerts_forces(solution) else []
    forces = {name: np.asarray(solution.force(name)) for name in walls}
    facts = {
        "problem": args.problem,
        "scheme": encode(solution.scheme, []),
        **{
            name: getattr(solution, name)
            for name in ("ok", "stable", "t", "steps", "flagged", "capped")
        },
        "variables": solution.names,
        "errors": errors or None,
        "mass_drift": drift,
        "forces": forces or None,
        "residuals": solution.residuals,
        "files": files,
        "notes": args.notes,
    }
    lines = [
        repr(solution),
        as_text(pd.DataFrame({"variable": solution.names, **columns, "mass drift": drift})),
    ]
    if forces:
        components = [f"force {axis}" for axis in AXES[: solution.problem.dimensions]]
        table = pd.DataFrame(list(forces.values()), pd.Index(walls, name="wall"), components)
        lines.append(as_text(table.reset_index()))
    if not has_exact:
        lines.append("There is no exact solution; `jaxdg converge` compares with a finer run.")
    report(args, facts, *lines, *(f"Wrote {path}" for path in files))
