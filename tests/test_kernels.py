"""What steers the compiler must change no value and no derivative."""

import jax
import jax.numpy as jnp
import numpy as np
from helpers import slow
from jax.test_util import check_grads

from jaxdg._internal.xla.kernels import kernel, store
from jaxdg._internal.xla.rewriting import rewritten
from jaxdg._internal.xla.schedule import if_needed, on_flagged


def test_storing_keeps_every_bit():
    odd = np.array([0.0, -0.0, np.inf, -np.inf, np.nan, 1e-300, -1.5])
    arrays = [odd, -odd, odd.astype("f4"), odd > 0, np.arange(7) - 3, odd[:6], np.float64(-0.0)]
    for before, after in zip(arrays, jax.jit(store)(arrays), strict=True):
        assert after.dtype == before.dtype
        np.testing.assert_array_equal(after, before)
        zeros = np.asarray(before) == 0
        np.testing.assert_array_equal(np.signbit(after)[zeros], np.signbit(before)[zeros])


def test_a_rewritten_kernel_has_the_values_of_plain_jnp_and_the_derivatives_of_differences():
    def formula(a, b, s):
        return a / b * s, jnp.sqrt(a) / b, jnp.maximum(jnp.log(a), b - 1).min(1)

    function = jax.jit(rewritten(kernel(formula)))
    rng = np.random.default_rng(0)
    arguments = rng.uniform(1, 2, (1, 3, 4)), rng.uniform(1, 2, (1, 1, 4)), 0.7
    for found, expected in zip(function(*arguments), formula(*arguments), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-14)
    check_grads(function, arguments, order=2, rtol=1e-6)


def test_steering_shares_the_derivative_of_a_maximum_among_entries_that_tie_to_round_off():
    def tops(x):
        return jnp.maximum(x[0], x[1]) + 2 * x.max()

    x = jnp.array([1.0, 1.0 + 2e-16, 0.5])
    np.testing.assert_array_equal(jax.grad(tops)(x), [0, 3, 0])
    np.testing.assert_array_equal(jax.grad(rewritten(tops))(x), [1.5, 1.5, 0])


@slow
def test_blocks_and_branches_equal_the_masked_formula_to_second_order_in_a_batch():
    def dense(scale, table):
        first, second = jnp.where(table[:1] > 0, jnp.sin(scale * table) * table[1:], 0)
        return jnp.sum(first * second + jnp.where(first > 0.5, scale * first**2, first))

    def sparse(scale, table):
        first, second = on_flagged(lambda t: jnp.sin(scale * t) * t[1:], table[0] > 0, table)
        squared = if_needed(
            lambda x: (x > 0.5).any(), lambda x: jnp.where(x > 0.5, scale * x**2, x), first
        )
        return jnp.sum(first * second + squared)

    def derivatives(function):
        def both(scale, table):
            gradient = jax.value_and_grad(function, (0, 1))
            return jax.jvp(gradient, (scale, table), (1.0, table))

        return jax.tree.leaves(jax.jit(jax.vmap(both))(jnp.array([0.5, 2.0, 1.0]), tables))

    # Several blocks with a ragged end, every column, and none.
    tables = np.random.default_rng(1).normal(size=(3, 2, 35))
    tables[1:, 0] = np.abs(tables[1:, 0]) * np.array([1, -1])[:, None]
    for found, expected in zip(derivatives(sparse), derivatives(dense), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)
