"""The accelerator's schedule, selected on a CPU: the same numbers, and few waits of the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SCALAR, TUBE, Decay, long, slow
from jax import lax

import jaxdg as dg
from jaxdg._internal.xla import host, schedule
from jaxdg.solvers.devices import committed_devices, following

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


@slow
def test_an_accelerator_keeps_states_and_frames_off_the_host(monkeypatch):
    problem, moved, through_host = dg.problems.sod(t_final=0.05), [], host.through_host
    problem = problem.replace(initial=dg.initial_state(problem, TUBE))

    def watched(move, *arrays):
        moved.extend(a.size for a in arrays if isinstance(a, jax.Array))
        return through_host(move, *arrays)

    monkeypatch.setattr(host, "through_host", watched)
    expected = dg.solve(problem, TUBE, save_at=4).us
    assert max(moved) >= expected.size
    moved.clear()
    with dg.schedule("accelerator"):
        for options in {}, {"on_pause": lambda _: None}:
            found = dg.solve(problem, TUBE, save_at=4, **options).us
            np.testing.assert_allclose(found, expected, atol=1e-10)
    assert not moved


def test_an_accelerator_gathers_the_flagged_columns_of_a_large_mesh():
    rng = np.random.default_rng(0)
    flagged, x = rng.random((2, schedule.MANY_COLUMNS)) < 0.2, rng.random(schedule.MANY_COLUMNS)

    def total(x):
        return schedule.sum_over_flagged(lambda k, x: (1 + k) * x * x, flagged, x).sum()

    with dg.schedule("accelerator"):
        program = jax.jit(jax.grad(total)).lower(x).compile()
    np.testing.assert_allclose(program(x), 2 * x * ([1, 2] @ flagged))
    assert waiting_points(program)[1] > 0


def test_the_schedule_follows_the_device_of_the_data(monkeypatch):
    """As on a machine whose default device is a GPU."""
    loose, (cpu, *_) = jnp.ones(3), jax.devices("cpu")
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    for data, masks in (loose, True), ({"initial": jax.device_put(loose, cpu)}, False):
        with following(committed_devices(data)):
            assert schedule.uses_masks() == masks
