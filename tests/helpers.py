"""What several test files need. Tests share these schemes, so that they share compilations."""

import contextlib
import functools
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
TINY = dg.Scheme(1, 8, None)  # the quickest to compile, for all that is not about numerics


slow, long = pytest.mark.slow, pytest.mark.long


def slow_cases(*cases):
    """Cases of a parametrized test that the quick tests leave out."""
    return _marked(slow, cases)


def studies(*cases):
    """Cases of a parametrized test that CI leaves to `scripts/studies`."""
    return _marked(long, cases)


def _marked(mark, cases):
    return [pytest.param(*c if isinstance(c, tuple) else [c], marks=mark) for c in cases]


def known_limit(is_met, reason):
    """Ends a test as an expected failure, once its assertions have bounded the miss."""
    assert not is_met, f"this limit is gone, so assert the target: {reason}"
    pytest.xfail(reason)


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


def hllc_roe(gas, left, right, axis):
    """HLLC with Roe's speed estimates, for subsonic flow."""
    (r0, *v0, p0), (r1, *v1, p1) = gas.to_primitive(left), gas.to_primitive(right)
    share = r0**0.5 / (r0**0.5 + r1**0.5)
    v = [share * a + (1 - share) * b for a, b in zip(v0, v1, strict=True)]
    enthalpy = share * (left[-1] + p0) / r0 + (1 - share) * (right[-1] + p1) / r1
    c = jnp.sqrt(0.4 * (enthalpy - sum(a * a for a in v) / 2))
    s0 = jnp.minimum(v0[axis] - jnp.sqrt(1.4 * p0 / r0), v[axis] - c)
    s1 = jnp.maximum(v1[axis] + jnp.sqrt(1.4 * p1 / r1), v[axis] + c)
    m0, m1 = r0 * (s0 - v0[axis]), r1 * (s1 - v1[axis])
    star = (p1 - p0 + m0 * v0[axis] - m1 * v1[axis]) / (m0 - m1)

    def side(u, v, p, s, m):
        energy = u[-1] / u[0] + (star - v[axis]) * (star + p / m)
        velocity = [star if k == axis else a for k, a in enumerate(v)]
        inner = jnp.stack([m * a for a in (1, *velocity, energy)]) / (s - star)[None]
        return gas.flux(u, axis) + s[None] * (inner - u)

    return jnp.where(star[None] >= 0, side(left, v0, p0, s0, m0), side(right, v1, p1, s1, m1))


def trixi_scheme(
    degree, elements, cfl=None, surface="llf", volume="central", capturing=None, dt=None
):
    return dg.Scheme(
        degree, elements, capturing, surface, volume, "lsrk54", dt, cfl, False, "nodes"
    )


def trixi_norms(solution, reference):
    """Each variable's l2 and largest distance from `reference`, as Trixi.jl measures them."""
    scheme, d = solution.scheme, solution.problem.dimensions
    nodes, (points, weights) = lobatto(scheme.degree)[0], lobatto(2 * scheme.degree)

    def refined(values):
        for axis in range(values.ndim - d, values.ndim):
            values = BarycentricInterpolator(nodes, values, axis=axis)(points)
        return values

    x = np.reshape(solution.x, (d, *solution.u.shape[1:]))
    fine = refined(x)
    if solution.problem.mapping is None:  # exactly on the faces, where a reference may jump
        finer = dg.nodes(solution.problem, scheme.replace(degree=2 * scheme.degree))
        fine = np.reshape(finer, fine.shape)
    error = refined(np.asarray(solution.u)) - np.asarray(reference(*fine))
    volume = refined(jacobian(x)) * functools.reduce(np.multiply.outer, [weights] * d)
    error = error.reshape(len(error), -1)
    return np.sqrt(error**2 @ volume.ravel() / volume.sum()), np.abs(error).max(1)


def assert_matches(solution, reference, l2, linf, rtol):
    np.testing.assert_allclose(trixi_norms(solution, reference), (l2, linf), rtol=rtol, atol=1e-11)


def tangents(x):
    """The derivatives of nodal coordinates in the reference element: (along, component, ...)."""
    nodes = lobatto(x.shape[-1] - 1)[0]
    matrix = BarycentricInterpolator(nodes, np.eye(len(nodes))).derivative(nodes)
    axes = range(-len(x), 0)
    return np.stack([np.moveaxis(np.tensordot(x, matrix, (k, 1)), -1, k) for k in axes])


def jacobian(x):
    return np.abs(np.linalg.det(np.moveaxis(tangents(x), (0, 1), (-2, -1))))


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


def time_loops(names):
    """Those of the `compilations` that hold one."""
    return [n for n in names if any(word in n for word in ("march", "drive", "pull", "sharded"))]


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


def warp(*x):
    """Bends [-1, 1]^d along every axis. Opposite sides stay shifted copies of each other."""
    bulge = 0.06 * jnp.prod(jnp.sin(jnp.pi * jnp.stack(x)), 0)
    factors = enumerate((1, -1.5, 0.7)[: len(x)])
    return [x[k] + factor * bulge + 0.04 * jnp.sin(jnp.pi * x[k - 1]) for k, factor in factors]


def ring(radius, angle):
    return radius * jnp.cos(angle), radius * jnp.sin(angle)


def box(dimensions):
    return ((-1, 1),) * dimensions
