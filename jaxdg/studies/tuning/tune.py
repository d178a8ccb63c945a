"""Tune parameters by gradient."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from ..._internal.arrays import plain
from ..._internal.checks import whole
from ..._internal.progress import progress_bar
from ...discretization.initial.state import initial_state
from ...discretization.limits import require_run
from ...discretization.meshing import make_box
from ...discretization.scheme import Scheme
from ...problem import Problem
from ...results.solution import Solution
from ...solvers.overstep import warn_of_cfl
from ...solvers.preflight import frame_count, save_times
from ...solvers.reference import with_truth
from ...solvers.solve import solve
from ..numpy_data import all_traceable
from ..spread import all_devices
from .descent import Descent, Judgement
from .notes import is_published, notes, on_descent, on_search
from .objective import Objective, find_unknowns
from .optimizers import check_optimizer
from .search import Evaluation, Search


@dataclasses.dataclass(frozen=True, repr=False)
class Tuning:
    """What `tune` returns.

    Attributes:
        scheme: The first scheme, with the best values.
        problem: The first problem, with the best values if any of its parameters were tuned.
        values: The best values by name.
        loss: The loss there; never above `initial_loss`.
        initial_loss: The loss at the start; NaN if a run broke down there.
        history: Every evaluation in order, each with `values`, `loss`, `gradient` and `reliable`.
        notes: Remarks on breakdowns, unreliable derivatives and interruption.
        interrupted: Whether Ctrl-C ended the search.
        batch: The number of runs in each step, if a `batch` was given.
        judged: With a `batch`, the few points that were judged on all runs, in the order of their
            steps. The result is one of them.
    """

    scheme: Scheme
    problem: Problem
    values: dict[str, Any]
    loss: float
    initial_loss: float
    history: tuple[Evaluation, ...]
    notes: tuple[str, ...]
    interrupted: bool
    batch: int | None = None
    judged: tuple[Judgement, ...] = ()

    def plot(self, ax: Any = None) -> Any:
        """Draw the loss, and on a second axes the path of the first two parameters.

        With a `batch`, the second shows the parameters against the step.
        """
        from .plot import plot_descent, plot_search

        if self.judged:
            return plot_descent(self.history, self.judged, self.values, ax)
        return plot_search(self.history, self.values, ax)

    def __repr__(self) -> str:
        numbers = [f"{name} = {v:.4g}" for name, v in self.values.items() if np.ndim(v) == 0]
        if weights := sum(np.size(v) for v in self.values.values() if np.ndim(v)):
            numbers.append(f"{weights} numbers in arrays")
        work = f"{len(self.history)} evaluations"
        if self.judged:
            runs = self.judged[0].losses.size
            work = f"{len(self.history)} steps, each on {self.batch} of {runs} runs"
        head = f"Tuning: loss {self.initial_loss:.4g} -> {self.loss:.4g} in {work}"
        return "\n  ".join([head, ", ".join(numbers), *self.notes])


def tune(
    problems: Problem | Sequence[Problem],
    scheme: Scheme | Sequence[Scheme],
    *,
    params: str | Sequence[str] = ("lambda_max", "kappa"),
    loss: Callable[[Solution], Any] | None = None,
    optimizer: Any = None,
    steps: int = 50,
    batch: int | None = None,
    elements: Sequence[int] | None = None,
    save_at: ArrayLike | Sequence[float] | None = None,
    max_steps: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Tuning:
    """Minimise a loss over named parameters, and return the best point seen.

    Every problem is solved with every scheme. Ctrl-C ends the search and keeps the best point.

    Args:
        problems: One problem or several.
        scheme: Where to start; or several schemes, which then share the first one's tuned values.
        params: Names of real parameters of the scheme or the problems. The name of a tuple or a
            module, such as `"weights"` or `"capturing"`, stands for all numbers in it.
        loss: A function of a `Solution` that returns one number; several runs are averaged. By
            default the l1 error against `exact`, or against a finer run if there is none, and
            for several runs its geometric mean.
        optimizer: An Optax optimizer that works on a plain vector; by default Adam. It sees the
            logarithm of a positive parameter, and the logit of one between two bounds.
        steps: How many times the loss and its gradient are evaluated.
        batch: Take only this many of the runs in each step, in shuffled epochs. The default
            optimizer's rate then falls to 0 over `steps`. The start, the end and at most three
            points between are judged on all runs, and the best of those is returned.
        elements: Solve on each of these meshes. Runs on several meshes share one compiled time
            loop, and go one by one, a core each, on the first of `devices`.
        save_at: The times of the states `us` that the loss is given, as in `solve`.
        max_steps: The most time steps of a run; by default 20 times those of the first.
        devices: By default all of `jax.devices()`. Problems of one shape are spread over them.
        progress: Show a progress bar.
    """
    problems = list(problems) if isinstance(problems, Sequence) else [problems]
    given = list(scheme) if isinstance(scheme, Sequence) else [scheme]
    names = [params] if isinstance(params, str) else list(params)
    meshes = [None] if elements is None else list(plain("elements", elements))
    for name, entries in zip(
        ("problems", "scheme", "params", "elements"), (problems, given, names, meshes), strict=True
    ):
        if not entries:
            raise ValueError(f"{name} is empty. Give at least one.")
    for entry in given:
        for problem in problems:
            make_box(problem, entry)
    schemes = [s if n is None else s.replace(elements=n) for s in given for n in meshes]
    budget, first = whole("steps", steps), (problems[0], given[0])
    size = None if batch is None else whole("batch", batch)
    unknowns = find_unknowns(first, names)
    save_at = plain("save_at", save_at)
    frames = 0 if save_at is None else frame_count(save_at)
    check_optimizer(optimizer, sum(unknown.start.size for unknown in unknowns), size is not None)
    for problem, entry in itertools.product(problems, schemes):
        require_run(problem, make_box(problem, entry), frames, gradients=True)
        if save_at is not None:
            save_times(save_at, problem, None, np.float64)  # refuses times outside the run
    states = [initial_state(*case) for case in itertools.product(problems, schemes)]
    if loss is None:
        distinct = {id(problem): problem for problem in problems}
        truths = {key: with_truth(problem, schemes, progress) for key, problem in distinct.items()}
        problems = [truths[id(problem)] for problem in problems]
    cases = [(problem, entry) for problem in problems for entry in schemes]
    limit = None if max_steps is None else whole("max_steps", max_steps)
    moved = {path[1] for unknown in unknowns for path in unknown.paths if path[0] == "0"}
    compiled = all_traceable(cases, states, moved)
    objective = Objective(compiled, unknowns, loss, all_devices(devices), limit, save_at)

    judged: tuple[Judgement, ...] = ()
    best: Evaluation | Judgement | None
    with progress_bar("tune", budget, progress) as bar:
        if size is None:
            history, interrupted = _search(objective, optimizer, budget, bar)
            finite = [entry for entry in history if np.isfinite(entry.loss)]
            best, remarks = min(finite, key=lambda e: e.loss, default=None), on_search(history)
            # A far probe that lands among exploding derivatives is routine, and only earns a note.
            doubtful = any(not e.reliable for e in finite if e is history[0] or e is best)
        else:
            descent = Descent(objective, optimizer, budget, size, len(schemes), bar)
            descent.run()
            history, judged = tuple(descent.history), tuple(descent.judged)
            best = descent.best if np.isfinite(descent.best.losses).any() else None
            interrupted, remarks = descent.interrupted, on_descent(descent)
            # So is a wild run among hundreds.
            doubtful = descent.tally["wild"] > 0.2 * descent.batch * len(history)
            doubtful |= bool(np.isnan(judged[-1].loss))
    if best is None:
        for case in cases:
            solve(*case, max_steps=limit)  # raises the SolverError that says what went wrong
        raise ValueError("The runs finish, but loss was not finite at any point tried. Check it.")

    values = [np.float64(v) if np.ndim(v) == 0 else v for v in best.values.values()]
    problem, tuned = objective.with_values(first, values)
    warn_of_cfl(tuned)
    told = notes(history, tuned, interrupted, remarks)
    if doubtful or is_published(tuned):
        warnings.warn(" ".join(told), RuntimeWarning, stacklevel=2)
    initial = (judged or history)[0].loss
    size = size and min(size, len(cases))
    return Tuning(
        tuned, problem, best.values, best.loss, initial, history, told, interrupted, size, judged
    )


def _search(
    objective: Objective, optimizer: Any, budget: int, bar: Any
) -> tuple[tuple[Evaluation, ...], bool]:
    """The evaluations, and whether Ctrl-C ended them."""

    def report() -> None:
        bar.set_postfix(best=f"{search.best.loss:.4g}", refresh=False)
        bar.update()

    search = Search(objective, optimizer, budget, report)
    try:
        search.run()
    except KeyboardInterrupt:
        if search.best.loss == np.inf or not search.history:
            raise
        return tuple(search.history), True
    return tuple(search.history), False
