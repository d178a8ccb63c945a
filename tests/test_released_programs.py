"""Programs that were written for an earlier release, with names and places that were free then."""

from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
import xarray as xr
from helpers import TINY, Traffic, wave

import jaxdg as dg

FIRST_FIELDS = (dg.Advection(), (0, 1), wave, 1.0, dg.Periodic(), None, None)


class Tagged(dg.Problem):
    rate: float = 1.0
    label: str = "none"


class Labelled(dg.Problem):
    label: str = "none"


class Derived(Tagged):
    def __init__(self, rate):
        super().__init__(*FIRST_FIELDS, rate)


@pytest.mark.parametrize(
    "kind, arguments, keywords, expected",
    [
        (Tagged, (3.0,), {}, {"t_initial": 0, "rate": 3}),
        (Tagged, (3.0, "a"), {}, {"t_initial": 0, "rate": 3, "label": "a"}),
        (Labelled, ("a",), {}, {"t_initial": 0, "label": "a"}),
        (Tagged, (3.0,), {"t_initial": 0.5}, {"t_initial": 0.5, "rate": 3}),
        # The second release had t_initial first.
        (dg.Problem, (0.5,), {}, {"t_initial": 0.5}),
        (Tagged, (0.5, 3.0, "a"), {}, {"t_initial": 0.5, "rate": 3, "label": "a"}),
        (Tagged, (0.5, 3.0), {}, {"t_initial": 0.5, "rate": 3, "label": "none"}),
        (Tagged, (0.5,), {"rate": 3.0}, {"t_initial": 0.5, "rate": 3}),
        (Labelled, (0.5,), {}, {"t_initial": 0.5, "label": "none"}),
    ],
)
def test_a_problems_own_fields_by_position(kind, arguments, keywords, expected):
    problem = kind(*FIRST_FIELDS, *arguments, **keywords).replace(t_final=2.0)
    assert {name: getattr(problem, name) for name in expected} == expected


def test_own_fields_by_position_through_super_and_in_a_scheme():
    class Mine(dg.Scheme):
        cost: float = 1.0

    first = (1, 8, None, None, None, "ssprk33", None, None, True)
    assert Derived(3.0).rate == Mine(*first, 3.0).cost == 3
    assert Mine(*first, "projection").sampling == dg.Scheme(*first, "projection").sampling


def test_a_helper_named_viscous_flux_is_left_alone():
    def rate(equation):
        problem = dg.Problem(equation, (0, 1), wave, 1.0)
        return dg.rhs(problem, TINY, dg.initial_state(problem, TINY))

    class Helped(Traffic):
        def viscous_flux(self, u):
            return u * u

        def flux(self, u, axis):
            return u - self.viscous_flux(u)

    class Numbered(Traffic):
        viscous_flux: float = 1.0

    class Sticky(dg.Burgers):
        def viscous_flux(self, u):
            return u * u / 2

        def flux(self, u, axis):
            return self.viscous_flux(u)

    for mine, plain in (
        (Helped(), Traffic()),
        (Numbered(), Traffic()),
        (Sticky(viscosity=0.1), dg.Burgers(0.1)),
    ):
        np.testing.assert_allclose(rate(mine), rate(plain), atol=1e-13)
    assert dg.solve(dg.Problem(Helped(), (0, 1), wave, 0.01), TINY).ok


class Gain(eqx.Module):
    cells: float = 0.0
    save_at: float = 0.0

    def __call__(self, u, x, t):
        return 0 * u + self.cells + 10 * self.save_at


GAINING = dg.Problem(dg.Advection(), (0, 1), wave, 1.0, source=Gain())


def test_fields_named_as_later_options_are_swept_in_their_order():
    result = dg.sweep(GAINING, TINY, save_at=[0.1, 0.2, 0.3], velocity=[1.0], cells=[1.0, 2.0])
    assert result.ok.dims == ("save_at", "velocity", "cells") and "us" not in result
    gained = result.mass_drift.squeeze(drop=True)
    xr.testing.assert_allclose(gained, 10 * result.save_at + result.cells)


def test_counts_are_still_the_options_beside_such_fields():
    result = dg.sweep(GAINING, TINY, velocity=[1.0], cells=4, save_at=3)
    assert result.us.shape == (1, 3, 1, 4)


def test_the_command_sweeps_such_a_field(jaxdg):
    Path("mine.py").write_text("from test_released_programs import GAINING")
    runs = jaxdg("sweep mine.py:GAINING -p 1 -n 8 -m none cells=1,2 --cells 4 --json")["runs"]
    assert [run["cells"] for run in runs] == [1, 2]
    assert [run["mass_drift"] for run in runs] == pytest.approx([1, 2])
