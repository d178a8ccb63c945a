import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TINY, box, central_difference, known_limit, lobatto, long, ring, slow, warp

import jaxdg as dg
from jaxdg.equations.fluxes import resolve
from jaxdg.equations.states import join, parts

PLASMA = dg.MHD(5 / 3)
PSI = 7
RING, AROUND = ((1, 2), (0, 2 * np.pi)), ((dg.Wall(),) * 2, (dg.Periodic(),) * 2)


def random_states(seed, shape=(200,), spread=1.0):
    """Their field has a divergence, and psi is not 0."""
    rho, vx, vy, vz, p, *b, psi = spread * np.random.default_rng(seed).normal(size=(9, *shape))
    u = PLASMA.from_primitive(np.exp(rho), vx, vy, vz, np.exp(p), *b)
    return u.at[PSI].set(psi).at[-1].add(psi**2 / 2)


def entropy_variables(u):
    return jax.grad(lambda u: PLASMA.entropy(u).sum())(u)


def jacobian(u, axis):
    def change(slope):
        product = PLASMA.nonconservative_product(u, slope, axis)
        return jax.jvp(lambda u: PLASMA.flux(u, axis), (u,), (slope,))[1] + product

    return jax.vmap(change, out_axes=1)(jnp.eye(9))


def test_primitive_variables_and_bad_input():
    given = (2.0, 0.1, 0.2, 0.3, 1.5, 1.0, -2.0, 3.0)
    u = PLASMA.from_primitive(*given)
    assert u[-1] == pytest.approx(2.25 + 0.14 + 7) and u[0] == 2
    np.testing.assert_allclose(PLASMA.to_primitive(u), given)
    with pytest.raises(TypeError, match=r"\(rho, vx, vy, vz, p, Bx, By, Bz\).*got 3"):
        PLASMA.from_primitive(1.0, 0.0, 1.0)
    with pytest.raises(ValueError, match="gamma"):
        dg.MHD(1.0)
    with pytest.raises(ValueError, match="monopole"):
        dg.Problem(PLASMA, (0, 1), u, 1.0, dg.Wall(), symmetry="spherical")


def test_the_nine_waves_have_the_textbooks_speeds_and_are_orthogonal_in_the_frame():
    rho, v, p, b = 1.3, 0.4, 0.7, np.array([0.5, -0.9, 1.1])
    u = PLASMA.from_primitive(rho, 0.2, v, -0.1, p, *b)
    sound, alfven, whole = 5 / 3 * p / rho, b[1] ** 2 / rho, b @ b / rho
    magnetosonic = np.roots([1, -sound - whole, sound * alfven])
    speeds = np.sqrt([*magnetosonic, alfven, max(sound, whole)])
    matrix = jax.jit(jacobian, static_argnums=1)(u, 1)
    found = np.sort(np.linalg.eigvals(matrix).real)
    np.testing.assert_allclose(found, np.sort([*(v - speeds), v, *(v + speeds)]), atol=1e-12)
    np.testing.assert_allclose(PLASMA.speed_range(u, 1), found[[0, -1]])

    frame = PLASMA.wave_frame(parts(u[:, None]), 2)
    into, back = (join(change(parts(jnp.eye(9)))) for change in (frame.into, frame.back))
    np.testing.assert_allclose(into @ back, np.eye(9), atol=1e-13)
    np.testing.assert_allclose(into @ matrix @ back, (into @ matrix @ back).T, atol=1e-13)


@pytest.mark.parametrize("axis", range(3))
def test_the_volume_flux_keeps_the_entropy_and_the_surface_flux_lowers_it(axis):
    def made(name, left, right):
        flux, total = resolve(PLASMA, name, "flux")(left, right, axis), 0
        shares = PLASMA.product_shares(flux, left, right, axis)
        for sign, u, share in zip((-1, 1), (left, right), shares, strict=True):
            change = (entropy_variables(u) * (flux + share - PLASMA.flux(u, axis))).sum(0)
            total += sign * (change + PLASMA.entropy(u) * PLASMA.velocity(u)[axis])
        return total

    pair = random_states(1), random_states(2)
    assert abs(made("entropy_conservative", *pair)).max() < 1e-10
    assert made("hybrid", *pair).max() < 0


