import jax
import jax.numpy as jnp
from helpers import TUBE, compilations, finish, python, slow

import jaxdg as dg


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
