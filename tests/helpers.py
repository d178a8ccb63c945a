"""What several test files need. Tests share these schemes, so that they share compilations."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import legendre
from scipy.interpolate import BarycentricInterpolator

import jaxdg as dg

ROOT = Path(__file__).parents[1]
SCALAR = dg.Scheme(4, 15)
TUBE = dg.Scheme(3, 50)
SMOOTH = dg.Scheme(3, 16, None)


def lobatto(degree):
    """Gauss-Lobatto nodes and weights, apart from the package's."""
    top = legendre.Legendre.basis(degree)
    x = np.concatenate([[-1], np.sort(top.deriv().roots().real), [1]])
    return x, 2 / (degree * (degree + 1) * top(x) ** 2)


def separate_max(equation, left, right, axis):
    """Lax-Friedrichs with the speed max |v| + max c."""
    (a, b), (c, d) = (equation.speed_range(u, axis) for u in (left, right))
    speed = (jnp.maximum(abs(a + b), abs(c + d)) + jnp.maximum(b - a, d - c)) / 2
    mean = (equation.flux(left, axis) + equation.flux(right, axis)) / 2
    return mean - speed[None] * (right - left) / 2


def trixi_scheme(
    degree, elements, cfl=None, surface="llf", volume="central", capturing=None, dt=None
):
    return dg.Scheme(degree, elements, capturing, surface, volume, "lsrk54", dt, cfl, False)


def trixi_norms(solution, reference):
    """Each variable's l2 and largest distance from `reference`, as Trixi.jl measures them."""
    u, scheme, d = np.asarray(solution.u), solution.scheme, solution.problem.dimensions
    points, weights = lobatto(2 * scheme.degree)
    for axis in range(-d, 0):
        u = BarycentricInterpolator(lobatto(scheme.degree)[0], u, axis=u.ndim + axis)(points)
    x = dg.nodes(solution.problem, scheme.replace(degree=2 * scheme.degree))
    error = u - np.asarray(reference(*(x if d == 2 else [x])))
    error = error.reshape(len(u), scheme.elements**d, -1)
    weights = (weights if d == 1 else np.outer(weights, weights)).ravel() / 2**d
    return np.sqrt((error**2 @ weights).mean(1)), np.abs(error).max((1, 2))


def approx(expected, **tolerances):
    """`pytest.approx`, which cannot take a JAX array itself."""
    return pytest.approx(float(expected), **tolerances)


def central_difference(function, x, h=1e-6):
    return (function(x + h) - function(x - h)) / (2 * h)


def variation(values):
    return np.abs(np.diff(np.ravel(values))).sum()


@contextlib.contextmanager
def compilations():
    """Collects the names of the programs that JAX lowers within the block."""
    names, active = [], [True]

    def listen(event, duration, **details):
        if active and event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(details.get("fun_name", ""))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        active.clear()


def python(code, *arguments, **environment):
    """Start a fresh interpreter."""
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    try:
        out, err = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out


class Traffic(dg.Equation):
    """A user's equation with the least that is needed."""

    def flux(self, u, axis):
        return u * (1 - u)

    def max_speed(self, u, axis):
        return jnp.abs(1 - 2 * u[0])


class Decay(eqx.Module):
    """The source -rate u, plus `height` from `start` on for the time `width`."""

    rate: float
    start: float = 0.0
    width: float = 0.0
    height: float = 0.0

    def __call__(self, u, x, t):
        return -self.rate * u + self.height * ((t >= self.start) & (t < self.start + self.width))


def wave(x):
    return 1 + jnp.sin(2 * jnp.pi * x) / 2


def decaying_wave(source, t_final, velocity=1.0, t_initial=0.0):
    """Its mass obeys the source's own ordinary differential equation, from 1."""
    return dg.Problem(
        dg.Advection(velocity), (0, 1), wave, t_final, source=source, t_initial=t_initial
    )


def traffic_jam():
    """A shock that moves left at 0.1, by Rankine and Hugoniot."""

    def exact(x, t):
        return jnp.where(x < 0.5 - 0.1 * t, 0.2, 0.9)

    return dg.Problem(Traffic(), (0, 1), lambda x: exact(x, 0), 1.0, dg.Outflow(), exact=exact)
