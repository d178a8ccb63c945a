import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import box, central_difference, ring, warp
from numpy.testing import assert_allclose
from unsolved import unsolved

import jaxdg as dg

long = pytest.mark.long
GAS = dg.Euler()
PLAIN = dg.Scheme(2, 3, None)


def sides(dimensions):
    return [f"{axis}.{end}" for axis in "xyz"[:dimensions] for end in ("low", "high")]


def at_rest(*x):
    return GAS.from_primitive(jnp.ones_like(x[0]), *[0.0] * len(x), 2.5)


def test_gas_at_rest_presses_on_walls_and_open_sides():
    walls = (dg.Wall(), dg.Outflow()), (dg.Dirichlet(lambda x, y, t: at_rest(x, y)), dg.Wall())
    solution = unsolved(dg.Problem(GAS, ((0, 2), (0, 3)), at_rest, 1, walls), PLAIN)
    forces = [solution.force(name) for name in sides(2)]
    assert_allclose(forces, 2.5 * np.array([[-3, 0], [3, 0], [0, -2], [0, 2]]), atol=1e-13)


@long
@pytest.mark.parametrize("dimensions", [1, 3])
def test_a_stream_presses_on_open_sides_by_its_pressure_alone(dimensions):
    def stream(*x):
        return GAS.from_primitive(jnp.ones_like(x[0]), *[0.7] * dimensions, 2.5)

    solution = unsolved(dg.Problem(GAS, box(dimensions), stream, 1, dg.Outflow()), PLAIN)
    normals = np.kron(np.eye(dimensions), [[-1], [1]])
    for name, normal in zip(sides(dimensions), normals, strict=True):
        assert_allclose(solution.force(name), 2.5 * 2 ** (dimensions - 1) * normal, atol=1e-13)
        surface = solution.surface(name)
        assert_allclose(surface.normals @ surface.weights, 2 ** (dimensions - 1) * normal)
        assert_allclose(normal @ surface.positions, 1)


@pytest.mark.parametrize("turn", [1, pytest.param(-1, marks=long)])
def test_the_surface_of_a_ring_is_one_line_with_normals_into_the_body(turn):
    def initial(x, y):
        return x + 2 * y

    around = (dg.Outflow(), dg.Outflow()), (dg.Periodic(), dg.Periodic())
    domain, law = ((1, 2), (0, 2 * np.pi)), dg.Advection((1.0, 0.0))
    problem = dg.Problem(law, domain, initial, 1, around, mapping=lambda r, a: ring(r, turn * a))
    solution = unsolved(problem, dg.Scheme(6, (2, 8), None))
    (x, y), normals, (state,), weights = solution.surface("x.low")
    assert_allclose(normals, [-x, -y], atol=1e-6)
    assert_allclose(state, x + 2 * y, atol=1e-12)
    assert_allclose([weights.sum(), weights @ x**2], [2 * np.pi, np.pi], rtol=1e-8)
    assert (turn * np.diff(np.unwrap(np.arctan2(y, x))) > -1e-14).all()
    for name, message in ("y.low", r"periodic.*'x.low', 'x.high'"), ("x.lo", "mean 'x.low'"):
        with pytest.raises(ValueError, match=message):
            solution.surface(name)
    with pytest.raises(ValueError, match="has no momentum"):
        solution.force("x.low")
    assert solution.surface("x.low").stress is solution.surface("x.low").heat_flux is None


@long
def test_a_lake_presses_on_its_dams_and_a_dry_one_feels_nothing(tmp_path):
    water = dg.ShallowWater(9.81, bottom=lambda x, y: x)

    def lake(x, y):
        return water.from_primitive(jnp.maximum(2 - x, 0), 0.0, 0.0)

    solution = unsolved(dg.Problem(water, ((0, 3), (0, 5)), lake, 1, dg.Wall()), PLAIN)
    solution.save(tmp_path / "lake.nc")
    for one in solution, dg.load(tmp_path / "lake.nc"):
        forces = [one.force(name) for name in sides(2)]
        expected = [[-4 * 5, 0], [0, 0], [0, -8 / 3], [0, 8 / 3]]
        assert_allclose(forces, 9.81 / 2 * np.array(expected), atol=1e-11)