def test_hllc_is_the_gases_without_a_field_and_holds_a_sheet_of_current():
    hllc, gas = resolve(PLASMA, "hllc", "flux"), dg.Euler(5 / 3)
    u = random_states(3)
    np.testing.assert_allclose(hllc(u, u, 1), PLASMA.flux(u, 1), atol=1e-11)

    pair = [PLASMA.to_primitive(random_states(seed))[:5] for seed in (4, 5)]
    found = hllc(*(PLASMA.from_primitive(*w, 0, 0, 0) for w in pair), 2)
    expected = resolve(gas, "hllc", "flux")(*(gas.from_primitive(*w) for w in pair), 2)
    np.testing.assert_allclose(found[np.array([0, 1, 2, 3, 8])], expected, atol=1e-11)

    sides = (1, 0, 0, 0, 1, 0, 2, 0), (5, 0, 0, 0, 2, 0, -1, 1)
    held = resolve(PLASMA, "hybrid", "flux")(*(PLASMA.from_primitive(*w) for w in sides), 0)
    np.testing.assert_allclose(held, 3 * np.eye(9)[1], atol=1e-14)


def test_derivatives_are_finite_where_waves_meet():
    """Without a field, and with one along the axis whose Alfven speed is that of sound."""
    u = PLASMA.from_primitive(1.0, 0, 0, 0, 0.6, np.array([0.0, 1.0]), 0, 0)
    flux = resolve(PLASMA, "hybrid", "flux")
    slope = jax.jit(jax.grad(lambda u: flux(u, u, 0).sum()))(u)
    np.testing.assert_allclose(slope, jax.grad(lambda u: PLASMA.flux(u, 0).sum())(u), atol=1e-6)


@slow
def test_brio_wu():
    """The densities of the plateaus are those that other codes agree on."""
    run = dg.solve(dg.problems.brio_wu(), dg.Scheme(3, 100))
    plateaus = [(-0.07, -0.045), (0.0, 0.045), (0.08, 0.12), (0.18, 0.28)]
    found = [run.evaluate(np.linspace(*ends, 50))[0].mean() for ends in plateaus]
    np.testing.assert_allclose(found, [0.6764, 0.6969, 0.2354, 0.1170], rtol=0.01)
    assert abs(run.u[4] - 0.75).max() < 1e-12 and abs(run.mass_drift[-1]) < 1e-6
    ripple = run.evaluate(np.linspace(*plateaus[1], 50))[0].std() / 0.6969
    assert ripple < 0.035
    known_limit(ripple < 0.01, "the compound wave sheds entropy as it creeps through an element")


@slow
def test_a_wall_ties_the_field_lines_that_thread_it():
    """A gas that slides along the wall is stopped by Alfven waves."""

    def momentum(field):
        sliding = PLASMA.from_primitive(1.0, 0, 1e-3, 0, 1.0, field, 1e-3, 0)
        problem = dg.Problem(PLASMA, (0, 1), sliding, 0.25, dg.Wall())
        return dg.solve(problem, TINY.replace(elements=32)).mass[-1]

    # Each wall takes the momentum B v in unit time.
    mass, slope = jax.jvp(momentum, (1.0,), (1.0,))
    assert mass[2] == pytest.approx(0.5e-3, rel=0.01)
    assert slope[2] == pytest.approx(-0.5e-3, rel=0.02)
    np.testing.assert_allclose(mass[np.array([0, 5, 8])], [1, 1e-3, 2 + 1e-6], rtol=1e-12)


@long
def test_a_curved_mesh_keeps_mass_and_entropy():
    problem = dg.Problem(PLASMA, box(2), np.ones(9), 1.0, mapping=warp)
    scheme = dg.Scheme(2, 3, None, "entropy_conservative")
    u = PLASMA.from_primitive(*PLASMA.to_primitive(random_states(6, (3, 3, 3, 3), 0.3)))
    weights = lobatto(2)[1]
    weight = helpers.jacobian(np.stack(dg.nodes(problem, scheme))) * np.outer(weights, weights)
    rate = dg.rhs(problem.replace(initial=u), scheme, u)
    assert abs((weight * rate[0]).sum()) < 1e-13
    assert abs((weight * (entropy_variables(u) * rate).sum(0)).sum()) < 1e-12


