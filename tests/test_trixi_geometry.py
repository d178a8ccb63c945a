"""Curved meshes and three dimensions, against the error norms that Trixi publishes in its tests.

Source (MIT): Trixi.jl, commit 37ff4ac5, test/test_structured_{1d,2d}.jl,
test/test_tree_3d_{advection,euler}.jl and test/test_parabolic_3d.jl.
"""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    assert_matches,
    box,
    hllc_roe,
    jacobian,
    long,
    separate_max,
    slow,
    tangents,
    trixi_scheme,
)
from jax.numpy import cos, pi, sin, where

import jaxdg as dg

GAS = dg.Euler()


def wave(velocity, t):
    return lambda *x: 1 + sin(pi * (sum(x) - sum(velocity) * t)) / 2


def at_nodes(problem, scheme):
    """Trixi samples exactly on the faces, in 2D and 3D."""
    return problem.replace(initial=problem.initial(*dg.nodes(problem, scheme)))


def with_trixis_steps(problem, scheme):
    """On a curved mesh its estimate of the speeds is not a bound, and so not ours."""
    x = np.stack(dg.nodes(problem, scheme))
    (x_r, y_r), (x_s, y_s) = tangents(x)
    step = jax.jit(lambda u, dt: dg.step(problem, scheme, u, 0.0, dt))
    u, left = problem.initial(*x), float(problem.t_final)
    while left > 0:
        lx, ly = (np.asarray(GAS.max_speed(u, axis)) / jacobian(x) for axis in range(2))
        rates = abs(y_s * lx - x_s * ly), abs(x_r * ly - y_r * lx)
        rate = sum(entry.max((2, 3)) for entry in rates).max()
        dt = min(left, 2 * scheme.cfl / ((scheme.degree + 1) * rate))
        u, left = step(u, dt), left - dt
    return types.SimpleNamespace(problem=problem, scheme=scheme, x=x, u=u)


def warped(xi, eta):
    y = 1.5 * eta + 1.5 + 0.375 * cos(1.5 * pi * xi) * cos(0.5 * pi * eta)
    return 1.5 * xi + 1.5 + 0.375 * cos(0.5 * pi * xi) * cos(2 * pi * (2 * y - 3) / 3), y


def blast(*x):
    r, phi = jnp.sqrt(sum(a**2 for a in x)), jnp.arctan2(x[1], x[0])
    theta = pi / 2 if len(x) == 2 else where(r == 0, 0, jnp.arccos(x[2] / where(r == 0, 1, r)))
    direction = (cos(phi) * sin(theta), sin(phi) * sin(theta), cos(theta))[: len(x)]
    velocity = [where(r > 0.5, 0, 0.1882) * a for a in direction]
    return GAS.from_primitive(where(r > 0.5, 1, 1.1691), *velocity, where(r > 0.5, 1, 1.245))


@slow
@pytest.mark.filterwarnings("ignore:cfl = 1.6")  # stable for upwinding alone
def test_advection_on_a_stretched_mesh():
    problem = dg.Problem(dg.Advection(), (-1, 1), wave([1], 0), 0.5, mapping=lambda x: (x + 2) ** 2)
    l2 = [0.0006665846145698006]
    linf = [0.00643334347367408]
    assert_matches(dg.solve(problem, trixi_scheme(3, 24, 1.6)), wave([1], 0.5), l2, linf, 1e-8)


@long
@pytest.mark.filterwarnings("ignore:dt = ")
def test_advection_on_a_waving_flag():
    def flag(xi, eta):
        return xi, eta + sin(pi * xi / 2)

    velocity = (0.2, -0.7)
    problem = dg.Problem(dg.Advection(velocity), box(2), wave(velocity, 0), 1.0, mapping=flag)
    l2 = [0.00018553859900545866]
    linf = [0.0016167719118129753]
    # Trixi's step, in which the velocity's components may cancel.
    x = np.stack(dg.nodes(problem, trixi_scheme(3, 16)))
    (x_r, y_r), (x_s, y_s) = tangents(x)
    rate = (abs(0.2 * y_s - 0.7 * x_s) + abs(0.7 * x_r - 0.2 * y_r)) / jacobian(x)
    scheme = trixi_scheme(3, 16, dt=2 * 1.4 / (4 * rate.max()))
    assert_matches(dg.solve(problem, scheme), wave(velocity, 1), l2, linf, 1e-8)


