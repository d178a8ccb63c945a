"""The accelerator's schedule, selected on a CPU: the same numbers, and few waits of the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SCALAR, TUBE, Decay, long, slow
from jax import lax

import jaxdg as dg

MOST_WAITS = 8


def waiting_points(program):
    """The branches, and the loops whose length is not known in advance, of a compiled program."""
    lines = program.as_text().splitlines()
    loops = [line for line in lines if " while(" in line and "known_trip_count" not in line]
    return sum(" conditional(" in line for line in lines), len(loops)


def on_both(function, *arguments):
    programs = []
    for name in ("cpu", "accelerator"):
        with dg.schedule(name):
            programs.append(jax.jit(function).lower(*arguments).compile())
    return *(program(*arguments) for program in programs), programs


@slow
def test_a_gas_that_needs_the_limiter_gives_the_same_run():
    problem = dg.problems.shock_tube((1, -3, 0.4), (1, 3, 0.4), 0.1)
    with dg.schedule("accelerator"):
        masked = dg.solve(problem, TUBE)
    branched = dg.solve(problem, TUBE)
    assert masked.steps == branched.steps and branched.u[0].min() < 0.01
    np.testing.assert_allclose(masked.u, branched.u, atol=1e-10)
    np.testing.assert_allclose(masked.strength, branched.strength, atol=1e-10)
    assert masked.flagged == pytest.approx(float(branched.flagged), rel=1e-12)


def water(t_final):
    sea = dg.ShallowWater(1.0)
    return dg.Problem(
        sea, (0, 1), lambda x: (jnp.where(x < 0.5, 1, 1e-4), 0 * x), t_final, dg.Wall()
    )


@pytest.mark.parametrize(
    "problem, scheme",
    [
        (dg.problems.burgers(offset=0.3, t_final=0.6), SCALAR),
        (water(0.05), dg.Scheme(3, 12)),
    ],
    ids=["burgers", "drying water"],
)
@long
def test_a_batch_of_gradients_is_the_same_and_waits_only_for_the_time_loops(problem, scheme):
    def loss(numbers):
        return dg.solve(problem, scheme.replace(capturing=dg.L1(*numbers))).u[0].std()

    batch = jnp.array([[0.03, 0.3], [0.1, 0.6]])
    branched, masked, programs = on_both(jax.vmap(jax.value_and_grad(loss)), batch)
    np.testing.assert_allclose(masked[0], branched[0], rtol=1e-11)
    np.testing.assert_allclose(masked[1], branched[1], rtol=1e-6)
    assert np.abs(branched[1]).min() > 1e-8
    # The steps forward, the steps back, and those recomputed between two checkpoints.
    assert waiting_points(programs[1]) == (0, 3)
    assert waiting_points(programs[0])[1] > 3


@long
def test_two_dimensions_give_the_same_run_with_one_wait_a_step():
    problem, scheme = dg.problems.quadrants(t_final=0.05), dg.Scheme(3, 10)
    # Sampling a function has a branch of its own, before the first step.
    problem = problem.replace(initial=dg.initial_state(problem, scheme))
    branched, masked, programs = on_both(dg.solve, problem, scheme)
    np.testing.assert_allclose(masked.u, branched.u, atol=1e-9)
    assert waiting_points(programs[1]) == (0, 1)


@slow
def test_sources_and_inflows_keep_the_waits_few(monkeypatch):
    waits, while_loop, cond = [], lax.while_loop, lax.cond

    def counted(flag):
        jax.debug.callback(lambda: waits.append(1))
        return flag

    sides = (dg.Dirichlet(lambda x, t: 1 + 0.5 * jnp.sin(t)), dg.Outflow())
    source = Decay(0.1, start=0.4, width=0.004, height=5.0)
    problem = dg.Problem(dg.Burgers(), (0, 1), lambda x: 1 - x, 1.0, sides, source=source)
    branched = dg.solve(problem, SCALAR)
    monkeypatch.setattr(lax, "cond", lambda flag, *rest: cond(counted(flag), *rest))
    monkeypatch.setattr(
        lax, "while_loop", lambda test, *rest: while_loop(lambda x: counted(test(x)), *rest)
    )
    with dg.schedule("accelerator"):
        masked = dg.solve(problem, SCALAR)
    jax.effects_barrier()
    assert masked.steps == branched.steps
    np.testing.assert_allclose(masked.u, branched.u, atol=1e-10)
    assert 3 * masked.steps < len(waits) <= MOST_WAITS * masked.steps


def test_an_unknown_schedule_is_refused():
    with pytest.raises(ValueError, match="accelerator"):
        dg.schedule("gpu")