@long
def test_shear_of_couette_and_poiseuille_flow():
    gas = dg.NavierStokes(viscosity=0.1)

    def flow(x, y):
        return gas.from_primitive(jnp.ones_like(x), 0.5 * y + y * (1 - y), 0.0, 1.0)

    ends = dg.Dirichlet(lambda x, y, t: flow(x, y)), dg.Outflow()
    problem = dg.Problem(gas, ((0, 2), (0, 1)), flow, 1, (ends, (dg.NoSlip(), dg.NoSlip(0.5))))
    solution = unsolved(problem, dg.Scheme(2, 3, None, surface_flux="hllc"))
    forces = [solution.force(name) for name in sides(2)]
    assert_allclose(forces, [[-1, 0.05], [1, -0.05], [0.3, -2], [0.1, 2]], atol=1e-12)
    stresses = [solution.surface(name).stress for name in sides(2)]
    assert_allclose(
        [s.mean(1) for s in stresses], [[0, 0.05], [0, -0.05], [0.15, 0], [0.05, 0]], atol=1e-12
    )
    assert_allclose([solution.surface(name).heat_flux for name in sides(2)], 0, atol=1e-12)
    assert_allclose(solution.moment("y.high", (0.5, 3)), 0.5 * 2 + 2 * 0.1)


def test_the_heat_that_a_sliding_wall_makes_leaves_through_both_walls():
    gas, conductivity = dg.NavierStokes(viscosity=0.1, prandtl=0.7), 0.5

    def couette(x, y):
        warmth = 1 + 0.3 * y + 0.1 * 2**2 / (2 * conductivity) * y * (1 - y)
        return gas.from_primitive(1 / warmth, 2 * y, 0.0, 1.0)

    walls = dg.NoSlip(temperature=1.0), dg.NoSlip(2.0, 1.3)
    problem = dg.Problem(gas, ((0, 2), (0, 1)), couette, 1, ((dg.Periodic(),) * 2, walls))
    solution = unsolved(problem, dg.Scheme(2, 3, None, sampling="nodes"))
    for name, stress, heat in ("y.low", 0.2, 0.2 + 0.15), ("y.high", -0.2, 0.2 - 0.15):
        wall = solution.surface(name)
        assert_allclose(wall.stress.T, [[stress, 0]] * 9, atol=1e-12)
        assert_allclose(wall.heat_flux, heat)


@long
def test_taylor_couette_flow_has_its_torque_its_heat_and_their_derivatives(manual):
    assert abs(manual("walls").couette_errors()).max() < 1e-5


@pytest.mark.parametrize("d", [2, pytest.param(3, marks=long)])
def test_a_gate_turns_about_any_point_but_its_centre_of_pressure(d):
    def layered(x, y, *z):
        return GAS.from_primitive(jnp.ones_like(x), *[0.0] * d, 4 - y)

    walls = (dg.Wall(), dg.Outflow()), (dg.Dirichlet(at_rest), dg.Wall()), (dg.Wall(),) * 2
    domain = ((0, 2), (0, 3), (0, 1))[:d]
    solution = unsolved(dg.Problem(GAS, domain, layered, 1, walls[:d]), PLAIN)
    for name, sign in ("x.low", -1), ("x.high", 1):
        # The integrals of p and of p y are 7.5 and 9.
        turns = [solution.moment(name), solution.moment(name, (5, 1.2, 0.5)[:d])]
        assert_allclose(
            turns,
            sign * np.array([[0, 3.75, -9] if d == 3 else -9, [0] * 3 if d == 3 else 0]),
            atol=1e-12,
        )
    slope = jax.grad(lambda y: solution.moment("x.high", (0, y, 0)[:d]).sum())(1.0)
    assert_allclose(slope, 7.5)
    assert not solution.surface("x.low").stress.any()
    for about in 1.0, (1,) * (d + 1), (np.nan,) * d:
        with pytest.raises(ValueError, match="about must be a point"):
            solution.moment("x.low", about)


