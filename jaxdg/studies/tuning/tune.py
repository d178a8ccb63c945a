"""Tune parameters by gradient."""

import dataclasses
import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.typing import ArrayLike

from ..._internal.arrays import plain
from ..._internal.checks import whole
from ..._internal.progress import progress_bar
from ...capturing.glaubitz_gelb import GlaubitzGelb
from ...discretization.initial.state import initial_state
from ...discretization.limits import require_run
from ...discretization.meshing import bare_grid
from ...discretization.scheme import Scheme
from ...problem import Problem
from ...solvers.preflight import frame_count, save_times
from ...solvers.reference import with_truth
from ...solvers.solve import solve, warn_of_cfl
from ..losses import Loss
from ..numpy_data import all_traceable
from ..spread import all_devices
from .objective import Named, Objective, find_unknowns
from .search import Descent, Evaluation, Judgement, Optimizer, check_optimizer

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    values: Named
    loss: float
    initial_loss: float
    history: tuple[Evaluation, ...]
    notes: tuple[str, ...]
    interrupted: bool
    batch: int | None = None
    judged: tuple[Judgement, ...] = ()

    def plot(self, ax: "Axes | None" = None) -> "Axes | np.ndarray":
        """Draw the loss, and on a second axes the path of the first two parameters.

        With a `batch`, the second shows the parameters against the step.
        """
        from ..plots import plot_tuning

        return plot_tuning(self.history, self.judged, self.values, ax)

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
    loss: Loss | None = None,
    optimizer: Optimizer | None = None,
    steps: int = 50,
    batch: int | None = None,
    elements: Sequence[int] | None = None,
    save_at: ArrayLike | None = None,
    max_steps: int | None = None,
    devices: Sequence[jax.Device] | None = None,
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
    lists = {"problems": problems, "scheme": given, "params": names, "elements": meshes}
    for name, entries in lists.items():
        if not entries:
            raise ValueError(f"{name} is empty. Give at least one.")
    for problem, entry in itertools.product(problems, given):
        bare_grid(problem, entry)  # refuses what is no problem or no scheme
    schemes = [s if n is None else s.replace(elements=n) for s in given for n in meshes]
    budget, first = whole("steps", steps), (problems[0], given[0])
    size = None if batch is None else min(whole("batch", batch), len(problems) * len(schemes))
    unknowns = find_unknowns(first, names)
    times = plain("save_at", save_at)
    frames = 0 if times is None else frame_count(times)
    check_optimizer(optimizer, sum(unknown.start.size for unknown in unknowns), size is not None)
    for problem, entry in itertools.product(problems, schemes):
        require_run(problem, bare_grid(problem, entry), frames, gradients=True)
        if times is not None:
            save_times(times, problem, None, np.float64)  # refuses times outside the run
    states = [initial_state(*case) for case in itertools.product(problems, schemes)]
    if loss is None:
        distinct = {id(problem): problem for problem in problems}
        truths = {key: with_truth(problem, schemes, progress) for key, problem in distinct.items()}
        problems = [truths[id(problem)] for problem in problems]
    cases = [(problem, entry) for problem in problems for entry in schemes]
    limit = None if max_steps is None else whole("max_steps", max_steps)
    moved = {path[1] for unknown in unknowns for path in unknown.paths if path[0] == "0"}
    compiled = all_traceable(cases, states, moved)
    if times is not None:  # a count fixes shapes, and so must not become an array
        times = np.asarray(times) if np.ndim(times) else int(times)
    objective = Objective(
        compiled, len(schemes), unknowns, loss, all_devices(devices), limit, times, bool(size)
    )
    with progress_bar("tune", budget, progress) as bar:
        search = Descent(objective, optimizer, budget, size, bar)
        best = search.run()
    if best is None:
        for case in cases:
            solve(*case, max_steps=limit)  # raises the SolverError that says what went wrong
        raise ValueError("The runs finish, but loss was not finite at any point tried. Check it.")

    values = [np.asarray(value)[()] for value in best.values.values()]
    problem, tuned = objective.candidate(values).applied_to(first)
    warn_of_cfl(tuned)
    history, judged = tuple(search.history), tuple(search.judged)
    notes, start = tuple(_notes(search, best, tuned)), (judged or history)[0]
    # A wild run among hundreds, or at a far probe, is routine, and only earns a note.
    if size:
        doubtful = search.tally["wild"] > 0.2 * size * len(history) or np.isnan(judged[-1].loss)
    else:
        doubtful = any(
            np.isfinite(e.loss) and not e.reliable for e in history if e is start or e is best
        )
    if doubtful or isinstance(tuned.capturing, GlaubitzGelb):
        warnings.warn(" ".join(notes), RuntimeWarning, stacklevel=2)
    outcome = best.values, best.loss, start.loss, history, notes, search.interrupted
    return Tuning(tuned, problem, *outcome, size, judged)


def _notes(search: Descent, best: Evaluation | Judgement, scheme: Scheme) -> Iterator[str]:
    history, tally = search.history, search.tally
    if isinstance(scheme.capturing, GlaubitzGelb):
        yield (
            "GlaubitzGelb hardly responds to lambda_max, and its derivatives are mostly noise: "
            "expect small gains that do not carry over to other runs. L1 is made for tuning."
        )
    runs = len(history) * (search.batch or search.objective.count)
    if tally["broken"]:
        yield f"{tally['broken']} of {runs} runs broke down, and steered no step."
    if tally["retreats"]:
        yield (
            f"Whole batches broke down; the search backed away {tally['retreats']} times, and "
            "halved its steps each time."
        )
    if tally["wild"]:
        yield (
            f"Derivatives were unreliable in {tally['wild']} of {runs} runs, as they are when "
            "regularization is too strong or a flow is chaotic. They were cut short or left out."
        )
    if isinstance(best, Judgement):
        last = search.judged[-1]
        if np.isnan(best.loss):
            yield (
                f"Runs broke down at every judged point, so loss is NaN; here: {_broken(best)}. "
                "The other runs chose the point. Leave those problems out, or mend the scheme."
            )
        if last is not best and np.isnan(last.loss):
            yield f"The last point was not kept, as runs broke down at judged[-1]: {_broken(last)}."
        elif last is not best and best.step == 0:
            yield "No judged point was better than the start. Try a larger batch or a lower rate."
    if history and not any(np.any(v) for entry in history for v in entry.gradient.values()):
        yield "The loss did not depend on the parameters: perhaps no element was flagged."
    if search.interrupted:
        yield "Interrupted: this is the best point so far."


def _broken(point: Judgement) -> str:
    pairs = [f"problem {p} with scheme {s}" for p, s in np.argwhere(np.isnan(point.losses))]
    return ", ".join(pairs[:3]) + (f" and {len(pairs) - 3} more" if len(pairs) > 3 else "")
