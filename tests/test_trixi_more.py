"""Viscous flow and water over a bottom, against the error norms that Trixi publishes in its tests.

Sources (MIT): Trixi.jl, commit 37ff4ac5 (ce4f75df for advection-diffusion),
test/test_parabolic_{1d,2d}.jl; TrixiShallowWater.jl, commit df6d8be8, test/test_tree_{1d,2d}.jl.
Where Trixi's step follows its error, equal steps stand in for it, and the norms agree less closely.
"""

import jax.numpy as jnp
import pytest
from helpers import assert_matches, hllc_roe, long, separate_max, slow, studies, trixi_scheme
from jax.numpy import cos, pi, sin, where

import jaxdg as dg

G, K = 9.81, 2 * pi * 2**0.5


def fjordholm(water, left, right, axis):
    depth, *velocity = (water.to_primitive(left) + water.to_primitive(right)) / 2
    mass, pressure = depth * velocity[axis], G / 4 * (left[0] ** 2 + right[0] ** 2)
    return jnp.stack([mass, *(mass * v + pressure * (k == axis) for k, v in enumerate(velocity))])


def test_advection_diffusion():
    def exact(x, t=0.0):
        return sin(x - 0.1 * t) * jnp.exp(-0.1 * t)

    problem = dg.Problem(dg.Advection(0.1, 0.1), (-pi, pi), exact, 0.4)
    solution = dg.solve(problem, trixi_scheme(3, 16, dt=0.004))
    l2, linf = [8.389498188525518e-06], [2.847421658558336e-05]
    assert_matches(solution, lambda x: exact(x, 0.4), l2, linf, 1e-4)


@slow
def test_navier_stokes_with_a_source():
    mu = 6.25e-4
    gas = dg.NavierStokes(1.4, 0.75 * mu, 0.75 * 0.72)  # Trixi's stress lacks the 4/3 in 1D

    def exact(x, t=0.0):
        v = sin(pi * x) * cos(pi * t)
        return gas.from_primitive(2 + v / 2, v, (2 + v / 2) ** 2)

    def source(u, x, t):
        r, m, energy = exact(x, t)
        v, vt, vx = m / r, -pi * sin(pi * x) * sin(pi * t), pi * cos(pi * x) * cos(pi * t)
        vxx, energy_slope = -(pi**2) * v, r / 0.4 + v * v / 4 + r * v
        work = mu * (v * vxx + vx**2 + 1.4 / (0.4 * 0.72) * vxx / 2)
        return (
            vt / 2 + vx * (v / 2 + r),
            vt * (v / 2 + r) + vx * (v * v / 2 + 2 * r * v + r) - mu * vxx,
            vt * energy_slope + vx * (energy + r * r + v * (energy_slope + r)) - work,
        )

    problem = dg.Problem(gas, (-1, 1), exact, 10.0, source=source)
    solution = dg.solve(problem, trixi_scheme(3, 16, None, hllc_roe, "ranocha", dt=0.005))
    l2 = [0.0001133835907077494, 6.226282245610444e-05, 0.0002820171699999139]
    linf = [0.0006255102377159538, 0.00036195501456059986, 0.0016147729485886941]
    assert_matches(solution, lambda x: exact(x, 10.0), l2, linf, 1e-4)


@slow
def test_lid_driven_cavity():
    gas = dg.NavierStokes(1.4, 1e-3)

    def rest(x, y):
        return gas.from_primitive(1 + 0 * x, 0, 0, 100 / 1.4)

    walls = (dg.NoSlip(), (dg.NoSlip(), dg.NoSlip((1, 0))))
    problem = dg.Problem(gas, ((-1, 1), (-1, 1)), rest, 0.5, walls)
    solution = dg.solve(problem, trixi_scheme(3, 4, None, separate_max, dt=0.002))
    l2 = [0.00015144571529699053, 0.018766076072331623, 0.007065070765652574, 0.0208399005734258]
    linf = [0.0014523369373669048, 0.12366779944955864, 0.05532450997115432, 0.16099927805328207]
    assert_matches(solution, rest, l2, linf, 1e-3)


def conserved(surface, *velocity_and_bottom):
    *velocity, bottom = velocity_and_bottom
    return dg.ShallowWater().from_primitive(surface - bottom, *velocity)


def water_problem(flow, domain, t_final, source=None):
    """`flow` gives the surface, the velocities and the bottom."""
    water = dg.ShallowWater(G, lambda *x: flow(*x)[-1])
    return dg.Problem(water, domain, lambda *x: conserved(*flow(*x)), t_final, source=source)


def ec_1d(x):
    wave, block = (x >= 0.125) & (x <= 0.25), (x >= -0.25) & (x <= -0.125)
    return 4.25 + 0.75 * wave, 0.1882 * wave, where(block, 2 + sin(2 * pi * x) / 2, sin(x))


def lake_1d(x):
    return 3.25, 0, where((x >= 0.5) & (x <= 0.75), 2 + sin(2 * pi * x) / 2, 0)