@slow
def test_a_free_stream_on_a_warped_mesh():
    def stream(x, y):
        return np.multiply.outer([1, 0.1, -0.2, 10], np.ones(x.shape))

    problem = dg.Problem(GAS, box(2), stream, 2.0, mapping=warped)
    solution = dg.solve(problem, trixi_scheme(3, 16, None, separate_max))
    assert_matches(solution, stream, [0] * 4, [0] * 4, 0)


@long
def test_a_blast_that_conserves_entropy_on_a_warped_mesh():
    problem = dg.Problem(GAS, box(2), blast, 0.3, mapping=warped)
    solution = with_trixis_steps(problem, trixi_scheme(4, 16, 1.0, "ranocha", "ranocha"))
    l2 = [0.03774907669925568, 0.02845190575242045, 0.028262802829412605, 0.13785915638851698]
    linf = [0.3368296929764073, 0.27644083771519773, 0.27990039685141377, 1.1971436487402016]
    assert_matches(solution, blast, l2, linf, 1e-8)


@slow
def test_advection_in_3d():
    velocity = (0.2, -0.7, 0.5)
    problem = dg.Problem(dg.Advection(velocity), box(3), wave(velocity, 0), 1.0)
    l2 = [0.00016263963870641478]
    linf = [0.0014537194925779984]
    assert_matches(dg.solve(problem, trixi_scheme(3, 8, 1.2)), wave(velocity, 1), l2, linf, 1e-8)


@long
def test_a_gas_with_a_source_in_3d():
    def exact(x, y, z, t=0.0):
        q = 2 + 0.1 * sin(pi * (x + y + z - t))
        return jnp.stack([q, q, q, q, q**2])

    def source(u, x, y, z, t):
        q, d = exact(x, y, z, t)[0], 0.1 * pi * cos(pi * (x + y + z - t))
        s = 0.4 * (2 * q - 1.5)
        return 2 * d, *[d * (2 + s)] * 3, d * (4 * q + 3 * s)

    problem = dg.Problem(GAS, ((0, 2),) * 3, exact, 5.0, source=source)
    solution = dg.solve(problem, trixi_scheme(3, 4, 0.6, separate_max))
    l2 = [
        0.010385936842224346,
        0.009776048833895767,
        0.00977604883389591,
        0.009776048833895733,
        0.01506687097416608,
    ]
    linf = [
        0.03285848350791731,
        0.0321792316408982,
        0.032179231640894645,
        0.032179231640895534,
        0.0655408023333299,
    ]
    assert_matches(solution, lambda *x: exact(*x, 5.0), l2, linf, 1e-8)


@slow
def test_a_blast_that_conserves_entropy_in_3d():
    scheme = trixi_scheme(3, 8, 1.3, "ranocha", "ranocha")
    problem = at_nodes(dg.Problem(GAS, ((-2, 2),) * 3, blast, 0.4), scheme)
    l2 = [
        0.02526341317987378,
        0.016632068583699623,
        0.016632068583699623,
        0.01662548715216875,
        0.0913477018048886,
    ]
    linf = [
        0.4372549540810414,
        0.28613118232798984,
        0.28613118232799006,
        0.28796686065271876,
        1.5072828647309124,
    ]
    assert_matches(dg.solve(problem, scheme), blast, l2, linf, 1e-8)


@long
def test_taylor_green():
    """Trixi's step follows its error; equal steps stand in for it."""
    problem = dg.problems.taylor_green(t_final=0.25)
    solution = dg.solve(problem, trixi_scheme(3, 4, None, hllc_roe, "ranocha", dt=0.25 / 60))
    l2 = [
        0.00024173250389635442,
        0.015684268393762454,
        0.01568426839376248,
        0.021991909545192333,
        0.02825413672911425,
    ]
    linf = [
        0.0008410587892853094,
        0.04740176181772552,
        0.04740176181772507,
        0.07483494924031157,
        0.150181591534448,
    ]
    assert_matches(solution, problem.initial, l2, linf, 1e-4)