@pytest.mark.parametrize(
    ("dimensions", "mapping"),
    [pytest.param(*case, marks=long) for case in [(1, None), (2, warp)]],
)
def test_the_walls_take_just_the_momentum_that_any_flow_loses(dimensions, mapping):
    gas, random = dg.NavierStokes(viscosity=0.05), np.random.default_rng(dimensions)
    noise = random.uniform(1, 1.5, (dimensions + 2, *[3] * (2 * dimensions)))
    u = gas.from_primitive(noise[0], *(noise[1:-1] - 1.2), noise[-1])
    problem = dg.Problem(gas, box(dimensions), u, 1, (dg.Wall(), dg.NoSlip()), mapping=mapping)
    solution = unsolved(problem, PLAIN)
    gain = eqx.tree_at(lambda s: s.us, solution, dg.rhs(problem, PLAIN, u)[None]).mass[0, 1:-1]
    assert np.abs(gain).min() > 1e-3
    assert_allclose(sum(map(solution.force, sides(dimensions))), -gain, atol=1e-12)
    assert not any(solution.surface(name).heat_flux.any() for name in sides(dimensions))


@long
def test_derivatives_and_batches_in_the_shape():
    def solved(angle):
        inflow = dg.Dirichlet(lambda x, y, t: angle * at_rest(x, y))
        problem = dg.problems.wedge(angle).replace(boundary=(dg.Wall(), inflow))
        return unsolved(problem, PLAIN)

    def drag(angle):
        return solved(angle).force("y.low")[0]

    def length(angle):
        return solved(angle).surface("y.low").weights.sum()

    slope = central_difference(drag, 10.0, 1e-4)
    assert_allclose(jax.grad(drag)(10.0), slope, rtol=1e-7)
    assert_allclose(jax.jit(jax.jacfwd(drag))(10.0), slope, rtol=1e-7)
    angle = np.radians(10)
    assert_allclose(jax.grad(length)(10.0), np.radians(np.tan(angle) / np.cos(angle)))
    pitch = jax.jit(lambda angle: solved(angle).moment("y.low", (0.25, 0)))
    assert_allclose(jax.grad(pitch)(10.0), central_difference(pitch, 10.0, 1e-4), rtol=1e-7)
    batch = jax.vmap(solved)(jnp.array([5.0, 10.0]))
    assert_allclose(batch.moment("y.low", (0.25, 0)), [pitch(5.0), pitch(10.0)])
    assert_allclose(batch.force("y.low")[:, 0], [drag(5.0), drag(10.0)])
    assert_allclose(batch.surface("y.low").weights.sum(1), 1 / np.cos(np.radians([5, 10])))


@long
def test_the_force_on_a_wedge_is_that_behind_its_oblique_shock(tmp_path):
    def gauges(now):
        return now.force("y.low"), now.surface("y.low")

    solution = dg.solve(dg.problems.wedge(), dg.Scheme(3, 10), save_at=3, observe=gauges)
    forces, surfaces = solution.observed
    # At Mach 2 and 10 degrees, the shock relations raise the pressure 1.7066 times.
    assert_allclose(forces[-1], 1.7066 * np.array([np.tan(np.radians(10)), -1]), rtol=5e-3)
    assert_allclose(forces[-1], solution.force("y.low"))
    assert_allclose(surfaces.state[-1], solution.surface("y.low").state)
    solution.save(tmp_path / "wedge.nc")
    assert_allclose(dg.load(tmp_path / "wedge.nc").force("y.low"), forces[-1])
    assert_allclose(dg.load(tmp_path / "wedge.nc").observed[1]["state"], surfaces.state)


def test_a_magnetic_field_presses_along_a_side_and_pulls_where_it_threads_one():
    plasma = dg.MHD()
    u = plasma.from_primitive(1.0, 0.0, 0.0, 0.0, 2.0, 0.6, 0.8, 2.0)
    problem = dg.Problem(plasma, (0, 1), u, 1, (dg.Wall(), dg.Outflow()))
    solution, push = unsolved(problem, PLAIN), 2 + 2.5 - 0.6**2
    assert_allclose([solution.force(name) for name in sides(1)], [[-push], [push]])


