"""`jaxdg run`."""

import dataclasses
import math
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..failure import SolverError
from ..measure import NORMS
from ..output.animation import animation_path
from ..output.files import load, solution_path
from ..output.paths import writable
from ..output.plots import write_figure
from ..output.settings import encode
from ..output.tables import as_text
from ..problem import Problem
from ..scheme import Scheme
from ..solution import Solution
from ..solve import solve
from ..support.checks import whole
from .report import plot_path, report
from .setup import make_case, refuse_if_too_large, stem

ANIMATION_FRAMES = 50


def command(args: Namespace) -> int:
    problem, scheme = make_case(args, args.problem, args.elements)
    frames = ANIMATION_FRAMES if args.animate and args.save_at is None else args.save_at
    refuse_if_too_large(args, problem, scheme, 3 * (frames or 0))
    plot = plot_path(args, f"{stem(args.problem)}.png")
    output = args.output and solution_path(args.output, problem.dimensions)
    animation = args.animate and animation_path(args.animate)
    checkpoint = args.checkpoint and writable(args.checkpoint, (".nc",))
    earlier = _earlier_run(args, checkpoint, problem, scheme)
    times = None
    if frames is not None:
        times = np.linspace(0, problem.t_final, whole("--save-at", frames, least=2))
        times = times if earlier is None else times[times.astype(earlier.t.dtype) > earlier.t]

    def whole_run(solution: Solution) -> Solution:
        """With the frames that were saved before the run was resumed."""
        if earlier is None or times is None:
            return solution
        names = ("ts", "us", "strength")
        joined: Any = {
            n: np.concatenate([getattr(earlier, n), getattr(solution, n)]) for n in names
        }
        return dataclasses.replace(solution, **joined)

    saved_at = -math.inf

    def keep(solution: Solution) -> None:
        nonlocal saved_at
        if time.monotonic() - saved_at >= args.checkpoint_seconds:
            whole_run(solution).save(checkpoint)
            saved_at = time.monotonic()

    solution = solve(
        problem,
        scheme,
        save_at=times,
        max_steps=args.max_steps,
        progress=True,
        throw=False,
        resume=earlier,
        devices=jax.devices() if args.shard else None,
        on_pause=keep if checkpoint else None,
    )
    solution = whole_run(solution)
    if (failure := solution.failure) is not None:
        if args.json:
            facts = {
                name: getattr(failure, name) for name in ("cause", "remedy", "t", "x", "steps")
            }
            report(args, {"problem": args.problem, "ok": False, "failure": facts})
        raise SolverError(failure)
    for path in filter(None, (checkpoint, output)):
        solution.save(path)
    if plot:
        write_figure(solution.plot(), plot)
    if animation:
        solution.animate(animation)
    _print(args, solution, [str(path) for path in (plot, output, animation, checkpoint) if path])
    return 0


def _earlier_run(
    args: Namespace, checkpoint: Path | None, problem: Problem, scheme: Scheme
) -> Solution | None:
    if args.resume is None:
        if checkpoint and checkpoint.exists():
            raise FileExistsError(
                f"{checkpoint} exists. Add --resume to go on from it, or remove it."
            )
        return None
    if args.resume is True and not checkpoint:
        raise ValueError("--resume needs a file, or --checkpoint.")
    if args.resume is True and checkpoint and not checkpoint.exists():
        return None  # so that a requeued job can use one command from its first start on
    path = checkpoint if args.resume is True else args.resume
    earlier = load(path)  # type: ignore[arg-type]
    # A loaded problem lacks a user's `exact`, and may end earlier.
    bare = [p.replace(t_final=0, exact=None) for p in (problem, earlier.problem)]
    if encode(bare[0]) != encode(bare[1]) or encode(scheme) != encode(earlier.scheme):
        raise ValueError(
            f"{path} holds another run: {earlier.problem!r} with {earlier.scheme!r}. "
            "Repeat that run's problem and flags; only --t-final may differ."
        )
    return earlier


def _print(args: Namespace, solution: Solution, files: list[str]) -> None:
    has_exact = solution.problem.exact is not None
    errors = {norm: np.asarray(solution.error(norm)) for norm in NORMS if has_exact}
    drift = np.asarray(solution.mass_drift)
    columns = {f"{norm} error": values for norm, values in errors.items()}
    facts = {
        "problem": args.problem,
        "scheme": encode(solution.scheme),
        **{name: getattr(solution, name) for name in ("ok", "t", "steps", "flagged", "capped")},
        "variables": solution.names,
        "errors": errors or None,
        "mass_drift": drift,
        "files": files,
    }
    lines = [
        repr(solution),
        as_text(pd.DataFrame({"variable": solution.names, **columns, "mass drift": drift})),
    ]
    if not has_exact:
        lines.append("There is no exact solution; `jaxdg converge` compares with a finer run.")
    report(args, facts, *lines, *(f"Wrote {path}" for path in files))
