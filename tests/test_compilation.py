import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TINY, TUBE, central_difference, compilations, finish, python, slow, time_loops

import jaxdg as dg
from jaxdg.meshes.layout import SMALL, capacities


def test_new_numbers_compile_nothing():
    def run(gamma, kappa, cfl, t_final):
        scheme = TUBE.replace(capturing=dg.L1(kappa=kappa), cfl=cfl)
        return dg.solve(dg.problems.sod(gamma, t_final), scheme).error("l1")

    with compilations() as first:
        run(1.4, 0.5, 0.3, 0.1)
        jax.jit(lambda x: x + 1)(1.0)
    with compilations() as second:
        run(1.3, 0, 0.25, 0.05)
    assert first and not second


def test_other_small_meshes_and_save_times_compile_nothing():
    # With the jump inside an element, so that the mending of initial data is compiled too.
    dg.solve(dg.problems.sod(), TUBE.replace(elements=51), save_at=3)
    with compilations() as names:
        for elements, save_at in (1, None), (61, 12), (310, [0.05, 0.1]), (520, 40):
            run = dg.solve(dg.problems.sod(), TUBE.replace(elements=elements), save_at=save_at)
            assert run.u.shape == (3, elements, 4)
    assert not names


@slow
def test_a_gradient_on_another_mesh_or_with_other_save_times_reuses_its_programs():
    def loss(amplitude, elements, save_at):
        problem = dg.problems.burgers(0.3, amplitude, 0.1)
        return (dg.solve(problem, TINY.replace(elements=elements), save_at=save_at).us ** 2).sum()

    jax.grad(loss)(1.0, 8, 2)
    for case in (31, 2), (8, 5), (200, None):
        with compilations() as names:
            slope = jax.grad(loss)(1.0, *case)
        assert not time_loops(names)
        expected = central_difference(lambda a, case=case: loss(a, *case), 1.0)
        assert slope == pytest.approx(float(expected), rel=1e-6)


def test_convergence_compiles_one_time_loop_also_for_large_meshes():
    with compilations() as names:
        problem = dg.problems.advection(t_final=0.01)
        table = dg.convergence(problem, TINY, [300, 600, 1200, 2400], progress=False)
    assert len(time_loops(names)) == 1
    np.testing.assert_allclose(table.l2_order[1:], 2, atol=0.1)


def test_large_meshes_are_padded_by_at_most_an_eighth():
    rng = np.random.default_rng(0)
    for _ in range(500):
        d, degree = rng.integers(1, 4), int(rng.integers(1, 8))
        counts = tuple(int(n) for n in 10 ** rng.uniform(0, 6 / d, d))
        count, (room, faces) = np.prod(counts), capacities(counts, degree, len(counts), 1)
        assert count <= room <= max(SMALL // (degree + 1) ** d, 9 / 8 * count)
        assert faces >= count // min(counts)


def test_sizes_are_exact_under_jit_and_padding_changes_no_result():
    case = dg.problems.burgers(0.3), TINY.replace(elements=37)
    lowered = jax.jit(dg.solve).lower(*case)
    assert "x37xf64" in lowered.as_text() and f"x{SMALL // 2}xf64" not in lowered.as_text()
    exact, padded = lowered.compile()(*case), dg.solve(*case)
    assert exact.steps == padded.steps
    np.testing.assert_allclose(padded.u, exact.u, rtol=0, atol=1e-13)


def test_a_source_that_reads_the_whole_state_sees_no_padding():
    def towards_the_mean(u, x, t):
        return u.mean() - u

    # Nothing moves, so that the deviations from the mean decay as exp(-t).
    problem = dg.Problem(dg.Advection(0.0), (0, 1), lambda x: x, 1.0, source=towards_the_mean)
    run = dg.solve(problem, TINY.replace(dt=0.01))
    np.testing.assert_allclose(run.u[0], 0.5 + (run.x - 0.5) / np.e, atol=1e-7)


def test_a_capturing_method_sees_no_padding():
    class Levelling(dg.Capturing):
        def after_step(self, u, step):
            assert u.shape == (1, 8, 2) and step.courant.shape == (1, 8)
            return jnp.full_like(u, u.mean())

    problem = dg.Problem(dg.Advection(0.0), (0, 1), lambda x: x, 0.1)
    run = dg.solve(problem, TINY.replace(capturing=Levelling(), dt=0.1))
    np.testing.assert_allclose(run.u, 0.5, atol=1e-14)


@slow
def test_a_batch_of_gradients_lowers_for_cuda():
    def loss(lambda_max):
        return dg.solve(dg.problems.sod(), TUBE.replace(capturing=dg.L1(lambda_max))).error("l1")[0]

    batch = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    with dg.schedule("accelerator"):
        module = jax.export.export(batch, platforms=["cuda"])(jnp.ones(4)).mlir_module()
    products = [line for line in module.splitlines() if "dot_general %" in line]
    assert products and all("HIGHEST" in line for line in products)
    assert "callback" not in module and "stablehlo.case" not in module


@slow
def test_import_leaves_jax_alone_and_x64_may_follow():
    code = """
import sys, jax, jaxdg as dg
problem, scheme = dg.problems.advection(t_final=0.01), dg.Scheme(12, 8, None, dt=1e-5)
assert not jax.config.jax_enable_x64
assert not {"xarray", "matplotlib", "optax"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # refused once a back end has started
assert dg.initial_state(problem, scheme).dtype == "float32"
jax.config.update("jax_enable_x64", True)
print(dg.solve(problem, scheme).error("linf")[0])
"""
    assert float(finish(python(code))) < 1e-12
