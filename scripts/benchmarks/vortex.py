"""A smooth flow in 2D, beside PyFR: the time to its error on the catalogue's vortex."""

import itertools
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from numpy.polynomial import legendre

import jaxdg as dg

from .timing import Row, Timed, best_times, compiled, ratio

PROBLEM, DEGREE, CELLS = dg.problems.vortex(t_final=2.0), 3, 40
POINTS, WEIGHTS = legendre.leggauss(8)
# Nine tenths of the limit of RK4 at this degree, over the sum of the two axes' fastest waves.
STEP_PER_WIDTH = 0.9 * 0.145 / 15
SETTINGS = f"""
[backend]
precision = double
[constants]
gamma = 1.4
[solver]
system = euler
order = {DEGREE}
[solver-time-integrator]
scheme = rk4
controller = none
tstart = 0
tend = {PROBLEM.t_final}
dt = {STEP_PER_WIDTH * 20 / CELLS}
[solver-interfaces]
riemann-solver = hllc
[solver-interfaces-line]
flux-pts = gauss-legendre
[solver-elements-quad]
soln-pts = gauss-legendre
[soln-ics]
swirl = 5/(2*pi)*exp((1 - x*x - y*y)/2)
heat = (1 - (gamma - 1)/(50*gamma)*pow(%(swirl)s, 2))
rho = pow(%(heat)s, 1/(gamma - 1))
u = 1 - %(swirl)s*y
v = 1 + %(swirl)s*x
p = 25*pow(%(heat)s, gamma/(gamma - 1))
"""


def race() -> Iterator[Row]:
    """jaxdg has the coarsest mesh, in steps of four cells, that is at least as accurate."""
    theirs = _pyfr()
    goal = theirs().result
    for degree, fewest in (DEGREE, CELLS), (7, 8):
        for cells in itertools.count(fewest, 4):
            if _error_of(dg.solve(PROBLEM, scheme := dg.Scheme(degree, cells)), cells) <= goal:
                break
        times = best_times({"ours": compiled(dg.solve, PROBLEM, scheme), "theirs": theirs}, 15)
        label = f"vortex: time to error {goal:.2g} at degree {degree}, over PyFR at {DEGREE}"
        *row, detail = ratio(label, *times.values())
        yield *row, f"{detail}; {cells} x {cells} elements"


def _error(density: np.ndarray, x: np.ndarray, y: np.ndarray) -> float:
    """The root mean square, from each cell's `POINTS`, which are on the last two axes."""
    squares = (density - np.asarray(PROBLEM.exact(x, y, PROBLEM.t_final)[0])) ** 2
    return float(np.sqrt((squares @ WEIGHTS @ WEIGHTS).mean() / 4))


def _error_of(solution: dg.Solution, cells: int) -> float:
    line = -10 + 20 / cells * (np.arange(cells)[:, None] + (1 + POINTS) / 2)
    x, y = np.broadcast_arrays(line[:, None, :, None], line[None, :, None, :])
    return _error(np.asarray(solution.evaluate(x, y)[0]), x, y)


def _pyfr() -> Callable[[], Timed]:
    from pyfr.backends import get_backend
    from pyfr.inifile import Inifile
    from pyfr.readers.native import NativeReader
    from pyfr.solvers import get_solver

    with tempfile.TemporaryDirectory() as folder:
        text, native = Path(folder, "square.msh"), Path(folder, "square.pyfrm")
        text.write_text(_periodic_square())
        subprocess.run([sys.executable, "-m", "pyfr", "import", text, native], check=True)
        mesh = NativeReader(native).mesh
    own = legendre.leggauss(DEGREE + 1)[0]
    finer = legendre.legvander(POINTS, DEGREE) @ np.linalg.inv(legendre.legvander(own, DEGREE))

    def at_points(values: np.ndarray) -> np.ndarray:
        return finer @ values.T.reshape(-1, DEGREE + 1, DEGREE + 1) @ finer.T

    def run() -> Timed:
        settings = Inifile(SETTINGS)
        solver = get_solver(get_backend("openmp", settings), mesh, None, settings)
        solver.advance_to(1e-6)  # this makes its kernels
        started = time.perf_counter()
        solver.run()
        seconds, places = time.perf_counter() - started, solver.system.ele_ploc_upts[0]
        fields = solver.soln[0][:, 0], places[:, 0], places[:, 1]
        return Timed(_error(*map(at_points, fields)), seconds)

    return run


def _periodic_square() -> str:
    """In Gmsh's format 2.2."""
    numbers = 1 + np.arange((CELLS + 1) ** 2).reshape(CELLS + 1, -1)
    line, names = np.linspace(-10, 10, CELLS + 1), ("x_l", "x_r", "y_l", "y_r")
    sides = numbers[0], numbers[-1], numbers[:, 0], numbers[:, -1]
    corners = numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:]
    cells = [(1, 2, k, k, *face) for k, a in enumerate(sides, 2) for face in itertools.pairwise(a)]
    cells += [(3, 2, 1, 1, *cell) for cell in np.reshape(corners, (4, -1)).T]
    sections = {
        "PhysicalNames": [
            '2 1 "fluid"',
            *(f'1 {k} "periodic_{a}"' for k, a in enumerate(names, 2)),
        ],
        "Nodes": [f"{k} {x} {y} 0" for k, (x, y) in enumerate(itertools.product(line, line), 1)],
        "Elements": [" ".join(map(str, (k, *cell))) for k, cell in enumerate(cells, 1)],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in sections.items():
        lines += [f"${name}", str(len(rows)), *rows, f"$End{name}"]
    return "\n".join(lines) + "\n"