@slow
@pytest.mark.parametrize("surface", ["fjordholm", fjordholm], ids=["by name", "as a function"])
def test_water_that_conserves_energy(surface):
    scheme = trixi_scheme(4, 16, 1.0, surface, "entropy_conservative")
    solution = dg.solve(water_problem(ec_1d, (-1, 1), 0.25), scheme)
    l2, linf = [0.24476140682560343, 0.8587309324660326], [2.1636963952308372, 3.8737770522883115]
    assert_matches(solution, lambda x: conserved(*ec_1d(x)), l2, linf, 1e-8)


@slow
def test_a_lake():
    scheme = trixi_scheme(4, 8, 1.0, "fjordholm", "entropy_conservative")
    solution = dg.solve(water_problem(lake_1d, (-1, 1), 0.25), scheme)
    assert_matches(
        solution, lambda x: conserved(*lake_1d(x)), [0.10416666834254829, 0], [2, 0], 1e-8
    )


@slow
@pytest.mark.parametrize("d", [1, *studies(2)])
def test_water_with_a_source(d):
    velocity = (0.5, 1.5)[:d]

    def pattern(x):
        return cos(K * x[0]) * (sin(K * x[1]) if d == 2 else 1)

    def flow(*x, t=0.0):
        return 7 + pattern(x) * cos(2 * pi * t), *velocity, 2 + sum(sin(K * a / 2) / 2 for a in x)

    def source(u, *arguments):
        *x, t = arguments
        slopes = [
            -K * sin(K * x[0]) * (sin(K * x[1]) if d == 2 else 1),
            K * cos(K * x[0]) * cos(K * x[-1]),
        ]
        slopes = [slope * cos(2 * pi * t) for slope in slopes[:d]]
        mass = -2 * pi * pattern(x) * sin(2 * pi * t)
        mass += sum(
            v * (s - K * cos(K * a / 2) / 4) for v, s, a in zip(velocity, slopes, x, strict=True)
        )
        depth = conserved(*flow(*x, t=t))[0]
        return mass, *(v * mass + G * depth * s for v, s in zip(velocity, slopes, strict=True))

    scheme = trixi_scheme(3, 8, None, separate_max, "entropy_conservative", dt=0.0005)
    solution = dg.solve(water_problem(flow, ((0, 2**0.5),) * d, 0.025, source), scheme)
    l2, linf = {
        1: (
            [0.0022363707373868713, 0.01576799981934617],
            [0.00893601803417754, 0.05939797350246456],
        ),
        2: (
            [0.001868474306068482, 0.01731687445878443, 0.017649083171490863],
            [0.016962486402209986, 0.08768628853889782, 0.09038488750767648],
        ),
    }[d]
    assert_matches(solution, lambda *x: conserved(*flow(*x, t=0.025)), l2, linf, 1e-4)


def block(x, y):
    inside = (abs(x - 0.25) < 0.25) & (abs(y + 0.25) < 0.25)
    return where(inside, 2 + (sin(2 * pi * x) + cos(2 * pi * y)) / 2, 0)


def blast(x, y, inside, level):
    angle = jnp.arctan2(y - 0.7, x - 0.7)
    return level + 0.75 * inside, 0.1882 * inside * cos(angle), 0.1882 * inside * sin(angle)


SQUARE, SQUARES = ((-1, 1), (-1, 1)), trixi_scheme(4, 4, 1.0, "fjordholm", "entropy_conservative")


@long
def test_water_that_conserves_energy_in_2d():
    def flow(x, y):
        return *blast(x, y, (abs(x + 0.25) < 0.25) & (abs(y - 0.25) < 0.25), 4.25), block(x, y)

    def reference(x, y):
        return conserved(*blast(x, y, jnp.hypot(x - 0.7, y - 0.7) <= 0.5, 3.25), 0)

    problem = water_problem(flow, SQUARE, 0.2)  # Trixi cuts a step short there
    later = problem.replace(initial=dg.solve(problem, SQUARES).u, t_initial=0.2, t_final=0.25)
    l2 = [0.9911802019934329, 0.7340106828033273, 0.7446338002084801]
    linf = [2.0120253138457564, 2.991158989293406, 2.6557412817714035]
    assert_matches(dg.solve(later, SQUARES), reference, l2, linf, 1e-8)


@long
def test_a_lake_in_2d():
    def reference(x, y):
        hills = [jnp.exp(-((x - c) ** 2 + (y - c) ** 2) / 2) for c in (1, -1)]
        return conserved(3.25, 0, 0, 1.5 * hills[0] + 0.75 * hills[1])

    problem = water_problem(lambda x, y: (3.25, 0, 0, block(x, y)), SQUARE, 0.25)
    l2, linf = [0.9130579602987144, 0, 0], [2.113062037615659, 0, 0]
    assert_matches(dg.solve(problem, SQUARES), reference, l2, linf, 1e-8)