@long
def test_the_ground_bears_the_weight_of_an_atmosphere():
    gas = dg.Euler(potential=lambda x, y: 2 * y)

    def isothermal(x, y):
        return gas.from_primitive(jnp.exp(-2 * y), 0.0, 0.0, jnp.exp(-2 * y))

    problem = dg.Problem(gas, ((0, 3), (0, 1)), isothermal, 1, dg.Wall())
    unsolved(problem, dg.Scheme(2, 3, None, sampling="nodes")).save("air.nc")
    air = dg.load("air.nc")
    assert_allclose(
        air.force("y.low") + air.force("y.high"), [0, -3 * (1 - np.exp(-2))], atol=1e-12
    )
    assert_allclose(air.evaluate(1.0, 0.5, variable=["potential", "temperature"]), 1)


@long
def test_a_cone_is_measured_as_a_whole_body():
    def layered(x, y):
        return GAS.from_primitive(jnp.ones_like(x), 0.0, 0.0, 5 - x)

    def over_cone(x, y):
        return x, y + (1 - y) * x / 2

    problem = dg.Problem(GAS, ((0, 1), (0, 1)), layered, 1, dg.Wall(), mapping=over_cone)
    unsolved(problem.replace(symmetry="cylindrical"), PLAIN).save("cone.nc")
    cone, drag = dg.load("cone.nc"), np.pi / 4 * (5 - 2 / 3)
    assert_allclose(cone.force("y.low"), [drag, 0])
    assert_allclose([cone.moment("y.low", (3, y)) for y in (0, 2)], [0, 2 * drag])
    assert_allclose(cone.surface("y.low").weights.sum(), np.pi / 2 * 1.25**0.5)
    assert_allclose(cone.mass[0, 0], np.pi * (1 - 1 / 12))
    assert cone.plot().get_ylabel() == "r"
    with pytest.raises(ValueError, match="symmetry='cylindrical'"):
        dg.load("cone.nc", problem)


@long
@pytest.mark.parametrize(("symmetry", "angles"), [("cylindrical", 1), ("spherical", 2)])
def test_the_stress_of_a_swelling_gas_has_its_hoop_strain(symmetry, angles):
    gas = dg.NavierStokes(viscosity=0.3)

    def swelling(r):
        return gas.from_primitive(jnp.ones_like(r), r * (2 - r), 0.0 * r + 1)

    problem = dg.Problem(gas, (1, 2), swelling, 1, (dg.Outflow(), dg.NoSlip()), symmetry=symmetry)
    solution = unsolved(problem, dg.Scheme(2, 3, None, sampling="nodes"))
    # tau = mu (2 v' - 2/3 (v' + k v / r)), where v' = 0 and v = 1, and where v' = -2 and v = 0.
    stresses = [solution.surface(name).stress[0, 0] for name in sides(1)]
    assert_allclose(stresses, [-0.2 * angles, 0.8])
    assert_allclose(solution.surface("x.high").weights, [2 * np.pi * angles * 2**angles])
    assert not solution.force("x.high").any()


@long
def test_a_wall_and_an_open_side_feel_the_magnetic_stress_in_any_direction():
    plasma, field = dg.MHD(), np.array([0.6, 0.8, 2.0])
    u = plasma.from_primitive(1.0, 0.0, 0.0, 0.0, 2.0, *field)
    walls = dg.Wall(), dg.Outflow()
    problem = dg.Problem(plasma, box(2), u, 1, walls, mapping=lambda x, y: (x + y / 2, y))
    solution, area = unsolved(problem, PLAIN), np.array([2, -1])
    push = (2 + field @ field / 2) * area - field[:2] * (field[:2] @ area)
    assert_allclose([solution.force(name) for name in sides(1)], [-push, push])


@long
def test_a_mixture_presses_alike_with_each_material():
    mixture = dg.Mixture((4.4, 1.4), stiffness=(6e3, 0))

    def layers(x, y):
        water = 1.0 * (y < 1)
        return mixture.from_primitive((1e3, 1.0), 0.0, 0.0, 2.0, fractions=(water, 1 - water))

    problem = dg.Problem(mixture, ((0, 1), (0, 3)), layers, 1, (dg.Wall(), dg.Outflow()))
    unsolved(problem, PLAIN).save("tank.nc")
    tank = dg.load("tank.nc")
    assert_allclose([tank.force(name) for name in sides(1)], [[-6, 0], [6, 0]], atol=1e-9)
    assert_allclose(tank.moment("x.high", (0, 0)), -9)