def twisted(z, r):
    """Smooth on the axis, with all terms at work. The field has a divergence."""
    f, g = jnp.exp(-r * r) * jnp.sin(z), jnp.cos(r * r + z)
    return PLASMA.from_primitive(2 + f, g, r * f, r * g, 2 + g, 1 + f, r * g, r * (1 - f))


@long
def test_cylindrical_symmetry_gives_the_rates_of_the_flow_in_space():
    def in_space(x):
        r = jnp.hypot(x[1], x[2])
        turn, u = jnp.array([[x[1], -x[2]], [x[2], x[1]]]) / r, twisted(x[0], r)
        return u.at[2:4].set(turn @ u[2:4]).at[5:7].set(turn @ u[5:7])

    def rate(z, r):
        x = jnp.array([z, r, 0])
        slopes = jax.jacfwd(in_space)(x)
        return -sum(jacobian(in_space(x), k) @ slopes[:, k] for k in range(3))

    sides = (dg.Periodic(),) * 2, (dg.Dirichlet(lambda z, r, t: twisted(z, r)),) * 2
    problem = dg.Problem(
        PLASMA, ((0, 2 * np.pi), (0, 1)), twisted, 1, sides, symmetry="cylindrical"
    )
    scheme = dg.Scheme(6, (12, 4), None, sampling="nodes")
    z, r = dg.nodes(problem, scheme)
    found = dg.rhs(problem, scheme, twisted(z, r)).reshape(9, -1)
    expected = jax.jit(jax.vmap(rate, out_axes=1))(z.ravel(), np.maximum(r.ravel(), 1e-7))
    np.testing.assert_allclose(found, expected, atol=2e-3)


@long
def test_ryu_and_joness_tube(manual):
    plasmas = manual("plasmas")
    states, speeds = plasmas.plateaus(plasmas.RYU_JONES)
    # Athena++ has these to five digits.
    np.testing.assert_allclose(states[:, 0], [1.4903, 1.4903, 1.6343, 1.4735, 1.309, 1.309], 1e-4)
    np.testing.assert_allclose(speeds[[0, -1]], [-0.95784, 2.26379], 1e-5)
    values, slopes = (abs(errors).max(1) for errors in plasmas.plateau_errors())
    wide = [0, 2, 3, 5]  # the other two span three elements
    assert values[wide].max() < 0.01 and slopes[wide].max() < 0.05
    assert values.max() < 0.015 and slopes.max() < 1.5
    known_limit(slopes.max() < 0.05, "the derivative of a moving jump rings for an element or two")


@long
def test_reverse_mode_gives_the_runs_own_derivative():
    def kinetic(gamma):
        run = dg.solve(dg.problems.brio_wu(gamma), dg.Scheme(3, 25))
        return (run.evaluate(np.linspace(-0.5, 0.5, 1000))[1:4] ** 2).mean()

    expected = central_difference(kinetic, 2.0, 1e-7)
    assert jax.grad(kinetic)(2.0) == pytest.approx(float(expected), rel=1e-4)


@long
def test_the_alfven_wave_has_full_order(manual):
    coarse, fine = manual("plasmas").alfven_errors(3, (4, 8))
    assert np.log2(coarse / fine) > 3.8


@long
def test_orszag_tang_against_astronomix(manual):
    """Mean densities over 8 x 8 cells, from astronomix 0.6.6 (WENO5, 128 x 128 cells)."""
    expected = [
        [2.834, 2.885, 3.141, 2.172, 1.819, 1.928, 2.207, 2.806],
        [2.937, 2.517, 3.104, 2.749, 2.459, 1.515, 1.804, 3.369],
        [2.324, 2.158, 2.324, 3.219, 2.534, 2.694, 3.72, 3.491],
        [4.066, 2.3, 2.352, 3.651, 3.886, 3.709, 3.183, 3.028],
    ]
    run = dg.solve(dg.problems.orszag_tang(), dg.Scheme(3, 32))
    np.testing.assert_allclose(run.averages(8)[-1, 0, :4], expected, rtol=0.02)
    assert max(manual("plasmas").divergence_errors(run)) < 0.01
    assert abs(run.mass_drift[0]) < 1e-11 and abs(run.mass_drift[-1] / run.initial_mass[-1]) < 1e-3


@long
def test_a_blast_at_a_low_beta_stays_positive(manual):
    run = dg.solve(manual("plasmas").blast_problem(1e-3, np.pi / 4), dg.Scheme(3, 32))
    assert PLASMA.pressure(run.u).min() > 0 and run.u[0].min() > 0 and run.steps < 170


