"""The published algorithm, against the tables of Glaubitz and Gelb (arXiv 1903.03844)."""

import numpy as np
import pytest
from helpers import lobatto, long, slow

import jaxdg as dg
from jaxdg.problems.paper import EXPERIMENTS, printed
from jaxdg.problems.paper.flows import CAPTURING, paper_scheme, within_printed


@pytest.mark.parametrize("method", CAPTURING)
def test_one_row_of_the_advection_table(method):
    solution = dg.solve(dg.problems.advection(), paper_scheme(5, 2, CAPTURING[method]))
    for norm in ("l1", "l2", "linf"):
        assert within_printed(
            solution.error(norm, nodal=True)[0], printed.ADVECTION[5, 2][norm, method]
        )


@long
def test_the_whole_advection_table():
    assert EXPERIMENTS["advection-table"](False).remark.startswith("180 of 180")


@long
@pytest.mark.parametrize("degree, elements", [(5, 127), (9, 63)])
def test_regularized_runs_finish_where_the_burgers_table_has_a_breakdown(degree, elements):
    assert np.isnan(printed.BURGERS[degree, elements]["l2", "plain"])
    for method, capturing in CAPTURING.items():
        scheme = paper_scheme(degree, elements, capturing)
        assert dg.solve(dg.problems.burgers(0.01), scheme, throw=False).ok == (method != "plain")


@slow
def test_plain_dg_breaks_down_where_the_paper_says():
    with pytest.raises(dg.SolverError, match="non-finite") as caught:
        dg.solve(dg.problems.burgers(offset=0.01), paper_scheme(5, 127, None))
    assert caught.value.failure.x[0] == pytest.approx(1, abs=0.05)


@long
def test_the_system_keeps_mass_and_has_its_shock_in_place():
    problem = dg.problems.chaos_burgers()
    solution = dg.solve(problem, dg.Scheme(6, 100, dg.GlaubitzGelb(kappa=0.9)))
    x = np.linspace(0.5, 1.8, 2601)
    ours, exact = solution.evaluate(x)[1], problem.exact(x, 0.25)[1]
    assert x[np.flatnonzero(ours > 0.4)[-1]] == pytest.approx(
        x[np.flatnonzero(exact > 0.4)[-1]], abs=0.005
    )
    assert np.abs(solution.mass_drift).max() < 1e-12


def test_the_algorithm_stops_near_a_much_weaker_minimiser():
    distances = EXPERIMENTS["sawtooth"](False).table["|L_3 v|_1"]
    assert distances[1] == pytest.approx(distances[2], rel=0.15) and distances[3] < 1e-9


@slow
def test_every_kth_step():
    x, _ = lobatto(4)
    problem = dg.Problem(dg.Advection(0.0), (0, 1), np.sign(x - 0.2)[None, None], 4.0)
    scheme = dg.Scheme(4, 1, dg.GlaubitzGelb(every=3), dt=1.0)
    solution = dg.solve(problem, scheme, save_at=[1, 2, 3, 4])
    assert (solution.strength[:, 0] > 0).tolist() == [False, False, True, False]
