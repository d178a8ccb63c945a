"""Ten runs against the error norms that Trixi.jl publishes in its tests.

Source: trixi-framework/Trixi.jl, commit 37ff4ac5 (MIT), test/test_tree_{1d,2d}_*.jl and
test/test_structured_1d.jl. Where the data have no exact solution, the norms are a fingerprint.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import separate_max, slow, trixi_norms
from helpers import trixi_scheme as scheme
from numpy import pi

import jaxdg as dg

GAS = dg.Euler(1.4)

# (l2, linf) per variable
EXPECTED = {
    "advection_1d": ([6.0388296447998465e-06], [3.217887726258972e-05]),
    "advection_1d_inflow": ([5.641921365468918e-05], [0.00021049780975179733]),
    "euler_1d_density_wave": (
        [0.0011482554820217855, 0.00011482554830323462, 5.741277429325267e-06],
        [0.004090978306812376, 0.0004090978313582294, 2.045489210189544e-05],
    ),
    "euler_1d_source": (
        [2.2527950196212703e-08, 1.8187357193835156e-08, 7.705669939973104e-08],
        [1.6205433861493646e-07, 1.465427772462391e-07, 5.372255111879554e-07],
    ),
    "euler_1d_ec": (
        [0.11821957357197649, 0.15330089521538678, 0.4417674632047301],
        [0.24280567569982958, 0.29130548795961936, 0.8847009003152442],
    ),
    "euler_1d_shockcapturing": (
        [0.11606096465319675, 0.15028768943458806, 0.4328230323046703],
        [0.18031710091067965, 0.2351582421501841, 0.6776805692092567],
    ),
    "burgers_1d_shock": ([0.4429871964104191], [1.007778754747701]),
    "euler_2d_source": (
        [
            9.321181253186009e-07,
            1.4181210743438511e-06,
            1.4181210743487851e-06,
            4.824553091276693e-06,
        ],
        [
            9.577246529612893e-06,
            1.1707525976012434e-05,
            1.1707525976456523e-05,
            4.8869615580926506e-05,
        ],
    ),
    "euler_2d_shockcapturing": (
        [0.05380629130119074, 0.04696798008325309, 0.04697067787841479, 0.19687382235494968],
        [0.18527440131928286, 0.2404798030563736, 0.23269573860381076, 0.6874012187446894],
    ),
    "euler_2d_vortex": (
        [0.00013492249515826863, 0.006615696236378061, 0.006782108219800376, 0.016393831451740604],
        [0.0020782600954247776, 0.08150078921935999, 0.08663621974991986, 0.2829930622010579],
    ),
}


def sine(x, t):
    return 1 + 0.5 * jnp.sin(pi * (x - t))


def pulse(x, t):
    return jnp.exp(-((x - t) ** 2))


def density_wave(x, t):
    return GAS.from_primitive(1 + 0.98 * jnp.sin(2 * pi * (x - 0.1 * t)), 0.1, 20)


def manufactured(*place_and_time):
    *place, t = place_and_time
    q = 2 + 0.1 * jnp.sin(pi * (sum(place) - t))
    return jnp.stack([q] * (1 + len(place)) + [q**2])


def source_1d(u, x, t):
    force = 0.1 * pi * jnp.cos(pi * (x - t)) * (2 * manufactured(x, t)[0] - 0.5) * 0.4
    return jnp.stack([0 * x, force, force])


def source_2d(u, x, y, t):
    q, slope = manufactured(x, y, t)[0], 0.1 * pi * jnp.cos(pi * (x + y - t))
    g = (2 * q - 1) * 0.4
    return jnp.stack([slope, slope * (1 + g), slope * (1 + g), 2 * slope * (q + g)])


def weak_blast(*place_and_time):
    place = [np.asarray(x) for x in place_and_time[:-1]]
    inside = np.sqrt(sum(x**2 for x in place)) <= 0.5
    if len(place) == 1:
        direction = [np.where(place[0] > 0, 1, -1)]
    else:
        angle = np.arctan2(place[1], place[0])
        direction = [np.cos(angle), np.sin(angle)]
    velocity = [0.1882 * inside * component for component in direction]
    return GAS.from_primitive(1 + 0.1691 * inside, *velocity, 1 + 0.245 * inside)


def step_down(x, t):
    return jnp.where(x < 0.5, 1.5, 0.5)


def vortex(x, y, t):
    return dg.problems.vortex().initial(x, y)


BLENDED = scheme(3, 32, 0.8, separate_max, "shima", dg.HennemannGassner(0.5))
FULLY_BLENDED = scheme(3, 64, 0.85, "llf", "entropy_conservative", dg.HennemannGassner(1.0))
CASES = {
    "advection_1d": (dg.Advection(1.0), (-1, 1), sine, 1, {}, scheme(3, 16, 1.6)),
    "advection_1d_inflow": (
        dg.Advection(1.0),
        (0, 5),
        pulse,
        5,
        {"boundary": dg.Dirichlet(pulse)},
        scheme(3, 16, 1.6),
    ),
    "euler_1d_density_wave": (GAS, (-1, 1), density_wave, 2, {}, scheme(5, 4, 0.8, "central")),
    "euler_1d_source": (
        GAS,
        (0, 2),
        manufactured,
        2,
        {"source": source_1d},
        scheme(4, 16, 0.8, separate_max),
    ),
    "euler_1d_ec": (GAS, (-2, 2), weak_blast, 0.4, {}, scheme(3, 32, 0.8, "ranocha", "ranocha")),
    "euler_1d_shockcapturing": (GAS, (-2, 2), weak_blast, 1, {}, BLENDED),
    "burgers_1d_shock": (
        dg.Burgers(),
        (0, 1),
        step_down,
        0.2,
        {"boundary": (dg.Dirichlet(step_down), dg.Outflow())},
        FULLY_BLENDED,
    ),
    "euler_2d_source": (
        GAS,
        ((0, 2), (0, 2)),
        manufactured,
        2,
        {"source": source_2d},
        scheme(3, 16, 1.0, separate_max),
    ),
    "euler_2d_shockcapturing": (
        GAS,
        ((-2, 2), (-2, 2)),
        weak_blast,
        1,
        {},
        BLENDED.replace(cfl=1.0),
    ),
    "euler_2d_vortex": (
        GAS,
        ((-10, 10), (-10, 10)),
        vortex,
        20,
        {},
        scheme(3, 16, 1.1, separate_max),
    ),
}
QUICK = ["advection_1d", "euler_1d_ec", "burgers_1d_shock"]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else slow) for name in EXPECTED]
)
def test_matches_trixi(name):
    equation, domain, formula, end, options, method = CASES[name]
    problem = dg.Problem(equation, domain, lambda *x: formula(*x, 0.0), end, **options)
    d = problem.dimensions
    if d == 2:  # there Trixi samples a jump on a face without moving the nodes inward
        problem = problem.replace(initial=formula(*dg.nodes(problem, method), 0.0))
    norms = trixi_norms(dg.solve(problem, method), lambda *x: formula(*x, end))
    np.testing.assert_allclose(norms, EXPECTED[name], rtol=1e-8, atol=1e-11)
