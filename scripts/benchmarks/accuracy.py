"""One error for all solvers: the integral of the absolute error of averages over equal cells."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

import jaxdg as dg

Cells = Float[np.ndarray, " cells"]
TRUTH_PIECES = 51_200


def averages(problem: dg.Problem, function: Callable, cells: int, pieces: int) -> np.ndarray:
    """Averages over equal cells of a function that is smooth on each of `pieces` equal parts."""
    low, high = problem.domain
    edges = np.linspace(low, high, cells + 1)
    breaks = np.union1d(edges, np.linspace(low, high, pieces + 1))
    points, weights = np.polynomial.legendre.leggauss(8)
    middles, halves = (breaks[1:] + breaks[:-1]) / 2, np.diff(breaks) / 2
    x = middles[:, None] + halves[:, None] * points
    integrals = np.reshape(function(x), (-1, *x.shape)) @ weights * halves
    starts = np.searchsorted(breaks, edges[:-1])
    return np.add.reduceat(integrals, starts, axis=1) * cells / (high - low)


def initial_averages(problem: dg.Problem, cells: int) -> Float[np.ndarray, "variables cells"]:
    return averages(problem, problem.initial, cells, cells)


class Truth:
    """The first variable at the final time: exact, or from a run with 16,000 nodes."""

    def __init__(self, problem: dg.Problem) -> None:
        self.problem = problem
        self.exact = problem.exact or dg.reference(problem, dg.Scheme(3, 4000))
        self.known: dict[int, Cells] = {}

    def error(self, values: Cells) -> float:
        problem, cells = self.problem, len(values)
        if cells not in self.known:
            self.known[cells] = averages(
                problem, lambda x: self.exact(x, problem.t_final), cells, TRUTH_PIECES
            )[0]
        return float(np.abs(values - self.known[cells]).mean() * np.ptp(problem.domain))

    def error_of_solution(self, solution: dg.Solution, least_cells: int) -> float:
        """Wider cells hide errors, so jaxdg's are never wider than those of the peer."""
        cells = max(least_cells, solution.u[0].size)
        pieces = solution.u.shape[1]
        return self.error(averages(self.problem, solution.evaluate, cells, pieces)[0])