@long
def test_a_loop_of_field_drifts_and_a_divergence_is_cleaned(manual):
    def peak(x, y):
        return PLASMA.from_primitive(1.0, 0, 0, 0, 1, 0.1 * jnp.exp(-25 * (x * x + y * y)), 0, 0.3)

    plasmas, scheme = manual("plasmas"), dg.Scheme(3, 11)
    kept, stray = plasmas.loop_after_two_passes(4)
    assert kept > 0.7 and stray < 1e-10
    runs = (dg.solve(dg.Problem(PLASMA, box(2), peak, t), scheme) for t in (1e-6, 4.0))
    before, after = (plasmas.rms(plasmas.divergence(run, 44)[0]) for run in runs)
    assert after < 0.02 * before


@long
def test_a_ring_spins_along_its_field_and_is_held_by_one_that_threads_the_walls():
    def spun(along, through):
        def flow(x, y):
            square = x * x + y * y
            field = (through * x - along * y) / square, (through * y + along * x) / square
            return PLASMA.from_primitive(1.0, -y / 2, x / 2, 0, 1 + square / 8, *field, 0)

        problem = dg.Problem(PLASMA, RING, flow, 4.0, AROUND, mapping=ring)
        run = dg.solve(problem, dg.Scheme(3, (4, 24)), save_at=9)
        assert abs(run.mass_drift[0]) < 1e-12
        return run, (run.x[0][None] * run.us[:, 2] - run.x[1][None] * run.us[:, 1]).mean(
            (1, 2, 3, 4)
        )

    free, _ = spun(1.0, 0.0)
    assert abs(free.u - free.us[0]).max() < 1e-3
    _, spin = spun(0.0, 1.0)
    assert spin.min() < -0.5 * spin[0]


@long
def test_a_blast_between_walls_on_a_refined_mesh_of_triangles_in_float32():
    def blast(x, y):
        p = jnp.where((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.02, 10, 0.1)
        return PLASMA.from_primitive(1.0, 0, 0, 0, p, 1, 0.5, 0.2).astype("float32")

    corners = [(0, 0), (1, 0), (1, 1), (0, 1), (0.45, 0.55)]
    mesh = dg.Mesh(corners, [(k, (k + 1) % 4, 4) for k in range(4)])
    with jax.enable_x64(False):
        run = dg.solve(dg.Problem(PLASMA, mesh, blast, 0.3, dg.Wall()), dg.Scheme(3, refine=2))
        drift = np.asarray(run.mass_drift) / np.maximum(run.initial_mass, 1)
    assert run.u.dtype == np.float32 and run.levels.max() == 2
    assert abs(drift[0]) < 1e-5 and abs(drift[-1]) < 0.01


@long
def test_a_pinch_with_swirl_rests_and_then_collapses_on_the_axis():
    def pinch(pressure, r):
        """Rigid rotation and an even current, whose forces the pressure balances if that is 1."""
        return PLASMA.from_primitive(1.0, 0, r / 2, 0, pressure * (1 - 7 / 8 * r * r), 0, r, 0.2)

    def run(pressure):
        start = jax.tree_util.Partial(pinch, np.float64(pressure))
        problem = dg.Problem(PLASMA, (0, 1), start, 2.0, dg.Wall(), symmetry="cylindrical")
        return dg.solve(problem, dg.Scheme(3, 20), save_at=5)

    still, squeezed = run(1.0), run(0.01)
    assert abs(still.u - still.us[0]).max() < 1e-4
    assert (
        squeezed.us[:, 0].max() > 4 and abs(squeezed.mass_drift[np.array([0, 6, 8])]).max() < 1e-12
    )


@long
def test_an_atmosphere_rests_in_a_slanted_field():
    plasma = dg.MHD(5 / 3, potential=lambda x: 3 * x)

    def air(x):
        return plasma.from_primitive(jnp.exp(-3 * x), 0, 0, 0, jnp.exp(-3 * x), 0.5, 0.3, 0.1)

    problem, scheme = dg.Problem(plasma, (0, 1), air, 5.0, dg.Wall()), dg.Scheme(3, 8)
    assert abs(dg.rhs(problem, scheme, dg.initial_state(problem, scheme))).max() < 1e-12
