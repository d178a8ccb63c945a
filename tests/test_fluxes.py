import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdg as dg
from jaxdg._internal.xla.logarithm import vectorized_log
from jaxdg.equations.fluxes import resolve

GENERAL = ["central", "averaged", "llf", "hll", "entropy_conservative", "entropy_stable"]
EQUATIONS = {
    "advection": (dg.Advection((1.0, -2.0)), 1, GENERAL),
    "burgers": (dg.Burgers(), 1, GENERAL),
    "chaos": (dg.ChaosBurgers(), 2, GENERAL),
    "water": (dg.ShallowWater(2.0), 3, GENERAL),
    "gas": (dg.Euler(1.3), 4, [*GENERAL, "hllc", "hybrid", "shima"]),
}


def random_states(equation, count, seed):
    rng = np.random.default_rng(seed)
    values = rng.uniform(-3, 3, (count, 200))
    if count >= 3:
        values[[0, -1] if count == 4 else [0]] = rng.uniform(0.1, 3, (count - 2, 200))
        return equation.from_primitive(*values)
    return jnp.asarray(values)


@pytest.mark.parametrize("name", EQUATIONS)
def test_fluxes_are_consistent_with_finite_derivatives_at_equal_states(name):
    equation, count, names = EQUATIONS[name]
    u = random_states(equation, count, 0)
    u = u.at[slice(1, 3) if count >= 3 else slice(None), 0].set(0)  # one state at rest

    @jax.jit
    def all_fluxes(left):
        return jnp.stack([resolve(equation, flux, "flux")(left, u, 1) for flux in names])

    values, slopes = all_fluxes(u), jax.jit(jax.grad(lambda u: all_fluxes(u).sum()))(u)
    np.testing.assert_allclose(values - equation.flux(u, 1)[None], 0, atol=1e-12)
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize("name", EQUATIONS)
def test_tadmors_entropy_condition(name):
    """[w] . f* = [psi], with psi = w . f - F and the entropy flux F from the textbooks."""
    equation, count, _ = EQUATIONS[name]
    left, right = (random_states(equation, count, seed) for seed in (1, 2))
    right = right.at[:, :50].set(left[:, :50] * (1 + 1e-3))  # reaches the mean's series
    potential = {
        "advection": lambda u: u[0] ** 2 / 2,
        "burgers": lambda u: u[0] ** 3 / 6,
        "chaos": lambda u: u[0] ** 3 / 6 + u[0] * u[1] ** 2 / 2,
        "water": lambda u: u[0] * u[1],
        "gas": lambda u: u[1],
    }[name]

    @jax.jit
    def production(left, right):
        w = jax.grad(lambda u: equation.entropy(u).sum())
        return [
            ((w(right) - w(left)) * resolve(equation, flux, "flux")(left, right, 0)).sum(0)
            - (potential(right) - potential(left))
            for flux in ("entropy_conservative", "entropy_stable")
        ]

    conservative, stable = production(left, right)
    np.testing.assert_allclose(conservative, 0, atol=1e-10)
    assert (stable < 0).all()


def test_hllc_is_exact_at_a_contact_and_upwind_when_supersonic():
    gas = dg.Euler()
    v = jnp.array([0.0, 0.3, -0.3, 5.0, -5.0])
    left = gas.from_primitive(1.0, v, 1.0)
    right = gas.from_primitive(3.0, v, jnp.where(abs(v) > 1, 2.0, 1.0))
    expected = jnp.where(v[None] >= 0, gas.flux(left, 0), gas.flux(right, 0))
    np.testing.assert_allclose(resolve(gas, "hllc", "flux")(left, right, 0), expected, atol=1e-12)


def test_hybrid_holds_contacts_and_shear_and_damps_a_whole_face_at_a_shock():
    gas = dg.Euler()
    hybrid, hllc, llf = (resolve(gas, name, "flux") for name in ("hybrid", "hllc", "llf"))
    for pressures, expected in [([1.0, 1.0], hllc), ([1.0, 1e8], llf)]:
        left, right = (gas.from_primitive(r, 0.0, r, jnp.array(pressures)) for r in (1.0, 3.0))
        found = hybrid.on_faces((0,))(left, right, 0)
        np.testing.assert_allclose(found, expected(left, right, 0), rtol=1e-6, atol=1e-12)
    assert abs(llf(left, right, 0) - hllc(left, right, 0))[:, 0].max() > 1


def test_the_vectorized_logarithm_is_accurate():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 5000), np.linspace(0.5, 2, 5001)])
    log = jax.jit(lambda x: vectorized_log(x, lambda y: y))
    np.testing.assert_allclose(log(x), np.log(x), rtol=1e-15, atol=0)
    assert np.isnan(log(jnp.array([-1.0, np.nan]))).all()
