"""The catalogue's aerofoil, cylinder and forward step, against published values."""

import functools
import runpy

import jax
import numpy as np
import pytest
from grids import on_boundary
from helpers import ROOT, long
from pytest import approx

import jaxdg as dg

KNOWN = runpy.run_path(str(ROOT / "scripts/manual/bodies.py"))


@functools.cache
def aerofoil(mach):
    return dg.steady(dg.problems.aerofoil(mach, 1.25), dg.Scheme(3))


def test_the_meshes_have_their_shapes():
    ring, channel = dg.problems.cylinder().domain, dg.problems.forward_step().domain
    assert np.hypot(*on_boundary(ring, "wall", 7)) == approx(0.5, abs=1e-7)
    assert (ring.size, channel.size) == approx((np.pi * (100**2 - 0.25), 3 - 2.4 * 0.2))
    x, y = on_boundary(channel, "wall")
    assert (np.isclose(x, 0.6) | np.isclose(y, 0.2)).all()
    assert "unnamed" not in ring.boundaries + channel.boundaries


def test_the_aerofoil_has_its_section():
    x, y = on_boundary(dg.problems.aerofoil().domain, "wall", 7)
    assert (x.min(), x.max(), y.max(), y.min()) == approx((0, 1, 0.06, -0.06), abs=2e-5)


def test_the_cylinder_has_its_reynolds_and_mach_numbers():
    problem = dg.problems.cylinder(reynolds=40, mach=0.3)
    density, momentum, _, energy = problem.initial(np.array(-1e5), np.array(0.0))
    pressure = 0.4 * (energy - momentum**2 / density / 2)
    assert momentum / problem.equation.viscosity == approx(40)
    assert momentum / np.sqrt(1.4 * pressure * density) == approx(0.3)
    assert jax.grad(lambda r: dg.problems.cylinder(r).equation.viscosity)(2.0) == -0.25
    with pytest.raises(ValueError, match="reynolds"):
        dg.problems.cylinder(0)


@long
def test_the_transonic_aerofoil():
    """Vassberg and Jameson (2010): lift 0.348 to 0.356, and drag 0.0225."""
    lift, drag = KNOWN["lift_and_drag"](aerofoil(0.8), 1.25)
    assert 0.96 * 0.348 < lift < 1.04 * 0.356 and drag == approx(0.0225, rel=0.04)


@long
def test_the_subsonic_aerofoil_has_its_lift_and_no_drag():
    """Vassberg and Jameson (2010): lift 0.180. docs/steady.md has a drag of 1.1e-4."""
    lift, drag = KNOWN["lift_and_drag"](aerofoil(0.5), 1.25)
    assert lift == approx(0.180, rel=0.02) and abs(drag) < 1.5e-4


@long
def test_solve_keeps_the_steady_flow_round_an_aerofoil():
    settled = aerofoil(0.5)
    marched = dg.solve(settled.problem.replace(initial=settled.u, t_final=1.0), settled.scheme)
    np.testing.assert_allclose(marched.force("wall"), settled.force("wall"), atol=2e-6)


@long
def test_the_lifts_derivative_follows_its_trend():
    slope, trend = KNOWN["slope_and_trend"](0.5, None, aerofoil(0.5))
    assert slope == approx(float(trend), rel=0.05)


@long
def test_the_cylinder_has_its_steady_drag():
    """At a Reynolds number of 40: 1.49 to 1.52 (Dennis and Chang 1970; Gautier et al. 2013)."""
    drag, lift = 2 * dg.steady(dg.problems.cylinder(40), dg.Scheme(3)).force("wall")
    assert 1.49 < drag < 1.52 and abs(lift) < 1e-6


@long
def test_the_forward_step_stops_the_stream_at_the_pitot_pressure():
    """Rayleigh's formula gives 12.061 behind a normal shock at Mach 3."""
    run = dg.solve(dg.problems.forward_step(), dg.Scheme(3))
    pressure = run.problem.equation.pressure
    assert pressure(run.evaluate(0.59, 0.01)) == approx(12.061, rel=0.02)
    assert pressure(run.evaluate(0.2, 0.5)) == approx(1, rel=1e-3)
    assert pressure(run.u).min() > 0
